//! A session's queues in the store, and how much they hold.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use spokewise_core::{ErrorKind, Result, Scope};
use spokewise_store::{Edit, Size, Store, scope_name};
use utoipa::ToSchema;

const BATCH_SIZE: u64 = 1024;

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

    pub fn store_trouble(&self) -> Option<String> {
        self.store.backend().trouble()
    }

    pub async fn read(&self, after: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        self.store.backend().read(&self.name, after, limit).await
    }

    /// Reads the first few of the entries after `after` and up to `through`.
    pub async fn read_range(&self, after: u64, through: u64) -> Result<Vec<(u64, Bytes)>> {
        let limit = through.saturating_sub(after).min(BATCH_SIZE) as usize;
        let mut entries = if limit == 0 { Vec::new() } else { self.read(after, limit).await? };
        entries.retain(|(number, _)| *number <= through);
        Ok(entries)
    }

    /// The highest number in the queue. A store reads only forwards, so this searches for it.
    pub async fn last(&self) -> Result<Option<u64>> {
        let (mut last, mut step, mut ceiling) = (None::<u64>, 0_u64, None::<u64>);
        loop {
            let known = last.unwrap_or(0);
            let after = match ceiling {
                Some(ceiling) if ceiling <= known => return Ok(last),
                Some(ceiling) => known + (ceiling - known) / 2,
                None => known.saturating_add(step),
            };
            match self.read(after, 1).await?.first() {
                Some((number, _)) => (last, step) = (Some(*number), step.saturating_mul(2) | 1),
                None => ceiling = Some(after),
            }
        }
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
        self.require_within(Allowance::NO_WRITES)
    }

    /// Refuses to give up a session or its outbox while that would lose more than is allowed.
    pub fn require_within(&self, allowance: Allowance) -> Result<()> {
        let Self { waiting, dead_letters, publish_bytes, .. } = *self;
        if waiting + dead_letters <= allowance.writes && publish_bytes <= allowance.publish_bytes {
            return Ok(());
        }
        let mut held = format!("{waiting} undelivered writes and {dead_letters} dead letters");
        if publish_bytes > 0 {
            held += &format!(", and {publish_bytes} bytes of changes to publish");
        }
        Err(ErrorKind::Conflict.because(match allowance == Allowance::NO_WRITES {
            true => format!(
                "the outbox holds {held}; DELETE the session with ?force=true to discard them"
            ),
            false => format!("the outbox now holds {held}, which is more than was agreed to lose"),
        }))
    }

    /// What is lost with the outbox, in words. It is empty if nothing is.
    pub fn loss(&self) -> String {
        let parts = [
            (self.waiting + self.dead_letters, "undelivered writes"),
            (self.publish_bytes, "bytes of changes to publish"),
        ];
        let held = parts.iter().filter(|(count, _)| *count > 0);
        held.map(|(count, what)| format!("{count} {what}")).collect::<Vec<_>>().join(" and ")
    }
}

/// How much a caller has agreed to lose with an outbox.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Allowance {
    /// Waiting writes and dead letters together, since one may become the other at any time.
    pub writes: u64,
    pub publish_bytes: u64,
}

impl Allowance {
    pub const ALL: Self = Self { writes: u64::MAX, publish_bytes: u64::MAX };
    pub const NO_WRITES: Self = Self { writes: 0, ..Self::ALL };
}
