//! Opens the embedded store's file, if it is whole. A refused file is left as it was.

use std::fs::File;
use std::io::ErrorKind::{InvalidData, UnexpectedEof};
use std::sync::Arc;

use anyhow::{Context, ensure};
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, StorageError};

use crate::file::folder::{
    FILE, Folder, MARK, NEW, has_had_store, if_found, in_use, private, read_mark,
};
use crate::file::guarded::Guarded;
use crate::file::record::{FORMAT, RECORDS, Record};
use crate::file::reserve::Reserve;
use crate::file::rewrite::{CACHE_BYTES, write_store};
use crate::file::survey::{Damage, Source, Survey};

pub const MISSING: &str = "its file is missing";

/// Makes a store in a folder that never had one, and migrates one of an earlier format. Either is
/// written beside the store's place and then moved there, so a crash leaves the old or the new.
pub fn prepare(folder: &Folder) -> anyhow::Result<Survey> {
    let (new, mark) = (folder.path.join(NEW), read_mark(&folder.path));
    if_found(std::fs::remove_file(&new))?;
    let Some((file, _lock)) = folder.hold_file()? else {
        ensure!(!has_had_store(&folder.path), Damage(MISSING.to_owned()));
        write_store(&new, 0, |_| Ok(()))?;
        folder.install(0)?;
        return survey_again(folder, 0);
    };
    let source = Source::new(&file, mark);
    let survey = source.survey()?.require_whole()?;
    if survey.format == FORMAT {
        if mark.is_none() {
            tracing::warn!(
                "{MARK} is missing or damaged, so it is not known whether the store is the newest"
            );
        }
        return Ok(survey);
    }
    let (commits, from) = (survey.commits.unwrap_or_default(), survey.format);
    let copied = write_store(&new, commits, |writer| {
        ensure!(source.visit(&survey, &mut |record| writer.put(record))?, "the store has changed");
        Ok(())
    });
    copied.with_context(|| format!("its migration from format {from} needs room for a copy"))?;
    if survey.fall_back_warning().is_some() {
        folder.keep_aside()?;
    }
    folder.install(commits)?;
    tracing::info!(from, to = FORMAT, "the store has been migrated to a new format");
    survey_again(folder, commits)
}

/// For a store that is known to have had this many commits.
pub fn survey_again(folder: &Folder, commits: u64) -> anyhow::Result<Survey> {
    let file = if_found(File::open(folder.path.join(FILE)))?;
    let file = file.ok_or_else(|| Damage(MISSING.to_owned()))?;
    Ok(Source::new(&file, Some(commits)).survey()?.require_whole()?)
}

pub fn connect(
    folder: &Folder,
    reserve: &Arc<Reserve>,
    survey: &Survey,
) -> anyhow::Result<Database> {
    let file = Guarded::new(private().open(folder.path.join(FILE))?, reserve.clone())?;
    let mut builder = Database::builder();
    // The check also shows every page in use to `Guarded`.
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    let database = builder.create_with_backend(file).map_err(|fault| match fault {
        DatabaseError::DatabaseAlreadyOpen => anyhow::Error::from(in_use()),
        DatabaseError::Storage(StorageError::Corrupted(why)) => Damage(why).into(),
        DatabaseError::Storage(StorageError::Io(why))
            if matches!(why.kind(), InvalidData | UnexpectedEof) =>
        {
            Damage(why.to_string()).into()
        }
        other => other.into(),
    })?;
    let (key, value) = Record::Commits(survey.commits.unwrap_or_default()).encode();
    let table = database.begin_read()?.open_table(RECORDS)?;
    let is_same = table.get(&*key)?.is_some_and(|found| found.value() == value);
    ensure!(is_same, Damage("it has gone back to an earlier commit".to_owned()));
    Ok(database)
}
