//! The outbox: a write that cannot be delivered now is put on disk, and delivered in order later.
//!
//! | Module | Job |
//! |---|---|
//! | `intake` | Sends a new write straight on, or stores it |
//! | `drain`, `attempt` | Deliver the waiting writes |
//! | `schedule` | Which write must wait for which |
//! | `route` | Whether a write still goes where it was meant to |
//! | `doubts` | Whether a write may have arrived |
//! | `recovery` | What an earlier run has left |
//! | `letters`, `actions` | What an operator sees and does |
//! | `spool` | Changes that wait to be published |

mod actions;
mod attempt;
mod cache;
mod doubts;
mod drain;
mod intake;
mod letters;
mod metrics;
mod queue;
mod record;
mod recovery;
mod route;
mod schedule;
mod senml_times;
mod settings;
mod spool;
#[cfg(test)]
mod tests;
mod trend;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

pub use actions::{Action, DeadLetterAction, Handled, Selection};
use doubts::Doubts;
pub use doubts::keep_released_layout;
pub use letters::LetterPage;
use parking_lot::Mutex;
use queue::Queue;
pub use queue::{Allowance, Usage};
pub use route::{Device, Route};
use schedule::Schedule;
pub use settings::{Order, OutboxSettings};
use spokewise_core::{Error, ErrorKind, Path, Provider, Result, State, Turnstile};
use spokewise_store::{Lease, Store};
pub use spool::{discard_changes, visit_changes};
use tokio::runtime::Handle;
use tokio::sync::{Notify, OnceCell, mpsc, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub struct Outbox {
    provider: Arc<dyn Provider>,
    route: Route,
    rules: Option<Arc<dyn Provider>>,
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
    pushes: Mutex<intake::Pushes>,
    schedule: Mutex<Schedule>,
    doubts: Doubts,
    recovered: OnceCell<()>,
    is_sealed: AtomicBool,
    is_falling_behind: AtomicBool,
    /// It fires whenever `writes` or `schedule` has changed.
    changed: watch::Sender<()>,
    /// It tells the drain that a write has been stored.
    arrived: Notify,
    cancellations: mpsc::Sender<actions::Cancellation>,
    /// The drain takes this when it starts.
    inbox: Mutex<Option<mpsc::Receiver<actions::Cancellation>>>,
    dead_letter_lock: tokio::sync::Mutex<()>,
    runtime: Handle,
    tasks: TaskTracker,
    stop: CancellationToken,
}

pub struct Options<'a> {
    pub session: &'a str,
    pub route: Route,
    /// Refuses the changes that the session refuses now, and sends none on.
    pub rules: Option<Arc<dyn Provider>>,
    pub settings: OutboxSettings,
    pub deadline: Duration,
    pub lease: Lease,
}

/// Whether the provider may take the write another time.
fn is_temporary(error: &Error) -> bool {
    error.kind.is_outage() || error.kind == ErrorKind::Unconfirmed
}

/// Whether the device may have acted on a write that failed so, or on a part of it.
fn leaves_doubt(error: &Error) -> bool {
    matches!(error.kind, ErrorKind::Unconfirmed | ErrorKind::Failed | ErrorKind::NotAcceptable)
        || !error.failures.is_empty()
}

impl Outbox {
    pub fn new(provider: Arc<dyn Provider>, store: &Store, options: Options<'_>) -> Arc<Self> {
        let Options { session, route, rules, settings, deadline, lease } = options;
        let [writes, dead, publish] = Queue::all(store, session);
        let (cancellations, inbox) = mpsc::channel(1);
        Arc::new(Self {
            spool: Arc::new(spool::DiskSpool::new(publish, settings.max_size, lease.clone())),
            doubts: Doubts::new(store, session, &route.layout),
            recovered: OnceCell::new(),
            provider,
            route,
            rules,
            settings,
            deadline,
            lease,
            writes,
            dead,
            turns: Turnstile::default(),
            storing: AtomicU64::new(0),
            pushes: Mutex::default(),
            schedule: Mutex::default(),
            is_sealed: AtomicBool::new(false),
            is_falling_behind: AtomicBool::new(false),
            changed: watch::Sender::default(),
            arrived: Notify::new(),
            cancellations,
            inbox: Some(inbox).into(),
            dead_letter_lock: Default::default(),
            runtime: Handle::current(),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        })
    }

    /// Stores what a new outbox would otherwise store as it starts, so that a session is wholly on
    /// the disk when its creation is answered. Call it before [`Self::start`].
    pub async fn prepare(&self) {
        if self.writes.size().count == 0
            && let Some(marks) = self.doubts.wanted(&[], true)
        {
            // The delivery tries again.
            let _ = self.doubts.store(marks).await;
        }
    }

    /// Starts to deliver. Any outbox that this one replaces must have stopped.
    pub fn start(self: &Arc<Self>) {
        let Some(inbox) = self.inbox.lock().take() else { return };
        self.doubts.begin(self.writes.size().count > 0);
        let this = self.clone();
        self.tasks.spawn(async move {
            let work = futures_util::future::join3(
                drain::run(&this, inbox),
                this.spool.fill(&this.stop),
                this.stop.run_until_cancelled(this.follow_trend()),
            );
            tokio::select! { biased; () = this.lease.lost() => {}, _ = Box::pin(work) => {} }
        });
    }

    /// Lets the deliveries that are under way end, so that none is made twice.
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
            self.writes.store_trouble(),
            count(&self.writes, "undelivered writes"),
            self.trend_warning(),
            count(&self.dead, "dead letters"),
            self.spool.warning(),
        ]
        .into_iter()
        .flatten()
    }

    fn has_backlog(&self) -> bool {
        self.storing.load(SeqCst) > 0 || self.writes.size().count > 0
    }

    fn state(&self) -> State {
        self.provider.health().borrow().state
    }
}
