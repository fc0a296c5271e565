//! A backup is a store's file that also holds the data folder's other files. So all of it has
//! checksums, and it is checked and migrated as a store is.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, ensure};
use spokewise_core::ErrorKind;

use super::check::{beside_hub, copy, doubt_outboxes};
use super::other_files::{pack, unpack};
use super::report::Report;
use crate::file::folder::{
    FILE, Folder, MARK, NEW, OWN_NAMES, SET_ASIDE, UNPACKED, if_found, make_private_folder,
    read_mark, sync_folder,
};
use crate::file::rewrite::write_store;
use crate::file::survey::{Source, Survey};

pub struct Restoring {
    /// Replace what the folder holds.
    pub replaces: bool,
    /// Make dead letters of the waiting writes.
    pub holds_writes: bool,
}

fn survey_backup(path: &Path) -> anyhow::Result<(File, Survey)> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let survey = Source::new(&file, None).survey().with_context(|| path.display().to_string())?;
    if let Some(fault) = survey.faults.first() {
        Err(ErrorKind::Failed.because(format!("{} is no whole backup: {fault}", path.display())))?;
    }
    Ok((file, survey))
}

/// The backup is one commit of the store. It gets its name only when it is whole and on the disk.
pub fn back_up(folder: &Path, target: &Path, replaces: bool) -> anyhow::Result<Report> {
    let name = target.file_name().context("give the name of a file for the backup")?;
    let parent = target.parent().filter(|parent| *parent != "").unwrap_or(Path::new("."));
    let is_in_folder = fs::canonicalize(parent).ok() == fs::canonicalize(folder).ok();
    ensure!(
        !(is_in_folder && OWN_NAMES.iter().any(|own| name == *own)),
        "{} is one of the store's own files",
        target.display()
    );
    ensure!(
        !target.is_dir(),
        "{} is a folder; give the name of a file for the backup",
        target.display()
    );
    if let Ok(found) = fs::symlink_metadata(target) {
        ensure!(found.is_file(), "{} is no ordinary file", target.display());
        let exists = format!("{} exists; give --force to replace it", target.display());
        ensure!(replaces, ErrorKind::Conflict.because(exists));
    }
    let partial = target.with_added_extension(format!("{}.partial", std::process::id()));
    let mut warnings = Vec::new();
    let mut write = || -> anyhow::Result<Survey> {
        let survey = beside_hub(folder, &|_| true, |source, survey| {
            let mut is_same = false;
            write_store(&partial, survey.commits.unwrap_or_default(), |writer| {
                is_same = source.visit(survey, &mut |record| copy(writer, record, &|_| false))?;
                warnings.clear();
                pack(writer, (folder, Path::new("")), &fs::metadata(&partial)?, &mut warnings)
            })?;
            Ok(is_same)
        })?;
        warnings.extend(survey.fall_back_warning());
        survey.require_whole().map_err(|damage| ErrorKind::Failed.because(damage.to_string()))?;
        let (_, written) = survey_backup(&partial)?;
        fs::rename(&partial, target)?;
        sync_folder(parent)?;
        Ok(written)
    };
    let written = write().inspect_err(|_| drop(fs::remove_file(&partial)))?;
    Ok(Report { warnings, ..Report::of(&written, &|_| false) })
}

/// Nothing in the folder is replaced until all of the backup has been unpacked beside it.
pub fn restore(backup: &Path, path: &Path, options: &Restoring) -> anyhow::Result<Report> {
    let (file, survey) = survey_backup(backup)?;
    let cannot = || format!("cannot restore into {}", path.display());
    let folder = Folder::lock(path).with_context(cannot)?;
    let _held = folder.hold_file().with_context(cannot)?;
    let (unpacked, is_held) = (path.join(UNPACKED), |_: &str| options.holds_writes);
    let commits = read_mark(path).max(survey.commits).unwrap_or_default() + 1;
    let work = || -> anyhow::Result<_> {
        if_found(fs::remove_dir_all(&unpacked))?;
        make_private_folder(&unpacked)?;
        write_store(&path.join(NEW), commits, |writer| {
            let is_same = Source::new(&file, None).visit(&survey, &mut |record| {
                unpack(&folder, &unpacked, record)?;
                copy(writer, record, &is_held)
            })?;
            ensure!(is_same, "the backup has changed while it was read");
            doubt_outboxes(writer, &survey, |_| true)
        })?;
        replace(&folder, commits, options.replaces)
    };
    let set_aside = work();
    let _ = (fs::remove_dir_all(&unpacked), fs::remove_file(path.join(NEW)));
    let mut report =
        Report { set_aside: set_aside.with_context(cannot)?, ..Report::of(&survey, &is_held) };
    if report.waiting > 0 {
        report.warnings.push(format!(
            "the waiting writes ({}) will be sent, even those that were delivered after the backup; to check them first, restore again with --force --hold-writes",
            report.waiting
        ));
    }
    Ok(report)
}

/// Moves what was unpacked into place. Returns where the things that were there have gone. After
/// a failure, all is put back.
fn replace(
    folder: &Folder,
    commits: u64,
    replaces: bool,
) -> anyhow::Result<Option<std::path::PathBuf>> {
    let (path, unpacked) = (&folder.path, folder.path.join(UNPACKED));
    let names = fs::read_dir(&unpacked)?.map(|entry| Ok(entry?.file_name()));
    let names: Vec<OsString> = names.collect::<std::io::Result<_>>()?;
    let all = names.iter().cloned().chain([FILE.into()]);
    let taken: Vec<_> = all.filter(|name| path.join(name).symlink_metadata().is_ok()).collect();
    if let Some(name) = taken.last().filter(|_| !replaces) {
        let detail = format!("it holds {} already; give --force to set that aside", name.display());
        Err(ErrorKind::Conflict.because(detail))?;
    }
    let place = (!taken.is_empty()).then(|| folder.place_aside()).transpose()?;
    let (old_mark, mut moved) = (fs::read(path.join(MARK))?, Vec::new());
    let mut shift = |name: &OsString, from: &Path, to: &Path| -> anyhow::Result<()> {
        let (from, to) = (from.join(name), to.join(name));
        fs::rename(&from, &to).with_context(|| format!("cannot move {}", from.display()))?;
        moved.push((from, to));
        Ok(())
    };
    let mut work = || -> anyhow::Result<()> {
        // With the mark ahead, no hub starts on a folder that is half restored.
        folder.write_mark(commits)?;
        folder.sync_mark()?;
        sync_folder(path)?;
        if let Some(place) = &place {
            taken.iter().try_for_each(|name| shift(name, path, place))?;
            sync_folder(place)?;
        }
        names.iter().try_for_each(|name| shift(name, &unpacked, path))?;
        // If this fails after its own move, the new store must not stay.
        Ok(folder.install(commits).inspect_err(|_| drop(fs::remove_file(path.join(FILE))))?)
    };
    let Err(fault) = work() else { return Ok(place) };
    let undone = (moved.iter().rev().try_for_each(|(from, to)| fs::rename(to, from)))
        .and_then(|()| sync_folder(path))
        .and_then(|()| folder.reset_mark(&old_mark));
    // Only an empty one is removed.
    let _ = place.map(fs::remove_dir);
    Err(match undone {
        Ok(()) => fault.context("nothing was replaced"),
        Err(cause) => fault.context(format!(
            "it is half restored, with its own files in {SET_ASIDE} ({cause}); restore again with --force"
        )),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::embedded::Embedded;

    #[tokio::test]
    async fn a_restore_that_fails_at_its_last_move_leaves_the_folder_as_it_was() {
        for has_store in [true, false] {
            let scratch = tempfile::tempdir().unwrap();
            let path = scratch.path();
            if has_store {
                drop(Embedded::open(path).unwrap());
            }
            make_private_folder(&path.join(UNPACKED)).unwrap();
            fs::write(path.join(UNPACKED).join("key"), "new").unwrap();
            fs::write(path.join("key"), "old").unwrap();
            // The new store is missing, so it cannot be moved.
            let fault = replace(&Folder::lock(path).unwrap(), 9, true).unwrap_err();
            assert_eq!(fault.to_string(), "nothing was replaced");
            assert_eq!(fs::read(path.join("key")).unwrap(), b"old");
            assert_eq!(read_mark(path), has_store.then_some(0));
            Embedded::open(path).unwrap();
        }
    }
}
