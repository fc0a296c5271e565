//! What outlives the hub: sessions as JSON under their ids, what spokes keep as text under a scope
//! and a key, and the outboxes' queues. Changes that come during a commit share the next one.

mod embedded;

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spokewise_core::{Error, ErrorKind, Result, Scope, Storage, async_trait};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::sessions::Spec;

/// Raise it, with a migration, whenever an older version would misread what is stored.
pub const FORMAT: u64 = 1;
pub const FILE: &str = "store.redb";
/// The scope of the sessions themselves.
pub const SESSIONS: &str = "sessions";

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

pub enum Edit {
    /// Sets or removes texts of one scope, all or none.
    Keep(String, Vec<(String, Option<String>)>),
    /// Removes a session, with the scopes and queues that [belong](session_of) to it.
    Forget(String),
    Push(String, Bytes),
    Remove(String, Vec<u64>),
}

/// What a queue holds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Size {
    pub count: u64,
    pub bytes: u64,
}

/// Where a store's data is. Entries of a queue have rising numbers that are never used again.
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// In this order. After a failure other than `Unconfirmed`, nothing was added.
    async fn commit(self: Arc<Self>, edits: Vec<Edit>) -> Result<()>;

    fn load(&self, scope: &str) -> Result<Vec<(String, String)>>;

    async fn read(&self, queue: &str, after: u64, most: usize) -> Result<Vec<(u64, Bytes)>>;

    fn size(&self, queue: &str) -> Size;

    /// The scopes and the queues that hold anything.
    fn names(&self) -> Result<(Vec<String>, Vec<String>)>;

    /// Refuses an edit that would spoil the commit for the others.
    fn check(&self, _edit: &Edit) -> Result<()> {
        Ok(())
    }
}

/// Reading a queue stops once it has this much.
pub const READ_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    backend: Arc<dyn Backend>,
    /// `Some` while a commit is under way.
    waiting: Mutex<Option<Vec<Job>>>,
    runtime: Handle,
}

type Job = (Edit, oneshot::Sender<Result<()>>);

struct Scoped(Store, String);

pub fn scope_name(scope: Scope<'_>) -> String {
    match scope {
        Scope::Session(id) => format!("session/{id}"),
        Scope::Shared(name) => format!("shared/{name}"),
    }
}

/// The session that a scope or queue such as `session/<id>/1` belongs to.
pub fn session_of(name: &str) -> Option<&str> {
    name.strip_prefix("session/")?.split('/').next()
}

impl Store {
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        Ok(Self::on(Arc::new(embedded::Embedded::open(folder)?)))
    }

    pub fn on(backend: Arc<dyn Backend>) -> Self {
        Self(Arc::new(Shared { backend, waiting: Mutex::default(), runtime: Handle::current() }))
    }

    pub fn backend(&self) -> &dyn Backend {
        &*self.0.backend
    }

    pub fn sessions(&self) -> anyhow::Result<Vec<(String, Record)>> {
        let parse = |(id, text): (String, String)| {
            let record = serde_json::from_str(&text)
                .with_context(|| format!("the stored session {id} is damaged"))?;
            Ok((id, record))
        };
        self.backend().load(SESSIONS)?.into_iter().map(parse).collect()
    }

    pub async fn put(&self, id: &str, record: &Record) -> Result<()> {
        let record = serde_json::to_string(record).map_err(|fault| failure("written", fault))?;
        self.change(Edit::Keep(SESSIONS.to_owned(), vec![(id.to_owned(), Some(record))])).await
    }

    pub async fn remove(&self, id: &str) -> Result<()> {
        self.change(Edit::Forget(id.to_owned())).await
    }

    pub fn scoped(&self, scope: Scope<'_>) -> Arc<dyn Storage> {
        Arc::new(Scoped(self.clone(), scope_name(scope)))
    }

    /// The edit takes its place in line at once, and is made whether or not it is waited for.
    pub fn change(&self, edit: Edit) -> impl Future<Output = Result<()>> + use<> {
        let (done, outcome) = oneshot::channel();
        let checked = self.backend().check(&edit);
        if checked.is_ok() {
            let mut waiting = self.0.waiting.lock();
            if waiting.is_none() {
                self.0.runtime.spawn(self.0.clone().commit_waiting());
            }
            waiting.get_or_insert_default().push((edit, done));
        }
        async move {
            checked?;
            outcome.await.unwrap_or_else(|_| Err(Error::shutdown()))
        }
    }
}

impl Shared {
    async fn commit_waiting(self: Arc<Self>) {
        let next = || {
            let mut waiting = self.waiting.lock();
            let jobs = waiting.take().filter(|jobs| !jobs.is_empty())?;
            *waiting = Some(Vec::new());
            Some(jobs)
        };
        while let Some(jobs) = next() {
            let (edits, waiters): (Vec<_>, Vec<_>) = jobs.into_iter().unzip();
            let outcome = self.backend.clone().commit(edits).await;
            waiters.into_iter().for_each(|done| drop(done.send(outcome.clone())));
        }
    }
}

#[async_trait]
impl Storage for Scoped {
    async fn load(&self) -> Result<Vec<(String, String)>> {
        self.0.backend().load(&self.1)
    }

    async fn change(&self, edits: Vec<(String, Option<String>)>) -> Result<()> {
        self.0.change(Edit::Keep(self.1.clone(), edits)).await
    }
}

fn failure(how: &str, fault: impl std::fmt::Display) -> Error {
    ErrorKind::Internal.because(format!("the store cannot be {how}: {fault:#}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_session_takes_its_own_data_with_it_and_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        let names = ["session/a", "session/a/1", "session/ab", "session/a.b", "shared/a"];
        for name in names {
            let texts = vec![("key".into(), Some("text".into()))];
            store.change(Edit::Keep(name.into(), texts)).await.unwrap();
            store.change(Edit::Push(name.into(), "entry".into())).await.unwrap();
        }
        store.remove("a").await.unwrap();
        for (name, left) in names.into_iter().zip([0, 0, 1, 1, 1]) {
            assert_eq!(store.backend().load(name).unwrap().len(), left);
            assert_eq!(store.backend().read(name, 0, 9).await.unwrap().len(), left);
            assert_eq!(
                store.backend().size(name),
                Size { count: left as u64, bytes: 5 * left as u64 }
            );
        }
    }
}
