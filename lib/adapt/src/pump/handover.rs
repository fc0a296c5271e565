//! What a pump leaves to the one that takes its place when its session is changed.
//!
//! The old pump stops reading its streams, but they stay open. The new pump opens its own, and first
//! sends what the old ones hold by then. So a change may be sent twice, but none falls in between.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{Changes, Delivery, Path, Query, Request};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

tokio::task_local! {
    static CURRENT: Handover;
}

/// The hub's hold on the pumps of one face. A face need not know of it: every
/// [`Pump`](super::Pump) that is made within [`Self::scope`] takes part.
#[derive(Clone, Default)]
pub struct Handover {
    left: Arc<Left>,
    stop: CancellationToken,
    /// The parts of pumps that have not yet left what they hold.
    running: TaskTracker,
}

/// A handover shares this with its successors.
#[derive(Default)]
struct Left {
    links: Mutex<HashMap<(Path, Query), Vec<Rest>>>,
    claimed: Notify,
    missed: Mutex<HashMap<Arc<Path>, usize>>,
    /// Spares each change the lock on `missed`.
    has_missed: AtomicBool,
    parcel: Mutex<Option<Box<dyn Any + Send>>>,
}

/// The changes of one link that its sink has not taken.
pub(super) struct Rest {
    pub unsent: Vec<Delivery>,
    pub stream: Option<Changes>,
}

impl Rest {
    fn close_stream(&mut self) {
        if let Some(mut stream) = self.stream.take() {
            self.unsent.extend(std::iter::from_fn(|| stream.try_next()?.ok()));
        }
    }
}

fn key(link: &Request) -> (Path, Query) {
    (link.path.clone(), link.query.clone())
}

impl Handover {
    /// Opens a face. Returns the handover too, if the face has a pump.
    pub async fn scope<T>(self, opening: impl Future<Output = T>) -> (T, Option<Box<Self>>) {
        let opened = CURRENT.scope(self.clone(), opening).await;
        let is_used = self.running.is_closed();
        (opened, is_used.then(|| Box::new(self)))
    }

    pub(super) fn current() -> Self {
        let current = CURRENT.try_with(Clone::clone).unwrap_or_default();
        // This notes that a pump exists, and lets `stop` return when no part of it runs.
        current.running.close();
        current
    }

    /// Has the pumps stop reading their streams. What is in a spool is still sent.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.running.wait().await;
    }

    /// Returns the handover for the face that comes next.
    pub fn successor(&self) -> Self {
        Self { left: self.left.clone(), ..Self::default() }
    }

    /// Notes changes that will never be sent. The next one at each path counts them as missed.
    pub fn count_missed(&self, lost: impl IntoIterator<Item = Delivery>) {
        let mut missed = self.left.missed.lock();
        for delivery in lost {
            *missed.entry(delivery.change.path.clone()).or_default() += 1 + delivery.missed;
        }
        self.left.has_missed.store(!missed.is_empty(), SeqCst);
    }

    pub fn forget_missed(&self) {
        self.left.missed.lock().clear();
    }

    /// Waits until each old stream has a successor, and closes those that have none after `limit`.
    /// Their changes stay for a link that opens later.
    pub async fn finish(&self, limit: Duration) {
        let all_claimed = async {
            while !self.left.links.lock().is_empty() {
                self.left.claimed.notified().await;
            }
        };
        let _ = tokio::time::timeout(limit, all_claimed).await;
        self.left.links.lock().retain(|_, rests| {
            rests.iter_mut().for_each(Rest::close_stream);
            rests.retain(|rest| !rest.unsent.is_empty());
            !rests.is_empty()
        });
    }

    /// Gives up the changes that no link has taken over, and returns how many they were.
    pub fn discard(&self) -> usize {
        let links = std::mem::take(&mut *self.left.links.lock());
        let unsent = links.into_values().flatten().flat_map(|mut rest| {
            rest.close_stream();
            rest.unsent
        });
        let unsent: Vec<_> = unsent.collect();
        let count = unsent.len();
        self.count_missed(unsent);
        count
    }

    /// Runs `work` until it ends or the pumps are stopped. The token holds up [`Self::stop`].
    pub(super) async fn until_stopped<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, TaskTrackerToken> {
        let running = self.running.token();
        tokio::select! {
            biased;
            () = self.stop.cancelled() => Err(running),
            ended = work => Ok(ended),
        }
    }

    pub(super) fn leave(&self, link: &Request, rest: Rest) {
        if rest.stream.is_some() || !rest.unsent.is_empty() {
            self.left.links.lock().entry(key(link)).or_default().push(rest);
        }
    }

    pub(super) fn has_left(&self, link: &Request) -> bool {
        let links = self.left.links.lock();
        !links.is_empty() && links.contains_key(&key(link))
    }

    /// Takes what earlier pumps have left of this link, oldest first.
    pub(super) fn claim(&self, link: &Request) -> impl Iterator<Item = Delivery> + use<> {
        let rests = self.left.links.lock().remove(&key(link));
        self.left.claimed.notify_one();
        rests.into_iter().flatten().flat_map(|mut rest| {
            rest.close_stream();
            rest.unsent
        })
    }

    pub(super) fn add_missed(&self, mut delivery: Delivery) -> Delivery {
        if self.left.has_missed.load(SeqCst) {
            let mut missed = self.left.missed.lock();
            delivery.missed += missed.remove(&delivery.change.path).unwrap_or(0);
            self.left.has_missed.store(!missed.is_empty(), SeqCst);
        }
        delivery
    }

    pub(super) fn leave_parcel(&self, parcel: impl Any + Send) {
        *self.left.parcel.lock() = Some(Box::new(parcel));
    }

    pub(super) fn take_parcel<T: Any>(&self) -> Option<T> {
        self.left.parcel.lock().take()?.downcast().ok().map(|parcel| *parcel)
    }
}
