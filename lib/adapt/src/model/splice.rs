//! Replaces one value in a JSON or CBOR payload, and leaves the others as the device wrote them.

use std::collections::HashMap;

use ciborium_ll::{Decoder, Header};
use serde_json::value::RawValue;
use spokewise_core::{Error, ErrorKind, Result, Value, excerpt};
use spokewise_payload::{cbor, json, text};

const EPOCH_TIME: u8 = 0xc1;
const DECIMAL_FRACTION: u8 = 0xc4;
const SINGLE_FLOAT: u8 = 0xfa;
const DOUBLE_FLOAT: u8 = 0xfb;

pub fn value_at<'a>(document: &'a Value, path: &[String]) -> Option<&'a Value> {
    path.iter().try_fold(document, |above, name| match above {
        Value::Array(items) => items.get(index(name)?),
        _ => above.field(name),
    })
}

/// An element has one name, so `01` is none.
pub fn index(name: &str) -> Option<usize> {
    name.parse().ok().filter(|index: &usize| index.to_string() == name)
}

pub fn absent(path: &[String]) -> Error {
    ErrorKind::NotFound.because(format!("the payload has no field {}", excerpt(&path.join("/"))))
}

/// The result has no white space between its tokens, since devices have small buffers.
pub fn into_json(document: &str, path: &[String], value: &Value) -> Result<String> {
    let root = serde_json::from_str::<&RawValue>(document).ok();
    let held =
        root.and_then(|root| path.iter().try_fold(root, |above, name| json_member(above, name)));
    let held = held.ok_or_else(|| absent(path))?.get();
    let start = held.as_ptr().addr() - document.as_ptr().addr();
    let (before, after) = (&document[..start], &document[start + held.len()..]);
    Ok(compact(before) + &device_json(value)? + &compact(after))
}

fn json_member<'a>(above: &'a RawValue, name: &str) -> Option<&'a RawValue> {
    if above.get().starts_with('[') {
        serde_json::from_str::<Vec<_>>(above.get()).ok()?.get(index(name)?).copied()
    } else {
        serde_json::from_str::<HashMap<String, _>>(above.get()).ok()?.remove(name)
    }
}

/// The text must start outside a string.
fn compact(text: &str) -> String {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let is_kept = |letter: &char| {
        is_quoted ^= *letter == '"' && !is_escaped;
        is_escaped = *letter == '\\' && !is_escaped;
        is_quoted || !letter.is_ascii_whitespace()
    };
    text.chars().filter(is_kept).collect()
}

/// A device expects a number where OPC UA's JSON would put one in quotes.
pub fn device_json(value: &Value) -> Result<String> {
    fn unquoted(value: &Value) -> Result<Value> {
        Ok(match value {
            Value::Int64(_) | Value::UInt64(_) => Value::Decimal(text::bare(value).into_owned()),
            _ if float(value).is_some_and(|float| !float.is_finite()) => {
                let number = text::bare(value);
                return Err(Error::invalid(format!(
                    "the device's JSON has no number for {number}"
                )));
            }
            Value::Array(items) => Value::Array(items.iter().map(unquoted).collect::<Result<_>>()?),
            Value::Struct(fields) => {
                let fields =
                    fields.iter().map(|(name, field)| Ok((name.clone(), unquoted(field)?)));
                Value::Struct(fields.collect::<Result<_>>()?)
            }
            other => other.clone(),
        })
    }
    Ok(json::encode(&unquoted(value)?))
}

pub fn into_cbor(document: &[u8], path: &[String], value: &Value) -> Result<Vec<u8>> {
    let from_held = path.iter().try_fold(document, |above, name| cbor_member(above, name));
    let mut after = from_held.ok_or_else(|| absent(path))?;
    let before = &document[..document.len() - after.len()];
    let held = take_item(&mut after).ok_or_else(|| absent(path))?;
    Ok([before, &cbor_like(value, held)?, after].concat())
}

/// Takes the bytes from a map or an array on, and returns those from its member on.
fn cbor_member<'a>(mut rest: &'a [u8], name: &str) -> Option<&'a [u8]> {
    loop {
        match Decoder::from(&mut rest).pull().ok()? {
            Header::Tag(_) => {}
            Header::Array(length) => {
                let index =
                    index(name).filter(|index| length.is_none_or(|length| *index < length))?;
                return (0..index).try_for_each(|_| take_item(&mut rest).map(drop)).map(|()| rest);
            }
            Header::Map(length) => {
                for _ in 0..length.unwrap_or(usize::MAX) {
                    if text::bare(&cbor::decode(take_item(&mut rest)?).ok()?) == name {
                        return Some(rest);
                    }
                    take_item(&mut rest)?;
                }
                return None;
            }
            _ => return None,
        }
    }
}

fn take_item<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let start = *rest;
    ciborium::from_reader::<ciborium::Value, _>(&mut *rest).ok()?;
    Some(&start[..start.len() - rest.len()])
}

/// Encodes a value with the tag of the `held` item, and as wide as that unless it would be rounded.
pub fn cbor_like(value: &Value, held: &[u8]) -> Result<Vec<u8>> {
    let tagged = |tag, content: Value| [&[tag], &cbor::encode_for_device(&content)[..]].concat();
    Ok(match (held.first().copied(), value, float(value)) {
        (Some(DOUBLE_FLOAT), _, Some(double)) => {
            [&[DOUBLE_FLOAT], &double.to_be_bytes()[..]].concat()
        }
        (Some(SINGLE_FLOAT), _, Some(double)) if f64::from(double as f32) == double => {
            [&[SINGLE_FLOAT], &(double as f32).to_be_bytes()[..]].concat()
        }
        (Some(EPOCH_TIME), Value::DateTime(time), _) => {
            tagged(EPOCH_TIME, Value::Decimal(format!("{}e-9", time.unix_nanos())))
        }
        (Some(DECIMAL_FRACTION), ..) if let Some(parts) = exponent_and_mantissa(value) => {
            tagged(DECIMAL_FRACTION, parts)
        }
        (_, Value::Struct(_) | Value::Array(_), _) if !cbor::survives(held) => {
            return Err(ErrorKind::Unsupported.because(
                "the field's keys or tags would not survive; write its members one by one",
            ));
        }
        _ => cbor::encode_for_device(value),
    })
}

fn float(value: &Value) -> Option<f64> {
    match value {
        Value::Float(float) => Some(f64::from(*float)),
        Value::Double(float) => Some(*float),
        _ => None,
    }
}

fn exponent_and_mantissa(number: &Value) -> Option<Value> {
    let text = text::bare(number);
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((&text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let mantissa: i128 = [whole, fraction].concat().parse().ok()?;
    let exponent = exponent.parse::<i32>().ok()?.checked_sub(fraction.len().try_into().ok()?)?;
    Some(vec![Value::Int32(exponent), Value::Decimal(mantissa.to_string())].into())
}
