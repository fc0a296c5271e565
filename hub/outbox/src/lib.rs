//! The outbox: a write that cannot be delivered now is put on disk, and delivered in order later.

mod dead;
mod drain;
mod metrics;
mod queue;
mod record;
mod senml_times;
mod spool;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

pub use dead::{DeadLetterAction, DeadLetterPage};
use queue::Queue;
pub use queue::{Allowance, Usage};
use record::Record;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spokewise_core::{
    Error, ErrorKind, Outcome, Path, Provider, Request, Response, Result, Span, State, Timestamp,
    Turn, Turnstile,
};
use spokewise_payload::meaning::Meaning;
use spokewise_store::{Lease, Store};
pub use spool::{discard_changes, visit_changes};
use tokio::runtime::Handle;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use utoipa::ToSchema;

/// A provider that is back gets this long to catch up before another write is stored, since
/// writers that are never held up could keep the queue from ever ending.
const CATCH_UP_TIME: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct OutboxSettings {
    /// Bytes of waiting writes and dead letters together. `publish` data has as much again.
    #[schema(minimum = 1024)]
    #[schemars(range(min = 1024))]
    pub max_size: u64,
    /// An older write becomes a dead letter.
    #[schema(value_type = String)]
    pub max_age: Span,
}

impl Default for OutboxSettings {
    fn default() -> Self {
        Self { max_size: 64 << 20, max_age: Span(Duration::from_secs(3600)) }
    }
}

pub struct Outbox {
    provider: Arc<dyn Provider>,
    /// Names the provider, so that a write never goes to another device than it was meant for.
    destination: String,
    settings: OutboxSettings,
    deadline: Duration,
    lease: Lease,
    writes: Queue,
    dead: Queue,
    pub spool: Arc<spool::DiskSpool>,
    /// A write that fails must be stored before a later one to its path can succeed.
    turns: Turnstile<Path>,
    /// Bytes on their way to the disk.
    storing: AtomicU64,
    is_sealed: AtomicBool,
    /// The provider has asked for no more writes until then.
    not_before: parking_lot::Mutex<Instant>,
    /// It fires whenever `writes` has changed.
    changed: watch::Sender<()>,
    dead_letter_lock: Mutex<()>,
    runtime: Handle,
    tasks: TaskTracker,
    stop: CancellationToken,
}

pub struct Options<'a> {
    pub session: &'a str,
    pub destination: String,
    pub settings: OutboxSettings,
    pub deadline: Duration,
    pub lease: Lease,
}

/// Whether the provider may take the write another time.
fn is_temporary(error: &Error) -> bool {
    error.kind.is_outage() || error.kind == ErrorKind::Unconfirmed
}

/// A call is meant for now, and a conditional change for the value that was just read.
fn can_wait(request: &Request) -> bool {
    request.if_tag.is_none() && request.unless_tag.is_none() && !Meaning::of(request).is_action()
}

impl Outbox {
    pub fn new(provider: Arc<dyn Provider>, store: &Store, options: Options<'_>) -> Arc<Self> {
        let Options { session, destination, settings, deadline, lease } = options;
        let [writes, dead, publish] = Queue::all(store, session);
        Arc::new(Self {
            spool: Arc::new(spool::DiskSpool::new(publish, settings.max_size, lease.clone())),
            provider,
            destination,
            settings,
            deadline,
            lease,
            writes,
            dead,
            turns: Turnstile::default(),
            storing: AtomicU64::new(0),
            is_sealed: AtomicBool::new(false),
            not_before: Instant::now().into(),
            changed: watch::Sender::default(),
            dead_letter_lock: Mutex::default(),
            runtime: Handle::current(),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        })
    }

    /// Starts to deliver. Any outbox that this one replaces must have stopped.
    pub fn start(self: &Arc<Self>) {
        let (this, lease) = (self.clone(), self.lease.clone());
        self.tasks.spawn(async move {
            let work = futures_util::future::join(this.drain(), this.spool.fill(&this.stop));
            tokio::select! { biased; () = lease.lost() => {}, _ = work => {} }
        });
    }

    /// Lets a delivery that is under way end, so that it is not made twice.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// If it is empty, nothing more is stored until it is unsealed.
    pub fn seal(&self) -> Result<()> {
        self.seal_within(Allowance::NO_WRITES).map(drop)
    }

    /// If it holds no more than this, no write is stored until it is unsealed. Returns what it holds.
    pub fn seal_within(&self, allowance: Allowance) -> Result<Usage> {
        self.is_sealed.store(true, SeqCst);
        let storing = u64::from(self.storing.load(SeqCst) > 0);
        let (writes, dead) = (self.writes.size(), self.dead.size());
        let usage = Usage {
            waiting: writes.count + storing,
            dead_letters: dead.count,
            bytes: writes.bytes + dead.bytes,
            publish_bytes: self.spool.bytes(),
        };
        usage.require_within(allowance).inspect_err(|_| self.unseal()).map(|()| usage)
    }

    pub fn unseal(&self) {
        self.is_sealed.store(false, SeqCst);
    }

    pub fn is_empty(&self) -> bool {
        !self.has_backlog() && self.dead.size().count == 0
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let count = |queue: &Queue, what| {
            Some(queue.size().count)
                .filter(|count| *count > 0)
                .map(|count| format!("the outbox holds {count} {what}"))
        };
        [
            count(&self.writes, "undelivered writes"),
            count(&self.dead, "dead letters"),
            self.spool.warning(),
        ]
        .into_iter()
        .flatten()
    }

    /// Carries out a change, or stores it.
    pub async fn deliver(self: &Arc<Self>, request: Request) -> Result<Response> {
        let (arrival, time) = (Instant::now(), Timestamp::now());
        if !can_wait(&request) {
            // A call that overtook the set-points sent before it would act on the old ones.
            if !self.catches_up(arrival).await {
                let detail = "earlier writes are waiting in the outbox, which holds no calls and no conditional changes";
                return Err(ErrorKind::Unavailable.because(detail));
            }
            self.lease.require()?;
            return self.provider.call(request).await;
        }
        let turn = self.turns.enter([request.path.clone()]).wait().await;
        // The rest of the consumer's time is for the disk.
        let give_up = arrival + self.deadline * 3 / 4;
        let mut is_in_doubt = false;
        if self.catches_up(arrival).await && self.state() != State::Down && Instant::now() < give_up
        {
            self.lease.require()?;
            let attempt = Request { deadline: Some(give_up.into_std()), ..request.clone() };
            match timeout_at(give_up, self.provider.call(attempt)).await {
                Ok(Err(error)) if is_temporary(&error) => {
                    self.note_retry_after(&error);
                    is_in_doubt = error.kind == ErrorKind::Unconfirmed || !error.failures.is_empty()
                }
                Ok(answer) => return answer,
                Err(_) => is_in_doubt = true,
            }
        }
        match self.store(Record::new(request, time, &self.destination), turn).await {
            Ok(()) => Ok(Outcome::Accepted.into()),
            Err(error) if is_in_doubt => Err(ErrorKind::Unconfirmed.because(format!(
                "the change may or may not have happened, and is not kept: {error}"
            ))),
            Err(error) => Err(error),
        }
    }

    fn note_retry_after(&self, refusal: &Error) {
        *self.not_before.lock() = Instant::now() + refusal.retry_after().unwrap_or_default();
    }

    async fn store(self: &Arc<Self>, record: Record, turn: Turn<Path>) -> Result<()> {
        self.lease.require()?;
        let entry = record.encode();
        let (size, limit) = (entry.len() as u64, self.settings.max_size);
        let total = self.storing.fetch_add(size, SeqCst)
            + size
            + self.writes.size().bytes
            + self.dead.size().bytes;
        let refusal = if self.is_sealed.load(SeqCst) {
            Some(ErrorKind::Unavailable.because("the session is ending"))
        } else if size > limit {
            Some(ErrorKind::TooLarge.because(format!("the write cannot be delivered now, and is larger than the outbox's maxSize of {limit} bytes")))
        } else {
            (total > limit).then(|| ErrorKind::Overloaded.because(format!("the write cannot be delivered now, and the outbox is full at its maxSize of {limit} bytes")))
        };
        let (this, pushing) =
            (self.clone(), refusal.map_or_else(|| Ok(self.writes.push(entry)), Err));
        drop(turn);
        // It counts as backlog until it is on disk, even if its sender has left.
        let storing = self.runtime.spawn(self.tasks.track_future(async move {
            let outcome = async { pushing?.await }.await;
            this.storing.fetch_sub(size, SeqCst);
            this.changed.send_replace(());
            outcome
        }));
        let outcome = storing.await.unwrap_or_else(|_| Err(Error::shutdown()));
        outcome.inspect(|()| metrics::count("stored", 1))
    }

    fn has_backlog(&self) -> bool {
        self.storing.load(SeqCst) > 0 || self.writes.size().count > 0
    }

    fn state(&self) -> State {
        self.provider.health().borrow().state
    }

    /// Waits a little for the backlog to be delivered, and says whether it was.
    async fn catches_up(&self, arrival: Instant) -> bool {
        let mut changed = self.changed.subscribe();
        let limit = arrival + CATCH_UP_TIME.min(self.deadline / 2);
        while self.has_backlog() {
            if self.state() != State::Connected
                || Instant::now() >= limit
                || timeout_at(limit, changed.changed()).await.is_err()
            {
                return false;
            }
        }
        true
    }
}
