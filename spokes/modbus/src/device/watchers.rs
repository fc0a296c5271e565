//! The watchers of each of a device's points, and the last value that they were sent.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{Change, Changed, Feed, Reading, Status, Timestamp, Value};
use tokio::sync::Notify;

use super::{Device, reading};
use crate::points::Point;

#[derive(Default)]
pub struct PointWatchers {
    /// One entry for each point, up to the last one that has been watched.
    slots: Mutex<Vec<Slot>>,
    /// Notified when a point gets its first watcher or loses its last.
    pub(super) on_change: Notify,
}

#[derive(Default)]
struct Slot {
    feeds: Vec<(u64, Feed)>,
    last: Option<Arc<Change>>,
}

impl PointWatchers {
    pub fn add(&self, watcher: u64, points: Range<usize>, feed: &Feed) {
        let mut slots = self.slots.lock();
        if slots.len() < points.end {
            slots.resize_with(points.end, Slot::default);
        }
        for slot in &mut slots[points] {
            slot.feeds.push((watcher, feed.clone()));
            match &slot.last {
                Some(change) => feed.send(change.clone(), 0),
                None => self.on_change.notify_one(),
            }
        }
    }

    pub fn remove(&self, watcher: u64, points: Range<usize>) {
        for slot in self.slots.lock().get_mut(points).unwrap_or_default() {
            slot.feeds.retain(|(number, _)| *number != watcher);
            if slot.feeds.is_empty() {
                slot.last = None;
                self.on_change.notify_one();
            }
        }
    }

    /// Removes all watchers, so that this device sends no more changes.
    pub fn clear(&self) {
        self.slots.lock().clear();
    }

    pub(super) fn watched(&self) -> Vec<usize> {
        let slots = self.slots.lock();
        (0..slots.len()).filter(|index| !slots[*index].feeds.is_empty()).collect()
    }

    pub(super) fn awaits_first_value(&self, points: &[usize]) -> bool {
        let slots = self.slots.lock();
        let mut slots = points.iter().filter_map(|index| slots.get(*index));
        slots.any(|slot| slot.last.is_none() && !slot.feeds.is_empty())
    }
}

impl Device {
    /// Sends each of these points to its watchers, if `found` gives a new value or status for it.
    pub(super) fn publish(
        &self,
        points: &[usize],
        found: impl Fn(&Point) -> Result<Value, Status>,
    ) {
        let (mut slots, now) = (self.watchers.slots.lock(), Timestamp::now());
        for &index in points {
            let Some(slot) = slots.get_mut(index).filter(|slot| !slot.feeds.is_empty()) else {
                continue;
            };
            let found = found(self.point(index));
            let path = match slot.last.as_deref() {
                Some(Change { what: Changed::Value(last), .. }) if is_same(last, &found) => {
                    continue;
                }
                Some(last) => last.path.clone(),
                None => self.path_of(index).into(),
            };
            let change =
                slot.last.insert(Change::value(path, reading(self.point(index), found, now)));
            slot.feeds.iter().for_each(|(_, feed)| feed.send(change.clone(), 0));
        }
    }
}

fn is_same(last: &Reading, found: &Result<Value, Status>) -> bool {
    match (&last.value, found) {
        // Floats are compared by their bits, since NaN is not equal to itself.
        (Value::Float(last), Ok(Value::Float(now))) => last.to_bits() == now.to_bits(),
        (Value::Double(last), Ok(Value::Double(now))) => last.to_bits() == now.to_bits(),
        (last, Ok(now)) => last == now,
        (_, Err(status)) => last.status == *status,
    }
}
