//! Remembers which fields a topic's earlier messages had, as examples for browsing.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use spokewise_core::{Path, Reading};

const MAX_BYTES: usize = 16 << 20;

type Members = Vec<(String, Reading)>;

#[derive(Default)]
pub struct Memory {
    /// The fields that each topic has had, and how many bytes they take.
    fields: Mutex<(HashMap<Path, Members>, usize)>,
}

impl Memory {
    /// Adds the fields that earlier messages had, since a message may hold only those that changed.
    pub fn complete(&self, resource: &Path, present: &mut Vec<(String, Reading)>) {
        let footprint = |members: &[(String, Reading)]| {
            members
                .iter()
                .map(|(name, member)| 256 + name.len() + member.value.footprint())
                .sum::<usize>()
        };
        let (all, bytes) = &mut *self.fields.lock();
        let earlier = all.remove(resource).unwrap_or_default();
        *bytes -= footprint(&earlier);
        let names: HashSet<_> = present.iter().map(|(name, _)| name.clone()).collect();
        present.extend(earlier.into_iter().filter(|(name, _)| !names.contains(name)));
        if !present.is_empty() && *bytes + footprint(present) <= MAX_BYTES {
            *bytes += footprint(present);
            all.insert(resource.clone(), present.clone());
        }
    }
}
