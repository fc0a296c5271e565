//! The embedded store: one redb file. Each session is JSON under its id, and what spokes keep is
//! text under a scope and a key.

use std::fs::{DirBuilder, OpenOptions};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use parking_lot::Mutex;
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};
use spokewise_core::{Error, ErrorKind, Result, Scope, Storage, async_trait};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::sessions::Spec;

/// Raise it, with a migration, whenever an older version would misread what is stored.
const FORMAT: u64 = 1;
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const SESSIONS: TableDefinition<&str, &str> = TableDefinition::new("sessions");
const KEPT: TableDefinition<(&str, &str), &str> = TableDefinition::new("kept");
const CACHE_BYTES: usize = 2 << 20;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub spec: Spec,
    pub endpoint: String,
    /// The port of the session's own listener.
    pub port: Option<u16>,
    /// It comes from the configuration file, and goes when it is taken out of that.
    pub configured: bool,
}

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    database: Database,
    /// `Some` while a commit is under way. All that arrives meanwhile goes into the next one.
    waiting: Mutex<Option<Vec<Job>>>,
    runtime: Handle,
}

type Job = (Edit, oneshot::Sender<Result<()>>);

enum Edit {
    PutSession(String, String),
    RemoveSession(String),
    Keep(String, Vec<(String, Option<String>)>),
}

struct Scoped(Store, String);

fn scope_name(scope: Scope<'_>) -> String {
    match scope {
        Scope::Session(id) => format!("session/{id}"),
        Scope::Shared(name) => format!("shared/{name}"),
    }
}

impl Store {
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        let file = folder.join("store.redb");
        let open = || {
            // Sessions hold passwords, so only the owner may read them.
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            OpenOptions::new().append(true).create(true).mode(0o600).open(&file)?;
            let database = match Database::builder().set_cache_size(CACHE_BYTES).create(&file) {
                Err(DatabaseError::DatabaseAlreadyOpen) => {
                    bail!("another hub is using it; give each its own --data-dir")
                }
                opened => opened?,
            };
            let transaction = database.begin_write()?;
            let format = transaction.open_table(META)?.get("format")?.map(|stored| stored.value());
            match format {
                Some(FORMAT) => transaction.abort()?,
                Some(other) => bail!(
                    "it has format {other}, and this version reads format {FORMAT}; use a newer version"
                ),
                None => {
                    transaction.open_table(META)?.insert("format", FORMAT)?;
                    transaction.open_table(SESSIONS)?;
                    transaction.open_table(KEPT)?;
                    transaction.commit()?;
                }
            }
            Ok(Self(Arc::new(Shared {
                database,
                waiting: Mutex::default(),
                runtime: Handle::current(),
            })))
        };
        open().with_context(|| format!("cannot open the store {}", file.display()))
    }

    pub fn sessions(&self) -> anyhow::Result<Vec<(String, Record)>> {
        let table = self.0.database.begin_read()?.open_table(SESSIONS)?;
        let entries = table.iter()?.map(|entry| {
            let (id, record) = entry?;
            let record = serde_json::from_str(record.value());
            Ok((
                id.value().to_owned(),
                record.with_context(|| format!("the stored session {} is damaged", id.value()))?,
            ))
        });
        entries.collect()
    }

    /// Returns once the record is on disk.
    pub async fn put(&self, id: &str, record: &Record) -> Result<()> {
        let record = serde_json::to_string(record).map_err(|fault| failure("written", fault))?;
        self.change(Edit::PutSession(id.to_owned(), record)).await
    }

    /// Also removes the session's scope, and those beneath it, such as `<id>/1`.
    pub async fn remove(&self, id: &str) -> Result<()> {
        self.change(Edit::RemoveSession(id.to_owned())).await
    }

    pub fn scoped(&self, scope: Scope<'_>) -> Arc<dyn Storage> {
        Arc::new(Scoped(self.clone(), scope_name(scope)))
    }

    async fn change(&self, edit: Edit) -> Result<()> {
        let (done, outcome) = oneshot::channel();
        let is_first = {
            let mut waiting = self.0.waiting.lock();
            let is_first = waiting.is_none();
            waiting.get_or_insert_default().push((edit, done));
            is_first
        };
        if is_first {
            let shared = self.0.clone();
            self.0.runtime.spawn_blocking(move || shared.commit_waiting());
        }
        outcome.await.unwrap_or_else(|_| Err(Error::shutdown()))
    }
}

impl Shared {
    fn commit_waiting(&self) {
        let next = || {
            let mut waiting = self.waiting.lock();
            let jobs = waiting.take().filter(|jobs| !jobs.is_empty())?;
            *waiting = Some(Vec::new());
            Some(jobs)
        };
        while let Some(jobs) = next() {
            let outcome = self.commit(&jobs).map_err(|fault| failure("written", fault));
            jobs.into_iter().for_each(|(_, done)| drop(done.send(outcome.clone())));
        }
    }

    fn commit(&self, jobs: &[Job]) -> anyhow::Result<()> {
        let transaction = self.database.begin_write()?;
        {
            let (mut sessions, mut kept) =
                (transaction.open_table(SESSIONS)?, transaction.open_table(KEPT)?);
            for (edit, _) in jobs {
                match edit {
                    Edit::PutSession(id, record) => drop(sessions.insert(&**id, &**record)?),
                    Edit::RemoveSession(id) => {
                        sessions.remove(&**id)?;
                        let scope = scope_name(Scope::Session(id));
                        for (first, end) in [("", "\0"), ("/", "0")] {
                            kept.retain_in(
                                (&*format!("{scope}{first}"), "")..(&*format!("{scope}{end}"), ""),
                                |_, _| false,
                            )?;
                        }
                    }
                    Edit::Keep(scope, edits) => {
                        for (key, text) in edits {
                            match text {
                                Some(text) => kept.insert((&**scope, &**key), &**text)?,
                                None => kept.remove((&**scope, &**key))?,
                            };
                        }
                    }
                }
            }
        }
        Ok(transaction.commit()?)
    }
}

#[async_trait]
impl Storage for Scoped {
    async fn load(&self) -> Result<Vec<(String, String)>> {
        let Self(Store(shared), scope) = self;
        let read = || {
            let table = shared.database.begin_read()?.open_table(KEPT)?;
            let entries = table.range((&**scope, "")..(&*format!("{scope}\0"), ""))?.map(|entry| {
                let (key, text) = entry?;
                anyhow::Ok((key.value().1.to_owned(), text.value().to_owned()))
            });
            entries.collect::<anyhow::Result<_>>()
        };
        read().map_err(|fault| failure("read", fault))
    }

    async fn change(&self, edits: Vec<(String, Option<String>)>) -> Result<()> {
        self.0.change(Edit::Keep(self.1.clone(), edits)).await
    }
}

fn failure(how: &str, fault: impl std::fmt::Display) -> Error {
    ErrorKind::Internal.because(format!("the store cannot be {how}: {fault}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_store_of_a_newer_format_is_refused_and_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        let transaction = store.0.database.begin_write().unwrap();
        transaction.open_table(META).unwrap().insert("format", FORMAT + 1).unwrap();
        transaction.commit().unwrap();
        drop(store);
        for _ in 0..2 {
            let refusal = format!("{:#}", Store::open(folder.path()).err().unwrap());
            assert!(refusal.contains("it has format 2"), "{refusal}");
        }
    }

    #[tokio::test]
    async fn a_session_takes_its_own_data_with_it_and_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        let scopes = [Scope::Session("a"), Scope::Session("ab"), Scope::Shared("a")]
            .map(|own| store.scoped(own));
        for scope in &scopes {
            scope.change(vec![("key".into(), Some("text".into()))]).await.unwrap();
        }
        store.remove("a").await.unwrap();
        for (scope, left) in scopes.iter().zip([0, 1, 1]) {
            assert_eq!(scope.load().await.unwrap().len(), left);
        }
    }
}
