use std::collections::VecDeque;
use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::{Error, Path, Reading, Result, Value};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Change {
    /// Where the changed value is read, or where the event was observed.
    pub path: Arc<Path>,
    pub what: Changed,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Changed {
    Value(Reading),
    /// The named fields of an event or alarm.
    Event(Value),
}

/// What happened to a node, in a stream of
/// [`Provider::model_changes`](crate::Provider::model_changes).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reshaped {
    Added,
    Deleted,
}

impl Reshaped {
    pub fn at(self, path: Path) -> Arc<Change> {
        let event = Value::record([("added", Some((self == Self::Added).into()))]);
        Arc::new(Change { path: path.into(), what: Changed::Event(event) })
    }

    /// Returns `None` if the change says only that something is different.
    pub fn of(change: &Change) -> Option<Self> {
        let Changed::Event(event) = &change.what else { return None };
        event
            .field("added")
            .map(|added| if *added == true.into() { Self::Added } else { Self::Deleted })
    }
}

impl Change {
    pub fn value(path: impl Into<Arc<Path>>, reading: Reading) -> Arc<Self> {
        Arc::new(Self { path: path.into(), what: Changed::Value(reading) })
    }

    fn footprint(&self) -> usize {
        let (Changed::Value(Reading { value, .. }) | Changed::Event(value)) = &self.what;
        let original = match &self.what {
            Changed::Value(Reading { original: Some(original), .. }) => original.bytes.len(),
            _ => 0,
        };
        size_of::<Self>() + value.footprint() + original
    }
}

/// A change on its way to one watcher.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Delivery {
    pub change: Arc<Change>,
    /// At least this many earlier changes at the same path never reached the watcher.
    pub missed: usize,
}

/// The provider's end of a stream. Sending never waits, so a slow watcher delays nobody.
///
/// Once the backlog is full, only the newest change at each path is kept. The watcher then still
/// ends up with every current value, and is told how many changes it missed.
#[derive(Clone)]
pub struct Feed(Arc<Shared>);

/// The watcher's end of a stream. Dropping it releases whatever the stream holds.
pub struct Changes {
    feed: Feed,
}

#[derive(Default)]
struct Shared {
    backlog: Mutex<Backlog>,
    ready: Notify,
    guards: Mutex<Vec<Box<dyn Send + Sync>>>,
}

#[derive(Default)]
struct Backlog {
    queue: VecDeque<Delivery>,
    queued_bytes: usize,
    sources: usize,
    /// The newest change at each path, once `queue` is full. These are newer than all in `queue`.
    overflow: IndexMap<Arc<Path>, Delivery>,
    end: Option<Error>,
}

impl Backlog {
    const BASE_BYTES: usize = 1 << 20;
    const BYTES_PER_SOURCE: usize = 2 << 10;

    fn push(&mut self, delivery: Delivery) {
        let capacity = Self::BASE_BYTES + self.sources * Self::BYTES_PER_SOURCE;
        if self.overflow.is_empty() && self.queued_bytes < capacity {
            self.enqueue(delivery);
        } else {
            self.conflate(delivery);
        }
    }

    fn enqueue(&mut self, delivery: Delivery) {
        self.queued_bytes += delivery.change.footprint();
        self.queue.push_back(delivery);
    }

    fn conflate(&mut self, mut newer: Delivery) {
        let path = newer.change.path.clone();
        newer.missed += self.overflow.get(&path).map_or(0, |older| older.missed + 1);
        self.overflow.insert(path, newer);
    }

    fn pop(&mut self) -> Option<Delivery> {
        if self.queue.is_empty() {
            std::mem::take(&mut self.overflow).into_values().for_each(|next| self.enqueue(next));
        }
        let delivery = self.queue.pop_front()?;
        self.queued_bytes -= delivery.change.footprint();
        Some(delivery)
    }
}

impl Feed {
    pub fn send(&self, change: Arc<Change>, missed: usize) {
        let mut backlog = self.0.backlog.lock();
        if backlog.end.is_none() {
            backlog.push(Delivery { change, missed });
            self.0.ready.notify_one();
        }
    }

    /// Widens the backlog for a stream that follows this many paths.
    pub fn expect_sources(&self, sources: usize) {
        self.0.backlog.lock().sources = sources;
    }

    /// Ends the stream. The watcher gets its backlog, and then the reason.
    pub fn end(&self, reason: Error) {
        self.0.backlog.lock().end.get_or_insert(reason);
        self.0.ready.notify_one();
    }

    /// Drops all that the stream is [holding](Changes::holding), without waiting for its watcher.
    /// Do not call it under a lock that one of those may take.
    pub fn release(&self) {
        let guards = std::mem::take(&mut *self.0.guards.lock());
        drop(guards);
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        self.feed.release();
    }
}

impl Changes {
    pub fn channel() -> (Feed, Changes) {
        let feed = Feed(Arc::default());
        (feed.clone(), Changes { feed })
    }

    pub fn feed(&self) -> Feed {
        self.feed.clone()
    }

    /// Keeps `guard` alive for as long as the watcher listens.
    pub fn holding(self, guard: impl Send + Sync + 'static) -> Self {
        self.feed.0.guards.lock().push(Box::new(guard));
        self
    }

    /// The next change, or the reason why there will be no more. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Delivery> {
        loop {
            if let Some(next) = self.try_next() {
                return next;
            }
            self.feed.0.ready.notified().await;
        }
    }

    pub fn try_next(&mut self) -> Option<Result<Delivery>> {
        let mut backlog = self.feed.0.backlog.lock();
        backlog.pop().map(Ok).or_else(|| backlog.end.clone().map(Err))
    }

    /// Gives up on a delivery that did not get through, and on the backlog behind it, in favour of
    /// the newest change at each path. Returns the newest for that delivery's path.
    pub fn skip_to_newest(&mut self, undelivered: Delivery) -> Delivery {
        let mut backlog = self.feed.0.backlog.lock();
        let Backlog { queue, queued_bytes, overflow, .. } = &mut *backlog;
        let waiting =
            std::mem::take(queue).into_iter().chain(std::mem::take(overflow).into_values());
        *queued_bytes = 0;
        backlog.conflate(undelivered.clone());
        waiting.for_each(|delivery| backlog.conflate(delivery));
        backlog.pop().unwrap_or(undelivered)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(path: &str, number: i32) -> Arc<Change> {
        let what = Changed::Value(Reading::good(number));
        Arc::new(Change { path: Arc::new(path.parse().unwrap()), what })
    }

    fn drain(changes: &mut Changes) -> Vec<Delivery> {
        std::iter::from_fn(|| changes.try_next()?.ok()).collect()
    }

    #[test]
    fn a_slow_watcher_gets_every_newest_value_and_the_count_of_the_rest() {
        let (feed, mut changes) = Changes::channel();
        for number in 0..100_000 {
            feed.send(change("/busy", number), 0);
            if number == 50_000 {
                feed.send(change("/quiet", 7), 0);
            }
        }
        let got = drain(&mut changes);
        assert!(got.len() < 10_000);
        assert_eq!(got.iter().map(|delivery| 1 + delivery.missed).sum::<usize>(), 100_001);
        let newest: Vec<_> = got.iter().rev().take(2).map(|last| last.change.clone()).collect();
        assert_eq!(newest, [change("/quiet", 7), change("/busy", 99_999)]);
    }

    #[test]
    fn skipping_keeps_the_newest_of_each_path() {
        let (feed, mut changes) = Changes::channel();
        for (path, number) in [("/b", 1), ("/a", 2), ("/b", 3), ("/a", 4)] {
            feed.send(change(path, number), 0);
        }
        let newest = changes.skip_to_newest(Delivery { change: change("/a", 0), missed: 0 });
        assert_eq!(newest, Delivery { change: change("/a", 4), missed: 2 });
        assert_eq!(drain(&mut changes), [Delivery { change: change("/b", 3), missed: 1 }]);
    }

    #[tokio::test]
    async fn the_reason_for_the_end_follows_the_backlog() {
        let (feed, mut changes) = Changes::channel();
        feed.send(change("/a", 1), 0);
        feed.end(Error::invalid("gone"));
        feed.send(change("/a", 2), 0);
        assert_eq!(changes.next().await.unwrap().change, change("/a", 1));
        assert_eq!(changes.next().await.unwrap_err().detail, "gone");
    }
}
