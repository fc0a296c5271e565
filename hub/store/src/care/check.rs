//! Checks a store, even beside its hub, and keeps what is whole of a damaged one.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use spokewise_core::{Error, ErrorKind, Timestamp};

use super::report::Report;
use crate::backend::{DEAD_LETTERS, DOUBTED, Edit, WRITES, outbox_scope, session_of};
use crate::file::folder::{FILE, Folder, NEW, RESERVE, has_had_store, if_found, read_mark};
use crate::file::pages::Header;
use crate::file::record::Record;
use crate::file::rewrite::{Writer, write_store};
use crate::file::survey::{SessionCheck, Source, Survey};
use crate::memory::Memory;
use crate::opening::MISSING;

const PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(50);
/// Faults that come from a hub's writes differ at each try, and damage does not.
const TRIES_WITH_SAME_FAULTS: usize = 3;

fn no_store(folder: &Path) -> Error {
    ErrorKind::NotFound.because(format!("{} holds no store", folder.display()))
}

fn missing(folder: &Path) -> anyhow::Result<Survey> {
    ensure!(has_had_store(folder), no_store(folder));
    let mut survey = Survey::default();
    (survey.faults, survey.has_loss) = (vec![MISSING.to_owned()], true);
    Ok(survey)
}

/// Surveys a store that a hub may be writing. If it is whole, `work` gets it, and returns whether
/// it found it unchanged.
///
/// The hub sees the lock before its next commit, and from then on overwrites no page that is in
/// use. A commit that was under way may still spoil a try, but the checksums show that.
pub(super) fn beside_hub(
    folder: &Path,
    is_session: SessionCheck<'_>,
    mut work: impl FnMut(&Source<'_>, &Survey) -> anyhow::Result<bool>,
) -> anyhow::Result<Survey> {
    let path = folder.join(FILE);
    let file =
        if_found(File::open(&path)).with_context(|| format!("cannot read {}", path.display()))?;
    let Some(file) = file else { return missing(folder) };
    let lock = File::open(folder.join(RESERVE)).ok();
    let (start, mut faults, mut tries, mut is_locked) = (Instant::now(), Vec::new(), 0, false);
    while start.elapsed() < PATIENCE {
        is_locked = is_locked || lock.as_ref().is_some_and(|lock| lock.try_lock_shared().is_ok());
        // The mark is read first, so that it cannot be ahead.
        let source = Source { file: &file, mark: read_mark(folder), is_session };
        let header = Header::read(&file);
        let survey = source.survey()?;
        if survey.faults.is_empty() && work(&source, &survey)? {
            return Ok(survey);
        }
        tries = if survey.faults == faults { tries + 1 } else { 1 };
        if tries >= TRIES_WITH_SAME_FAULTS && !survey.faults.is_empty() {
            return Ok(survey);
        }
        faults = survey.faults;
        if Header::read(&file) != header {
            std::thread::sleep(PAUSE);
        }
    }
    Err(ErrorKind::Timeout
        .because("the store changes too fast to be read; stop the hub, and try again"))?
}

/// Writes that may have gaps, or may have been delivered, must not go out unseen.
fn is_doubtful(survey: &Survey, queue: &str) -> bool {
    let has_session = session_of(queue).is_some_and(|id| survey.sessions.contains(id));
    survey.has_loss && !(has_session && survey.is_complete(queue))
}

/// Says what a repair would keep. It changes nothing.
pub fn check(folder: &Path, is_session: SessionCheck<'_>) -> anyhow::Result<Report> {
    let survey = beside_hub(folder, is_session, |_, _| Ok(true))?;
    Ok(Report::of(&survey, &|queue| is_doubtful(&survey, queue)))
}

pub fn check_backup(path: &Path, is_session: SessionCheck<'_>) -> anyhow::Result<Report> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let survey = Source { file: &file, mark: None, is_session }.survey()?;
    Ok(Report {
        warnings: survey.fall_back_warning().into_iter().collect(),
        ..Report::of(&survey, &|_| false)
    })
}

/// Copies a record, but for a backup's files. A held write becomes a dead letter: the dead letters
/// come first in the file, so it gets a number after theirs.
pub(super) fn copy(
    writer: &mut Writer<'_>,
    record: Record<'_>,
    is_held: &dyn Fn(&str) -> bool,
) -> anyhow::Result<()> {
    match record {
        Record::File { .. } => Ok(()),
        Record::Entry { queue, bytes, .. } => match queue.strip_suffix(WRITES) {
            Some(scope) if is_held(queue) => writer.push(&format!("{scope}{DEAD_LETTERS}"), bytes),
            _ => writer.put(record),
        },
        _ => writer.put(record),
    }
}

/// Notes that the writes and dead letters of these sessions may have been sent since they were as
/// the survey found them.
pub(super) fn doubt_outboxes(
    writer: &mut Writer<'_>,
    survey: &Survey,
    is_older: impl Fn(&str) -> bool,
) -> anyhow::Result<()> {
    let text = &Timestamp::now().unix_nanos().to_string();
    let held = survey.queues.iter().filter(|(_, queue)| queue.found.count > 0);
    for id in held.filter_map(|(name, _)| session_of(name)).filter(|id| is_older(id)) {
        writer.put(Record::Text { scope: &outbox_scope(id), key: DOUBTED, text })?;
    }
    Ok(())
}

/// Writes a new store from the whole records. The old file is kept, unless it was whole.
pub fn repair(path: &Path, is_session: SessionCheck<'_>) -> anyhow::Result<Report> {
    ensure!(path.join(FILE).exists() || has_had_store(path), no_store(path));
    let folder = Folder::lock(path).context("cannot repair the store")?;
    let (held, mark) = (folder.hold_file().context("cannot repair the store")?, read_mark(path));
    let source = held.as_ref().map(|(file, _)| Source { file, mark, is_session });
    let survey = source.map_or_else(|| missing(path), |source| source.survey())?;
    let is_held = |queue: &str| is_doubtful(&survey, queue);
    let commits = mark.max(survey.commits).unwrap_or_default() + 1;
    write_store(&path.join(NEW), commits, |writer| {
        let Some(source) = source else { return Ok(()) };
        let is_same = source.visit(&survey, &mut |record| copy(writer, record, &is_held))?;
        ensure!(
            is_same,
            "the disk gives other data at each reading; copy the folder to a sound one"
        );
        doubt_outboxes(writer, &survey, |id| {
            survey.unsure.iter().any(|name| session_of(name) == Some(id))
        })
    })?;
    let mut report = Report::of(&survey, &is_held);
    if source.is_some() && (!survey.faults.is_empty() || survey.fall_back_warning().is_some()) {
        report.set_aside = Some(folder.keep_aside()?);
    }
    folder.install(commits)?;
    Ok(report)
}

/// Reads a whole store of any format into memory, and leaves its file as it is. No hub can open it
/// until the second part is dropped.
pub fn load(path: &Path) -> anyhow::Result<(Arc<Memory>, impl Send + use<>)> {
    let (folder, memory) = (Folder::lock(path)?, Memory::default());
    let (file, lock) = folder.hold_file()?.ok_or_else(|| no_store(path))?;
    let source = Source::new(&file, read_mark(path));
    let is_same = source.visit(&source.survey()?.require_whole()?, &mut |record| {
        match record {
            Record::Text { scope, key, text } => {
                memory.apply(Edit::Set(scope.into(), vec![(key.into(), Some(text.into()))]));
            }
            Record::Entry { queue, bytes, .. } => {
                memory.apply(Edit::Push(queue.into(), bytes.to_vec().into()))
            }
            Record::Commits(_) | Record::Tally { .. } | Record::File { .. } => {}
        }
        Ok(())
    })?;
    ensure!(is_same, "the store has changed while it was read");
    Ok((Arc::new(memory), (folder, lock)))
}
