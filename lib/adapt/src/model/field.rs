//! One field of a payload as a typed value, in a read or in a stream.

use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{Change, Changed, Delivery, Path, Quality, Reading, Status, Timestamp, Value};
use spokewise_payload::fields::{self, Origin};
use spokewise_payload::incoming::Sample;
use spokewise_payload::senml::units;

use super::declared::{Declarations, Declared};
use super::tracks::Track;
use crate::reading;

/// How a payload came to the hub.
#[derive(Clone, Copy, PartialEq)]
pub enum Arrival {
    /// The whole state, which the hub asked for.
    Polled,
    /// The whole state, which the device pushed.
    Notification,
    /// Some or all of the fields, which the device pushed.
    Message,
}

/// Turns a resource's payloads into the changes of one field.
pub struct FieldStream {
    pub declarations: Arc<Declarations>,
    pub resource: Path,
    pub fields: Vec<String>,
    /// The path that the watcher named.
    pub watched: Arc<Path>,
    pub track: Arc<Mutex<Track>>,
    pub last: Option<Reading>,
    /// When the watcher joined. Of a payload from before that it gets only the newest value.
    pub since: Timestamp,
    /// The newest source time that the watcher has been told of.
    pub newest: Option<Timestamp>,
}

impl FieldStream {
    pub fn next(&mut self, delivery: &Delivery, arrival: Arrival) -> Vec<Arc<Change>> {
        let Changed::Value(whole) = &delivery.change.what else { return Vec::new() };
        if *delivery.change.path != self.resource {
            return Vec::new();
        }
        let Some(reading) = self.present(whole, arrival, delivery.missed) else {
            return Vec::new();
        };
        // A pack may hold a series of the record, if the reading is a timed record of this pack.
        let is_record = reading.source_time.is_some() && reading.server_time == whole.server_time;
        let is_news = is_record && whole.server_time > Some(self.since);
        let mut readings = if is_news { self.earlier(whole) } else { Vec::new() };
        self.newest = self.newest.max(reading.source_time);
        readings.push(reading);
        readings.into_iter().map(|reading| Change::value(self.watched.clone(), reading)).collect()
    }

    /// Devices send a series again with each new record, so those already told are left out.
    fn earlier(&self, whole: &Reading) -> Vec<Reading> {
        let undeclared = Declared::default();
        let declared = self.declarations.of(&self.resource, &self.fields).unwrap_or(&undeclared);
        let earlier = fields::select_earlier(whole, &self.resource, &self.fields).into_iter();
        let untold = earlier.filter(|reading| reading.source_time > self.newest);
        untold.map(|reading| typed(reading, declared)).collect()
    }

    /// Returns the field's value after this payload, if the watcher is to be told of it.
    fn present(&mut self, whole: &Reading, arrival: Arrival, missed: usize) -> Option<Reading> {
        let is_message = arrival == Arrival::Message;
        let admit = |origin| self.track.lock().admit(origin);
        let reading = match self.declarations.select(&self.resource, &self.fields, whole, admit) {
            Some(reading) => reading,
            // A message that was missed may have had a newer value.
            None if is_message && missed == 0 && is_left_out(whole, &self.fields) => {
                match &self.last {
                    Some(last) if last.status.quality() == Quality::Good => return None,
                    Some(_) => no_value(whole),
                    None => self.track.lock().last_good().unwrap_or_else(|| no_value(whole)),
                }
            }
            None => no_value(whole),
        };
        // What a device pushes may be an event, unless its time shows an old record of the state.
        let is_event = reading.status.quality() != Quality::Bad
            && (is_message || arrival == Arrival::Notification && reading.source_time.is_none());
        let is_repeat = |last: &Reading| {
            reading::is_same(last, &reading) && last.source_time == reading.source_time
        };
        if !is_event && self.last.as_ref().is_some_and(is_repeat) {
            return None;
        }
        self.track.lock().last = (is_message && !self.fields.is_empty()).then(|| reading.clone());
        self.last = Some(reading.clone());
        Some(reading)
    }
}

/// Returns whether a message that lacks a field says nothing about it. As in a JSON merge patch,
/// only an object can be partial: an array or a single value replaces all that was in its place.
pub fn is_left_out(message: &Reading, path: &[String]) -> bool {
    let mut above = &message.value;
    for name in path {
        match (above, above.field(name)) {
            (_, Some(member)) => above = member,
            (Value::Struct(_), None) => break,
            _ => return false,
        }
    }
    true
}

impl Declarations {
    /// Returns the typed value at these fields of a payload, or `None` if it lacks them. A SenML
    /// record counts only if `admit` takes it.
    pub(super) fn select(
        &self,
        resource: &Path,
        path: &[String],
        whole: &Reading,
        admit: impl FnOnce(Origin) -> bool,
    ) -> Option<Reading> {
        if whole.status.quality() == Quality::Bad {
            return Some(whole.clone());
        }
        if whole.original.is_none() && whole.value == Value::Null {
            return Some(no_value(whole));
        }
        let (found, origin) = fields::select_with_origin(whole, resource, path)?;
        if !origin.is_none_or(admit) {
            return None;
        }
        // Devices send null for a sensor that does not answer.
        if !path.is_empty() && found.value == Value::Null && found.status == Status::GOOD {
            return Some(no_value(whole));
        }
        Some(typed(found, self.of(resource, path).unwrap_or(&Declared::default())))
    }
}

fn no_value(whole: &Reading) -> Reading {
    Reading { server_time: whole.server_time, ..Reading::empty(Status::NO_VALUE) }
}

/// Converts a reading to its declared type and unit. One that does not fit is bad, and has no
/// value.
pub fn typed(mut reading: Reading, declared: &Declared) -> Reading {
    let mismatch = Reading { server_time: reading.server_time, ..Reading::empty(Status::MISMATCH) };
    if let Some(scalar) = declared.scalar.filter(|_| reading.status.quality() != Quality::Bad) {
        if reading.original.is_none() && reading.value == Value::Null {
            return no_value(&reading);
        }
        let Ok(Sample { value, time, unit, .. }) = fields::as_type(&reading, scalar) else {
            return mismatch;
        };
        reading = Reading {
            status: reading.status,
            source_time: time.or(reading.source_time),
            server_time: reading.server_time,
            unit: unit.as_deref().map(units::senml_unit).map(Box::new).or(reading.unit),
            ..Reading::good(value)
        };
    }
    reading.original = None;
    match (&reading.unit, &declared.unit) {
        _ if reading.status.quality() == Quality::Bad => reading,
        (Some(sent), Some(unit)) if units::check_unit(sent, unit).is_err() => mismatch,
        (None, Some(unit)) => Reading { unit: Some(Box::new(unit.clone())), ..reading },
        _ => reading,
    }
}
