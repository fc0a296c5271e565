//! Gives a value its destination's type: exactly, or not at all.

use std::str::FromStr;

use base64::Engine;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use spokewise_core::{Error, Result, Scalar, Timestamp, Value, excerpt};

use crate::decimal::{Decimal, is_numeral};
use crate::{check_case, text};

pub const SCALARS: [Scalar; 15] = {
    use Scalar::*;
    [
        Boolean, SByte, Byte, Int16, UInt16, Int32, UInt32, Int64, UInt64, Float, Double, String,
        DateTime, Guid, ByteString,
    ]
};

/// The type of this name, in any letter case.
pub fn scalar_named(name: &str) -> Option<Scalar> {
    SCALARS.into_iter().find(|scalar| format!("{scalar:?}").eq_ignore_ascii_case(name))
}

/// Converts a single value. Text may hold a value of any type, since XML and plain text have no
/// other way; no other kind is turned into another, so `1` is not `true`. Floats take the nearest
/// value within their range.
pub fn to_scalar(value: &Value, target: Scalar) -> Result<Value> {
    if value.scalar() == Some(target) {
        return Ok(value.clone());
    }
    let as_text = value.as_str().map(str::trim);
    let converted = match target {
        Scalar::SByte => integer(value, i8::MIN, i8::MAX, Value::SByte),
        Scalar::Byte => integer(value, u8::MIN, u8::MAX, Value::Byte),
        Scalar::Int16 => integer(value, i16::MIN, i16::MAX, Value::Int16),
        Scalar::UInt16 => integer(value, u16::MIN, u16::MAX, Value::UInt16),
        Scalar::Int32 => integer(value, i32::MIN, i32::MAX, Value::Int32),
        Scalar::UInt32 => integer(value, u32::MIN, u32::MAX, Value::UInt32),
        Scalar::Int64 => integer(value, i64::MIN, i64::MAX, Value::Int64),
        Scalar::UInt64 => integer(value, u64::MIN, u64::MAX, Value::UInt64),
        Scalar::Float => float(value, |double| double as f32).map(Value::Float),
        Scalar::Double => float(value, |double| double).map(Value::Double),
        Scalar::Boolean => as_text
            .and_then(|word| word.to_ascii_lowercase().parse().ok().map(Value::Boolean))
            .ok_or_else(|| "true or false".into()),
        Scalar::DateTime => as_text
            .and_then(|time| timestamp(time).map(Value::DateTime))
            .ok_or_else(|| "a time with a zone, such as 2026-03-01T08:00:00Z".into()),
        Scalar::Guid => as_text
            .and_then(|guid| guid.parse().ok().map(Value::Guid))
            .ok_or_else(|| "32 hexadecimal digits, grouped 8-4-4-4-12".into()),
        Scalar::ByteString => as_text
            .and_then(|encoded| from_base64(encoded).map(|bytes| Value::ByteString(bytes.into())))
            .ok_or_else(|| "base64 text, or bytes as application/octet-stream".into()),
        Scalar::String => match value {
            Value::DateTime(_) | Value::Guid(_) => Ok(text::bare(value).into_owned().into()),
            _ => Err("text".into()),
        },
    };
    converted.map_err(|takes: String| {
        let (found, hint) = (describe(value), wrapper_hint(value).unwrap_or_default());
        Error::invalid(format!("{found} does not fit {target:?}, which takes {takes}{hint}"))
    })
}

/// This gives only a hint, since `Value` is also a proper field of OPC UA's DataValue.
fn wrapper_hint(value: &Value) -> Option<String> {
    let fields = match value {
        Value::Struct(fields) => fields,
        Value::Array(items) if matches!(items[..], [Value::Struct(_), ..]) => {
            return Some("; if it is a SenML pack, send it as application/senml+json".to_owned());
        }
        _ => return None,
    };
    let fault = fields.iter().find_map(|(name, _)| check_case(name, ["value", "reading"]).err())?;
    Some(format!("; to wrap one, {}", fault.detail))
}

/// The narrowest of Int32, Int64, UInt64 and Double for a number that was written without a type.
/// Other single values have their own.
pub fn natural_scalar(value: &Value) -> Option<Scalar> {
    let Value::Decimal(digits) = value else { return value.scalar() };
    Some(match digits.parse::<i128>() {
        Ok(number) if i32::try_from(number).is_ok() => Scalar::Int32,
        Ok(number) if number <= i128::from(i64::MAX) => Scalar::Int64,
        Ok(_) => Scalar::UInt64,
        Err(_) => Scalar::Double,
    })
}

/// The value as an integer, if it is exactly one or is the text of one.
pub fn whole(value: &Value) -> Option<i128> {
    let from_float =
        |float: f64| (float.fract() == 0.0 && float.abs() < 1e38).then_some(float as i128);
    match value {
        Value::SByte(number) => Some((*number).into()),
        Value::Byte(number) => Some((*number).into()),
        Value::Int16(number) => Some((*number).into()),
        Value::UInt16(number) => Some((*number).into()),
        Value::Int32(number) => Some((*number).into()),
        Value::UInt32(number) => Some((*number).into()),
        Value::Int64(number) => Some((*number).into()),
        Value::UInt64(number) => Some((*number).into()),
        Value::Float(float) => from_float(f64::from(*float)),
        Value::Double(float) => from_float(*float),
        Value::Decimal(digits) | Value::String(digits) => {
            digits.parse().ok().or_else(|| Decimal::parse(digits.trim())?.scaled(0))
        }
        _ => None,
    }
}

/// Names a value for an error message.
pub fn describe(value: &Value) -> String {
    match value {
        Value::String(text) => format!("the text {}", excerpt(text)),
        Value::Array(_) => "an array".to_owned(),
        Value::Struct(_) => "an object".to_owned(),
        Value::ByteString(_) => "a byte string".to_owned(),
        single => excerpt(&text::bare(single)).replace('"', ""),
    }
}

/// Decodes either base64 alphabet, padded or not.
pub fn from_base64(encoded: &str) -> Option<Vec<u8>> {
    let config =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    let alphabet = if encoded.contains(['-', '_']) { &URL_SAFE } else { &STANDARD };
    GeneralPurpose::new(alphabet, config).decode(encoded.replace(['\r', '\n'], "")).ok()
}

pub(crate) fn seconds_to_nanos(seconds: &Value) -> Option<i128> {
    let as_text = text::bare(seconds);
    let nearest =
        || as_text.parse::<f64>().ok().filter(|s| s.abs() < 1e20).map(|s| (s * 1e9) as i128);
    Decimal::parse(&as_text).and_then(|exact| exact.scaled(-9)).or_else(nearest)
}

/// Reads RFC 3339, also with the offset as `strftime` writes it: `+0200`.
fn timestamp(text: &str) -> Option<Timestamp> {
    let with_colon = || {
        let (head, minutes) = text.split_at_checked(text.len().checked_sub(2)?)?;
        format!("{head}:{minutes}").parse().ok()
    };
    text.parse().ok().or_else(with_colon)
}

fn integer<T>(value: &Value, min: T, max: T, wrap: fn(T) -> Value) -> Result<Value, String>
where
    T: TryFrom<i128> + std::fmt::Display,
{
    let number = whole(value).and_then(|number| T::try_from(number).ok());
    number.map(wrap).ok_or_else(|| format!("whole numbers from {min} to {max}"))
}

fn float<T: FromStr + Into<f64> + Copy>(value: &Value, round: fn(f64) -> T) -> Result<T, String> {
    let (nearest, is_zero) = match value {
        Value::Float(float) => return Ok(round(f64::from(*float))),
        Value::Double(float) if !float.is_finite() => return Ok(round(*float)),
        Value::Double(float) => (Some(round(*float)), *float == 0.0),
        Value::Decimal(digits) | Value::String(digits) => match digits.trim() {
            "NaN" => return Ok(round(f64::NAN)),
            "Infinity" | "INF" => return Ok(round(f64::INFINITY)),
            "-Infinity" | "-INF" => return Ok(round(f64::NEG_INFINITY)),
            // The digits are parsed directly, because going through a double would round twice.
            digits if is_numeral(digits) => (digits.parse().ok(), whole(value) == Some(0)),
            _ => (None, false),
        },
        other => (whole(other).and_then(|n| n.to_string().parse().ok()), whole(other) == Some(0)),
    };
    let nearest = nearest.ok_or("a number")?;
    let wide: f64 = nearest.into();
    if wide.is_infinite() || wide == 0.0 && !is_zero {
        return Err("numbers within its range".to_owned());
    }
    Ok(nearest)
}
