//! The records of a pack as variables, and the names that lead to each.

use std::collections::{HashMap, HashSet};

use spokewise_core::{Opaque, Path, Reading, Status, Timestamp, Value};

use super::plain::typed;
use crate::lwm2m::tlv;
use crate::senml::{Entry, Record, SUM_SUFFIX};
use crate::units;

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
    /// The older records of the same variable, oldest first.
    earlier: Vec<Record>,
    /// Whether its value is bytes only because TLV names no types.
    is_untyped: bool,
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
        self.reading_of(&self.record)
    }

    pub fn earlier_readings(&self) -> impl Iterator<Item = Reading> {
        self.earlier.iter().map(|record| self.reading_of(record))
    }

    fn reading_of(&self, record: &Record) -> Reading {
        let Ok(sample) = record.clone().into_sample() else {
            return Reading { source_time: record.time, ..Reading::empty(Status::UNDECODABLE) };
        };
        let unit = sample.unit.as_deref().map(units::senml_unit).map(Box::new);
        let original = match &sample.value {
            Value::ByteString(bytes) if self.is_untyped => {
                Some(Box::new(Opaque { bytes: bytes.clone(), media_type: Some(tlv::VALUE) }))
            }
            _ => None,
        };
        Reading { unit, source_time: sample.time, original, ..typed(sample.value) }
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
pub(super) fn variables(
    entries: Vec<Entry>,
    is_untyped: bool,
    resource: &Path,
    now: Timestamp,
) -> Vec<Variable> {
    let series = by_name(entries, now);
    let mut uses = HashMap::<String, usize>::new();
    for record in series.iter().filter_map(|all| Some(&all.first()?.newest.record)) {
        *uses.entry(record.full_name()).or_default() += 1;
        if !record.base_name.is_empty() {
            *uses.entry(record.name.clone()).or_default() += 1;
        }
    }
    let (mut variables, mut taken) = (Vec::new(), HashSet::new());
    for all in series {
        let sums = all.iter().filter(|one| one.newest.record.sum.is_some()).count();
        let values = all.len() - sums;
        for Series { newest: Entry { record, undecoded }, mut earlier } in all {
            earlier.sort_by_key(|record| (record.time.unwrap_or(now), record.index));
            let is_sum = record.sum.is_some();
            let has_twin = if is_sum { sums > 1 } else { values > 1 };
            let mut suffix = if has_twin { unit_suffix(&record) } else { String::new() };
            if is_sum && values > 0 {
                suffix.push_str(SUM_SUFFIX);
            }
            let is_unique = uses.get(&record.name) == Some(&1) && !record.name.is_empty();
            let short_name =
                (is_unique && record.may_omit_base_name(resource)).then(|| record.name.clone());
            let mut name = short_name.clone().unwrap_or_else(|| record.full_name()) + &suffix;
            // A record that has this name of its own keeps it.
            while !suffix.is_empty() && uses.contains_key(&name) || !taken.insert(name.clone()) {
                name = format!("{name}_{}", record.index);
            }
            variables.push(Variable {
                name,
                record,
                undecoded,
                earlier,
                is_untyped,
                short_name,
                suffix,
            });
        }
    }
    variables
}

fn unit_suffix(record: &Record) -> String {
    record.unit.as_ref().map(|unit| format!("_{unit}")).unwrap_or_default()
}

struct Series {
    newest: Entry,
    earlier: Vec<Record>,
}

/// For each name, its values and its sums in each unit.
fn by_name(entries: Vec<Entry>, now: Timestamp) -> Vec<Vec<Series>> {
    let mut parts = Vec::with_capacity(entries.len());
    for mut entry in entries {
        let sum = entry.record.split_off_sum();
        parts.push(entry);
        parts.extend(sum.map(|record| Entry { record, undecoded: None }));
    }
    let unit_key = |record: &Record| record.unit.as_deref().map(|unit| units::key(unit).to_owned());
    // Some devices state the unit only once. `None` marks a name that has several.
    let mut sole_units = HashMap::new();
    for Entry { record, .. } in &parts {
        if let Some(unit) = &record.unit {
            let sole = sole_units.entry(record.full_name()).or_insert(Some(unit.clone()));
            sole.take_if(|sole| !units::are_same(sole, unit));
        }
    }
    let (mut series, mut names, mut places) =
        (Vec::<Vec<Series>>::new(), HashMap::new(), HashMap::new());
    for mut entry in parts {
        let full_name = entry.record.full_name();
        if entry.record.unit.is_none() {
            entry.record.unit = sole_units.get(&full_name).cloned().flatten();
        }
        let (record, unit) = (&entry.record, unit_key(&entry.record));
        let name = *names.entry(full_name).or_insert(series.len());
        series.resize_with(names.len(), Vec::new);
        let all = &mut series[name];
        let place = *places.entry((name, unit, record.sum.is_some())).or_insert(all.len());
        match all.get_mut(place) {
            Some(Series { newest, earlier }) => {
                if newest.record.time.unwrap_or(now) <= record.time.unwrap_or(now) {
                    std::mem::swap(newest, &mut entry);
                }
                earlier.push(entry.record);
            }
            None => all.push(Series { newest: entry, earlier: Vec::new() }),
        }
    }
    series
}
