//! Gives a written value the kind and the spelling of the value that the device holds.

use std::collections::HashMap;

use spokewise_core::{Error, Result, Scalar, Status, Value};
use spokewise_payload::convert::{describe, to_scalar, whole};
use spokewise_payload::{fields, json, text};

/// Where a written value has its type from.
#[derive(Clone, Copy, PartialEq)]
pub enum Typing {
    /// The device may spell a declared type in its own way, as it may in a read.
    Declared,
    /// The consumer's encoding has types.
    Own,
    /// The consumer sent plain text, which can stand for any single value.
    Text,
}

/// A field keeps its kind: a number does not turn into text, and an integer gains no `.0`.
pub fn conform(value: &Value, held: &Value, typing: Typing) -> Result<Value> {
    like(value, held, typing).ok_or_else(|| {
        let (value, held) = (describe(value), describe(held));
        Error::invalid(format!("{value} does not fit a field that holds {held}"))
            .with_status(Status::MISMATCH)
    })
}

fn like(value: &Value, held: &Value, typing: Typing) -> Option<Value> {
    // A member may change its kind, since the consumer writes its object as a whole.
    let member = |value: &Value, held: Option<&Value>| {
        let is_text_for_document = value.as_str().is_some() && held.is_some_and(is_document);
        let held = held.filter(|_| !is_text_for_document);
        held.and_then(|held| like(value, held, Typing::Own)).unwrap_or_else(|| value.clone())
    };
    match (value, held) {
        (_, Value::Null) | (Value::Boolean(_), Value::Boolean(_)) => Some(value.clone()),
        (Value::Null, _) => is_document(held).then_some(Value::Null),
        (Value::Struct(members), Value::Struct(held)) => {
            let held: HashMap<_, _> = held.iter().map(|(name, value)| (name, value)).collect();
            let members = members
                .iter()
                .map(|(name, value)| (name.clone(), member(value, held.get(name).copied())));
            Some(Value::Struct(members.collect()))
        }
        (Value::Array(items), Value::Array(held)) => {
            let items = items.iter().enumerate();
            Some(
                items.map(|(index, item)| member(item, held.get(index))).collect::<Vec<_>>().into(),
            )
        }
        // A consumer that is shown a document as text also writes it as text.
        (Value::String(text), _) if is_document(held) => {
            like(&json::decode(text).ok().filter(is_document)?, held, Typing::Own)
        }
        _ if is_document(value) || is_document(held) => None,
        (Value::Boolean(flag), _) => (typing == Typing::Declared
            && fields::boolean(held).is_some())
        .then(|| fields::boolean_like(*flag, held)),
        (Value::String(_), Value::Boolean(_)) if typing == Typing::Text => {
            to_scalar(value, Scalar::Boolean).ok()
        }
        (_, Value::Boolean(_)) => None,
        (_, Value::String(_)) => {
            let reads_alike =
                || value.scalar().is_some_and(|scalar| to_scalar(held, scalar).is_ok());
            (!is_number(value) || typing == Typing::Declared && reads_alike())
                .then(|| text::bare(value).into_owned().into())
        }
        _ if !is_number(held) => to_scalar(value, held.scalar()?).ok(),
        (Value::String(text), _) => number_like(&quoted_number(text, held, typing)?, held),
        _ => number_like(value, held).filter(|_| is_number(value)),
    }
}

pub fn is_document(value: &Value) -> bool {
    matches!(value, Value::Struct(_) | Value::Array(_))
}

fn is_number(value: &Value) -> bool {
    use Scalar::{Boolean, ByteString, DateTime, Guid, String};
    let is_numeric = |scalar| !matches!(scalar, Boolean | String | DateTime | Guid | ByteString);
    matches!(value, Value::Decimal(_)) || value.scalar().is_some_and(is_numeric)
}

/// Reads a number from text, where a read of the field may have given text for one.
fn quoted_number(text: &str, held: &Value, typing: Typing) -> Option<Value> {
    let reads_as_text =
        |number: &Value| json::encode(&fields::typed(number.clone()).value).starts_with('"');
    let special = || to_scalar(&text.into(), Scalar::Double).ok();
    let number = json::decode(text).ok().filter(is_number).or_else(special)?;
    (typing == Typing::Text || reads_as_text(held) || reads_as_text(&number)).then_some(number)
}

fn number_like(number: &Value, held: &Value) -> Option<Value> {
    let integer = whole(number).filter(|integer| integer.unsigned_abs() <= u64::MAX.into());
    match (held, integer) {
        (Value::Double(_), _) if !matches!(number, Value::Float(_)) => {
            to_scalar(number, Scalar::Double).ok()
        }
        (Value::Decimal(digits), Some(integer)) if digits.parse::<i128>().is_ok() => {
            Some(Value::Decimal(integer.to_string()))
        }
        _ => Some(number.clone()),
    }
}
