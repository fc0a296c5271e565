//! LwM2M TLV. It names no types, so a value is bytes until its type is declared.

use bytes::Bytes;
use spokewise_core::{Error, MediaType, Result, Scalar, Timestamp, Value};

use crate::convert::{describe, to_scalar, whole};

/// Marks the bytes of one value, so that a declared type can still be applied to them.
pub const VALUE: MediaType = MediaType::from_static("application/octet-stream; lwm2m=value");

// The kinds of entry, in the top two bits of an entry's first byte.
const OBJECT_INSTANCE: u8 = 0;
const RESOURCE_INSTANCE: u8 = 1;
const MULTIPLE_RESOURCE: u8 = 2;
const RESOURCE: u8 = 3;

const WIDE_ID: u8 = 0x20;
const MAX_LENGTH: usize = (1 << 24) - 1;
const NANOS: i128 = 1_000_000_000;

/// The payload as a SenML pack of data values, named by their ids under the path that was read.
pub fn to_pack(bytes: &Bytes) -> Result<Value> {
    let mut count = 0;
    rewrite(bytes, None, "", &mut |_, content| {
        count += 1;
        content
    })?;
    crate::senml::check_count(count)?;
    let mut records = Vec::with_capacity(count);
    rewrite(bytes, None, "", &mut |name, content| {
        let fields = [("n", name.into()), ("vd", Value::ByteString(content.clone()))];
        records.push(Value::record(fields.map(|(label, field)| (label, Some(field)))));
        content
    })?;
    Ok(Value::Array(records))
}

/// The payload with a new value in the place of the one at `index`.
pub fn replace(bytes: &Bytes, index: usize, value: &Value) -> Result<Vec<u8>> {
    let mut count = 0;
    let new = encode(value)?;
    rewrite(bytes, None, "", &mut |_, content| {
        count += 1;
        if count == index + 1 { new.clone() } else { content }
    })
}

/// Reads one value's bytes as a declared type.
pub fn decode(bytes: &Bytes, scalar: Scalar) -> Result<Value> {
    let integer = |is_signed: bool| {
        let start = if is_signed && *bytes.first()? >= 0x80 { -1 } else { 0 };
        matches!(bytes.len(), 1 | 2 | 4 | 8)
            .then(|| bytes.iter().fold(start, |sum: i128, byte| sum << 8 | i128::from(*byte)))
    };
    let digits = |number: i128| Value::Decimal(number.to_string());
    let value = match scalar {
        Scalar::ByteString => Some(Value::ByteString(bytes.clone())),
        Scalar::String | Scalar::Guid => str::from_utf8(bytes).ok().map(Value::from),
        Scalar::Boolean => matches!(bytes[..], [0 | 1]).then(|| Value::Boolean(bytes[0] == 1)),
        // A small integer would read as a subnormal float, which no sensor sends.
        Scalar::Float | Scalar::Double => match bytes[..] {
            [a, b, c, d] => Some(f32::from_be_bytes([a, b, c, d]))
                .filter(|float| !float.is_subnormal())
                .map(Value::Float),
            _ => (bytes[..].try_into().ok().map(f64::from_be_bytes))
                .filter(|float| !float.is_subnormal())
                .map(Value::Double),
        },
        Scalar::DateTime => integer(true)
            .and_then(|seconds| Timestamp::from_unix_nanos(seconds * NANOS))
            .map(Value::DateTime),
        Scalar::Byte | Scalar::UInt16 | Scalar::UInt32 | Scalar::UInt64 => {
            integer(false).map(digits)
        }
        Scalar::SByte | Scalar::Int16 | Scalar::Int32 | Scalar::Int64 => integer(true).map(digits),
    };
    let misfit = || Error::invalid(format!("these {} bytes are no LwM2M {scalar:?}", bytes.len()));
    to_scalar(&value.ok_or_else(misfit)?, scalar)
}

fn encode(value: &Value) -> Result<Bytes> {
    // The sign bit stays clear where it can, so the bytes mean the same signed and unsigned.
    let integer = |number: i128| {
        let fits = |width: &usize| matches!(number >> (8 * width - 1), 0 | -1);
        number.to_be_bytes()[16 - [1, 2, 4].into_iter().find(fits).unwrap_or(8)..].to_vec()
    };
    Ok(Bytes::from(match value {
        Value::ByteString(bytes) => return Ok(bytes.clone()),
        Value::String(text) => text.clone().into_bytes(),
        Value::Boolean(flag) => vec![u8::from(*flag)],
        Value::Float(float) => float.to_be_bytes().to_vec(),
        Value::Double(float) => float.to_be_bytes().to_vec(),
        Value::DateTime(time) if time.unix_nanos() % NANOS == 0 => {
            integer(time.unix_nanos() / NANOS)
        }
        typed if let Some(number) = typed.scalar().and(whole(typed)) => integer(number),
        other => {
            return Err(Error::invalid(format!(
                "{} cannot be written as LwM2M TLV; declare the field's type",
                describe(other)
            )));
        }
    }))
}

/// Walks the entries, and writes them again with what `visit` gives for each value.
fn rewrite(
    bytes: &Bytes,
    parent: Option<u8>,
    prefix: &str,
    visit: &mut impl FnMut(&str, Bytes) -> Bytes,
) -> Result<Vec<u8>> {
    let malformed = || Error::invalid("malformed LwM2M TLV");
    let number = |bytes: Bytes| bytes.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte));
    let (mut rest, mut out) = (bytes.clone(), Vec::new());
    while let Some(&first) = rest.first() {
        let mut take =
            |count| (count <= rest.len()).then(|| rest.split_to(count)).ok_or_else(malformed);
        let head = take(if first & WIDE_ID == 0 { 2 } else { 3 })?;
        let length = match first >> 3 & 3 {
            0 => usize::from(first & 7),
            width => number(take(width.into())?),
        };
        let (kind, content) = (first >> 6, take(length)?);
        let name = format!("{prefix}{}", number(head.slice(1..)));
        let content = match (parent, kind) {
            (None, OBJECT_INSTANCE) | (None | Some(OBJECT_INSTANCE), MULTIPLE_RESOURCE) => {
                rewrite(&content, Some(kind), &format!("{name}/"), visit)?.into()
            }
            (None | Some(OBJECT_INSTANCE), RESOURCE)
            | (None | Some(MULTIPLE_RESOURCE), RESOURCE_INSTANCE) => visit(&name, content),
            _ => return Err(malformed()),
        };
        let (width, inline) = match content.len() {
            short @ 0..8 => (0, short as u8),
            8..0x100 => (1, 0),
            0x100..0x1_0000 => (2, 0),
            0x1_0000..=MAX_LENGTH => (3, 0),
            _ => return Err(Error::invalid("the value is too long for LwM2M TLV")),
        };
        out.push(kind << 6 | first & WIDE_ID | width << 3 | inline);
        out.extend_from_slice(&head[1..]);
        out.extend_from_slice(&(content.len() as u32).to_be_bytes()[4 - usize::from(width)..]);
        out.extend_from_slice(&content);
    }
    Ok(out)
}
