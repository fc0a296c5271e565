//! A device's payload as a typed value, and its fields as values of their own.

use std::collections::HashMap;

use spokewise_core::{Fields, Opaque, Payload, Reading, Scalar, Status, Timestamp, Value};

use crate::incoming::Incoming;
use crate::senml::{self, Record, units};
use crate::{Format, convert, json, text};

/// What a payload says, as far as its media type tells. Anything else is text or bytes.
pub fn reading(original: Opaque) -> Reading {
    let value = match records(&original) {
        Some(records) => Value::Struct(
            records.into_iter().map(|(name, record)| (name.into(), record.value)).collect(),
        ),
        None => type_numbers(content(&original)),
    };
    let (server_time, original) = (Some(Timestamp::now()), Some(Box::new(original)));
    Reading { server_time, original, ..of(value) }
}

/// A part of a document, with its numbers given a type.
pub fn typed(value: Value) -> Reading {
    of(type_numbers(value))
}

/// The fields of a reading, each with the unit and time that a SenML record gives it.
pub fn members(whole: &Reading) -> Vec<(String, Reading)> {
    let members =
        whole.original.as_deref().and_then(records).unwrap_or_else(|| match &whole.value {
            Value::Struct(fields) => {
                fields.iter().map(|(name, value)| (name.to_string(), of(value.clone()))).collect()
            }
            _ => Vec::new(),
        });
    let timed = |(name, member)| (name, Reading { server_time: whole.server_time, ..member });
    members.into_iter().map(timed).collect()
}

/// The payload's document with its numbers as they were written, or else its text or bytes.
pub fn content(original: &Opaque) -> Value {
    let payload = Payload::Opaque(original.clone());
    let incoming = Incoming::new(&payload);
    let bytes = || Value::ByteString(original.bytes.clone());
    let is_text = original.media_type.as_ref().and_then(Format::of) == Some(Format::Text);
    match incoming.value() {
        // Small devices send `21.5` and `true` as plain text.
        Ok(Value::String(text)) if is_text => match json::decode(&text) {
            Ok(single @ (Value::Decimal(_) | Value::Boolean(_))) => single,
            _ => text.into(),
        },
        Ok(value) => value,
        Err(_) if incoming.raw_bytes().is_some() => bytes(),
        Err(_) => incoming.text().map_or_else(|_| bytes(), Value::from),
    }
}

fn of(value: Value) -> Reading {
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
fn type_numbers(value: Value) -> Value {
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

/// The records of a payload that is a SenML pack.
pub fn pack(original: &Opaque) -> Option<Vec<Record>> {
    let payload = Payload::Opaque(original.clone());
    let incoming = Incoming::new(&payload);
    let document = incoming.document().ok()?;
    let is_pack = incoming.is_senml() || senml::resembles_pack(&document);
    is_pack.then(|| senml::resolve(&document, Timestamp::now()).ok())?
}

/// The newest record of each name. The base name is left out if the name is unique without it.
fn records(original: &Opaque) -> Option<Vec<(String, Reading)>> {
    let now = Timestamp::now();
    let (mut newest, mut places) = (Vec::<Record>::new(), HashMap::new());
    for record in pack(original)? {
        let place = *places.entry(record.full_name()).or_insert(newest.len());
        match newest.get_mut(place) {
            Some(kept) if kept.time.unwrap_or(now) > record.time.unwrap_or(now) => {}
            Some(kept) => *kept = record,
            None => newest.push(record),
        }
    }
    let mut name_counts = HashMap::<String, usize>::new();
    newest.iter().for_each(|record| *name_counts.entry(record.name.clone()).or_default() += 1);
    let named = newest.into_iter().filter_map(|record| {
        let is_unique = !record.name.is_empty() && name_counts[&record.name] == 1;
        let name = if is_unique { record.name.clone() } else { record.full_name() };
        let sample = record.into_sample().ok()?;
        let unit = sample.unit.as_deref().map(units::unit_named).map(Box::new);
        Some((name, Reading { unit, source_time: sample.time, ..of(type_numbers(sample.value)) }))
    });
    Some(named.collect())
}

#[cfg(test)]
mod tests {
    use spokewise_core::MediaType;

    use super::*;

    fn read(media_type: Option<&str>, bytes: &[u8]) -> Reading {
        reading(Opaque { bytes: bytes.to_vec().into(), media_type: media_type.map(MediaType::new) })
    }

    #[test]
    fn numbers_are_doubles_unless_that_would_round_them() {
        let whole =
            read(None, b"[21, 9007199254740993, 18446744073709551615, 18446744073709551616, 1e30]");
        let expected = [
            Value::Double(21.0),
            Value::Int64(9_007_199_254_740_993),
            Value::UInt64(u64::MAX),
            "18446744073709551616".into(),
            Value::Double(1e30),
        ];
        assert_eq!(whole.value, Value::Array(expected.into()));
    }

    #[test]
    fn what_is_no_value_stays_text_or_bytes() {
        assert_eq!(read(Some("text/plain"), b"007").value, "007".into());
        assert_eq!(read(Some("application/json"), b"{broken").value, "{broken".into());
        assert_eq!(read(Some("image/png"), b"12").value, Value::ByteString("12".into()));
        assert_eq!(read(None, b"\xff\x00\xfe").data_type, "ByteString");
    }

    #[test]
    fn records_keep_their_base_name_only_where_it_tells_them_apart() {
        let pack = br#"[{"bn":"a/","n":"t","v":1},{"n":"t","v":0,"t":-5},{"n":"h","v":2},{"bn":"b/","n":"t","v":3}]"#;
        let fields =
            members(&read(None, pack)).into_iter().map(|(name, field)| (name, field.value));
        let expected = [("a/t", 1.0), ("h", 2.0), ("b/t", 3.0)];
        assert!(fields.eq(expected.map(|(name, value)| (name.to_owned(), value.into()))));
    }
}
