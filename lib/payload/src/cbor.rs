//! CBOR (RFC 8949).

mod read;

use ciborium::Value as Cbor;
use read::{Reader, TIME_TEXT, UUID};
use spokewise_core::{Error, Result, Scalar, Value};

use crate::{convert, json, text};

/// Reads one item. Integer map keys become their decimal text.
pub fn decode(bytes: &[u8]) -> Result<Value> {
    Reader::new(bytes)?.value()
}

/// Reads one item in CBOR's own terms, within the same bounds.
pub(crate) fn parse(bytes: &[u8]) -> Result<Cbor> {
    Reader::new(bytes)?;
    ciborium::from_reader(bytes).map_err(|fault| Error::invalid(format!("malformed CBOR: {fault}")))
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
    decode(&write(&item))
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
