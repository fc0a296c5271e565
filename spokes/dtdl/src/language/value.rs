//! Checks whether a value in its JSON form fits a schema.

use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};
use spokewise_core::{Error, Result, Timestamp, Value, excerpt};
use spokewise_payload::convert::describe;
use spokewise_payload::text;

use super::{Class, Id, Model, Primitive, Role};

impl Model {
    /// Checks a value against a schema. `value` is as the JSON decoder gives it, with its numbers
    /// as digits.
    pub fn check_value(&self, schema: Id, value: &Value) -> Result<()> {
        let element = &self[schema];
        let takes = match (element.class, value) {
            (Class::Primitive(primitive), _) if conforms(primitive, value) => return Ok(()),
            (Class::Primitive(primitive), _) => {
                format!("{}, which takes {}", primitive.term(), form(primitive))
            }
            (Class::Enum, _) if self.enum_value(schema, value).is_some() => return Ok(()),
            (Class::Enum, _) => {
                let all = element.all(Role::EnumValues).take(20);
                let all: Vec<_> = all.map(|choice| text::bare(&self[choice].enum_value)).collect();
                format!("the Enum, which takes {}", all.join(", "))
            }
            (Class::Array, Value::Array(items)) => {
                return items.iter().enumerate().try_for_each(|(index, item)| {
                    let checked = self.check_value(element.schema(), item);
                    checked.map_err(|error| error.at(format_args!("element {index}")))
                });
            }
            (Class::Map, Value::Struct(entries)) => {
                return entries.iter().try_for_each(|(key, item)| {
                    self.check_value(self.map_values(schema), item)
                        .map_err(|error| error.at(excerpt(key)))
                });
            }
            (Class::Object, Value::Struct(given)) => {
                let mut fields = element.all(Role::Fields).map(|id| &self[id]);
                if let Some(absent) =
                    fields.find(|field| field.is_required && value.field(&field.name).is_none())
                {
                    return Err(Error::invalid(format!("the field {} is required", absent.name)));
                }
                return given.iter().try_for_each(|(name, item)| {
                    self.check_value(self.field(schema, name)?, item)
                        .map_err(|error| error.at(name))
                });
            }
            (class, _) => format!("the {class:?}"),
        };
        Err(Error::invalid(format!("{} does not fit {takes}", describe(value))))
    }

    /// The schema of an Object's field.
    pub fn field(&self, object: Id, name: &str) -> Result<Id> {
        self.named(object, Role::Fields, name).map(|field| self[field].schema()).ok_or_else(|| {
            let names: Vec<_> =
                self[object].all(Role::Fields).take(30).map(|field| &*self[field].name).collect();
            Error::invalid(format!(
                "there is no field {}; the fields are {}",
                excerpt(name),
                names.join(", ")
            ))
        })
    }

    /// The EnumValue that `value` stands for, and its position.
    pub fn enum_value(&self, schema: Id, value: &Value) -> Option<(usize, Id)> {
        let wanted = match value {
            Value::Decimal(digits) => &Value::Int32(digits.parse().ok()?),
            Value::String(_) => value,
            _ => return None,
        };
        self[schema]
            .all(Role::EnumValues)
            .enumerate()
            .find(|(_, choice)| self[*choice].enum_value == *wanted)
    }
}

fn conforms(primitive: Primitive, value: &Value) -> bool {
    use Primitive::*;
    match (primitive, value) {
        (Boolean, Value::Boolean(_)) | (String, Value::String(_)) => true,
        (Byte, Value::Decimal(digits)) => digits.parse::<i8>().is_ok(),
        (Short, Value::Decimal(digits)) => digits.parse::<i16>().is_ok(),
        (Integer, Value::Decimal(digits)) => digits.parse::<i32>().is_ok(),
        (Long, Value::Decimal(digits)) => digits.parse::<i64>().is_ok(),
        (UnsignedByte, Value::Decimal(digits)) => digits.parse::<u8>().is_ok(),
        (UnsignedShort, Value::Decimal(digits)) => digits.parse::<u16>().is_ok(),
        (UnsignedInteger, Value::Decimal(digits)) => digits.parse::<u32>().is_ok(),
        (UnsignedLong, Value::Decimal(digits)) => digits.parse::<u64>().is_ok(),
        (Float, Value::Decimal(digits)) => digits.parse().is_ok_and(f32::is_finite),
        (Double, Value::Decimal(digits)) => digits.parse().is_ok_and(f64::is_finite),
        (DateTime, Value::String(text)) => is_date_time(text),
        (Date, Value::String(text)) => is_date_time(&format!("{text}T12:00:00Z")),
        (Time, Value::String(text)) => {
            ["", "Z"].iter().any(|zone| is_date_time(&format!("2000-01-02T{text}{zone}")))
        }
        (Duration, Value::String(text)) => is_duration(text),
        (Bytes, Value::String(text)) => {
            let config = GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true);
            GeneralPurpose::new(&base64::alphabet::STANDARD, config).decode(text).is_ok()
        }
        (Uuid, Value::String(text)) => {
            text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
                && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
        }
        (Decimal, Value::String(text)) => {
            let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
            is_number(unsigned) && !matches!(unsigned.as_bytes(), [b'0', b'0'..=b'9', ..])
        }
        _ => false,
    }
}

fn form(primitive: Primitive) -> &'static str {
    use Primitive::*;
    match primitive {
        String => "text",
        Boolean => "true or false",
        Double | Float => "finite numbers within its range",
        Date => "a date such as 2026-03-01",
        DateTime => "a time with a zone, such as 2026-03-01T08:00:00Z",
        Time => "a time of day such as 08:15:00Z",
        Duration => "a duration such as PT1.5S",
        Bytes => "padded base64",
        Uuid => "32 hexadecimal digits, grouped 8-4-4-4-12",
        Decimal => "a number as text, such as \"-12.50\"",
        _ => "whole numbers within its range",
    }
}

/// RFC 3339 without leap seconds, a space for the `T`, or the year 0.
fn is_date_time(text: &str) -> bool {
    text.parse::<Timestamp>().is_ok()
        && matches!(text.get(10..11), Some("T" | "t"))
        && text.get(17..19) != Some("60")
        && !text.starts_with("0000")
}

/// Digits, with or without a fraction.
fn is_number(text: &str) -> bool {
    text.splitn(2, '.')
        .all(|part| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit()))
}

fn is_duration(text: &str) -> bool {
    let has_only = |mut rest: &str, marks: &str| {
        for mark in marks.chars() {
            rest = rest
                .split_once(mark)
                .filter(|(number, _)| is_number(number))
                .map_or(rest, |(_, after)| after);
        }
        rest.is_empty()
    };
    let Some(rest) = text.strip_prefix('-').unwrap_or(text).strip_prefix('P') else { return false };
    let (days, time) = rest.split_once('T').unwrap_or((rest, ""));
    !rest.is_empty() && !rest.ends_with('T') && has_only(days, "YMWD") && has_only(time, "HMS")
}
