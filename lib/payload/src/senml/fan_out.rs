//! The rules for writing a pack's records to variables, which every provider shares.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use spokewise_core::{Error, Path, Result, Timestamp, excerpt};

use super::{Record, SUM_SUFFIX};
use crate::units;

/// A record for each write, oldest first, so that the newest reading of a variable stays. The sum
/// of a name that also has a value becomes a record of its own, with `_sum` after the name.
pub fn writes(mut records: Vec<Record>, now: Timestamp) -> Vec<Record> {
    if records.iter().any(|record| record.sum.is_some()) {
        let with_value: HashSet<_> =
            records.iter().filter(|record| record.value.is_some()).map(Record::full_name).collect();
        let parts = records.into_iter().flat_map(|mut record| {
            let sum = record.split_off_sum();
            [record].into_iter().chain(sum)
        });
        let named = parts.map(|mut record| {
            if record.sum.is_some() && with_value.contains(&record.full_name()) {
                record.name.push_str(SUM_SUFFIX);
            }
            record
        });
        records = named.collect();
    }
    records.sort_by_key(|record| record.time.unwrap_or(now));
    records
}

/// The names that a record's variable may have beneath `object`, best first: with the base name,
/// then without. A sum prefers a variable whose name ends in `_sum`.
pub fn variable_names<'a>(
    record: &'a Record,
    object: &Path,
) -> impl Iterator<Item = String> + use<'a> {
    let base = record.base_name.as_str();
    let omitted = Some("").filter(|_| !base.is_empty() && record.may_omit_base_name(object));
    let bases = [Some(base), base.strip_prefix('/'), omitted];
    let suffixes: &[_] = if record.sum.is_some() { &[SUM_SUFFIX, ""] } else { &[""] };
    suffixes.iter().flat_map(move |suffix| {
        bases.into_iter().flatten().map(move |base| [base, &record.name, suffix].concat())
    })
}

/// Keeps records that are about different things out of one variable.
pub struct Targets<K>(HashMap<K, Claim>);

struct Claim {
    name: String,
    unit: Option<String>,
    is_sum: bool,
}

impl<K> Default for Targets<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Hash + Eq> Targets<K> {
    /// Refuses a record if one of another name or unit goes to `target`. `noun` is what the
    /// provider calls a variable.
    pub fn claim(&mut self, target: K, record: &Record, noun: &str) -> Result<()> {
        let Claim { name, unit, is_sum } = match self.0.entry(target) {
            Entry::Occupied(taken) => taken.into_mut(),
            Entry::Vacant(free) => {
                let (name, unit) = (record.full_name(), record.unit.clone());
                free.insert(Claim { name, unit, is_sum: record.sum.is_some() });
                return Ok(());
            }
        };
        if name.strip_prefix(&record.base_name) != Some(&record.name)
            || *is_sum != record.sum.is_some()
        {
            return Err(Error::invalid(format!("{} goes to the same {noun}", excerpt(name))));
        }
        match (&*unit, &record.unit) {
            (Some(first), Some(later)) if !units::are_same(first, later) => {
                return Err(Error::invalid(format!(
                    "a record in {} goes to the same {noun}; values are not rescaled",
                    excerpt(first)
                )));
            }
            (None, later) => unit.clone_from(later),
            _ => {}
        }
        Ok(())
    }
}
