//! A session's queues in the store, and how much they hold.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use spokewise_core::{ErrorKind, Result, Scope};
use spokewise_store::{Edit, Size, Store, scope_name};
use utoipa::ToSchema;

#[derive(Clone)]
pub struct Queue {
    store: Store,
    pub name: String,
}

impl Queue {
    /// The waiting writes, the dead letters, and the changes to publish.
    pub fn all(store: &Store, session: &str) -> [Self; 3] {
        let scope = scope_name(Scope::Session(session));
        ["writes", "dead", "publish"]
            .map(|queue| Self { store: store.clone(), name: format!("{scope}/{queue}") })
    }

    pub fn size(&self) -> Size {
        self.store.backend().size(&self.name)
    }

    pub async fn read(&self, after: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        self.store.backend().read(&self.name, after, limit).await
    }

    pub fn push(&self, entry: Bytes) -> impl Future<Output = Result<()>> + use<> {
        self.store.change(Edit::Push(self.name.clone(), entry))
    }

    pub async fn remove(&self, numbers: Vec<u64>) -> Result<()> {
        self.store.change(Edit::Remove(self.name.clone(), numbers)).await
    }
}

/// What an outbox holds.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Outbox)]
pub struct Usage {
    /// Writes that are still to be delivered.
    pub waiting: u64,
    pub dead_letters: u64,
    /// Of both, as `maxSize` counts them.
    pub bytes: u64,
    /// Of the `publish` data that has not been confirmed.
    pub publish_bytes: u64,
}

impl Usage {
    pub fn of(store: &Store, session: &str) -> Self {
        let [writes, dead, publish] = Queue::all(store, session).map(|queue| queue.size());
        Self {
            waiting: writes.count,
            dead_letters: dead.count,
            bytes: writes.bytes + dead.bytes,
            publish_bytes: publish.bytes,
        }
    }

    /// Refuses to give up a session or its outbox while that would lose a write.
    pub fn require_delivered(&self) -> Result<()> {
        let Self { waiting, dead_letters, .. } = self;
        if waiting + dead_letters == 0 {
            return Ok(());
        }
        Err(ErrorKind::Conflict.because(format!(
            "the outbox holds {waiting} undelivered writes and {dead_letters} dead letters; DELETE the session with ?force=true to discard them"
        )))
    }
}
