//! Which changes of a value are reported (Part 4, 7.22.2, and Part 8, 7.2).

use std::sync::Arc;

use opcua::types::{BinaryEncodable, DataChangeTrigger, DataValue, Range, Variant};

use super::streams::Stream;
use crate::wire::with_codec;

/// A status's code and its limit bits. The other bits are about the notification, not the value.
const QUALITY: u32 = 0xffff_0300;

pub struct ChangeFilter {
    pub trigger: DataChangeTrigger,
    pub deadband: Deadband,
}

pub enum Deadband {
    None,
    Absolute(f64),
    /// A share of the variable's EURange. The range is watched, because it may change.
    Percent(f64, Arc<Stream>),
}

impl Default for ChangeFilter {
    fn default() -> Self {
        Self { trigger: DataChangeTrigger::StatusValue, deadband: Deadband::None }
    }
}

/// Returns the width of an EURange.
pub fn span(range: &DataValue) -> Option<f64> {
    let Some(Variant::ExtensionObject(object)) = &range.value else { return None };
    let Range { low, high } = crate::wire::structure(object)?;
    Some((high - low).abs()).filter(|span| span.is_finite())
}

impl ChangeFilter {
    /// `last` is the value that was queued last.
    pub fn passes(&self, last: &DataValue, new: &DataValue) -> bool {
        if (last.status().bits() ^ new.status().bits()) & QUALITY != 0 {
            return true;
        }
        let [old_value, new_value] =
            [last, new].map(|one| one.value.as_ref().unwrap_or(&Variant::Empty));
        let deadband = match &self.deadband {
            Deadband::None => None,
            Deadband::Absolute(size) => Some(*size),
            // While the range is unknown, no change is held back.
            Deadband::Percent(share, range) => {
                span(&range.latest().value).map(|span| span * share / 100.0)
            }
        };
        // A message with no time of its own is known by the time at which it arrived.
        let time = |value: &DataValue| value.source_timestamp.or(value.server_timestamp);
        match (self.trigger, deadband) {
            (DataChangeTrigger::Status, _) => false,
            (_, Some(size)) => exceeds(old_value, new_value, size),
            (DataChangeTrigger::StatusValueTimestamp, _) if time(last) != time(new) => true,
            _ => differs(old_value, new_value),
        }
    }
}

/// The encoded bytes decide, because NaN is not equal to itself.
fn differs(old: &Variant, new: &Variant) -> bool {
    let bytes = |value: &Variant| with_codec(|codec| value.encode_to_vec(codec));
    match (old.as_f64(), new.as_f64()) {
        (Some(old_number), Some(new_number)) if !old_number.is_nan() || !new_number.is_nan() => {
            old != new
        }
        _ => old != new && bytes(old) != bytes(new),
    }
}

/// An array exceeds the deadband if one of its elements does.
fn exceeds(old: &Variant, new: &Variant, size: f64) -> bool {
    let whole = |value: &Variant| match value {
        Variant::Int64(number) => Some(i128::from(*number)),
        Variant::UInt64(number) => Some(i128::from(*number)),
        _ => None,
    };
    let distance = match (whole(old).zip(whole(new)), old.as_f64().zip(new.as_f64())) {
        (Some((old, new)), _) => Some(old.abs_diff(new) as f64),
        (_, numbers) => {
            numbers.map(|(old, new)| (old - new).abs()).filter(|distance| !distance.is_nan())
        }
    };
    match (old, new) {
        (Variant::Array(old), Variant::Array(new))
            if (old.values.len(), &old.dimensions) == (new.values.len(), &new.dimensions) =>
        {
            old.values.iter().zip(&new.values).any(|(old, new)| exceeds(old, new, size))
        }
        _ => distance.map_or_else(|| differs(old, new), |distance| distance > size),
    }
}
