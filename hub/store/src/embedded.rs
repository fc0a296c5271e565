//! The embedded store: one redb file.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, OpenOptions};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use parking_lot::RwLock;
use redb::{
    Database, DatabaseError, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition,
    WriteTransaction,
};
use spokewise_core::{ErrorKind, Result, Scope, async_trait};
use spokewise_net::off_runtime;
use tokio::task::spawn_blocking;

use crate::backend::{Backend, Edit, FORMAT, READ_BYTES, SESSIONS, Size, failure, scope_name};

pub const FILE: &str = "store.redb";
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
/// The key in `META` that counts commits. It shows whether a failed one was kept all the same.
const COMMITS: &str = "commits";
const KEPT: TableDefinition<(&str, &str), &str> = TableDefinition::new("kept");
const ENTRIES: TableDefinition<(&str, u64), &[u8]> = TableDefinition::new("entries");
/// Each queue's last number, count and bytes.
const QUEUES: TableDefinition<&str, (u64, u64, u64)> = TableDefinition::new("queues");
const CACHE_BYTES: usize = 2 << 20;
/// Opening after a failure checks the whole file.
const REOPEN_INTERVAL: Duration = Duration::from_millis(500);

pub struct Embedded {
    file: PathBuf,
    /// After a failed write redb does nothing more until it is opened again.
    database: Arc<Opened>,
    sizes: RwLock<BTreeMap<String, Size>>,
}

/// The database, or why it cannot be opened.
type Opened = RwLock<Result<Database, String>>;

/// Edits that are ready to be committed.
struct Staged {
    transaction: WriteTransaction,
    number: u64,
    /// The new size of each changed queue, or `None` if it is gone.
    resized: Vec<(String, Option<Size>)>,
}

fn open_file(file: &Path) -> anyhow::Result<(Database, BTreeMap<String, Size>)> {
    let database = match Database::builder().set_cache_size(CACHE_BYTES).create(file) {
        Err(DatabaseError::DatabaseAlreadyOpen) => {
            bail!("another hub is using it; give each its own --data-dir")
        }
        opened => opened?,
    };
    let transaction = database.begin_write()?;
    let format = transaction.open_table(META)?.get("format")?.map(|stored| stored.value());
    match format {
        Some(FORMAT) => transaction.abort()?,
        Some(other) => {
            bail!(
                "it has format {other}, and this version reads format {FORMAT}; use a newer version"
            )
        }
        None => {
            transaction.open_table(META)?.insert("format", FORMAT)?;
            transaction.open_table(KEPT)?;
            transaction.open_table(ENTRIES)?;
            transaction.open_table(QUEUES)?;
            transaction.commit()?;
        }
    }
    let mut sizes = BTreeMap::new();
    for row in database.begin_read()?.open_table(QUEUES)?.iter()? {
        let (name, row) = row?;
        let (_, count, bytes) = row.value();
        sizes.insert(name.value().to_owned(), Size { count, bytes });
    }
    Ok((database, sizes))
}

fn view<T>(opened: &Opened, work: impl FnOnce(ReadTransaction) -> anyhow::Result<T>) -> Result<T> {
    let opened = opened.read();
    let database = opened.as_ref().map_err(|why| failure("read", why))?;
    let view = database.begin_read().map_err(|fault| failure("read", fault))?;
    work(view).map_err(|fault| failure("read", fault))
}

fn last_commit(meta: &impl ReadableTable<&'static str, u64>) -> anyhow::Result<u64> {
    Ok(meta.get(COMMITS)?.map_or(0, |stored| stored.value()))
}

impl Embedded {
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        let file = folder.join(FILE);
        let open = || {
            // Sessions hold passwords, so only the owner may read them.
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            OpenOptions::new().append(true).create(true).mode(0o600).open(&file)?;
            open_file(&file)
        };
        let (database, sizes) =
            open().with_context(|| format!("cannot open the store {}", file.display()))?;
        Ok(Self { file, database: Arc::new(RwLock::new(Ok(database))), sizes: sizes.into() })
    }

    /// It takes no lock while it checks the file, since readers on the runtime must not wait.
    fn reopen(&self) -> bool {
        let opened = open_file(&self.file).map(|(database, sizes)| {
            *self.sizes.write() = sizes;
            database
        });
        let is_open = opened.is_ok();
        *self.database.write() = opened.map_err(|fault| format!("{fault:#}"));
        is_open
    }

    async fn keep_reopening(this: Weak<Self>) {
        loop {
            tokio::time::sleep(REOPEN_INTERVAL).await;
            let Some(this) = this.upgrade() else { return };
            if spawn_blocking(move || this.reopen()).await.unwrap_or(false) {
                return;
            }
        }
    }

    fn write(self: &Arc<Self>, edits: &[Edit]) -> Result<()> {
        let held = self.database.read();
        let staged = Self::stage(held.as_ref().map_err(|why| failure("written", why))?, edits);
        let number = staged.as_ref().ok().map(|staged| staged.number);
        let Err(fault) = staged.and_then(|staged| self.finish(staged)) else { return Ok(()) };
        drop(held);
        tracing::error!(%fault, "the store cannot be written");
        let failed = std::mem::replace(&mut *self.database.write(), Err(fault.to_string()));
        drop(failed);
        if !self.reopen() {
            tokio::spawn(Self::keep_reopening(Arc::downgrade(self)));
        }
        // If only the last sync failed, the file has the edits, though the disk may not.
        let last = view(&self.database, |view| last_commit(&view.open_table(META)?));
        if number.is_some_and(|number| !last.is_ok_and(|last| last < number)) {
            let detail = format!("the store may or may not have been written: {fault:#}");
            return Err(ErrorKind::Unconfirmed.because(detail));
        }
        Err(failure("written", fault))
    }

    fn stage(database: &Database, edits: &[Edit]) -> anyhow::Result<Staged> {
        let (transaction, mut resized) = (database.begin_write()?, Vec::new());
        let number = last_commit(&transaction.open_table(META)?)? + 1;
        transaction.open_table(META)?.insert(COMMITS, number)?;
        {
            let (mut kept, mut entries, mut queues) = (
                transaction.open_table(KEPT)?,
                transaction.open_table(ENTRIES)?,
                transaction.open_table(QUEUES)?,
            );
            for edit in edits {
                match edit {
                    Edit::Set(scope, texts) => {
                        for (key, text) in texts {
                            match text {
                                Some(text) => kept.insert((&**scope, &**key), &**text)?,
                                None => kept.remove((&**scope, &**key))?,
                            };
                        }
                    }
                    Edit::RemoveSession(id) => {
                        kept.remove((SESSIONS, &**id))?;
                        let scope = scope_name(Scope::Session(id));
                        for ends in [["", "\0"], ["/", "0"]] {
                            let [first, end] = &ends.map(|end| format!("{scope}{end}"));
                            kept.retain_in((&**first, "")..(&**end, ""), |_, _| false)?;
                            entries.retain_in((&**first, 0)..(&**end, 0), |_, _| false)?;
                            queues.retain_in(&**first..&**end, |name, _| {
                                resized.push((name.to_owned(), None));
                                false
                            })?;
                        }
                    }
                    Edit::Push(name, _) | Edit::Remove(name, _) => {
                        let (mut last, mut count, mut bytes) =
                            queues.get(&**name)?.map(|row| row.value()).unwrap_or_default();
                        if let Edit::Push(_, entry) = edit {
                            (last, count, bytes) =
                                (last + 1, count + 1, bytes + entry.len() as u64);
                            entries.insert((&**name, last), &**entry)?;
                        } else if let Edit::Remove(_, numbers) = edit {
                            for number in numbers {
                                if let Some(gone) = entries.remove((&**name, *number))? {
                                    (count, bytes) = (count - 1, bytes - gone.value().len() as u64);
                                }
                            }
                        }
                        if last > 0 {
                            queues.insert(&**name, (last, count, bytes))?;
                            resized.push((name.clone(), Some(Size { count, bytes })));
                        }
                    }
                }
            }
        }
        Ok(Staged { transaction, number, resized })
    }

    fn finish(&self, Staged { transaction, resized, .. }: Staged) -> anyhow::Result<()> {
        transaction.commit()?;
        let mut sizes = self.sizes.write();
        for (name, size) in resized {
            match size {
                Some(size) => sizes.insert(name, size),
                None => sizes.remove(&name),
            };
        }
        Ok(())
    }
}

#[async_trait]
impl Backend for Embedded {
    async fn commit(self: Arc<Self>, edits: Vec<Edit>) -> Result<()> {
        let written = spawn_blocking(move || self.write(&edits)).await;
        written.unwrap_or_else(|fault| Err(failure("written", fault)))
    }

    fn load(&self, scope: &str) -> Result<Vec<(String, String)>> {
        view(&self.database, |view| {
            let rows = view.open_table(KEPT)?;
            let rows = rows.range((scope, "")..(&*format!("{scope}\0"), ""))?;
            rows.map(|row| {
                Ok(row.map(|(key, text)| (key.value().1.to_owned(), text.value().to_owned()))?)
            })
            .collect()
        })
    }

    async fn read(&self, queue: &str, after: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        let (database, queue) = (self.database.clone(), queue.to_owned());
        let read = move |view: ReadTransaction| {
            let (mut all, mut bytes, entries) = (Vec::new(), 0, view.open_table(ENTRIES)?);
            for row in
                entries.range((&*queue, after.saturating_add(1))..=(&*queue, u64::MAX))?.take(limit)
            {
                let (key, entry) = row?;
                bytes += entry.value().len();
                all.push((key.value().1, Bytes::copy_from_slice(entry.value())));
                if bytes >= READ_BYTES {
                    break;
                }
            }
            Ok(all)
        };
        off_runtime(move || view(&database, read)).await
    }

    fn size(&self, queue: &str) -> Size {
        self.sizes.read().get(queue).copied().unwrap_or_default()
    }

    fn names(&self) -> Result<(Vec<String>, Vec<String>)> {
        let scopes = view(&self.database, |view| {
            let rows = view.open_table(KEPT)?;
            rows.iter()?
                .map(|row| Ok(row?.0.value().0.to_owned()))
                .collect::<anyhow::Result<std::collections::BTreeSet<_>>>()
        })?;
        Ok((scopes.into_iter().collect(), self.sizes.read().keys().cloned().collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_of_a_newer_format_is_refused_and_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let (database, _) = open_file(&folder.path().join("store.redb")).unwrap();
        let transaction = database.begin_write().unwrap();
        transaction.open_table(META).unwrap().insert("format", FORMAT + 1).unwrap();
        transaction.commit().unwrap();
        drop(database);
        for _ in 0..2 {
            let refusal = format!("{:#}", Embedded::open(folder.path()).err().unwrap());
            assert!(refusal.contains("it has format 2"), "{refusal}");
        }
    }
}
