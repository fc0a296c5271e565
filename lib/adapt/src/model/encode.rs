//! Encodes typed values in the form that a device's resource has.

use spokewise_core::{
    Error, ErrorKind, MediaType, Opaque, Path, Result, Scalar, Status, Value, excerpt,
};
use spokewise_payload::convert::{describe, whole};
use spokewise_payload::senml::{self, Record};
use spokewise_payload::{Format, cbor, fields, json, text};

/// Encodes a whole payload in the media type that the resource has.
pub fn encode(
    value: &Value,
    media_type: Option<MediaType>,
    present: Option<&Opaque>,
    resource: &Path,
) -> Result<Opaque> {
    // A consumer that is shown a document as text also writes it as text.
    let holds_document = present.is_some_and(|present| {
        matches!(fields::content(present), Value::Struct(_) | Value::Array(_))
    });
    let document = match value {
        Value::String(text) if holds_document => {
            Some(json::decode(text).map_err(|error| error.at("the resource holds a document"))?)
        }
        Value::String(text) if present.is_none() => json::decode(text)
            .ok()
            .filter(|parsed| matches!(parsed, Value::Struct(_) | Value::Array(_))),
        _ => None,
    };
    let usual = match document.as_ref().unwrap_or(value) {
        Value::ByteString(_) => Format::Bytes,
        Value::Struct(_) | Value::Array(_) => Format::Json,
        _ => Format::Text,
    };
    let format = media_type.as_ref().map_or(Some(usual), Format::of);
    let bytes = match (document.as_ref().unwrap_or(value), format) {
        (Value::ByteString(bytes), None | Some(Format::Bytes)) => bytes.to_vec(),
        (Value::String(text), None | Some(Format::Bytes)) => text.clone().into_bytes(),
        (content, Some(Format::Text)) => {
            text::bare(if document.is_some() { value } else { content }).into_owned().into_bytes()
        }
        (content, Some(Format::Json)) => json::encode(&unquoted_integers(content)).into_bytes(),
        (content, Some(Format::Cbor)) => cbor::encode_for_device(content),
        (content, Some(format)) if format.is_senml() && content.scalar().is_some() => {
            let named = || Record {
                name: resource.segments().last().cloned().unwrap_or_default(),
                ..Record::default()
            };
            let record =
                present.and_then(fields::pack).and_then(|records| records.into_iter().next());
            senml::encode_like(&record.unwrap_or_else(named), content, format)?
        }
        (content, _) => {
            let media_type = media_type.as_ref().map_or("", MediaType::essence);
            return Err(Error::invalid(format!(
                "{} cannot be written as {}",
                describe(content),
                excerpt(media_type)
            )));
        }
    };
    Ok(Opaque { bytes: bytes.into(), media_type: media_type.or(Some(usual.media_type())) })
}

/// Encodes one record for a SenML resource, or else the present document with one field replaced.
pub fn encode_field(
    value: Value,
    path: &[String],
    earlier: &[(Vec<String>, Value)],
    media_type: Option<MediaType>,
    present: Option<Opaque>,
) -> Result<Opaque> {
    let absent = || {
        ErrorKind::NotFound
            .because(format!("the payload has no field {}", excerpt(&path.join("/"))))
    };
    let present = present.ok_or_else(absent)?;
    let format = media_type.as_ref().map_or(Some(Format::Json), Format::of);
    let mut document = fields::content(&present);
    let bytes = match format {
        Some(format) if format.is_senml() || senml::resembles_pack(&document) => {
            let (name, records) = (path.join("/"), fields::pack(&present).unwrap_or_default());
            let record = records
                .iter()
                .find(|record| record.full_name() == name)
                .or(records.iter().find(|record| record.name == name));
            // The last pack need not hold every record, and the others share its base name.
            let sibling = || Some(Record { name, unit: None, ..records.first()?.clone() });
            let record = record.cloned().or_else(sibling).ok_or_else(absent)?;
            senml::encode_like(
                &record,
                &value,
                if format.is_senml() { format } else { Format::SenmlJson },
            )?
        }
        Some(Format::Cbor) if !cbor::survives(&present.bytes) => {
            return Err(ErrorKind::Unsupported
                .because("the payload's keys or tags would not survive; write it whole"));
        }
        Some(format @ (Format::Json | Format::Text | Format::Cbor)) => {
            for (path, value) in earlier {
                field_of(&mut document, path).into_iter().for_each(|place| {
                    *place = conform(value.clone(), place).unwrap_or_else(|_| place.clone())
                });
            }
            let place = field_of(&mut document, path).ok_or_else(absent)?;
            *place = conform(value, place)?;
            if format == Format::Cbor {
                cbor::encode_for_device(&document)
            } else {
                json::encode(&unquoted_integers(&document)).into_bytes()
            }
        }
        _ => {
            return Err(ErrorKind::Unsupported
                .because("only fields of JSON, CBOR and SenML can be written"));
        }
    };
    Ok(Opaque { bytes: bytes.into(), media_type })
}

fn field_of<'a>(document: &'a mut Value, path: &[String]) -> Option<&'a mut Value> {
    path.iter().try_fold(document, |above, name| {
        let Value::Struct(fields) = above else { return None };
        fields.iter_mut().find(|(key, _)| key == name).map(|(_, field)| field)
    })
}

/// A field keeps its kind: a number does not turn into text, and an integer gains no fraction.
pub fn conform(value: Value, held: &Value) -> Result<Value> {
    let kind = |value: &Value| match value {
        Value::Boolean(_) => Some(Scalar::Boolean),
        Value::String(_) | Value::DateTime(_) | Value::Guid(_) | Value::ByteString(_) => {
            Some(Scalar::String)
        }
        Value::Array(_) | Value::Struct(_) | Value::Null => None,
        _ => Some(Scalar::Double),
    };
    if let (Value::Double(_), Value::Decimal(digits), Some(number)) = (&value, held, whole(&value))
        && digits.parse::<i128>().is_ok()
    {
        return Ok(Value::Decimal(number.to_string()));
    }
    if *held == Value::Null || kind(&value) == kind(held) {
        return Ok(value);
    }
    Err(Error::invalid(format!(
        "{} does not fit a field that holds {}",
        describe(&value),
        describe(held)
    ))
    .with_status(Status::MISMATCH))
}

/// A device expects a number where OPC UA's JSON would put a 64-bit integer in quotes.
fn unquoted_integers(value: &Value) -> Value {
    match value {
        Value::Int64(_) | Value::UInt64(_) => Value::Decimal(text::bare(value).into_owned()),
        Value::Array(items) => Value::Array(items.iter().map(unquoted_integers).collect()),
        Value::Struct(fields) => Value::Struct(
            fields.iter().map(|(name, field)| (name.clone(), unquoted_integers(field))).collect(),
        ),
        other => other.clone(),
    }
}
