//! A table that a device cannot grow without end.

use std::hash::Hash;

use indexmap::IndexMap;
use indexmap::map::Entry;

/// Once full, it takes no new key and still updates the keys it has. Keys stay in order of arrival.
pub struct Capped<K, V> {
    entries: IndexMap<K, V>,
    max_len: usize,
}

impl<K: Hash + Eq, V> Capped<K, V> {
    pub fn new(max_len: usize) -> Self {
        Self { entries: IndexMap::new(), max_len }
    }

    /// Returns the key's value, which `first` makes if the key is new, or `None` if there is no
    /// room.
    pub fn entry(&mut self, key: K, first: impl FnOnce() -> V) -> Option<&mut V> {
        let has_room = self.entries.len() < self.max_len;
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
