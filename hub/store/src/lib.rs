//! What outlives the hub: sessions as JSON under their ids, what spokes keep as text under a scope
//! and a key, and the outboxes' queues. Changes that come during a commit share the next one.

mod backend;
pub mod care;
mod checksum;
pub mod codec;
mod embedded;
mod file;
mod lease;
mod memory;
mod opening;
#[cfg(test)]
mod tests;
mod trouble;

use std::path::Path;
use std::sync::Arc;

pub use backend::{
    Backend, DAMAGED_ENTRY, DEAD_LETTERS, DOUBTED, Edit, READ_BYTES, SESSIONS, Size, WRITES,
    failure, is_full, outbox_scope, scope_name, session_of,
};
pub use checksum::checksum;
pub use file::folder::FILE;
pub use lease::{Fence, Lease};
pub use memory::Memory;
use parking_lot::Mutex;
use spokewise_core::{Error, Result, Scope, Storage, async_trait};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    backend: Arc<dyn Backend>,
    /// The edits for the next commit. It is `Some` while a commit is under way.
    waiting: Mutex<Option<Vec<Job>>>,
    runtime: Handle,
}

type Job = (Edit, oneshot::Sender<Result<()>>);

struct Scoped(Store, String);

impl Store {
    /// Opens the embedded store in this folder, or makes it.
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        Ok(Self::on(embedded::Embedded::open(folder)?))
    }

    pub fn on(backend: Arc<dyn Backend>) -> Self {
        Self(Arc::new(Shared { backend, waiting: Mutex::default(), runtime: Handle::current() }))
    }

    pub fn backend(&self) -> &dyn Backend {
        &*self.0.backend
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
            self.commit(jobs).await;
        }
    }

    /// On a full disk, the edits that need less room are tried again without the others.
    async fn commit(&self, mut jobs: Vec<Job>) {
        while let Some(most) = jobs.iter().map(|(edit, _)| edit.need()).max() {
            let edits = jobs.iter().map(|(edit, _)| edit.clone()).collect();
            let outcome = self.backend.clone().commit(edits).await;
            let is_full = outcome.as_ref().is_err_and(is_full);
            for (_, done) in jobs.extract_if(.., |(edit, _)| !is_full || edit.need() == most) {
                let _ = done.send(outcome.clone());
            }
        }
    }
}

#[async_trait]
impl Storage for Scoped {
    async fn load(&self) -> Result<Vec<(String, String)>> {
        let (store, scope) = (self.0.clone(), self.1.clone());
        spokewise_net::off_runtime(move || store.backend().load(&scope)).await
    }

    async fn change(&self, edits: Vec<(String, Option<String>)>) -> Result<()> {
        self.0.change(Edit::Set(self.1.clone(), edits)).await
    }
}
