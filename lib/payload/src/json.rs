//! JSON. Numbers keep the digits they were written with.

mod read;

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use read::Reader;
pub use read::explain;
use serde::ser::{Error as _, Serialize, Serializer};
use serde_json::value::RawValue;
use spokewise_core::{Result, Value};

use crate::memory::Costs;
use crate::{DEPTHS, max_depth};

pub fn decode(text: &str) -> Result<Value> {
    Reader::new(text, Costs::VALUE, max_depth())?.value()
}

/// Reads settings or a model into serde's form. Unlike serde, it refuses a repeated key, and a
/// document that would take too much memory.
pub fn tree(text: &str, max_depth: usize) -> Result<serde_json::Value> {
    Reader::new(text, Costs::TREE, max_depth)?.tree()
}

/// Checks text before serde reads it, because serde silently takes the last of two equal keys.
pub fn check(text: &str) -> Result<()> {
    Reader::new(text, Costs::VALUE, *DEPTHS.end())?.value().map(drop)
}

pub fn encode(value: &Value) -> String {
    // Only a `Decimal` that breaks its own invariant could fail.
    serde_json::to_string(&Json(value)).unwrap_or_else(|_| "null".to_owned())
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
