//! A device's payload as a typed value, and its fields as values of their own.

mod boolean;
mod packs;
mod plain;
mod records;

pub use boolean::{boolean, boolean_like};
pub use packs::{encode_record, pack};
pub use plain::{content, typed};
pub use records::Origin;

use spokewise_core::{Opaque, Path, Payload, Reading, Result, Scalar, Timestamp, Value};

use crate::Sender;
use crate::convert::to_scalar;
use crate::incoming::{Incoming, Sample};
use crate::lwm2m::tlv;
use packs::several;
use plain::{of, type_numbers};
use records::Variable;

/// What a payload that has just arrived says, as far as its media type tells. Anything else is
/// text or bytes.
pub fn reading(original: Opaque) -> Reading {
    reading_at(original, Timestamp::now())
}

/// Like [`reading`], for a payload that arrived earlier. SenML's relative times count from then.
pub fn reading_at(original: Opaque, arrival: Timestamp) -> Reading {
    let document = content(&original);
    let value = match packs::variables(&original, &document, &Path::default(), arrival) {
        Some(variables) => structure(variables),
        None => type_numbers(document),
    };
    Reading { server_time: Some(arrival), original: Some(Box::new(original)), ..of(value) }
}

/// The fields of a reading, each with the unit and time that a SenML record gives it. An array's
/// elements are named 0, 1 and so on.
pub fn members(whole: &Reading) -> Vec<(String, Reading)> {
    members_at(whole, &Path::default())
}

/// Like [`members`], with the names that the fields have in a payload of `resource`.
pub fn members_at(whole: &Reading, resource: &Path) -> Vec<(String, Reading)> {
    let part = |value: &Value| within(whole, of(value.clone()));
    match (variables(whole, resource), &whole.value) {
        (Some(all), _) => {
            all.iter().map(|one| (one.name.clone(), within(whole, one.reading()))).collect()
        }
        (_, Value::Struct(fields)) => {
            fields.iter().map(|(name, value)| (name.to_string(), part(value))).collect()
        }
        (_, Value::Array(items)) => {
            items.iter().enumerate().map(|(index, item)| (index.to_string(), part(item))).collect()
        }
        _ => Vec::new(),
    }
}

/// The field at `path` in a payload of `resource`. A record is also found by its full name.
pub fn select(whole: &Reading, resource: &Path, path: &[String]) -> Option<Reading> {
    select_with_origin(whole, resource, path).map(|(reading, _)| reading)
}

/// Like [`select`], and says which variable a record is about.
pub fn select_with_origin(
    whole: &Reading,
    resource: &Path,
    path: &[String],
) -> Option<(Reading, Option<Origin>)> {
    Some(match (variables(whole, resource), path) {
        (Some(all), []) => (Reading { value: structure(all), ..whole.clone() }, None),
        (None, []) => (whole.clone(), None),
        (Some(all), _) => {
            let found = records::find(&all, &path.join("/"))?;
            (within(whole, found.reading()), Some(found.origin()))
        }
        (None, _) => (within(whole, of(descend(&whole.value, path)?.clone())), None),
    })
}

/// The readings of the record at `path` that a pack holds besides its newest, oldest first.
pub fn select_earlier(whole: &Reading, resource: &Path, path: &[String]) -> Vec<Reading> {
    let all = variables(whole, resource).unwrap_or_default();
    let found = records::find(&all, &path.join("/")).into_iter();
    found.flat_map(Variable::earlier_readings).map(|reading| within(whole, reading)).collect()
}

/// A device's payload, or a field of one, as a value of a declared type. Unlike a consumer's
/// write, it may spell a Boolean in any of the [usual ways](boolean).
pub fn as_type(reading: &Reading, scalar: Scalar) -> Result<Sample> {
    let sample = match reading.original.as_deref() {
        None => reading.value.clone().into(),
        Some(original) if original.media_type == Some(tlv::VALUE) => {
            tlv::decode(&original.bytes, scalar)?.into()
        }
        Some(original) => {
            let payload = Payload::Opaque(original.clone());
            let incoming = Incoming::new(&payload);
            match (variables(reading, &Path::default()).as_deref(), scalar) {
                (Some([only]), _) if packs::is_tlv(original) => {
                    return as_type(&only.reading(), scalar);
                }
                (Some(_), Scalar::ByteString) if packs::is_tlv(original) => {
                    Value::ByteString(original.bytes.clone()).into()
                }
                (_, Scalar::String) if !incoming.is_senml() && !packs::is_tlv(original) => {
                    Value::from(incoming.text()?).into()
                }
                (Some([only]), _) => only.record.clone().into_sample()?,
                (Some(all), _) => return Err(several(all)),
                (None, Scalar::ByteString)
                    if let Some(bytes) = incoming.raw_bytes().or(incoming.untyped_bytes()) =>
                {
                    Value::ByteString(bytes).into()
                }
                (None, _) => incoming.sample_from(Sender::Device)?,
            }
        }
    };
    let value = match boolean(&sample.value) {
        Some(flag) if scalar == Scalar::Boolean => flag.into(),
        _ => to_scalar(&sample.value, scalar)?,
    };
    Ok(Sample { value, ..sample })
}

fn descend<'a>(value: &'a Value, path: &[String]) -> Option<&'a Value> {
    path.iter().try_fold(value, |above, name| match above {
        Value::Array(items) => {
            items.get(name.parse::<usize>().ok().filter(|index| index.to_string() == *name)?)
        }
        _ => above.field(name),
    })
}

/// A field arrived with its payload, and is no better than it.
fn within(whole: &Reading, member: Reading) -> Reading {
    let is_good = member.status.quality() == spokewise_core::Quality::Good;
    Reading {
        status: if is_good { whole.status.clone() } else { member.status },
        source_time: member.source_time.or(whole.source_time),
        server_time: whole.server_time,
        ..member
    }
}

fn structure(variables: Vec<Variable>) -> Value {
    let field = |Variable { name, record, undecoded, .. }| {
        let value = undecoded.or(record.value).or(record.sum).unwrap_or_default();
        (name.into(), type_numbers(value))
    };
    Value::Struct(variables.into_iter().map(field).collect())
}

fn variables(whole: &Reading, resource: &Path) -> Option<Vec<Variable>> {
    let original = whole.original.as_deref().filter(|_| matches!(whole.value, Value::Struct(_)))?;
    let arrival = whole.server_time.unwrap_or_else(Timestamp::now);
    let document = packs::may_be_one(original).then(|| content(original))?;
    packs::variables(original, &document, resource, arrival)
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
