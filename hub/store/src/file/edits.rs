//! Edits as changes of records.

use std::collections::BTreeMap;

use anyhow::Context;
use redb::{ReadableTable, Table, WriteTransaction};
use spokewise_core::Scope;

use super::record::{QUEUE, RECORDS, Record, TEXT, Tally, entry_key, name_in, text_key};
use crate::backend::{Edit, SESSIONS, scope_name};

pub const DAMAGED_RECORD: &str = "a record fails its checksum";

/// What a commit will change.
#[derive(Default)]
pub struct Effect {
    /// The new tally of each changed queue, or `None` if it is gone.
    pub tallies: BTreeMap<String, Option<Tally>>,
    /// By how much the keys and values grow.
    pub bytes: i64,
}

struct Editor<'a> {
    table: Table<'a, &'static [u8], &'static [u8]>,
    effect: Effect,
}

/// Makes the edits as the commit of this number.
pub fn stage(
    transaction: &WriteTransaction,
    edits: &[Edit],
    number: u64,
) -> anyhow::Result<Effect> {
    let mut editor = Editor { table: transaction.open_table(RECORDS)?, effect: Effect::default() };
    edits.iter().try_for_each(|edit| editor.apply(edit))?;
    for (queue, tally) in editor.effect.tallies.clone() {
        if let Some(tally) = tally {
            editor.put(Record::Tally { queue: &queue, tally })?;
        }
    }
    editor.put(Record::Commits(number))?;
    Ok(editor.effect)
}

impl Editor<'_> {
    fn apply(&mut self, edit: &Edit) -> anyhow::Result<()> {
        match edit {
            Edit::Set(scope, texts) => texts.iter().try_for_each(|(key, text)| match text {
                Some(text) => self.put(Record::Text { scope, key, text }),
                None => self.remove(&text_key(scope, key)).map(drop),
            }),
            Edit::RemoveSession(id) => self.remove_session(id),
            Edit::Push(queue, bytes) => {
                let Tally { last, mut size } = self.tally(queue)?;
                (size.count, size.bytes) = (size.count + 1, size.bytes + bytes.len() as u64);
                self.effect.tallies.insert(queue.clone(), Some(Tally { last: last + 1, size }));
                self.put(Record::Entry { queue, number: last + 1, bytes })
            }
            Edit::Remove(queue, numbers) => {
                let Tally { last, mut size } = self.tally(queue)?;
                for number in numbers.iter().filter(|number| **number > 0) {
                    if let Some(bytes) = self.remove(&entry_key(queue, *number))? {
                        (size.count, size.bytes) = (size.count - 1, size.bytes - bytes);
                        self.effect.tallies.insert(queue.clone(), Some(Tally { last, size }));
                    }
                }
                Ok(())
            }
        }
    }

    fn remove_session(&mut self, id: &str) -> anyhow::Result<()> {
        self.remove(&text_key(SESSIONS, id))?;
        let (scope, Effect { tallies, bytes }) = (scope_name(Scope::Session(id)), &mut self.effect);
        for kind in [TEXT, QUEUE] {
            // The scope itself, and then the names beneath it.
            for end in [0, b'/'] {
                let [first, end] =
                    [end, end + 1].map(|end| [&[kind], scope.as_bytes(), &[end]].concat());
                self.table.retain_in(&*first..&*end, |key, value| {
                    *bytes -= (key.len() + value.len()) as i64;
                    if let Some(queue) = name_in(key).filter(|_| kind == QUEUE) {
                        tallies.insert(queue.to_owned(), None);
                    }
                    false
                })?;
            }
        }
        Ok(())
    }

    fn tally(&self, queue: &str) -> anyhow::Result<Tally> {
        if let Some(changed) = self.effect.tallies.get(queue) {
            return Ok(changed.unwrap_or_default());
        }
        let key = entry_key(queue, 0);
        let Some(value) = self.table.get(&*key)? else { return Ok(Tally::default()) };
        match Record::decode(&key, value.value()) {
            Some(Record::Tally { tally, .. }) => Some(tally),
            _ => None,
        }
        .context(DAMAGED_RECORD)
    }

    fn put(&mut self, record: Record<'_>) -> anyhow::Result<()> {
        let (key, value) = record.encode();
        let old = self.table.insert(&*key, &*value)?.map(|old| key.len() + old.value().len());
        self.effect.bytes += (key.len() + value.len()) as i64 - old.unwrap_or(0) as i64;
        Ok(())
    }

    /// Returns the size of the record's content.
    fn remove(&mut self, key: &[u8]) -> anyhow::Result<Option<u64>> {
        let Some(size) = self.table.remove(key)?.map(|old| old.value().len()) else {
            return Ok(None);
        };
        self.effect.bytes -= (key.len() + size) as i64;
        Ok(Some(size.saturating_sub(size_of::<u64>()) as u64))
    }
}
