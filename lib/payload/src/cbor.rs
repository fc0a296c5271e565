//! CBOR (RFC 8949).

use ciborium::Value as Cbor;
use spokewise_core::{Error, Result, Scalar, Timestamp, Value};
use uuid::Uuid;

use crate::decimal::Decimal;
use crate::{convert, json, max_depth, text, too_deep, unambiguous};

const TIME_TEXT: u64 = 0;
const EPOCH_TIME: u64 = 1;
const BIG_POSITIVE: u64 = 2;
const BIG_NEGATIVE: u64 = 3;
const DECIMAL_FRACTION: u64 = 4;
const UUID: u64 = 37;
const SELF_DESCRIBED: u64 = 55799;

/// Reads one item. Integer map keys become their decimal text.
pub fn decode(bytes: &[u8]) -> Result<Value> {
    build(parse(bytes)?)
}

pub(crate) fn parse(mut bytes: &[u8]) -> Result<Cbor> {
    use ciborium::de::Error as Fault;
    let item = ciborium::de::from_reader_with_recursion_limit(&mut bytes, max_depth());
    let item = item.map_err(|fault| match fault {
        Fault::RecursionLimitExceeded => too_deep(),
        Fault::Io(_) => Error::invalid("malformed CBOR: it ends too early"),
        Fault::Syntax(offset) => Error::invalid(format!("malformed CBOR at byte {offset}")),
        Fault::Semantic(_, reason) => Error::invalid(format!("malformed CBOR: {reason}")),
    })?;
    if !bytes.is_empty() {
        return Err(Error::invalid(format!(
            "malformed CBOR: {} bytes follow the item",
            bytes.len()
        )));
    }
    Ok(item)
}

/// Writes the same document as JSON would, so 64-bit integers, times and bytes are text.
pub fn encode(value: &Value) -> Vec<u8> {
    write(&item(value))
}

/// Writes CBOR's own types, as a device expects, where [`encode`] would write text.
pub fn encode_for_device(value: &Value) -> Vec<u8> {
    write(&device_item(value))
}

/// Whether decoding these bytes and encoding them for a device changes nothing in their meaning.
pub fn survives(bytes: &[u8]) -> bool {
    let rewritten = decode(bytes).ok().map(|value| device_item(&value));
    rewritten.is_some() && rewritten == ciborium::from_reader(bytes).ok()
}

pub(crate) fn device_item(value: &Value) -> Cbor {
    let tag = |tag, content| Cbor::Tag(tag, Box::new(content));
    match value {
        Value::Int64(number) => Cbor::from(*number),
        Value::UInt64(number) => Cbor::from(*number),
        Value::Float(float) => Cbor::Float(f64::from(*float)),
        Value::Double(float) => Cbor::Float(*float),
        Value::ByteString(bytes) => Cbor::Bytes(bytes.to_vec()),
        Value::DateTime(time) => tag(TIME_TEXT, Cbor::Text(time.to_string())),
        Value::Guid(guid) => tag(UUID, Cbor::Bytes(guid.as_bytes().to_vec())),
        Value::Array(items) => Cbor::Array(items.iter().map(device_item).collect()),
        Value::Struct(fields) => Cbor::Map(
            fields
                .iter()
                .map(|(name, field)| (Cbor::Text(name.to_string()), device_item(field)))
                .collect(),
        ),
        other => item(other),
    }
}

pub(crate) fn write(item: &Cbor) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(item, &mut bytes).expect("writing to memory cannot fail");
    bytes
}

pub(crate) fn build(item: Cbor) -> Result<Value> {
    Ok(match item {
        Cbor::Null => Value::Null,
        Cbor::Bool(flag) => Value::Boolean(flag),
        Cbor::Integer(number) => Value::Decimal(i128::from(number).to_string()),
        Cbor::Float(float) => Value::Double(float),
        Cbor::Text(text) => Value::String(text),
        Cbor::Bytes(bytes) => Value::ByteString(bytes.into()),
        Cbor::Array(items) => Value::Array(items.into_iter().map(build).collect::<Result<_>>()?),
        Cbor::Map(members) => {
            let fields = members.into_iter().map(|(key, member)| match build(key)? {
                Value::String(name) | Value::Decimal(name) => Ok((name.into(), build(member)?)),
                _ => Err(Error::invalid("a CBOR map key must be text or an integer")),
            });
            unambiguous(fields.collect::<Result<_>>()?)?
        }
        Cbor::Tag(tag, content) => tagged(tag, build(*content)?).ok_or_else(|| {
            Error::invalid(format!("the CBOR tag {tag} is not supported or has the wrong content"))
        })?,
        _ => return Err(Error::invalid("this kind of CBOR item is not supported")),
    })
}

// Any other tag is refused, because it may change what its content means.
fn tagged(tag: u64, content: Value) -> Option<Value> {
    match (tag, content) {
        (SELF_DESCRIBED, content) => Some(content),
        (TIME_TEXT, Value::String(time)) => time.parse().ok().map(Value::DateTime),
        (EPOCH_TIME, seconds) => {
            Timestamp::from_unix_nanos(convert::seconds_to_nanos(&seconds)?).map(Value::DateTime)
        }
        (BIG_POSITIVE | BIG_NEGATIVE, Value::ByteString(bytes)) => {
            let append = |sum: i128, byte: &u8| sum.checked_mul(256)?.checked_add((*byte).into());
            let number = bytes.iter().try_fold(0, append)?;
            Some(Value::Decimal(if tag == BIG_POSITIVE { number } else { -1 - number }.to_string()))
        }
        (UUID, Value::ByteString(bytes)) => Uuid::from_slice(&bytes).ok().map(Value::Guid),
        (DECIMAL_FRACTION, Value::Array(parts)) => match &parts[..] {
            [Value::Decimal(exponent), Value::Decimal(digits)] => {
                let number = Decimal::new(digits.parse().ok()?, exponent.parse().ok()?);
                Some(Value::Decimal(number.to_string()))
            }
            _ => None,
        },
        _ => None,
    }
}

pub(crate) fn item(value: &Value) -> Cbor {
    if let Some(text) = json::quoted(value) {
        return Cbor::Text(text.into_owned());
    }
    match value {
        Value::Boolean(flag) => Cbor::Bool(*flag),
        Value::Float(float) => Cbor::Float(f64::from(*float)),
        Value::Double(float) => Cbor::Float(*float),
        Value::Array(items) => Cbor::Array(items.iter().map(item).collect()),
        Value::Struct(fields) => Cbor::Map(
            fields
                .iter()
                .map(|(name, value)| (Cbor::Text(name.to_string()), item(value)))
                .collect(),
        ),
        Value::Null => Cbor::Null,
        number if let Some(whole) = convert::whole(number) => Cbor::from(whole),
        number => match convert::to_scalar(number, Scalar::Double) {
            Ok(Value::Double(nearest)) => Cbor::Float(nearest),
            // Beyond a double's range it keeps its digits, rather than become zero or infinite.
            _ => Cbor::Text(text::bare(number).into_owned()),
        },
    }
}
