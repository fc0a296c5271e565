//! A table that a device cannot grow without end.

use std::hash::Hash;

use indexmap::IndexMap;
use indexmap::map::Entry;

/// Once full, it takes no new key and keeps its own up to date. Keys stay in order of arrival.
pub struct Capped<K, V> {
    entries: IndexMap<K, V>,
    most: usize,
}

impl<K: Hash + Eq, V> Capped<K, V> {
    pub fn new(most: usize) -> Self {
        Self { entries: IndexMap::new(), most }
    }

    /// The key's value, made by `first` if the key is new. `None` if there is no room for it.
    pub fn entry(&mut self, key: K, first: impl FnOnce() -> V) -> Option<&mut V> {
        let has_room = self.entries.len() < self.most;
        match self.entries.entry(key) {
            Entry::Occupied(known) => Some(known.into_mut()),
            Entry::Vacant(new) => has_room.then(|| new.insert(first())),
        }
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.entries.values_mut()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_takes_no_new_key_and_keeps_its_own_up_to_date_and_in_order() {
        let mut table = Capped::new(50);
        for key in (0..60).rev() {
            assert_eq!(table.entry(key, || key).is_some(), key >= 10);
        }
        *table.entry(59, || 0).unwrap() += 1;
        let expected = [60].into_iter().chain((10..59).rev());
        assert!(table.values_mut().map(|value| *value).eq(expected));
    }
}
