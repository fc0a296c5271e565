use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use time::format_description::well_known::Rfc3339;
use time::{OffsetDateTime, UtcDateTime};
use uuid::Uuid;

use crate::{Error, Opaque, Result, Status, excerpt};

/// The named members of a structure, in order.
pub type Fields = Vec<(Cow<'static, str>, Value)>;

/// A typed value. Integer widths are exact, and nothing passes through a double on its way.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub enum Value {
    #[default]
    Null,
    Boolean(bool),
    SByte(i8),
    Byte(u8),
    Int16(i16),
    UInt16(u16),
    Int32(i32),
    UInt32(u32),
    Int64(i64),
    UInt64(u64),
    Float(f32),
    Double(f64),
    /// A number in JSON's syntax, as the sender wrote it. Only its destination gives it a width.
    Decimal(String),
    String(String),
    DateTime(Timestamp),
    Guid(Uuid),
    ByteString(Bytes),
    /// A matrix is an array of arrays.
    Array(Vec<Value>),
    Struct(Fields),
}

/// The types that a single value can be converted to, in the order of OPC UA's numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Scalar {
    Boolean,
    SByte,
    Byte,
    Int16,
    UInt16,
    Int32,
    UInt32,
    Int64,
    UInt64,
    Float,
    Double,
    String,
    DateTime,
    Guid,
    ByteString,
}

impl Value {
    /// A structure of those fields that are present.
    pub fn record(fields: impl IntoIterator<Item = (&'static str, Option<Value>)>) -> Self {
        let present = fields.into_iter().filter_map(|(name, value)| Some((name.into(), value?)));
        Self::Struct(present.collect())
    }

    pub fn field(&self, name: &str) -> Option<&Value> {
        let Self::Struct(fields) = self else { return None };
        fields.iter().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    /// The type that the value has by itself, if it is a single one with a width.
    pub fn scalar(&self) -> Option<Scalar> {
        Some(match self {
            Self::Boolean(_) => Scalar::Boolean,
            Self::SByte(_) => Scalar::SByte,
            Self::Byte(_) => Scalar::Byte,
            Self::Int16(_) => Scalar::Int16,
            Self::UInt16(_) => Scalar::UInt16,
            Self::Int32(_) => Scalar::Int32,
            Self::UInt32(_) => Scalar::UInt32,
            Self::Int64(_) => Scalar::Int64,
            Self::UInt64(_) => Scalar::UInt64,
            Self::Float(_) => Scalar::Float,
            Self::Double(_) => Scalar::Double,
            Self::String(_) => Scalar::String,
            Self::DateTime(_) => Scalar::DateTime,
            Self::Guid(_) => Scalar::Guid,
            Self::ByteString(_) => Scalar::ByteString,
            Self::Null | Self::Decimal(_) | Self::Array(_) | Self::Struct(_) => return None,
        })
    }

    /// Roughly the bytes of memory that the value holds, for bounding queues.
    pub fn footprint(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Decimal(text) | Self::String(text) => text.len(),
                Self::ByteString(bytes) => bytes.len(),
                Self::Array(items) => items.iter().map(Self::footprint).sum(),
                Self::Struct(fields) => fields.iter().map(|(k, v)| k.len() + v.footprint()).sum(),
                _ => 0,
            }
    }
}

macro_rules! value_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Value {
            fn from(source: $source) -> Self {
                Self::$variant(source.into())
            }
        }
    )*};
}
value_from!(bool => Boolean, i32 => Int32, u32 => UInt32, f64 => Double, String => String,
    &str => String, Timestamp => DateTime, Vec<Value> => Array);

/// A count, written as a plain number in every encoding.
impl From<usize> for Value {
    fn from(count: usize) -> Self {
        Self::Decimal(count.to_string())
    }
}

/// An instant in the years 0 to 9999, to the nanosecond. Its text form is RFC 3339, in UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(UtcDateTime);

impl Timestamp {
    pub fn now() -> Self {
        Self(UtcDateTime::now())
    }

    pub fn from_unix_nanos(nanos: i128) -> Option<Self> {
        UtcDateTime::from_unix_timestamp_nanos(nanos).ok().filter(|time| time.year() >= 0).map(Self)
    }

    pub fn unix_nanos(self) -> i128 {
        self.0.unix_timestamp_nanos()
    }
}

impl FromStr for Timestamp {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parsed = OffsetDateTime::parse(text, &Rfc3339).ok();
        parsed.and_then(|time| Self::from_unix_nanos(time.unix_timestamp_nanos())).ok_or_else(
            || {
                let text = excerpt(text);
                Error::invalid(format!(
                    "{text} is not a time with a zone, such as 2026-03-01T08:00:00Z"
                ))
            },
        )
    }
}

impl Serialize for Timestamp {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.format(&Rfc3339).map_err(|_| fmt::Error)?)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Unit {
    /// The symbol as people write it: `°C`.
    pub symbol: String,
    pub description: Option<String>,
    /// The UNECE Recommendation 20 code: `CEL`.
    pub code: Option<String>,
}

/// A value together with what is known about it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub value: Value,
    /// The name of the value's type; for an array, of its elements' type.
    pub data_type: Cow<'static, str>,
    pub status: Status,
    pub source_time: Option<Timestamp>,
    pub server_time: Option<Timestamp>,
    /// The name of an enumeration's value.
    pub symbol: Option<String>,
    /// Providers look this up only for consumers that will show it.
    pub unit: Option<Box<Unit>>,
    /// The bytes that the value was read from, where a device sent it as a payload.
    pub original: Option<Box<Opaque>>,
}

impl Reading {
    pub fn good(value: impl Into<Value>) -> Self {
        let value = value.into();
        let data_type = value.scalar().map_or("Variant".into(), |kind| format!("{kind:?}").into());
        Self { value, data_type, ..Self::empty(Status::GOOD) }
    }

    pub fn empty(status: Status) -> Self {
        Self {
            value: Value::Null,
            data_type: "Null".into(),
            status,
            source_time: None,
            server_time: None,
            symbol: None,
            unit: None,
            original: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_needs_a_zone_and_is_shown_in_utc() {
        let time: Timestamp = "2026-03-01T10:00:00.1234567+02:00".parse().unwrap();
        assert_eq!(time.to_string(), "2026-03-01T08:00:00.1234567Z");
        assert!("2026-03-01T10:00:00".parse::<Timestamp>().is_err());
        assert!("9999-12-31T23:59:59-10:00".parse::<Timestamp>().is_err());
        assert!("0000-01-01T00:00:00+10:00".parse::<Timestamp>().is_err());
    }
}
