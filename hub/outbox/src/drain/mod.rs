//! Delivery of the waiting writes, in rounds. A round takes the writes that have ended off the disk
//! and marks the next ones, all in one commit, and only then sends those.
//!
//! So a write is off the disk before the next to its place is sent. A crash repeats at most one
//! write for each place, and no value ever goes back to an older one.

mod reading;
mod removing;
mod sending;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use sending::{Job, Pace};
use spokewise_core::{Error, Result, State};
use spokewise_net::Backoff;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::Outbox;
use crate::actions::Cancellation;
use crate::attempt::Attempt;
use crate::cache::Cache;

/// How many writes one step of a round looks at.
const BATCH_SIZE: usize = 1024;

/// Its steps return `None` once the outbox is stopping.
struct Drain<'a> {
    outbox: &'a Arc<Outbox>,
    state: State,
    cache: Cache,
    /// The last number that the schedule has been told of, and when to look for more.
    scanned: u64,
    scan_at: Option<Instant>,
    /// The writes whose turn has come.
    jobs: HashMap<u64, Job>,
    paused: BTreeSet<(Instant, u64)>,
    attempts: JoinSet<(u64, Attempt)>,
    pace: Pace,
    /// These are to become dead letters, for these reasons.
    dying: BTreeMap<u64, Error>,
    bury_at: Instant,
    /// How many of them one commit takes. A full disk has room only for a few at a time.
    burial_size: usize,
    /// These are to leave the disk.
    leaving: Vec<u64>,
}

pub async fn run(outbox: &Arc<Outbox>, inbox: mpsc::Receiver<Cancellation>) {
    if retry_store(outbox, || outbox.recover()).await.is_none() {
        return;
    }
    let mut drain = Drain {
        outbox,
        state: State::Connecting,
        cache: Cache::default(),
        scanned: 0,
        scan_at: Some(Instant::now()),
        jobs: HashMap::new(),
        paused: BTreeSet::new(),
        attempts: JoinSet::new(),
        pace: Pace::new(),
        dying: BTreeMap::new(),
        bury_at: Instant::now(),
        burial_size: BATCH_SIZE,
        leaving: Vec::new(),
    };
    drain.rounds(inbox).await;
    while let Some(ended) = drain.attempts.join_next().await {
        drain.note(ended);
    }
    drain.commit(&[]).await;
}

impl Drain<'_> {
    async fn rounds(&mut self, mut inbox: mpsc::Receiver<Cancellation>) -> Option<()> {
        let outbox = self.outbox;
        let mut health = outbox.provider.health();
        self.state = health.borrow_and_update().state;
        while self.goes_on() {
            while let Some(ended) = self.attempts.try_join_next() {
                self.note(ended);
            }
            self.scan().await?;
            let starting = self.pick().await?;
            self.commit(&starting).await?;
            self.goes_on().then(|| self.launch(starting))?;
            let due = self.next_work();
            tokio::select! {
                Some(ended) = self.attempts.join_next() => self.note(ended),
                () = outbox.arrived.notified() => {
                    self.scan_at = self.scan_at.or(Some(Instant::now()));
                }
                Some(cancellation) = inbox.recv() => self.cancel(cancellation).await,
                Ok(()) = health.changed() => {
                    let state = health.borrow_and_update().state;
                    self.resume(state);
                }
                () = until(due) => {}
                () = outbox.stop.cancelled() => {}
            }
        }
        None
    }

    fn goes_on(&self) -> bool {
        !self.outbox.stop.is_cancelled() && self.outbox.lease.holds()
    }

    /// When there is something to do, if nothing else happens until then.
    fn next_work(&self) -> Option<Instant> {
        let burial = (!self.dying.is_empty()).then_some(self.bury_at);
        [self.next_scan(), self.next_sending(), burial].into_iter().flatten().min()
    }
}

async fn until(time: Option<Instant>) {
    match time {
        // A timer would take a millisecond.
        Some(time) if time <= Instant::now() => tokio::task::yield_now().await,
        Some(time) => tokio::time::sleep_until(time).await,
        None => std::future::pending().await,
    }
}

/// Tries until the store does it. Nothing is sent meanwhile.
async fn retry_store<T, F: Future<Output = Result<T>>>(
    outbox: &Outbox,
    work: impl Fn() -> F,
) -> Option<T> {
    let mut backoff = Backoff::default();
    while outbox.lease.holds() {
        match work().await {
            Ok(done) => return Some(done),
            Err(error) => {
                tracing::warn!(queue = outbox.writes.name, %error, "the outbox is held up");
            }
        }
        outbox.stop.run_until_cancelled(backoff.pause()).await?;
    }
    None
}
