//! Decodes and encodes a contentInstance's `con` by its `cnf`: `<type>:<encoding>[:<security>]`.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use spokewise_core::{Error, MediaType, Opaque, Reading, Result, Status, Value};
use spokewise_payload::convert::from_base64;
use spokewise_payload::{Format, fields, json, text};

use super::Resource;

/// Returns `None` if the instance has no content.
pub fn payload(instance: &Resource) -> Result<Option<Opaque>> {
    let mut info = instance.text("cnf").unwrap_or_default().split(':').map(str::trim);
    let media_type = info.next().filter(|text| text.contains('/')).map(MediaType::new);
    let (encoding, security) = (info.next().unwrap_or("0"), info.next().unwrap_or("0"));
    Ok(Some(match (instance.attributes.field("con"), encoding) {
        (None | Some(Value::Null), _) => return Ok(None),
        _ if security != "0" => return Err(Error::invalid("the content is protected end to end")),
        (Some(Value::String(encoded)), "1" | "2") => {
            let bytes = from_base64(encoded)
                .ok_or_else(|| Error::invalid("the content is not the base64 that its cnf says"))?;
            Opaque { bytes: bytes.into(), media_type }
        }
        (Some(Value::String(plain)), _) => Opaque { bytes: plain.clone().into(), media_type },
        (Some(native), _) => {
            let stated = media_type.filter(|stated| Format::of(stated) == Some(Format::SenmlJson));
            Opaque {
                bytes: json::encode(native).into(),
                media_type: stated.or(Some(Format::Json.media_type())),
            }
        }
    }))
}

pub fn reading(instance: &Resource) -> Reading {
    let reading = match payload(instance) {
        Ok(Some(payload)) => fields::reading(payload),
        Ok(None) => Reading::empty(Status::GOOD),
        Err(_) => Reading::empty(Status::UNDECODABLE),
    };
    Reading { source_time: instance.time("dgt").or(instance.time("ct")), ..reading }
}

/// Returns `con` and `cnf` for a value. It is sent as text, which every CSE accepts, unless
/// `is_native` asks for JSON's own types.
pub fn encode_value(value: &Value, is_native: bool) -> (Value, String) {
    match value {
        Value::ByteString(bytes) => {
            (BASE64_STANDARD.encode(bytes).into(), "application/octet-stream:1".to_owned())
        }
        Value::String(_) => (value.clone(), "text/plain:0".to_owned()),
        _ if is_native => (
            json::decode(&text::bare(value)).unwrap_or_else(|_| value.clone()),
            "application/json:0".to_owned(),
        ),
        Value::Array(_) | Value::Struct(_) | Value::Null => {
            (json::encode(value).into(), "application/json:0".to_owned())
        }
        single => (text::bare(single).into_owned().into(), "text/plain:0".to_owned()),
    }
}

/// Returns `con` and `cnf` for bytes that must not be converted.
pub fn spell_payload(Opaque { bytes, media_type }: &Opaque) -> (Value, String) {
    let is_text = media_type.as_ref().is_none_or(|stated| {
        Format::of(stated).is_some_and(|format| !format.is_binary())
            && stated.parameter("charset").is_none_or(|set| set.eq_ignore_ascii_case("utf-8"))
    });
    let named = |usual| media_type.as_ref().map_or(usual, MediaType::essence);
    match str::from_utf8(bytes).ok().filter(|_| is_text) {
        Some(plain) => (plain.into(), format!("{}:0", named("text/plain"))),
        None => (
            BASE64_STANDARD.encode(bytes).into(),
            format!("{}:1", named("application/octet-stream")),
        ),
    }
}
