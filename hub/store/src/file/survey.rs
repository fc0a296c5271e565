//! What a store's file holds, and how much of that is whole.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;

use anyhow::{bail, ensure};
use spokewise_core::excerpt;

use super::format1;
use super::pages::{Header, Slot, Tree, Walk};
use super::record::{FORMAT, Record, Tally, name_in, text_key};
use crate::backend::{SESSIONS, Size};

/// Says whether the text of a stored session can be read.
pub type SessionCheck<'a> = &'a dyn Fn(&str) -> bool;
pub type Visit<'a> = dyn FnMut(Record<'_>) -> anyhow::Result<()> + 'a;

/// The store must not be used, for this reason.
#[derive(Debug)]
pub struct Damage(pub String);

impl std::fmt::Display for Damage {
    fn fmt(&self, to: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            to,
            "the store is damaged: {}. With the hub stopped, keep what is whole with `spokewise \
             check-store --repair`, or put a backup back with `spokewise restore`",
            self.0
        )
    }
}

impl std::error::Error for Damage {}

#[derive(Default)]
pub struct Queue {
    /// What it should hold.
    pub tally: Option<Tally>,
    pub found: Size,
}

#[derive(Default)]
pub struct Survey {
    pub format: u64,
    pub commits: Option<u64>,
    /// It is empty if the store is whole.
    pub faults: Vec<String>,
    /// Whether records are damaged or missing, and not only what redb keeps around them.
    pub has_loss: bool,
    /// This is the commit before the last, and nothing shows whether the last was acknowledged.
    has_gone_back: bool,
    pub sessions: BTreeSet<String>,
    pub queues: BTreeMap<String, Queue>,
    /// The scopes, other than that of the sessions.
    pub scopes: BTreeSet<String>,
    /// The scopes and queues with records that are whole, but may be of an earlier commit.
    pub unsure: BTreeSet<String>,
    pub files: u64,
    /// The size of the keys and values, and that of the pages that hold them.
    pub record_bytes: u64,
    pub page_bytes: u64,
    slot: Slot,
}

/// A file, and what is known of it from elsewhere.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub file: &'a File,
    /// How many commits it is known to have had.
    pub mark: Option<u64>,
    pub is_session: SessionCheck<'a>,
}

impl<'a> Source<'a> {
    pub fn new(file: &'a File, mark: Option<u64>) -> Self {
        Self { file, mark, is_session: &|_| true }
    }

    /// Fails only for a newer format. Damage is in the result.
    pub fn survey(&self) -> anyhow::Result<Survey> {
        let header = Header::read(self.file);
        let header_fault = header.fault(self.file.metadata()?.len());
        ensure!(!header.is_of_newer_redb(), "it has a newer format; use a newer version");
        let [first, second] = header.slots();
        let mut survey = self.of_commit(&header, first)?;
        if !survey.faults.is_empty() {
            let mut other = self.of_commit(&header, second)?;
            // A commit that a power cut has torn was never acknowledged, and only the mark shows that.
            let has_all = self.mark.is_some() && !other.has_loss;
            let is_whole = other.faults.is_empty();
            // Format 1 has no mark, so there a commit that may be torn is given up with a warning.
            let may_be_torn = has_all || other.format == 1 && header.was_left_open();
            if may_be_torn && is_whole && header.allows_fall_back() {
                survey = Survey { has_gone_back: !has_all, ..other };
            } else if survey.has_loss && (has_all || is_whole || survey.record_bytes == 0) {
                if !has_all {
                    other.doubt_all();
                }
                survey = Survey { faults: survey.faults, has_loss: !has_all, ..other };
            }
        }
        survey.faults.splice(..0, header_fault.map(str::to_owned));
        Ok(survey)
    }

    fn of_commit(&self, header: &Header, slot: Slot) -> anyhow::Result<Survey> {
        // A running hub uses the pages of the bookkeeping again right after its next commit.
        let is_sound = Walk::new(self.file)?.has_whole_bookkeeping(&slot)?
            || Header::read(self.file) != *header;
        let mut survey = self.read(slot, &mut |_| Ok(()))?;
        if let (Some(commits), Some(mark)) = (survey.commits, self.mark)
            && commits < mark
        {
            let fault = format!("it has gone back from commit {mark} to commit {commits}");
            survey.faults.insert(0, fault);
            survey.doubt_all();
        }
        survey.faults.extend((!is_sound).then(|| "its bookkeeping is damaged".to_owned()));
        Ok(survey)
    }

    /// Visits the whole records of the commit that was surveyed. Returns whether they were the same.
    pub fn visit(&self, survey: &Survey, visit: &mut Visit<'_>) -> anyhow::Result<bool> {
        let again = self.read(survey.slot, visit)?;
        Ok(again.record_bytes == survey.record_bytes && (survey.has_loss || !again.has_loss))
    }

    fn read(&self, slot: Slot, visit: &mut Visit<'_>) -> anyhow::Result<Survey> {
        let (mut walk, mut survey) = (Walk::new(self.file)?, Survey { slot, ..Survey::default() });
        let (meta, tables): (Vec<_>, Vec<_>) =
            walk.tables(slot.tables)?.into_iter().partition(|(name, _)| name == "meta");
        for (_, table) in meta {
            survey.read_meta(&mut walk, table)?;
        }
        if survey.format > FORMAT {
            let format = survey.format;
            bail!(
                "it has format {format}, and this version reads format {FORMAT}; use a newer version"
            );
        }
        let is_first = |name: &str| format1::TABLES.contains(&name);
        let is_format1 = tables.iter().any(|(name, _)| is_first(name));
        let mut damaged = BTreeMap::<String, u64>::new();
        for (name, table) in &tables {
            walk.leaves(*table, &mut |leaf| {
                let decode = |(key, value)| match is_format1 {
                    true => format1::decode(name, key, value).filter(|_| leaf.is_whole),
                    false => Record::decode(key, value),
                };
                let records: Vec<_> = leaf.pairs.iter().map(|pair| decode((*pair)?)).collect();
                // A page that fails its checksum with no damaged record in it may be an earlier copy.
                let is_unsure = leaf.is_unsure || !leaf.is_whole && !records.contains(&None);
                for (pair, record) in leaf.pairs.iter().zip(records) {
                    let Some((key, value)) = *pair else { continue };
                    match record {
                        Some(Record::Text { scope: SESSIONS, key, text })
                            if !(self.is_session)(text) =>
                        {
                            survey
                                .faults
                                .push(format!("the session {} cannot be read", excerpt(key)));
                        }
                        Some(record) => {
                            survey.record_bytes += (key.len() + value.len()) as u64;
                            survey.note(record, is_unsure);
                            visit(record)?;
                        }
                        // A page that is not whole is reported as such, so it needs no guessed name.
                        None => match describe(key).filter(|_| !is_format1) {
                            Some(name) => *damaged.entry(name).or_default() += 1,
                            None if leaf.is_whole => *damaged.entry(name.clone()).or_default() += 1,
                            None => {}
                        },
                    }
                }
                Ok(())
            })?;
        }
        survey.page_bytes = walk.bytes;
        survey.conclude(damaged, &walk.damaged);
        Ok(survey)
    }
}

/// What a damaged record belongs to, if its key is to be believed.
fn describe(key: &[u8]) -> Option<String> {
    match key.strip_prefix(&*text_key(SESSIONS, "")) {
        Some(id) => Some(format!("the session {}", excerpt(&String::from_utf8_lossy(id)))),
        None => name_in(key).map(|name| name.escape_debug().take(200).collect()),
    }
}

impl Survey {
    fn read_meta(&mut self, walk: &mut Walk<'_>, table: Tree) -> anyhow::Result<()> {
        walk.leaves(table, &mut |leaf| {
            for (key, value) in leaf.pairs.into_iter().flatten().filter(|_| leaf.is_whole) {
                match (key, value.try_into().map(u64::from_le_bytes)) {
                    (b"format", Ok(format)) => self.format = format,
                    (b"commits", Ok(commits)) => self.commits = Some(commits),
                    _ => {}
                }
            }
            // Format 1 has no count until its first change.
            self.commits = self.commits.or((self.format == 1).then_some(0));
            Ok(())
        })
    }

    fn note(&mut self, record: Record<'_>, is_unsure: bool) {
        let name = match record {
            Record::Commits(commits) => return self.commits = Some(commits),
            Record::File { part, .. } => return self.files += u64::from(part == 1),
            Record::Text { scope, key, .. } => {
                match scope {
                    SESSIONS => self.sessions.insert(key.to_owned()),
                    _ => self.scopes.insert(scope.to_owned()),
                };
                scope
            }
            Record::Tally { queue, tally } => {
                self.queues.entry(queue.to_owned()).or_default().tally = Some(tally);
                queue
            }
            Record::Entry { queue, bytes, .. } => {
                let found = &mut self.queues.entry(queue.to_owned()).or_default().found;
                (found.count, found.bytes) = (found.count + 1, found.bytes + bytes.len() as u64);
                queue
            }
        };
        if is_unsure {
            self.unsure.insert(name.to_owned());
        }
    }

    fn conclude(&mut self, records: BTreeMap<String, u64>, pages: &[u64]) {
        let records =
            records.into_iter().map(|(name, count)| format!("damaged records of {name}: {count}"));
        self.faults.extend(records);
        for (name, Queue { tally, found }) in &self.queues {
            match tally {
                Some(Tally { size, .. }) if size == found => {}
                Some(Tally { size, .. }) => self.faults.push(format!(
                    "{} of the {} entries of {name} are whole",
                    found.count, size.count
                )),
                None => self.faults.push(format!("entries of {name} may be missing")),
            }
        }
        if let [first, ..] = pages {
            let count = pages.len();
            self.faults
                .push(format!("damaged or missing pages: {count}, the first at byte {first}"));
        }
        if self.faults.is_empty() && (self.format == 0 || self.commits.is_none()) {
            self.faults.push("its tables are missing".to_owned());
        }
        self.has_loss = !self.faults.is_empty();
    }

    fn doubt_all(&mut self) {
        self.unsure.extend(self.scopes.iter().chain(self.queues.keys()).cloned());
        self.unsure.insert(SESSIONS.to_owned());
        self.has_loss = true;
    }

    /// Whether the queue is known to be just as the hub left it.
    pub fn is_complete(&self, name: &str) -> bool {
        let adds_up = |queue: &Queue| queue.tally.is_some_and(|tally| tally.size == queue.found);
        self.queues.get(name).is_some_and(adds_up) && !self.unsure.contains(name)
    }

    /// What the operator must be told, if the last commit was given up.
    pub fn fall_back_warning(&self) -> Option<String> {
        self.has_gone_back.then(|| format!(
            "the store's last commit is damaged, and the one before it is used. After a power cut, nothing that was acknowledged is lost. Otherwise the last write may be lost or repeated, or a session may have weaker guards; check each one's token, readOnly and allow: {}",
            Vec::from_iter(self.sessions.iter().map(String::as_str)).join(", ")
        ))
    }

    pub fn require_whole(self) -> Result<Self, Damage> {
        self.fall_back_warning().inspect(|warning| tracing::error!("{warning}"));
        match self.faults.first() {
            Some(fault) => Err(Damage(fault.clone())),
            None => Ok(self),
        }
    }
}
