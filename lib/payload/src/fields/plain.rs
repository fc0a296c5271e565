//! A payload that is no pack of records, as a document, text or bytes.

use spokewise_core::{Fields, Opaque, Payload, Reading, Scalar, Status, Value};

use crate::incoming::Incoming;
use crate::{Format, Sender, convert, json, text};

/// A part of a document, with its numbers given a type.
pub fn typed(value: Value) -> Reading {
    of(type_numbers(value))
}

/// The payload's document with its numbers as they were written, or else its text or bytes.
pub fn content(original: &Opaque) -> Value {
    let payload = Payload::Opaque(original.clone());
    let incoming = Incoming::new(&payload);
    let bytes = || Value::ByteString(original.bytes.clone());
    let is_text = original.media_type.as_ref().and_then(Format::of) == Some(Format::Text);
    match incoming.value_from(Sender::Device) {
        // Small devices send `21.5` and `true` as plain text.
        Ok(Value::String(text)) if is_text => match json::decode(&text) {
            Ok(single @ (Value::Decimal(_) | Value::Boolean(_))) => single,
            _ => text.into(),
        },
        Ok(value) => value,
        Err(_) if incoming.raw_bytes().is_some() || incoming.is_binary(Sender::Device) => bytes(),
        Err(_) => incoming.text().map_or_else(|_| bytes(), Value::from),
    }
}

pub(super) fn of(value: Value) -> Reading {
    let data_type = match &value {
        Value::Null => return Reading::empty(Status::GOOD),
        Value::Struct(_) => "Structure".into(),
        Value::Array(items) => {
            let first = items.first().and_then(Value::scalar);
            let common = first.filter(|_| items.iter().all(|item| item.scalar() == first));
            common.map_or("Variant".into(), |scalar| format!("{scalar:?}").into())
        }
        _ => return Reading::good(value),
    };
    Reading { data_type, ..Reading::good(value) }
}

/// Numbers become Doubles, since a sensor that sends 21 will send 21.5 next. A whole number that a
/// Double would round keeps its digits.
pub(super) fn type_numbers(value: Value) -> Value {
    const EXACT: u128 = 1 << 53;
    match value {
        Value::Array(items) => Value::Array(items.into_iter().map(type_numbers).collect()),
        Value::Struct(fields) => Value::Struct(
            fields.into_iter().map(|(name, field)| (name, type_numbers(field))).collect::<Fields>(),
        ),
        Value::String(_) | Value::Double(_) => value,
        other => {
            let digits = text::bare(&other);
            let is_long = digits.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit())
                && convert::whole(&other).is_none_or(|whole| whole.unsigned_abs() > EXACT);
            let widths: &[_] =
                if is_long { &[Scalar::Int64, Scalar::UInt64] } else { &[Scalar::Double] };
            match (widths.iter().find_map(|width| convert::to_scalar(&other, *width).ok()), other) {
                (Some(number), _) => number,
                (None, Value::Decimal(digits)) => Value::String(digits),
                (None, other) => other,
            }
        }
    }
}
