//! Which waiting writes may be sent. Each waits for the earlier ones whose places overlap its own.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::Bound::{Included, Unbounded};

use spokewise_core::Path;

/// A deeper place counts as the one that contains it, which bounds the work for a hostile path.
const MAX_DEPTH: usize = 16;

/// What a write changes. Two places overlap if one is the other or lies in it.
#[derive(Clone, Default)]
pub struct Places(Vec<Vec<String>>);

impl Places {
    /// The place that overlaps all others.
    pub fn everything() -> Self {
        Self(vec![Vec::new()])
    }

    /// Case does not count, since some devices ignore it.
    pub fn of<'a>(paths: impl IntoIterator<Item = &'a Path>) -> Self {
        let place = |path: &Path| -> Vec<String> {
            let segments = path.segments().iter().filter(|segment| !segment.is_empty());
            segments.take(MAX_DEPTH).map(|segment| segment.to_lowercase()).collect()
        };
        let mut places: Vec<_> = paths.into_iter().map(place).collect();
        places.sort();
        places.dedup_by(|later, earlier| later.starts_with(earlier));
        Self(places)
    }
}

/// The number of a write for each place.
#[derive(Default)]
struct ByPlace(BTreeMap<Vec<String>, u64>);

impl ByPlace {
    fn within<'a>(
        &'a self,
        place: &'a [String],
    ) -> impl Iterator<Item = (&'a Vec<String>, &'a u64)> {
        let from_here = self.0.range::<[String], _>((Included(place), Unbounded));
        from_here.take_while(move |(other, _)| other.starts_with(place))
    }

    fn overlapping<'a>(&'a self, places: &'a Places) -> impl Iterator<Item = u64> {
        places.0.iter().flat_map(move |place| {
            let above = (0..place.len()).filter_map(move |depth| self.0.get(&place[..depth]));
            above.chain(self.within(place).map(|(_, number)| number)).copied()
        })
    }

    /// The write comes after those within its places, and so stands for them from now on.
    fn insert(&mut self, places: Places, number: u64) {
        for place in places.0 {
            let inner = self.within(&place).filter(|(other, _)| other.len() > place.len());
            for other in inner.map(|(other, _)| other.clone()).collect::<Vec<_>>() {
                self.0.remove(&other);
            }
            self.0.insert(place, number);
        }
    }
}

#[derive(Default)]
pub struct Schedule {
    writes: HashMap<u64, Node>,
    ready: BTreeSet<u64>,
    newest: ByPlace,
    /// The writes that have failed and will be tried again.
    stalled: ByPlace,
    /// These are finished and still on the disk, so that a crash would bring them back.
    leaving: HashSet<u64>,
    /// How many writes have left since the places were last swept.
    unswept: usize,
    /// Every push up to this one has been added.
    pub complete_through: Option<u64>,
}

struct Node {
    blockers: usize,
    followers: Vec<u64>,
    /// A write that ends before its turn stays, so that its followers still wait for its blockers.
    is_finished: bool,
}

impl Schedule {
    /// Numbers must rise.
    pub fn add(&mut self, number: u64, places: Places) {
        let mut blockers = 0;
        for earlier in self.newest.overlapping(&places).collect::<BTreeSet<_>>() {
            if let Some(node) = self.writes.get_mut(&earlier) {
                node.followers.push(number);
                blockers += 1;
            }
        }
        self.newest.insert(places, number);
        self.writes.insert(number, Node { blockers, followers: Vec::new(), is_finished: false });
        self.ready.extend((blockers == 0).then_some(number));
    }

    pub fn len(&self) -> usize {
        self.writes.len()
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Takes the oldest write that waits for no other.
    pub fn take_ready(&mut self) -> Option<u64> {
        self.ready.pop_first()
    }

    pub fn put_back(&mut self, number: u64) {
        self.ready.insert(number);
    }

    pub fn stall(&mut self, number: u64, places: Places) {
        self.stalled.insert(places, number);
    }

    /// The write will not be sent again.
    pub fn finish(&mut self, number: u64) {
        let Some(node) = self.writes.get_mut(&number) else { return };
        node.is_finished = true;
        self.ready.remove(&number);
        self.leaving.insert(number);
        let mut freed = Vec::from_iter((node.blockers == 0).then_some(number));
        while let Some(number) = freed.pop() {
            let Entry::Occupied(node) = self.writes.entry(number) else { continue };
            if !node.get().is_finished {
                self.ready.insert(number);
                continue;
            }
            for follower in node.remove().followers {
                if let Some(node) = self.writes.get_mut(&follower) {
                    node.blockers -= 1;
                    freed.extend((node.blockers == 0).then_some(follower));
                }
            }
        }
    }

    /// The finished writes are off the disk.
    pub fn forget_finished(&mut self) {
        self.unswept += std::mem::take(&mut self.leaving).len();
        if self.writes.is_empty() {
            *self = Self { complete_through: self.complete_through, ..Self::default() };
        } else if self.unswept > self.newest.0.len() / 2 {
            self.unswept = 0;
            for places in [&mut self.newest, &mut self.stalled] {
                places.0.retain(|_, number| self.writes.contains_key(number));
            }
        }
    }

    /// Whether a new write to these places would overtake a waiting one.
    pub fn holds_back(&self, places: &Places) -> bool {
        let is_here = |number| self.writes.contains_key(&number) || self.leaving.contains(&number);
        self.newest.overlapping(places).any(is_here)
    }

    /// Whether it would wait for a write that has failed.
    pub fn is_stalled(&self, places: &Places) -> bool {
        self.stalled.overlapping(places).any(|number| self.writes.contains_key(&number))
    }
}
