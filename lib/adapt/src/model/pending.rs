//! Remembers the writes that a device has taken and does not show yet.
//!
//! A field is written within the document that the device shows, which would undo them.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{Path, Query, Value};
use spokewise_payload::fields;
use tokio::time::Instant;

use super::splice::value_at;

const MAX_BYTES: usize = 16 << 20;
const MAX_FIELDS: usize = 256;
const MAX_SUPERSEDED: usize = 32;

/// A resource, and the query that picks one of its documents.
pub type Key = (Path, Query);

#[derive(Default)]
pub struct PendingWrites(Mutex<HashMap<Key, Vec<Pending>>>);

#[derive(Clone)]
pub struct Pending {
    pub path: Vec<String>,
    pub value: Value,
    pub written_at: Instant,
    expires_at: Instant,
    /// The values that the device may show until it has applied this one.
    superseded: Vec<Value>,
}

impl PendingWrites {
    /// Notes the fields in which `sent` differs from `shown`, for as long as `lag`.
    pub fn record(&self, key: Key, shown: &Value, sent: &Value, lag: Duration) {
        let (written_at, mut all) = (Instant::now(), self.0.lock());
        all.retain(|_, writes| {
            writes.retain(|write| write.expires_at > written_at);
            !writes.is_empty()
        });
        let (mut writes, expires_at) = (all.remove(&key).unwrap_or_default(), written_at + lag);
        writes.retain_mut(|write| {
            // A patch leaves alone the fields that it does not name.
            let Some(value) = value_at(sent, &write.path) else { return true };
            if !is_equal(value, &write.value) {
                if write.superseded.len() == MAX_SUPERSEDED {
                    write.superseded.remove(1);
                }
                write.superseded.push(std::mem::replace(&mut write.value, value.clone()));
                (write.written_at, write.expires_at) = (written_at, expires_at);
            }
            true
        });
        differences(shown, sent, &mut Vec::new(), &mut |path, old, new| {
            if writes.len() < MAX_FIELDS && writes.iter().all(|write| write.path != path) {
                let (path, value, superseded) = (path.to_vec(), new.clone(), vec![old.clone()]);
                writes.push(Pending { path, value, written_at, expires_at, superseded });
            }
        });
        let bytes: usize = all.values().flatten().chain(&writes).map(Pending::footprint).sum();
        if !writes.is_empty() && bytes <= MAX_BYTES {
            all.insert(key, writes);
        }
    }

    pub fn forget(&self, key: &Key) {
        self.0.lock().remove(key);
    }

    /// Returns the writes that `shown` lacks. A field that shows a value that the hub has not
    /// replaced has been written since, and is forgotten.
    pub fn unsettled(&self, key: &Key, shown: &Value) -> Vec<Pending> {
        let mut all = self.0.lock();
        let Some(writes) = all.get_mut(key) else { return Vec::new() };
        let shows = |path: &[String], value: &Value| {
            value_at(shown, path).is_some_and(|shown| is_equal(shown, value))
        };
        writes.retain(|write| {
            write.expires_at > Instant::now()
                && write.superseded.iter().any(|old| shows(&write.path, old))
        });
        writes.iter().filter(|write| !shows(&write.path, &write.value)).cloned().collect()
    }
}

impl Pending {
    fn footprint(&self) -> usize {
        let values = self.superseded.iter().chain([&self.value]);
        256 + values.map(Value::footprint).sum::<usize>()
    }
}

/// A device may show the 2 that it was sent as 2.0.
fn is_equal(one: &Value, other: &Value) -> bool {
    one == other || fields::typed(one.clone()).value == fields::typed(other.clone()).value
}

fn differences(
    old: &Value,
    new: &Value,
    path: &mut Vec<String>,
    found: &mut impl FnMut(&[String], &Value, &Value),
) {
    let pairs: Vec<_> = match (old, new) {
        (Value::Struct(olds), Value::Struct(news)) => {
            let olds: HashMap<_, _> = olds.iter().map(|(name, old)| (name, old)).collect();
            let pairs: Vec<_> = news
                .iter()
                .filter_map(|(name, new)| Some((name.to_string(), *olds.get(name)?, new)))
                .collect();
            // A write of the whole resource may name only some fields.
            if !path.is_empty() && (pairs.len() < olds.len() || pairs.len() < news.len()) {
                return found(path, old, new);
            }
            pairs
        }
        (Value::Array(olds), Value::Array(news)) if olds.len() == news.len() => {
            let pairs = olds.iter().zip(news).enumerate().filter(|(_, (old, new))| old != new);
            pairs.map(|(index, (old, new))| (index.to_string(), old, new)).collect()
        }
        _ if path.is_empty() || is_equal(old, new) => return,
        _ => return found(path, old, new),
    };
    for (name, old, new) in pairs {
        path.push(name);
        differences(old, new, path, found);
        path.pop();
    }
}
