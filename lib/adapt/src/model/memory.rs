//! Remembers what the present payload does not show: recent writes, and fields of earlier messages.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{Path, Reading, Value};
use tokio::time::Instant;

/// How long a device may go on showing a field's old value after it has taken the new one.
const SETTLING_TIME: Duration = Duration::from_secs(2);
const MAX_BYTES: usize = 16 << 20;

type Members = Vec<(String, Reading)>;
type Written = (Instant, Path, Vec<String>, Value);

#[derive(Default)]
pub struct Memory {
    writes: Mutex<Vec<Written>>,
    /// The fields that each topic has had, and how many bytes they take.
    fields: Mutex<(HashMap<Path, Members>, usize)>,
}

impl Memory {
    /// A write of the whole resource, which has no field's path, supersedes those of its fields.
    pub fn written(&self, resource: &Path, field: &[String], value: Value) {
        let mut writes = self.writes.lock();
        writes.retain(|(time, written, path, _)| {
            time.elapsed() < SETTLING_TIME && !(written == resource && path.starts_with(field))
        });
        if !field.is_empty() {
            writes.push((Instant::now(), resource.clone(), field.to_vec(), value));
        }
    }

    /// Returns the fields that were just written, which the next write must not put back.
    pub fn unsettled(&self, resource: &Path) -> Vec<(Vec<String>, Value)> {
        let writes = self.writes.lock();
        let recent = writes
            .iter()
            .filter(|(time, written, ..)| written == resource && time.elapsed() < SETTLING_TIME);
        recent.map(|(_, _, path, value)| (path.clone(), value.clone())).collect()
    }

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
