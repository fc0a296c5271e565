//! Who watches which of a device's points, and what they were last told.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{Change, Changed, Feed, Reading, Status, Timestamp, Value};
use tokio::sync::Notify;

use super::{Device, reading};
use crate::points::Point;

#[derive(Default)]
pub struct Audience {
    /// One for each point, as far as any has been watched.
    seats: Mutex<Vec<Seat>>,
    /// Rung when a point gets its first watcher or loses its last.
    pub(super) on_change: Notify,
}

#[derive(Default)]
struct Seat {
    feeds: Vec<(u64, Feed)>,
    last: Option<Arc<Change>>,
}

impl Audience {
    pub fn add(&self, watcher: u64, points: Range<usize>, feed: &Feed) {
        let mut seats = self.seats.lock();
        if seats.len() < points.end {
            seats.resize_with(points.end, Seat::default);
        }
        for seat in &mut seats[points] {
            seat.feeds.push((watcher, feed.clone()));
            match &seat.last {
                Some(change) => feed.send(change.clone(), 0),
                None => self.on_change.notify_one(),
            }
        }
    }

    pub fn remove(&self, watcher: u64, points: Range<usize>) {
        for seat in self.seats.lock().get_mut(points).unwrap_or_default() {
            seat.feeds.retain(|(own, _)| *own != watcher);
            if seat.feeds.is_empty() {
                seat.last = None;
                self.on_change.notify_one();
            }
        }
    }

    /// From now on, nobody hears from this device.
    pub fn dismiss(&self) {
        self.seats.lock().clear();
    }

    pub(super) fn watched(&self) -> Vec<usize> {
        let seats = self.seats.lock();
        (0..seats.len()).filter(|index| !seats[*index].feeds.is_empty()).collect()
    }

    pub(super) fn awaits_first_value(&self, points: &[usize]) -> bool {
        let seats = self.seats.lock();
        let mut seats = points.iter().filter_map(|index| seats.get(*index));
        seats.any(|seat| seat.last.is_none() && !seat.feeds.is_empty())
    }
}

impl Device {
    /// Tells the watchers of those points that `found` says something new about.
    pub(super) fn tell(&self, points: &[usize], found: impl Fn(&Point) -> Result<Value, Status>) {
        let (mut seats, now) = (self.audience.seats.lock(), Timestamp::now());
        for &index in points {
            let Some(seat) = seats.get_mut(index).filter(|seat| !seat.feeds.is_empty()) else {
                continue;
            };
            let found = found(self.point(index));
            let path = match seat.last.as_deref() {
                Some(Change { what: Changed::Value(last), .. }) if is_same(last, &found) => {
                    continue;
                }
                Some(last) => last.path.clone(),
                None => self.path_of(index).into(),
            };
            let change =
                seat.last.insert(Change::value(path, reading(self.point(index), found, now)));
            seat.feeds.iter().for_each(|(_, feed)| feed.send(change.clone(), 0));
        }
    }
}

fn is_same(last: &Reading, found: &Result<Value, Status>) -> bool {
    match (&last.value, found) {
        // By their bits, since NaN is not equal to itself.
        (Value::Float(last), Ok(Value::Float(now))) => last.to_bits() == now.to_bits(),
        (Value::Double(last), Ok(Value::Double(now))) => last.to_bits() == now.to_bits(),
        (last, Ok(now)) => last == now,
        (_, Err(status)) => last.status == *status,
    }
}
