//! The records of a pack as variables, and the names that lead to each.

use std::collections::{HashMap, HashSet};

use spokewise_core::{Path, Reading, Status, Timestamp, Value};

use super::plain::typed;
use crate::senml::{Entry, Record, SUM_SUFFIX, units};

/// Which variable a record is about. One field can lead to different ones in successive packs.
#[derive(Debug, Clone, PartialEq)]
pub struct Origin {
    base_name: String,
    full_name: String,
    unit: Option<String>,
    is_sum: bool,
}

impl Origin {
    /// Whether `later` is the same variable. A base name or unit that only one of them states is
    /// no difference, and is kept for the next comparison.
    pub fn admit(&mut self, later: Self) -> bool {
        let is_named_alike = self.full_name == later.full_name
            || self.base_name.is_empty()
            || later.base_name.is_empty();
        let units = self.unit.as_deref().zip(later.unit.as_deref());
        let is_same = is_named_alike
            && self.is_sum == later.is_sum
            && units.is_none_or(|(unit, other)| units::are_same(unit, other));
        if is_same {
            self.unit = self.unit.take().or(later.unit);
            if self.base_name.is_empty() {
                (self.base_name, self.full_name) = (later.base_name, later.full_name);
            }
        }
        is_same
    }
}

/// The newest value, or the newest sum, of one name and unit.
pub(super) struct Variable {
    /// The name under which it is listed.
    pub name: String,
    /// This has a value or a sum, but never both.
    pub record: Record,
    /// The record as it came, if it could not be decoded.
    pub undecoded: Option<Value>,
    /// The name without the base name, if that leads to no other record.
    short_name: Option<String>,
    /// What tells it from the other variables of its name.
    suffix: String,
}

impl Variable {
    fn is_sum(&self) -> bool {
        self.record.sum.is_some()
    }

    pub fn origin(&self) -> Origin {
        Origin {
            base_name: self.record.base_name.clone(),
            full_name: self.record.full_name(),
            unit: self.record.unit.clone(),
            is_sum: self.is_sum(),
        }
    }

    pub fn reading(&self) -> Reading {
        let Ok(sample) = self.record.clone().into_sample() else {
            return Reading {
                source_time: self.record.time,
                ..Reading::empty(Status::UNDECODABLE)
            };
        };
        let unit = sample.unit.as_deref().map(units::senml_unit).map(Box::new);
        Reading { unit, source_time: sample.time, ..typed(sample.value) }
    }

    /// The longer spellings always work, so a consumer need not know what else a pack holds.
    fn answers_to(&self, name: &str) -> bool {
        let full_name = self.record.full_name();
        let unit = unit_suffix(&self.record);
        let sum = if self.is_sum() { SUM_SUFFIX } else { "" };
        [Some(full_name.as_str()), full_name.strip_prefix('/'), self.short_name.as_deref()]
            .into_iter()
            .filter_map(|stem| name.strip_prefix(stem?))
            .any(|rest| {
                rest == self.suffix
                    || rest.strip_suffix(sum).is_some_and(|rest| {
                        rest == unit || rest.is_empty() && self.suffix.is_empty()
                    })
            })
    }
}

pub(super) fn find<'a>(variables: &'a [Variable], name: &str) -> Option<&'a Variable> {
    let listed = variables.iter().find(|variable| variable.name == name);
    listed.or_else(|| variables.iter().find(|variable| variable.answers_to(name)))
}

/// The variables of a pack that came from `resource`, each under a name of its own.
pub(super) fn variables(entries: Vec<Entry>, resource: &Path, now: Timestamp) -> Vec<Variable> {
    let series = newest(entries, now);
    let mut uses = HashMap::<String, usize>::new();
    for record in series.iter().filter_map(|all| Some(&all.first()?.record)) {
        *uses.entry(record.full_name()).or_default() += 1;
        if !record.base_name.is_empty() {
            *uses.entry(record.name.clone()).or_default() += 1;
        }
    }
    let (mut variables, mut taken) = (Vec::new(), HashSet::new());
    for all in series {
        let sums = all.iter().filter(|entry| entry.record.sum.is_some()).count();
        let values = all.len() - sums;
        for Entry { record, undecoded } in all {
            let is_sum = record.sum.is_some();
            let has_twin = if is_sum { sums > 1 } else { values > 1 };
            let mut suffix = if has_twin { unit_suffix(&record) } else { String::new() };
            if is_sum && values > 0 {
                suffix.push_str(SUM_SUFFIX);
            }
            let is_unique = uses.get(&record.name) == Some(&1) && !record.name.is_empty();
            let short_name =
                (is_unique && base_name_is_implied(&record, resource)).then(|| record.name.clone());
            let mut name = short_name.clone().unwrap_or_else(|| record.full_name()) + &suffix;
            // A record that has this name of its own keeps it.
            while !suffix.is_empty() && uses.contains_key(&name) || !taken.insert(name.clone()) {
                name = format!("{name}_{}", record.index);
            }
            variables.push(Variable { name, record, undecoded, short_name, suffix });
        }
    }
    variables
}

fn unit_suffix(record: &Record) -> String {
    record.unit.as_ref().map(|unit| format!("_{unit}")).unwrap_or_default()
}

/// A base name usually names the device. Before a number it is part of an LwM2M path, and says
/// what is measured, so it is left out only if the resource's own path says the same.
fn base_name_is_implied(record: &Record, resource: &Path) -> bool {
    let is_number = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
    let base = record.base_name.trim_matches('/').rsplit('/');
    let ids: Vec<_> = base.take_while(|part| is_number(part)).collect();
    !record.name.trim_start_matches('/').split('/').all(is_number)
        || resource.segments().iter().rev().take(ids.len()).eq(ids)
}

/// For each name, the newest value and the newest sum in each unit.
fn newest(entries: Vec<Entry>, now: Timestamp) -> Vec<Vec<Entry>> {
    let mut parts = Vec::with_capacity(entries.len());
    for mut entry in entries {
        let sum = entry.record.split_off_sum();
        parts.push(entry);
        parts.extend(sum.map(|record| Entry { record, undecoded: None }));
    }
    // Some devices state the unit only once. `None` marks a name that has several.
    let mut sole_units = HashMap::new();
    for Entry { record, .. } in &parts {
        if let Some(unit) = record.unit.as_deref().map(units::key) {
            let sole = sole_units.entry(record.full_name()).or_insert(Some(unit.clone()));
            sole.take_if(|sole| *sole != unit);
        }
    }
    let (mut series, mut names, mut places) =
        (Vec::<Vec<Entry>>::new(), HashMap::new(), HashMap::new());
    for entry in parts {
        let (record, full_name) = (&entry.record, entry.record.full_name());
        let unit = record.unit.as_deref().map(units::key);
        let unit = unit.or_else(|| sole_units.get(&full_name)?.clone());
        let name = *names.entry(full_name).or_insert(series.len());
        series.resize_with(names.len(), Vec::new);
        let all = &mut series[name];
        let place = *places.entry((name, unit, record.sum.is_some())).or_insert(all.len());
        match all.get_mut(place) {
            Some(kept) if kept.record.time.unwrap_or(now) > record.time.unwrap_or(now) => {}
            Some(kept) => *kept = entry,
            None => all.push(entry),
        }
    }
    series
}
