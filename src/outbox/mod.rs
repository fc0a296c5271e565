//! The outbox: a write that cannot be delivered now is put on disk, and delivered in order later.

mod dating;
mod dead;
mod drain;
mod letter;
mod spool;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
pub use dead::{DeadLetters, Page};
use letter::Letter;
use serde::{Deserialize, Serialize};
use spokewise_core::{
    Error, ErrorKind, Outcome, Path, Provider, Request, Response, Result, Scope, Span, State,
    Timestamp, Turn, Turnstile,
};
use tokio::runtime::Handle;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use utoipa::ToSchema;

use crate::cluster::Lease;
use crate::store::{Edit, Size, Store, scope_name};

/// A provider that is back gets this long to catch up before another write is stored, since
/// writers that are never held up could keep the queue from ever ending.
const CATCH_UP_WITHIN: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schema(as = OutboxSettings)]
pub struct Terms {
    /// Bytes of waiting writes and dead letters together. `publish` data has as much again.
    #[schema(minimum = 1024)]
    pub max_size: u64,
    /// An older write becomes a dead letter.
    #[schema(value_type = String)]
    pub max_age: Span,
}

impl Default for Terms {
    fn default() -> Self {
        Self { max_size: 64 << 20, max_age: Span(Duration::from_secs(3600)) }
    }
}

/// What an outbox holds.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Outbox)]
pub struct Holdings {
    /// Writes that are still to be delivered.
    pub waiting: u64,
    pub dead_letters: u64,
    /// Of both, as `maxSize` counts them.
    pub bytes: u64,
    /// Of the `publish` data that has not been confirmed.
    pub publish_bytes: u64,
}

/// One of a session's three queues.
#[derive(Clone)]
struct Queue {
    store: Store,
    name: String,
}

impl Queue {
    fn all(store: &Store, session: &str) -> [Self; 3] {
        let scope = scope_name(Scope::Session(session));
        ["writes", "dead", "publish"]
            .map(|own| Self { store: store.clone(), name: format!("{scope}/{own}") })
    }

    fn size(&self) -> Size {
        self.store.backend().size(&self.name)
    }

    async fn read(&self, after: u64, most: usize) -> Result<Vec<(u64, Bytes)>> {
        self.store.backend().read(&self.name, after, most).await
    }

    fn push(&self, entry: Bytes) -> impl Future<Output = Result<()>> + use<> {
        self.store.change(Edit::Push(self.name.clone(), entry))
    }

    async fn remove(&self, numbers: Vec<u64>) -> Result<()> {
        self.store.change(Edit::Remove(self.name.clone(), numbers)).await
    }
}

impl Holdings {
    pub fn of(store: &Store, session: &str) -> Self {
        let [writes, dead, publish] = Queue::all(store, session).map(|own| own.size());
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

pub struct Outbox {
    provider: Arc<dyn Provider>,
    /// Names the provider, so that a write never goes to another device than it was meant for.
    destination: String,
    terms: Terms,
    deadline: Duration,
    lease: Lease,
    writes: Queue,
    dead: Queue,
    pub spool: Arc<spool::Buffer>,
    /// A write that fails must be stored before a later one to its path can succeed.
    turns: Turnstile<Path>,
    /// Bytes on their way to the disk.
    storing: AtomicU64,
    is_sealed: AtomicBool,
    /// Rung whenever `writes` has changed.
    stirred: watch::Sender<()>,
    sorting_dead: Mutex<()>,
    runtime: Handle,
    tasks: TaskTracker,
    stop: CancellationToken,
}

pub struct Plan<'a> {
    pub session: &'a str,
    pub destination: String,
    pub terms: Terms,
    pub deadline: Duration,
    pub lease: Lease,
}

/// Whether the provider may take the write another time.
fn is_passing(error: &Error) -> bool {
    error.kind.is_outage() || error.kind == ErrorKind::Unconfirmed
}

impl Outbox {
    pub fn new(provider: Arc<dyn Provider>, store: &Store, plan: Plan<'_>) -> Arc<Self> {
        let Plan { session, destination, terms, deadline, lease } = plan;
        let [writes, dead, publish] = Queue::all(store, session);
        Arc::new(Self {
            spool: Arc::new(spool::Buffer::new(publish, terms.max_size, lease.clone())),
            provider,
            destination,
            terms,
            deadline,
            lease,
            writes,
            dead,
            turns: Turnstile::default(),
            storing: AtomicU64::new(0),
            is_sealed: AtomicBool::new(false),
            stirred: watch::Sender::default(),
            sorting_dead: Mutex::default(),
            runtime: Handle::current(),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        })
    }

    /// Only once any outbox that this one replaces has stopped.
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
        self.is_sealed.store(true, SeqCst);
        let waiting = u64::from(self.has_backlog()).max(self.writes.size().count);
        let held =
            Holdings { waiting, dead_letters: self.dead.size().count, bytes: 0, publish_bytes: 0 };
        held.require_delivered().inspect_err(|_| self.unseal())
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
                .filter(|own| *own > 0)
                .map(|own| format!("the outbox holds {own} {what}"))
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
        if !letter::can_wait(&request) {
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
                Ok(Err(error)) if is_passing(&error) => {
                    is_in_doubt = error.kind == ErrorKind::Unconfirmed || !error.failures.is_empty()
                }
                Ok(answer) => return answer,
                Err(_) => is_in_doubt = true,
            }
        }
        match self.hold(Letter::new(request, time, &self.destination), turn).await {
            Ok(()) => Ok(Outcome::Accepted.into()),
            Err(error) if is_in_doubt => Err(ErrorKind::Unconfirmed.because(format!(
                "the change may or may not have happened, and is not kept: {error}"
            ))),
            Err(error) => Err(error),
        }
    }

    async fn hold(self: &Arc<Self>, letter: Letter, turn: Turn<Path>) -> Result<()> {
        self.lease.require()?;
        let entry = Bytes::from(crate::codec::encode(&letter));
        let (size, limit) = (entry.len() as u64, self.terms.max_size);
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
            this.stirred.send_replace(());
            outcome
        }));
        let outcome = storing.await.unwrap_or_else(|_| Err(Error::shutdown()));
        outcome.inspect(|()| crate::metrics::count_outbox("stored", 1))
    }

    fn has_backlog(&self) -> bool {
        self.storing.load(SeqCst) > 0 || self.writes.size().count > 0
    }

    fn state(&self) -> State {
        self.provider.health().borrow().state
    }

    /// Whether nothing is waiting, now or soon.
    async fn catches_up(&self, arrival: Instant) -> bool {
        let mut stirred = self.stirred.subscribe();
        let limit = arrival + CATCH_UP_WITHIN.min(self.deadline / 2);
        while self.has_backlog() {
            if self.state() != State::Connected
                || Instant::now() >= limit
                || timeout_at(limit, stirred.changed()).await.is_err()
            {
                return false;
            }
        }
        true
    }
}
