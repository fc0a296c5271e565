//! What has been learned about nodes, kept for a while.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use opcua::types::NodeId;
use parking_lot::Mutex;
use spokewise_core::Result;
use tokio::sync::OnceCell;
use tokio::time::Instant;

/// A cache with one entry for each node. Callers that ask at the same time share one look-up.
pub struct NodeCache<V> {
    entries: Mutex<HashMap<NodeId, Entry<V>>>,
    lifetime: Duration,
    capacity: usize,
    is_frozen: AtomicBool,
}

struct Entry<V> {
    made: Instant,
    value: Arc<OnceCell<V>>,
}

impl<V: Clone> NodeCache<V> {
    pub fn new(lifetime: Duration, capacity: usize) -> Self {
        Self { entries: Mutex::default(), lifetime, capacity, is_frozen: false.into() }
    }

    /// Returns the cached value, or runs `learn`. Failures are not cached.
    pub async fn get<F: Future<Output = Result<V>>>(
        &self,
        node: &NodeId,
        learn: impl FnOnce() -> F,
    ) -> Result<V> {
        self.get_within(self.lifetime, node, learn).await
    }

    /// Like [`Self::get`], but accepts nothing older than `age`.
    pub async fn get_within<F: Future<Output = Result<V>>>(
        &self,
        age: Duration,
        node: &NodeId,
        learn: impl FnOnce() -> F,
    ) -> Result<V> {
        let cell = self.cell(node, age.min(self.lifetime));
        if let Some(known) = cell.get() {
            return Ok(known.clone());
        }
        // Both futures are boxed, so that a cache hit does not pay for their size.
        let learned = Box::pin(cell.get_or_try_init(|| Box::pin(learn()))).await.cloned();
        if learned.is_err() {
            self.forget(node);
        }
        learned
    }

    /// A frozen cache lets nothing expire. That is for times when nothing can be looked up.
    pub fn freeze(&self, is_frozen: bool) {
        self.is_frozen.store(is_frozen, Relaxed);
    }

    pub fn forget(&self, node: &NodeId) {
        self.entries.lock().remove(node);
    }

    pub fn clear(&self) {
        self.entries.lock().clear();
    }

    fn cell(&self, node: &NodeId, age: Duration) -> Arc<OnceCell<V>> {
        let (mut entries, now) = (self.entries.lock(), Instant::now());
        let is_fresh =
            |entry: &Entry<V>, age| now - entry.made < age || self.is_frozen.load(Relaxed);
        if let Some(entry) = entries.get(node).filter(|entry| is_fresh(entry, age)) {
            return entry.value.clone();
        }
        if entries.len() >= self.capacity && !entries.contains_key(node) {
            let mut room = self.capacity / 2;
            entries.retain(|_, entry| {
                is_fresh(entry, self.lifetime)
                    && room.checked_sub(1).map(|left| room = left).is_some()
            });
        }
        let value = Arc::new(OnceCell::new());
        entries.insert(node.clone(), Entry { made: now, value: value.clone() });
        value
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use spokewise_core::Error;

    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    #[tokio::test(start_paused = true)]
    async fn a_value_expires_only_while_the_cache_is_not_frozen() {
        let (cache, node) = (NodeCache::new(MINUTE, 10), NodeId::null());
        let get = |fresh: u8| cache.get(&node, move || ready(Ok(fresh)));
        assert_eq!(get(1).await, Ok(1));
        cache.freeze(true);
        tokio::time::advance(MINUTE).await;
        assert_eq!(get(2).await, Ok(1));
        cache.freeze(false);
        assert_eq!(get(3).await, Ok(3));
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_is_not_cached() {
        let (cache, node) = (NodeCache::new(MINUTE, 10), NodeId::null());
        assert!(cache.get(&node, || ready(Err(Error::invalid("refused")))).await.is_err());
        assert_eq!(cache.get(&node, || ready(Ok(1))).await, Ok(1));
    }
}
