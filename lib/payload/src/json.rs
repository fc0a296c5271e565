//! JSON. Numbers keep the digits they were written with.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde::ser::{Error as _, Serialize, Serializer};
use serde_json::value::RawValue;
use spokewise_core::{Error, Result, Value};

use crate::{DEPTHS, max_depth, too_deep, unambiguous};

pub fn decode(text: &str) -> Result<Value> {
    build(parse(text)?, max_depth())
}

/// Checks text before serde reads it, because serde silently takes the last of two equal keys.
pub fn check(text: &str) -> Result<()> {
    build(parse(text)?, *DEPTHS.end()).map(drop)
}

/// Returns serde's message, with a hint if the mistake is a common one.
pub fn explain(text: &str, fault: &serde_json::Error) -> String {
    let lines = text.split_inclusive('\n').take(fault.line().saturating_sub(1));
    let place = lines.map(str::len).sum::<usize>() + fault.column().saturating_sub(1);
    let (before, rest) = text.split_at_checked(place).unwrap_or_default();
    let starts = |marks: &[&str]| marks.iter().any(|mark| rest.starts_with(mark));
    let hint = match () {
        () if !fault.is_syntax() => "",
        () if starts(&["//", "/*", "#"]) => "; JSON has no comments",
        () if starts(&["}", "]"]) && before.trim_end().ends_with(',') => "; remove the last comma",
        () if starts(&["NaN", "Infinity"]) => "; write NaN and Infinity in quotes",
        () if starts(&["'", "“", "„"]) => "; JSON takes only straight double quotes",
        () if starts(&["True", "False", "None"]) => "; JSON writes true, false and null",
        () => "",
    };
    format!("{fault}{hint}")
}

pub fn encode(value: &Value) -> String {
    // Only a `Decimal` that breaks its own invariant could fail.
    serde_json::to_string(&Json(value)).unwrap_or_else(|_| "null".to_owned())
}

fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T> {
    serde_json::from_str(text)
        .map_err(|fault| Error::invalid(format!("malformed JSON: {}", explain(text, &fault))))
}

// Serde hands numbers over as doubles, so each level is taken apart as raw text instead.
fn build(raw: &RawValue, depth: usize) -> Result<Value> {
    let text = raw.get();
    let deeper = |raw| build(raw, depth.checked_sub(1).ok_or_else(too_deep)?);
    Ok(match text.as_bytes().first() {
        Some(b'{') => {
            let members = parse::<Members>(text)?.0.into_iter();
            let fields = members.map(|(name, raw)| Ok((name.into(), deeper(raw)?)));
            unambiguous(fields.collect::<Result<_>>()?)?
        }
        Some(b'[') => {
            let items = parse::<Vec<&RawValue>>(text)?.into_iter();
            Value::Array(items.map(deeper).collect::<Result<_>>()?)
        }
        Some(b'"') => Value::String(parse(text)?),
        Some(b't' | b'f') => Value::Boolean(parse(text)?),
        Some(b'n') => Value::Null,
        _ => Value::Decimal(text.to_owned()),
    })
}

/// An object's members in order, repeated names included.
#[derive(Default)]
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// The text of a value that JSON carries as a string. The spellings are those of OPC UA Part 6.
pub(crate) fn quoted(value: &Value) -> Option<Cow<'_, str>> {
    let special = |float: f64| match float {
        f64::INFINITY => Some("Infinity"),
        f64::NEG_INFINITY => Some("-Infinity"),
        _ => float.is_nan().then_some("NaN"),
    };
    Some(match value {
        Value::String(text) => text.into(),
        Value::Int64(number) => number.to_string().into(),
        Value::UInt64(number) => number.to_string().into(),
        Value::Float(float) => special(f64::from(*float))?.into(),
        Value::Double(float) => special(*float)?.into(),
        Value::DateTime(time) => time.to_string().into(),
        Value::Guid(guid) => guid.to_string().into(),
        Value::ByteString(bytes) => BASE64_STANDARD.encode(bytes).into(),
        _ => return None,
    })
}

struct Json<'a>(&'a Value);

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if let Some(text) = quoted(self.0) {
            return out.serialize_str(&text);
        }
        match self.0 {
            Value::Boolean(flag) => out.serialize_bool(*flag),
            Value::SByte(number) => out.serialize_i8(*number),
            Value::Byte(number) => out.serialize_u8(*number),
            Value::Int16(number) => out.serialize_i16(*number),
            Value::UInt16(number) => out.serialize_u16(*number),
            Value::Int32(number) => out.serialize_i32(*number),
            Value::UInt32(number) => out.serialize_u32(*number),
            Value::Float(float) => out.serialize_f32(*float),
            Value::Double(float) => out.serialize_f64(*float),
            Value::Decimal(digits) => {
                serde_json::from_str::<&RawValue>(digits).map_err(S::Error::custom)?.serialize(out)
            }
            Value::Array(items) => out.collect_seq(items.iter().map(Json)),
            Value::Struct(fields) => {
                out.collect_map(fields.iter().map(|(name, value)| (name, Json(value))))
            }
            _ => out.serialize_none(),
        }
    }
}
