//! Connections that sessions share.

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Deref;
use std::sync::Arc;

use parking_lot::Mutex;

/// Each connection, with the number of its leases.
type Entries<K, C> = Arc<Mutex<HashMap<K, (Arc<C>, usize)>>>;

/// Keeps one connection for each key, for as long as anybody has a [`Lease`] on it.
pub struct Pool<K, C>(Entries<K, C>);

/// One user's share in a connection. Dropping it releases the share.
pub struct Lease<K: Hash + Eq, C> {
    connection: Arc<C>,
    entries: Entries<K, C>,
    /// This is `None` once the lease is released.
    key: Mutex<Option<K>>,
}

impl<K, C> Default for Pool<K, C> {
    fn default() -> Self {
        Self(Entries::default())
    }
}

impl<K: Hash + Eq + Clone, C> Pool<K, C> {
    /// Shares the key's connection, or opens one. `open` runs under the pool's lock, so it should
    /// only start a task, and must not use the pool.
    pub fn lease(&self, key: K, open: impl FnOnce() -> Arc<C>) -> Lease<K, C> {
        let mut entries = self.0.lock();
        self.share(entries.entry(key.clone()).or_insert_with(|| (open(), 0)), key)
    }

    /// Shares the key's connection, if there is one.
    pub fn join(&self, key: &K) -> Option<Lease<K, C>> {
        self.0.lock().get_mut(key).map(|entry| self.share(entry, key.clone()))
    }

    fn share(&self, (connection, leases): &mut (Arc<C>, usize), key: K) -> Lease<K, C> {
        *leases += 1;
        Lease { connection: connection.clone(), entries: self.0.clone(), key: Some(key).into() }
    }
}

impl<K: Hash + Eq, C> Lease<K, C> {
    /// Gives up the share. Returns true for the last user only, who should close the connection.
    /// The pool has then forgotten it, and further calls do nothing.
    pub fn release(&self) -> bool {
        let Some(key) = self.key.lock().take() else { return false };
        let mut entries = self.entries.lock();
        let Some((_, leases)) = entries.get_mut(&key) else { return false };
        *leases -= 1;
        *leases == 0 && entries.remove(&key).is_some()
    }
}

impl<K: Hash + Eq, C> Deref for Lease<K, C> {
    type Target = Arc<C>;

    fn deref(&self) -> &Arc<C> {
        &self.connection
    }
}

impl<K: Hash + Eq, C> Drop for Lease<K, C> {
    fn drop(&mut self) {
        self.release();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_of_one_key_share_a_connection() {
        let pool = Pool::default();
        let leases = [("a", 1), ("a", 2), ("b", 3)].map(|(key, id)| pool.lease(key, || id.into()));
        assert_eq!(leases.map(|lease: Lease<_, i32>| **lease), [1, 1, 3]);
    }

    #[test]
    fn only_the_last_user_is_told_to_close() {
        let pool = Pool::default();
        let (first, second) = (pool.lease("a", || Arc::new(1)), pool.join(&"a").unwrap());
        assert!(!first.release() && !first.release());
        assert!(second.release() && !second.release());
    }

    #[test]
    fn a_connection_that_is_closing_gets_no_new_users() {
        let pool = Pool::default();
        let closing = pool.lease("a", || Arc::new(1));
        assert!(closing.release());
        let _fresh = pool.lease("a", || Arc::new(2));
        drop(closing);
        assert_eq!(**pool.join(&"a").unwrap(), 2);
    }

    #[test]
    fn dropping_the_last_lease_drops_the_connection() {
        let pool = Pool::default();
        let connection = Arc::downgrade(&pool.lease("a", || Arc::new(1)));
        assert!(connection.upgrade().is_none() && pool.join(&"a").is_none());
    }
}
