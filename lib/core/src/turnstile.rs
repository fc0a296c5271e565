use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

type Lines<K> = Arc<Mutex<HashMap<K, VecDeque<Arc<Notify>>>>>;

/// Lets work on the same keys through one at a time, in order of arrival.
///
/// Unlike with an async mutex, a place in line is taken at once, and for several keys together,
/// so neither the scheduler nor overlapping sets of keys can reorder or deadlock the work.
pub struct Turnstile<K>(Lines<K>);

/// A place in line. Dropping it lets the next one through.
pub struct Turn<K: Hash + Eq> {
    lines: Lines<K>,
    keys: Vec<K>,
    notify: Arc<Notify>,
}

impl<K> Default for Turnstile<K> {
    fn default() -> Self {
        Self(Lines::default())
    }
}

impl<K: Hash + Eq + Clone> Turnstile<K> {
    pub fn enter(&self, keys: impl IntoIterator<Item = K>) -> Turn<K> {
        let notify = Arc::new(Notify::new());
        let mut keys: Vec<K> = keys.into_iter().collect();
        let mut lines = self.0.lock();
        keys.retain(|key| {
            let line = lines.entry(key.clone()).or_default();
            let repeated = line.back().is_some_and(|last| Arc::ptr_eq(last, &notify));
            if !repeated {
                line.push_back(notify.clone());
            }
            !repeated
        });
        Turn { lines: self.0.clone(), keys, notify }
    }
}

impl<K: Hash + Eq> Turn<K> {
    /// Returns once this turn is first in each of its lines.
    pub async fn wait(self) -> Self {
        for key in &self.keys {
            while !self.leads(key) {
                self.notify.notified().await;
            }
        }
        self
    }

    /// Waits, starts `work`, and lets the next one through without waiting for its end.
    pub async fn start<T>(self, work: impl Future<Output = T>) -> T {
        let (mut turn, mut work) = (Some(self.wait().await), std::pin::pin!(work));
        std::future::poll_fn(|context| {
            let progress = work.as_mut().poll(context);
            turn.take();
            progress
        })
        .await
    }

    fn leads(&self, key: &K) -> bool {
        let lines = self.lines.lock();
        lines
            .get(key)
            .and_then(VecDeque::front)
            .is_none_or(|first| Arc::ptr_eq(first, &self.notify))
    }
}

impl<K: Hash + Eq> Drop for Turn<K> {
    fn drop(&mut self) {
        let mut lines = self.lines.lock();
        for key in self.keys.drain(..) {
            let Entry::Occupied(mut entry) = lines.entry(key) else { continue };
            let line = entry.get_mut();
            if let Some(place) = line.iter().position(|notify| Arc::ptr_eq(notify, &self.notify)) {
                line.remove(place);
            }
            match line.front() {
                Some(next) => next.notify_one(),
                None => drop(entry.remove()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn turns_come_in_order_of_arrival_even_when_one_gives_up() {
        let turnstile = Turnstile::default();
        let first = turnstile.enter(["a"]);
        let gives_up = turnstile.enter(["a", "b"]);
        let last = turnstile.enter(["b", "a", "a"]);
        assert!(turnstile.enter(["c"]).leads(&"c"));

        drop(gives_up);
        assert!(last.leads(&"b") && !last.leads(&"a"));
        let waiting = tokio::spawn(last.wait());
        tokio::task::yield_now().await;
        assert!(!waiting.is_finished());

        drop(first);
        drop(waiting.await.unwrap());
        assert!(turnstile.0.lock().is_empty());
    }
}
