//! Reads redb's file format 3 without trusting it. It takes no lock, writes nothing, and goes on
//! after a damaged page.
//!
//! The header has two slots, each for one commit. A slot points to a tree of tables, and each table
//! is a tree too. Every pointer holds the checksum of its page.

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::checksum::digest;

pub const PAGE: usize = 4096;
const MAGIC: &[u8] = b"redb\x1a\x0a\xa9\x0d\x0a";
const VERSION: u8 = 3;
const REGION_PAGES: u64 = 1 << 20;
const HEADER_BYTES: usize = 320;
const SECOND_IS_PRIMARY: u8 = 1;
const IS_OPEN: u8 = 2;
const TWO_PHASE: u8 = 4;
const BRANCH: u8 = 2;
const FREED_TABLES: [&str; 2] = ["data_pages_unreachable", "system_pages_unreachable"];
/// No tree is this deep, but damaged pointers could make one look so.
const MAX_DEPTH: usize = 32;

#[derive(PartialEq)]
pub struct Header([u8; HEADER_BYTES]);

#[derive(Clone, Copy, Default)]
pub struct Slot {
    is_whole: bool,
    version: u8,
    number: u64,
    pub tables: Tree,
    /// The tables in which redb keeps track of free pages.
    own_tables: Tree,
}

#[derive(Clone, Copy, Default)]
pub struct Tree {
    root: Option<Pointer>,
    key_width: Option<usize>,
    value_width: Option<usize>,
    /// The way to it was damaged, so it may be an earlier copy.
    pub is_unsure: bool,
}

#[derive(Clone, Copy)]
struct Pointer {
    page: u64,
    checksum: u128,
}

pub type Pair<'a> = (&'a [u8], &'a [u8]);

pub struct Leaf<'a> {
    /// A pair is `None` if its bounds are damaged.
    pub pairs: Vec<Option<Pair<'a>>>,
    /// It has the checksum that its pointer gives.
    pub is_whole: bool,
    pub is_unsure: bool,
}

fn take<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn size_at(bytes: &[u8], at: usize) -> Option<usize> {
    take(bytes, at).map(|size| u32::from_le_bytes(size) as usize)
}

fn pointer_at(bytes: &[u8], page: usize, checksum: usize) -> Option<Pointer> {
    Some(Pointer {
        page: u64::from_le_bytes(take(bytes, page)?),
        checksum: u128::from_le_bytes(take(bytes, checksum)?),
    })
}

/// Whether the file is a store or a backup, as far as its first bytes tell.
pub fn is_redb(file: &File) -> bool {
    let mut start = [0; MAGIC.len()];
    file.read_exact_at(&mut start, 0).is_ok() && start == MAGIC
}

impl Header {
    /// What cannot be read is zero.
    pub fn read(file: &File) -> Self {
        let mut bytes = [0; HEADER_BYTES];
        let _ = file.read_exact_at(&mut bytes, 0);
        Self(bytes)
    }

    fn has(&self, flag: u8) -> bool {
        self.0[9] & flag != 0
    }

    pub fn is_of_newer_redb(&self) -> bool {
        self.slots().iter().any(|slot| slot.is_whole && slot.version > VERSION)
    }

    /// Why redb would refuse a file of this length.
    pub fn fault(&self, length: u64) -> Option<&'static str> {
        let field = |at| size_at(&self.0, at).unwrap_or_default() as u64;
        let closed_length = (1 + field(24) * REGION_PAGES + field(28)).saturating_mul(PAGE as u64);
        if length == 0 {
            Some("its file is empty")
        } else if !self.0.starts_with(MAGIC)
            || [12, 16, 20].map(field) != [PAGE as u64, 0, REGION_PAGES]
            || self.slots().iter().any(|slot| slot.version != VERSION)
        {
            Some("its file does not start as a store does")
        } else if !length.is_multiple_of(PAGE as u64)
            || !self.has(IS_OPEN) && length != closed_length
        {
            Some("its file has been cut short, or has the wrong length")
        } else {
            None
        }
    }

    /// Whether redb would take the second slot if the first is damaged, as after a power cut.
    pub fn allows_fall_back(&self) -> bool {
        !self.has(TWO_PHASE)
    }

    /// Whether its last user ended without closing it. Only then can a commit be torn.
    pub fn was_left_open(&self) -> bool {
        self.has(IS_OPEN)
    }

    /// In the order in which redb tries them.
    pub fn slots(&self) -> [Slot; 2] {
        let mut slots = [64, 192].map(|at| Slot::parse(&self.0[at..at + 128]));
        if self.has(SECOND_IS_PRIMARY) {
            slots.reverse();
        }
        let [first, second] = slots;
        if self.allows_fall_back()
            && first.is_whole
            && second.is_whole
            && second.number > first.number
        {
            slots.reverse();
        }
        slots
    }
}

impl Slot {
    fn parse(bytes: &[u8]) -> Self {
        let is_whole = take(bytes, 112) == Some(digest(&bytes[..112]).to_le_bytes());
        let tree = |flag: usize, at| Tree {
            root: pointer_at(bytes, at, at + 8).filter(|_| bytes[flag] != 0 || !is_whole),
            ..Tree::default()
        };
        let number = take(bytes, 104).map_or(0, u64::from_le_bytes);
        Self { is_whole, version: bytes[0], number, tables: tree(1, 8), own_tables: tree(2, 40) }
    }
}

impl Tree {
    fn of_table(definition: &[u8], is_unsure: bool) -> Option<Self> {
        let is_set = |at: usize| definition.get(at).is_some_and(|flag| *flag != 0);
        let width = |at| size_at(definition, at + 1).filter(|width| is_set(at) && *width > 0);
        Some(Self {
            root: Some(pointer_at(definition, 10, 18)?).filter(|_| is_set(9)),
            key_width: width(42),
            value_width: width(47),
            is_unsure,
        })
    }
}

/// Where each of `count` items ends. Those of a fixed width follow `start`, and the others have
/// their ends listed at `list`.
fn ends(page: &[u8], count: usize, width: Option<usize>, list: usize, start: usize) -> Vec<usize> {
    let end = |index: usize| match width {
        Some(width) => start.checked_add(width.checked_mul(index + 1)?),
        None => size_at(page, list + 4 * index),
    };
    (0..count).map(|index| end(index).unwrap_or(usize::MAX)).collect()
}

/// Returns a leaf's pairs, and where its content ends.
fn pairs<'a>(page: &'a [u8], count: usize, tree: &Tree) -> (Vec<Option<Pair<'a>>>, usize) {
    let list_bytes = |width: Option<usize>| if width.is_none() { 4 * count } else { 0 };
    let value_list = 4 + list_bytes(tree.key_width);
    let keys_start = value_list + list_bytes(tree.value_width);
    let keys = ends(page, count, tree.key_width, 4, keys_start);
    let values_start = keys.last().copied().unwrap_or_default();
    let values = ends(page, count, tree.value_width, value_list, values_start);
    let item = |ends: &[usize], start, index: usize| {
        page.get(index.checked_sub(1).map_or(start, |before| ends[before])..ends[index])
    };
    let pair = |index| item(&keys, keys_start, index).zip(item(&values, values_start, index));
    ((0..count).map(pair).collect(), values.last().copied().unwrap_or_default())
}

/// Returns a branch's children, and where its content ends.
fn children(page: &[u8], keys: usize, tree: &Tree) -> (Vec<Pointer>, usize) {
    let (numbers, list) = (8 + 16 * (keys + 1), 8 + 24 * (keys + 1));
    let child = |index| pointer_at(page, numbers + 8 * index, 8 + 16 * index);
    let end = ends(page, keys, tree.key_width, list, list).last().copied();
    ((0..=keys).map_while(child).collect(), end.unwrap_or_default())
}

/// Where the page of this number starts, and its size.
fn extent(number: u64) -> (u64, u64) {
    let (order, region) = (number >> 59, (number >> 20) % REGION_PAGES);
    let index = number & ((REGION_PAGES - 1) >> order);
    ((1 + region * REGION_PAGES + (index << order)) * PAGE as u64, (PAGE as u64) << order)
}

pub type Visit<'a> = dyn FnMut(Leaf<'_>) -> anyhow::Result<()> + 'a;

/// One pass over the trees of a commit.
pub struct Walk<'a> {
    file: &'a File,
    length: u64,
    seen: HashSet<u64>,
    /// Where the pages are that are damaged or missing.
    pub damaged: Vec<u64>,
    /// The size of all pages that were read.
    pub bytes: u64,
}

impl<'a> Walk<'a> {
    pub fn new(file: &'a File) -> std::io::Result<Self> {
        let length = file.metadata()?.len();
        Ok(Self { file, length, seen: HashSet::new(), damaged: Vec::new(), bytes: 0 })
    }

    pub fn tables(&mut self, list: Tree) -> anyhow::Result<Vec<(String, Tree)>> {
        let mut tables = Vec::new();
        self.leaves(list, &mut |leaf| {
            for (name, definition) in leaf.pairs.into_iter().flatten() {
                let tree = Tree::of_table(definition, leaf.is_unsure || !leaf.is_whole);
                tables.extend(tree.map(|tree| (String::from_utf8_lossy(name).into_owned(), tree)));
            }
            Ok(())
        })?;
        Ok(tables)
    }

    /// Whether redb's own tables are whole, and the pages that they list as freed are in the file.
    pub fn has_whole_bookkeeping(mut self, slot: &Slot) -> anyhow::Result<bool> {
        let (length, mut all_fit) = (self.length, true);
        for (name, table) in self.tables(slot.own_tables)? {
            self.leaves(table, &mut |leaf| {
                let lists =
                    leaf.pairs.into_iter().flatten().filter(|_| FREED_TABLES.contains(&&*name));
                for (count, numbers) in lists.filter_map(|(_, list)| list.split_first_chunk()) {
                    let numbers =
                        numbers.as_chunks().0.iter().take(u16::from_le_bytes(*count).into());
                    let mut pages = numbers.map(|number| extent(u64::from_le_bytes(*number)));
                    all_fit &= pages.all(|(start, size)| start + size <= length);
                }
                Ok(())
            })?;
        }
        Ok(slot.is_whole && all_fit && self.damaged.is_empty())
    }

    /// Visits them in the order of their keys. Only `visit` can fail.
    pub fn leaves(&mut self, tree: Tree, visit: &mut Visit<'_>) -> anyhow::Result<()> {
        self.descend(tree, 0, visit)
    }

    fn descend(&mut self, tree: Tree, depth: usize, visit: &mut Visit<'_>) -> anyhow::Result<()> {
        let Some(Pointer { page: number, checksum }) = tree.root else { return Ok(()) };
        let (start, size) = extent(number);
        let Some(page) = self.read(start, size).filter(|_| depth < MAX_DEPTH) else {
            self.damaged.push(start);
            return Ok(());
        };
        let count = usize::from(u16::from_le_bytes([page[2], page[3]]));
        let mut check = |end: usize| {
            let is_whole = page.get(..end).is_some_and(|content| digest(content) == checksum);
            self.damaged.extend((!is_whole).then_some(start));
            is_whole
        };
        if page[0] != BRANCH {
            let (pairs, end) = pairs(&page, count, &tree);
            return visit(Leaf { pairs, is_whole: check(end), is_unsure: tree.is_unsure });
        }
        let (children, end) = children(&page, count, &tree);
        let is_unsure = !check(end) || tree.is_unsure;
        (children.into_iter()).try_for_each(|child| {
            self.descend(Tree { root: Some(child), is_unsure, ..tree }, depth + 1, visit)
        })
    }

    fn read(&mut self, start: u64, size: u64) -> Option<Vec<u8>> {
        // The second reading of the length is for a file that a running hub has made longer.
        let fits = |length| start + size <= length;
        if !(fits(self.length) || fits(self.file.metadata().ok()?.len()))
            || !self.seen.insert(start)
        {
            return None;
        }
        let mut page = vec![0; usize::try_from(size).ok()?];
        self.file.read_exact_at(&mut page, start).ok()?;
        self.bytes += size;
        Some(page)
    }
}
