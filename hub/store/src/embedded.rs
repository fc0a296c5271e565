//! The embedded store: one redb file. After any failure the file is closed, checked and opened again.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use redb::{CompactionMode, Database, ReadTransaction, ReadableDatabase, ReadableTable};
use spokewise_core::{Error, ErrorKind, Result, async_trait};
use spokewise_net::off_runtime;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use crate::backend::{Backend, Edit, Need, READ_BYTES, Size, disk_full, failure};
use crate::file::edits::{self, DAMAGED_RECORD};
use crate::file::folder::{FILE, Folder};
use crate::file::record::{RECORDS, Record, TEXT, entry_key, text_key};
use crate::file::reserve::Reserve;
use crate::file::room::Room;
use crate::file::survey::{Damage, Survey};
use crate::opening;
use crate::trouble::{Trouble, Troubles};

const UPKEEP_INTERVAL: Duration = Duration::from_millis(500);
/// While pages are kept for a backup the file only grows, so one that hangs must not keep them.
const MAX_BACKUP_TIME: Duration = Duration::from_secs(300);

pub struct Embedded {
    /// Whoever changes the file holds this. It is dropped first, since it may hold a view.
    writer: Mutex<Writer>,
    /// The database, or why it is closed.
    database: RwLock<Result<Database, String>>,
    sizes: RwLock<BTreeMap<String, Size>>,
    troubles: Troubles,
    has_failed_read: AtomicBool,
    reserve: Arc<Reserve>,
    is_tended: AtomicBool,
    this: Weak<Self>,
    runtime: Handle,
    folder: Folder,
}

#[derive(Default)]
struct Writer {
    commits: u64,
    is_mark_unsynced: bool,
    room: Room,
    backup: Option<Backup>,
}

/// A backup that another process is making.
struct Backup {
    /// While a view is open, redb overwrites no page of its commit or of a later one.
    view: Option<ReadTransaction>,
    start: Instant,
    disk_bytes: u64,
}

impl Embedded {
    pub fn open(path: &Path) -> anyhow::Result<Arc<Self>> {
        let open = || -> anyhow::Result<_> {
            let folder = Folder::lock(path)?;
            let survey = opening::prepare(&folder)?;
            let reserve = Arc::new(Reserve::open(&folder)?);
            Ok((opening::connect(&folder, &reserve, &survey)?, survey, reserve, folder))
        };
        let (database, survey, reserve, folder) = open()
            .with_context(|| format!("cannot open the store {}", path.join(FILE).display()))?;
        let embedded = Arc::new_cyclic(|this| Self {
            writer: Mutex::default(),
            database: Err(String::new()).into(),
            sizes: RwLock::default(),
            troubles: Troubles::default(),
            has_failed_read: false.into(),
            reserve,
            is_tended: false.into(),
            this: this.clone(),
            runtime: Handle::current(),
            folder,
        });
        embedded.adopt(&mut embedded.writer.lock(), database, survey);
        embedded.tend_soon();
        Ok(embedded)
    }

    fn adopt(&self, writer: &mut Writer, database: Database, survey: Survey) {
        writer
            .room
            .opened(survey.record_bytes, self.disk_bytes().saturating_sub(survey.page_bytes));
        let sizes = survey.queues.into_iter().map(|(name, queue)| (name, queue.found));
        *self.sizes.write() = sizes.collect();
        *self.database.write() = Ok(database);
        self.has_room(writer);
        self.mark(writer, survey.commits.unwrap_or_default());
    }

    fn disk_bytes(&self) -> u64 {
        std::fs::metadata(self.folder.path.join(FILE)).map_or(0, |file| file.blocks() * 512)
    }

    /// The store is open when this is asked.
    fn has_room(&self, writer: &Writer) -> bool {
        let has_room = self.reserve.refill(writer.room.used);
        self.troubles.set((!has_room).then_some(Trouble::Full));
        has_room
    }

    /// A mark that is behind does no harm, so a commit does not fail with it.
    fn mark(&self, writer: &mut Writer, commits: u64) {
        (writer.commits, writer.is_mark_unsynced) = (commits, true);
        if let Err(fault) = self.folder.write_mark(commits) {
            tracing::warn!(%fault, "the store's mark cannot be written");
        }
    }

    /// It holds no lock on the database while it checks the file, since readers must not wait.
    fn reopen(&self, writer: &mut Writer, cause: &str) {
        writer.backup = None;
        let failed = std::mem::replace(&mut *self.database.write(), Err(cause.to_owned()));
        drop(failed);
        self.has_failed_read.store(false, SeqCst);
        self.reserve.allow(Need::Freeing);
        let opened = opening::survey_again(&self.folder, writer.commits).and_then(|survey| {
            Ok((opening::connect(&self.folder, &self.reserve, &survey)?, survey))
        });
        match opened {
            Ok((database, survey)) => self.adopt(writer, database, survey),
            Err(fault) => {
                let why = format!("{fault:#}");
                *self.database.write() = Err(why.clone());
                let kind = if fault.is::<Damage>() { Trouble::Damaged } else { Trouble::Closed };
                self.troubles.set(Some(kind(why)));
            }
        }
    }

    fn write(&self, edits: &[Edit]) -> Result<()> {
        let writer = &mut *self.writer.lock();
        let held = self.database.read();
        let database = held.as_ref().map_err(|why| failure("written", why))?;
        let need = edits.iter().map(Edit::need).max().unwrap_or(Need::Freeing);
        let has_room = self.has_room(writer);
        if !has_room && need == Need::Adding {
            return Err(disk_full());
        }
        self.reserve.allow(need);
        self.mind_backup(writer, database, has_room);
        let (number, mut is_staged) = (writer.commits + 1, false);
        let mut commit = || -> anyhow::Result<_> {
            let transaction = database.begin_write()?;
            let effect = edits::stage(&transaction, edits, number)?;
            is_staged = true;
            transaction.commit()?;
            Ok(effect)
        };
        let fault = match commit() {
            Ok(effect) => {
                self.mark(writer, number);
                // Even after a power cut, it must show if a session has gone back to older guards.
                if edits.iter().any(Edit::changes_sessions) {
                    writer.is_mark_unsynced = self.folder.sync_mark().is_err();
                }
                writer.room.grow(effect.bytes);
                let mut sizes = self.sizes.write();
                for (name, tally) in effect.tallies {
                    match tally {
                        Some(tally) => sizes.insert(name, tally.size),
                        None => sizes.remove(&name),
                    };
                }
                return Ok(());
            }
            Err(fault) => format!("{fault:#}"),
        };
        drop(held);
        tracing::error!(%fault, "the store cannot be written");
        self.reopen(writer, &fault);
        // If only the last sync failed, the file has the edits, though the disk may not.
        let closed = self.database.read().as_ref().err().cloned();
        if is_staged && (closed.is_some() || writer.commits >= number) {
            let detail =
                format!("the store may or may not have been written: {}", closed.unwrap_or(fault));
            return Err(ErrorKind::Unconfirmed.because(detail));
        }
        Err(match self.troubles.get() {
            Some(Trouble::Full) => disk_full(),
            _ => failure("written", closed.unwrap_or(fault)),
        })
    }

    /// Keeps the pages that a backup may be reading. One that loses them starts again.
    fn mind_backup(&self, writer: &mut Writer, database: &Database, has_room: bool) {
        if !self.reserve.is_backup_running() {
            if let Some(Backup { disk_bytes, .. }) = writer.backup.take() {
                writer.room.set_spare_at_least(self.disk_bytes().saturating_sub(disk_bytes));
            }
            return;
        }
        let backup = writer.backup.get_or_insert_with(|| Backup {
            view: database.begin_read().ok(),
            start: Instant::now(),
            disk_bytes: self.disk_bytes(),
        });
        backup.view.take_if(|_| !has_room || backup.start.elapsed() > MAX_BACKUP_TIME);
    }

    /// Runs `tend` at intervals for as long as it has work, so that an idle hub stays idle.
    fn tend_soon(&self) {
        if self.is_tended.swap(true, SeqCst) {
            return;
        }
        let this = self.this.clone();
        self.runtime.spawn(async move {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            spawn_blocking(move || {
                let Some(this) = this.upgrade() else { return };
                // From here on, new work starts a round of its own.
                this.is_tended.store(false, SeqCst);
                if this.tend() {
                    this.tend_soon();
                }
            });
        });
    }

    /// Does what no commit waits for, and returns whether more is to be done.
    pub(crate) fn tend(&self) -> bool {
        let writer = &mut *self.writer.lock();
        if std::mem::take(&mut writer.is_mark_unsynced) {
            let _ = self.folder.sync_mark();
        }
        match self.troubles.get() {
            Some(Trouble::Damaged(_)) => return false,
            Some(Trouble::Closed(why)) => self.reopen(writer, &why),
            _ if self.has_failed_read.load(SeqCst) => self.reopen(writer, "a read has failed"),
            _ => {}
        }
        let held = self.database.read();
        let Ok(database) = held.as_ref() else { return true };
        let is_full = !self.has_room(writer);
        self.mind_backup(writer, database, !is_full);
        drop(held);
        let is_kept = writer.backup.as_ref().is_some_and(|backup| backup.view.is_some());
        if writer.room.is_due(is_full, Instant::now()) && !is_kept {
            self.compact(writer);
            return true;
        }
        is_full || writer.backup.is_some() || writer.room.is_worth_compacting(is_full)
    }

    fn compact(&self, writer: &mut Writer) {
        let start = Instant::now();
        self.reserve.allow(Need::Freeing);
        let compact = |database: &mut Database| database.compact(CompactionMode::Balanced).err();
        let fault = self.database.write().as_mut().ok().and_then(compact);
        match fault {
            None => {
                self.has_room(writer);
                writer.room.compacted(start, Instant::now());
            }
            Some(fault) => {
                tracing::warn!(%fault, "the store cannot be compacted");
                self.reopen(writer, &fault.to_string());
                writer.room.failed_to_compact(start, Instant::now());
            }
        }
    }

    /// Visits the records from one key up to another, until `visit` returns false.
    fn scan(
        &self,
        first: &[u8],
        end: &[u8],
        mut visit: impl FnMut(Record<'_>) -> bool,
    ) -> Result<()> {
        let held = self.database.read();
        let database = held.as_ref().map_err(|why| failure("read", why))?;
        let mut scan = || -> anyhow::Result<()> {
            let table = database.begin_read()?.open_table(RECORDS)?;
            for row in table.range(first..end)? {
                let (key, value) = row?;
                let Some(record) = Record::decode(key.value(), value.value()) else {
                    bail!(DAMAGED_RECORD)
                };
                if !visit(record) {
                    break;
                }
            }
            Ok(())
        };
        scan().map_err(|fault| {
            tracing::error!(%fault, "the store cannot be read");
            self.has_failed_read.store(true, SeqCst);
            self.tend_soon();
            failure("read", fault)
        })
    }
}

#[async_trait]
impl Backend for Embedded {
    async fn commit(self: Arc<Self>, edits: Vec<Edit>) -> Result<()> {
        let written = spawn_blocking(move || {
            let written = self.write(&edits);
            self.tend_soon();
            written
        });
        written.await.unwrap_or_else(|fault| Err(failure("written", fault)))
    }

    fn load(&self, scope: &str) -> Result<Vec<(String, String)>> {
        let mut texts = Vec::new();
        self.scan(&text_key(scope, ""), &text_key(&format!("{scope}\u{1}"), ""), |record| {
            if let Record::Text { key, text, .. } = record {
                texts.push((key.to_owned(), text.to_owned()));
            }
            true
        })?;
        Ok(texts)
    }

    async fn read(&self, queue: &str, after: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        let this = self.this.upgrade().ok_or_else(Error::shutdown)?;
        let [first, end] =
            [after.saturating_add(1), u64::MAX].map(|number| entry_key(queue, number));
        off_runtime(move || {
            let (mut entries, mut size) = (Vec::new(), 0);
            this.scan(&first, &end, |record| {
                if let Record::Entry { number, bytes, .. } = record
                    && entries.len() < limit
                {
                    size += bytes.len();
                    entries.push((number, Bytes::copy_from_slice(bytes)));
                }
                entries.len() < limit && size < READ_BYTES
            })?;
            Ok(entries)
        })
        .await
    }

    fn size(&self, queue: &str) -> Size {
        self.sizes.read().get(queue).copied().unwrap_or_default()
    }

    fn names(&self) -> Result<(Vec<String>, Vec<String>)> {
        let mut scopes = BTreeSet::new();
        self.scan(&[TEXT], &[TEXT + 1], |record| {
            if let Record::Text { scope, .. } = record {
                scopes.insert(scope.to_owned());
            }
            true
        })?;
        Ok((scopes.into_iter().collect(), self.sizes.read().keys().cloned().collect()))
    }

    fn trouble(&self) -> Option<String> {
        self.troubles.get().map(|trouble| trouble.to_string())
    }
}
