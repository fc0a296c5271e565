//! Entries that were read ahead, so that the store is not asked for each one.

use std::collections::HashMap;

use bytes::Bytes;

const MAX_BYTES: usize = 8 << 20;

#[derive(Default)]
pub struct Cache {
    entries: HashMap<u64, Bytes>,
    bytes: usize,
}

impl Cache {
    pub fn get(&self, number: u64) -> Option<&Bytes> {
        self.entries.get(&number)
    }

    /// Keeps entries that are needed now. A full cache starts afresh.
    pub fn keep(&mut self, entries: Vec<(u64, Bytes)>) {
        if self.bytes > MAX_BYTES {
            *self = Self::default();
        }
        for (number, entry) in entries {
            self.bytes += entry.len();
            self.bytes -= self.entries.insert(number, entry).map_or(0, |same| same.len());
        }
    }

    /// Keeps entries that may not be needed for long, if there is much room.
    pub fn offer(&mut self, entries: Vec<(u64, Bytes)>) {
        if self.bytes < MAX_BYTES / 8 {
            self.keep(entries);
        }
    }

    pub fn remove(&mut self, number: u64) {
        self.bytes -= self.entries.remove(&number).map_or(0, |entry| entry.len());
    }
}
