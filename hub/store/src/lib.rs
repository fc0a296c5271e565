//! What outlives the hub: sessions as JSON under their ids, what spokes keep as text under a scope
//! and a key, and the outboxes' queues. Changes that come during a commit share the next one.

mod backend;
pub mod codec;
mod embedded;
mod lease;
mod memory;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

pub use backend::{
    Backend, Edit, FORMAT, READ_BYTES, SESSIONS, Size, failure, scope_name, session_of,
};
pub use embedded::FILE;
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
        Ok(Self::on(Arc::new(embedded::Embedded::open(folder)?)))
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
            let (edits, waiters): (Vec<_>, Vec<_>) = jobs.into_iter().unzip();
            let outcome = self.backend.clone().commit(edits).await;
            waiters.into_iter().for_each(|done| drop(done.send(outcome.clone())));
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
