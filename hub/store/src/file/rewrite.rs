//! Writes a new store's file from records.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Context;
use redb::backends::FileBackend;
use redb::{Database, Table};

use super::folder::{if_found, private};
use super::record::{FORMAT, META, RECORDS, Record, Tally};

pub const CACHE_BYTES: usize = 2 << 20;

/// It counts the queues itself, so the new file is consistent whatever it is given.
pub struct Writer<'a> {
    table: Table<'a, &'static [u8], &'static [u8]>,
    tallies: BTreeMap<String, Tally>,
}

impl Writer<'_> {
    pub fn put(&mut self, record: Record<'_>) -> anyhow::Result<()> {
        match record {
            Record::Commits(_) => return Ok(()),
            Record::Tally { queue, tally } => {
                let own = self.tallies.entry(queue.to_owned()).or_default();
                own.last = own.last.max(tally.last);
                return Ok(());
            }
            Record::Entry { queue, number, bytes } => {
                let Tally { last, size } = self.tallies.entry(queue.to_owned()).or_default();
                *last = number.max(*last);
                if let Some(earlier) = insert(&mut self.table, record)? {
                    (size.count, size.bytes) = (size.count - 1, size.bytes - earlier);
                }
                (size.count, size.bytes) = (size.count + 1, size.bytes + bytes.len() as u64);
            }
            Record::Text { .. } | Record::File { .. } => drop(insert(&mut self.table, record)?),
        }
        Ok(())
    }

    /// Adds an entry after all that the queue has had so far.
    pub fn push(&mut self, queue: &str, bytes: &[u8]) -> anyhow::Result<()> {
        let number = self.tallies.get(queue).map_or(0, |tally| tally.last) + 1;
        self.put(Record::Entry { queue, number, bytes })
    }
}

/// Returns the size of the content that it replaced. A damaged file can give a record twice.
fn insert(
    table: &mut Table<'_, &'static [u8], &'static [u8]>,
    record: Record<'_>,
) -> anyhow::Result<Option<u64>> {
    let (key, value) = record.encode();
    Ok(table.insert(&*key, &*value)?.map(|old| (old.value().len() - size_of::<u64>()) as u64))
}

/// The file is on the disk when this returns. After a failure it is gone.
pub fn write_store(
    path: &Path,
    commits: u64,
    fill: impl FnOnce(&mut Writer<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let write = || -> anyhow::Result<()> {
        if_found(std::fs::remove_file(path))?;
        let file = FileBackend::new(private().create_new(true).open(path)?);
        let database = Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(file)?;
        let transaction = database.begin_write()?;
        transaction.open_table(META)?.insert("format", FORMAT)?;
        {
            let table = transaction.open_table(RECORDS)?;
            let mut writer = Writer { table, tallies: BTreeMap::new() };
            fill(&mut writer)?;
            insert(&mut writer.table, Record::Commits(commits))?;
            for (queue, tally) in &writer.tallies {
                insert(&mut writer.table, Record::Tally { queue, tally: *tally })?;
            }
        }
        transaction.commit()?;
        Ok(database.close()?)
    };
    let written = write().inspect_err(|_| drop(std::fs::remove_file(path)));
    written.with_context(|| format!("cannot write {}", path.display()))
}
