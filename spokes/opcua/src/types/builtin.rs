//! Single values of the built-in types that need no knowledge of the server.

use opcua::types::{
    ByteString, DateTime, DiagnosticInfo, Guid, LocalizedText, StatusCode, UAString, Variant,
};
use spokewise_core::{Error, Result, Scalar, Timestamp, Value, excerpt};
use spokewise_payload::convert::{self, describe, to_scalar};

use super::Builtin;
use crate::namespaces::Namespaces;
use crate::status;

const NANOS: i128 = 1_000_000_000;
const NANOS_PER_TICK: i128 = 100;
const UNIX_EPOCH_TICKS: i128 = 116_444_736_000_000_000;

/// The result is limited to the years that OPC UA can hold.
pub fn timestamp(time: DateTime) -> Timestamp {
    Timestamp::from_unix_nanos(unix_ticks(time) * NANOS_PER_TICK)
        .expect("the years 1601 to 9999 are in range")
}

/// The earliest time means that there is no time.
pub fn stated_time(time: DateTime) -> Option<Timestamp> {
    (unix_ticks(time) > -UNIX_EPOCH_TICKS).then(|| timestamp(time))
}

// The library's own `ticks` works out both ends of its calendar on each call.
fn unix_ticks(time: DateTime) -> i128 {
    const LAST_SECOND: i128 = 253_402_300_799;
    let time = time.as_chrono();
    let nanos = i128::from(time.timestamp()) * NANOS + i128::from(time.timestamp_subsec_nanos());
    nanos.clamp(-UNIX_EPOCH_TICKS * NANOS_PER_TICK, LAST_SECOND * NANOS).div_euclid(NANOS_PER_TICK)
}

/// Rounds down to 100 nanoseconds, and to the years that OPC UA can hold.
pub fn ticks(time: Timestamp) -> DateTime {
    let ticks = time.unix_nanos().div_euclid(NANOS_PER_TICK) + UNIX_EPOCH_TICKS;
    DateTime::from(ticks.clamp(0, DateTime::endtimes_ticks().into()) as i64)
}

/// Converts a single value, spelt as in OPC UA's JSON encoding. Values that can nest become null.
pub fn plain_value(variant: &Variant, namespaces: &Namespaces) -> Value {
    let text = |text: &UAString| text.value().as_deref().map(Value::from);
    match variant {
        Variant::Boolean(flag) => Value::Boolean(*flag),
        Variant::SByte(number) => Value::SByte(*number),
        Variant::Byte(number) => Value::Byte(*number),
        Variant::Int16(number) => Value::Int16(*number),
        Variant::UInt16(number) => Value::UInt16(*number),
        Variant::Int32(number) => Value::Int32(*number),
        Variant::UInt32(number) => Value::UInt32(*number),
        Variant::Int64(number) => Value::Int64(*number),
        Variant::UInt64(number) => Value::UInt64(*number),
        Variant::Float(float) => Value::Float(*float),
        Variant::Double(float) => Value::Double(*float),
        Variant::String(string) => text(string).unwrap_or_default(),
        Variant::XmlElement(element) if *element == Default::default() => Value::Null,
        Variant::XmlElement(element) => element.to_string().into(),
        Variant::DateTime(time) => Value::DateTime(timestamp(**time)),
        Variant::Guid(guid) => Value::Guid(uuid::Uuid::from_bytes_le(guid.to_bytes())),
        Variant::ByteString(bytes) if bytes.is_null() => Value::Null,
        Variant::ByteString(bytes) => Value::ByteString(bytes.as_ref().to_vec().into()),
        Variant::NodeId(id) => namespaces.text(id).into(),
        Variant::ExpandedNodeId(id) => namespaces.expanded_text(id).into(),
        Variant::QualifiedName(name) => namespaces.qualified_text(name).into(),
        Variant::LocalizedText(localized) => {
            Value::record([("Locale", text(&localized.locale)), ("Text", text(&localized.text))])
        }
        Variant::StatusCode(code) => status_value(*code),
        Variant::DiagnosticInfo(info) => diagnostics_value(info),
        _ => Value::Null,
    }
}

pub fn status_value(code: StatusCode) -> Value {
    Value::record([
        ("Code", Some(code.bits().into())),
        ("Symbol", Some(status::name(code).as_ref().into())),
    ])
}

fn diagnostics_value(info: &DiagnosticInfo) -> Value {
    Value::record([
        ("SymbolicId", info.symbolic_id.map(Value::from)),
        ("NamespaceUri", info.namespace_uri.map(Value::from)),
        ("Locale", info.locale.map(Value::from)),
        ("LocalizedText", info.localized_text.map(Value::from)),
        ("AdditionalInfo", info.additional_info.as_ref().map(|text| text.as_ref().into())),
        ("InnerStatusCode", info.inner_status_code.map(status_value)),
        ("InnerDiagnosticInfo", info.inner_diagnostic_info.as_deref().map(diagnostics_value)),
    ])
}

pub fn of_scalar(scalar: Scalar) -> Builtin {
    // The two lists have the same order.
    Builtin::from_encoding_mask(scalar as u8 + 1).unwrap_or(Builtin::Variant)
}

/// The reverse of [`plain_value`].
pub fn plain_variant(value: &Value, builtin: Builtin, namespaces: &Namespaces) -> Result<Variant> {
    let text = || {
        let refusal = || {
            Error::invalid(format!(
                "{} does not fit {builtin:?}, which takes text",
                describe(value)
            ))
        };
        value.as_str().ok_or_else(refusal)
    };
    Ok(match (builtin, value) {
        (Builtin::String, Value::Null) => UAString::null().into(),
        (Builtin::ByteString, Value::Null) => ByteString::null().into(),
        (Builtin::XmlElement, Value::Null) => Variant::XmlElement(Default::default()),
        (Builtin::XmlElement, _) => Variant::XmlElement(text()?.into()),
        (Builtin::NodeId, _) => namespaces.node_id(text()?)?.into(),
        (Builtin::ExpandedNodeId, _) => namespaces.expanded_node_id(text()?)?.into(),
        (Builtin::QualifiedName, _) => namespaces.qualified_name(text()?, 0)?.into(),
        (Builtin::LocalizedText, _) => localized_text(value)?.into(),
        (Builtin::StatusCode, _) => status_code(value)?.into(),
        (Builtin::DiagnosticInfo, _) => diagnostics(value)?.into(),
        _ => {
            let scalar = convert::SCALARS.into_iter().find(|scalar| of_scalar(*scalar) == builtin);
            let scalar = scalar
                .ok_or_else(|| Error::invalid(format!("{builtin:?} is not a single value")))?;
            match to_scalar(value, scalar)? {
                Value::Boolean(flag) => flag.into(),
                Value::SByte(number) => number.into(),
                Value::Byte(number) => number.into(),
                Value::Int16(number) => number.into(),
                Value::UInt16(number) => number.into(),
                Value::Int32(number) => number.into(),
                Value::UInt32(number) => number.into(),
                Value::Int64(number) => number.into(),
                Value::UInt64(number) => number.into(),
                Value::Float(float) => float.into(),
                Value::Double(float) => float.into(),
                Value::String(text) => text.into(),
                Value::DateTime(time) => exact_ticks(time)?.into(),
                Value::Guid(guid) => Guid::from(guid).into(),
                Value::ByteString(bytes) => ByteString::from(bytes.to_vec()).into(),
                _ => Variant::Empty,
            }
        }
    })
}

fn exact_ticks(time: Timestamp) -> Result<DateTime> {
    Some(ticks(time)).filter(|ticks| timestamp(*ticks) == time).ok_or_else(|| {
        Error::invalid(format!(
            "{time} does not fit DateTime, which counts 100 ns steps from 1601 to 9999"
        ))
    })
}

/// Returns the named members of an object, in any letter case. Any other member is refused.
pub fn members<'a, const N: usize>(
    value: &'a Value,
    names: [&str; N],
) -> Result<[Option<&'a Value>; N]> {
    let expected = || names.join(", ");
    let Value::Struct(fields) = value else {
        return Err(Error::invalid(format!(
            "{} is not an object with {}",
            describe(value),
            expected()
        )));
    };
    let mut found = [None; N];
    for (key, field) in fields {
        let index = names.iter().position(|name| name.eq_ignore_ascii_case(key));
        let Some(index) = index.filter(|index| found[*index].is_none()) else {
            return Err(Error::invalid(format!(
                "{} is unknown or repeated; expected {}",
                excerpt(key),
                expected()
            )));
        };
        found[index] = Some(field).filter(|field| **field != Value::Null);
    }
    Ok(found)
}

pub fn localized_text(value: &Value) -> Result<LocalizedText> {
    let [locale, text] = match value {
        Value::Struct(_) => members(value, ["Locale", "Text"])?,
        bare => [None, Some(bare)],
    };
    Ok(LocalizedText { locale: string(locale)?, text: string(text)? })
}

fn string(value: Option<&Value>) -> Result<UAString> {
    let text = value.map(|value| to_scalar(value, Scalar::String)).transpose()?;
    Ok(text.as_ref().and_then(Value::as_str).map_or_else(UAString::null, UAString::from))
}

pub fn status_code(value: &Value) -> Result<StatusCode> {
    let given = match value {
        Value::Struct(_) => members(value, ["Code", "Symbol"])?.into_iter().flatten().next(),
        bare => Some(bare),
    };
    let number = given.and_then(convert::whole).and_then(|code| u32::try_from(code).ok());
    number.map(StatusCode::from).or_else(|| status::named(given?.as_str()?)).ok_or_else(|| {
        Error::invalid(format!(
            "{} does not fit StatusCode, which takes a code or its name",
            describe(value)
        ))
    })
}

fn diagnostics(value: &Value) -> Result<DiagnosticInfo> {
    let [symbol, namespace, locale, text, info, code, inner] = members(
        value,
        [
            "SymbolicId",
            "NamespaceUri",
            "Locale",
            "LocalizedText",
            "AdditionalInfo",
            "InnerStatusCode",
            "InnerDiagnosticInfo",
        ],
    )?;
    let index = |value: Option<&Value>| match value
        .map(|value| to_scalar(value, Scalar::Int32))
        .transpose()?
    {
        Some(Value::Int32(index)) => Ok::<_, Error>(Some(index)),
        _ => Ok(None),
    };
    Ok(DiagnosticInfo {
        symbolic_id: index(symbol)?,
        namespace_uri: index(namespace)?,
        locale: index(locale)?,
        localized_text: index(text)?,
        additional_info: info.map(|_| string(info)).transpose()?,
        inner_status_code: code.map(status_code).transpose()?,
        inner_diagnostic_info: inner.map(diagnostics).transpose()?.map(Box::new),
    })
}
