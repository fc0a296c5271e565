//! The bound on the memory that a decoded document takes.
//!
//! A value takes 40 bytes or more, however few it was written with. So a reader adds up what a
//! document would take, and refuses it before the memory is spent.

use spokewise_core::{ErrorKind, Result};

/// With the document's own bytes and a reader's working room, this stays below 20.
const TIMES_ITS_SIZE: usize = 16;
/// Any document may take this much.
const LEAST: usize = 4 << 20;
/// Small numbers cannot be held in proportion to their size, and an array of them is ordinary.
/// So a document that is mostly data may take this much, which is the bound for 4 MiB.
const MOST_FOR_DATA: usize = 64 << 20;

/// What a document takes once it is decoded, in bytes.
#[derive(Debug, Default)]
pub struct Footprint {
    all: usize,
    data: usize,
}

impl Footprint {
    /// Counts a number, a boolean or a text that is not empty, with its name.
    pub fn add_data(&mut self, bytes: usize) {
        self.data = self.data.saturating_add(bytes);
        self.add(bytes);
    }

    /// Counts what holds no data itself, such as an array, a null or a copy.
    pub fn add(&mut self, bytes: usize) {
        self.all = self.all.saturating_add(bytes);
    }

    pub(crate) fn bytes(&self) -> usize {
        self.all
    }

    /// Fails if this is too much for a document of `size` bytes.
    pub fn check(&self, size: usize) -> Result<()> {
        // Data needs room for the arrays and structures around it too.
        let for_data = self.data.saturating_mul(3).clamp(LEAST, MOST_FOR_DATA);
        if self.all <= size.saturating_mul(TIMES_ITS_SIZE).max(for_data) {
            return Ok(());
        }
        Err(ErrorKind::TooLarge.because(format!(
            "the document has too many items for its size: it would take more than \
             {TIMES_ITS_SIZE} times its {size} bytes in memory; split it into smaller ones"
        )))
    }
}

/// What an allocator takes for a text of this length.
pub fn allocated(length: usize) -> usize {
    length.next_multiple_of(8) + length / 4
}

/// The bytes that one form of a document takes for each of its parts, beside their texts.
#[derive(Clone, Copy)]
pub struct Costs {
    pub value: usize,
    /// What a member of an object takes more than an item of an array.
    pub member: usize,
    /// What a single value in an array takes more.
    pub item: usize,
    /// What an object that has members takes more than an array.
    pub object: usize,
    pub keeps_digits: bool,
}

impl Costs {
    /// As a [`spokewise_core::Value`].
    pub(crate) const VALUE: Self = Self {
        value: size_of::<spokewise_core::Value>(),
        member: size_of::<String>(),
        item: 0,
        object: 0,
        keeps_digits: true,
    };
    /// As a [`serde_json::Value`], whose objects have a hash table each. Settings are held about
    /// four times. That is counted for long lists of single values, which no session needs.
    pub const TREE: Self = Self {
        value: size_of::<serde_json::Value>(),
        member: 50,
        item: 3 * size_of::<serde_json::Value>(),
        object: 64,
        keeps_digits: false,
    };
}
