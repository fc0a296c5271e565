//! Decodes and encodes a contentInstance's `con` by its `cnf`: `<type>:<encoding>[:<security>]`.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use spokewise_core::{Error, MediaType, Opaque, Reading, Result, Status, Timestamp, Value};
use spokewise_payload::convert::from_base64;
use spokewise_payload::{Format, fields, json, text};

use super::{Resource, time_text};

/// Marks a text such as `1.10` as a string. The content itself stays as a device expects it.
const STRING_LABEL: &str = "Type:String";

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

/// The content of an instance that has just arrived, as a value.
pub fn reading(instance: &Resource) -> Reading {
    reading_at(instance, Timestamp::now())
}

/// Like [`reading`], for an instance that the hub got earlier.
pub fn reading_at(instance: &Resource, arrived: Timestamp) -> Reading {
    let source_time = instance.time("dgt").or(instance.time("ct"));
    let is_string = instance.texts("lbl").contains(&STRING_LABEL);
    let reading = match (instance.text("con").filter(|_| is_string), payload(instance)) {
        (_, Err(_)) => Reading::empty(Status::UNDECODABLE),
        (Some(text), _) => Reading::good(text),
        (None, Ok(Some(payload))) => fields::reading_at(payload, source_time.unwrap_or(arrived)),
        (None, Ok(None)) => Reading::empty(Status::GOOD),
    };
    Reading { source_time, server_time: Some(arrived), ..reading }
}

/// The label that a value needs if it is a string that would be read back as something else.
pub fn type_label(value: &Value) -> Option<Value> {
    let bytes = value.as_str()?.to_owned().into();
    let read_back = fields::reading(Opaque { bytes, media_type: Some(Format::Text.media_type()) });
    (read_back.value != *value).then(|| STRING_LABEL.into())
}

/// The attributes of a new instance. `time` is when its value was measured.
pub fn instance((con, cnf): (Value, String), labels: Vec<Value>, time: Option<Timestamp>) -> Value {
    Value::record([
        ("con", Some(con)),
        ("cnf", Some(cnf.into())),
        ("lbl", (!labels.is_empty()).then(|| labels.into())),
        ("dgt", time.map(|time| time_text(time).into())),
    ])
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
        None => {
            // Without its charset, the text would read back as other letters.
            let charset = media_type.as_ref().and_then(|stated| stated.parameter("charset"));
            let charset = charset.filter(|set| !set.contains([':', '/']));
            let charset = charset.map(|set| format!(";charset={set}")).unwrap_or_default();
            let info = format!("{}{charset}:1", named("application/octet-stream"));
            (BASE64_STANDARD.encode(bytes).into(), info)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_keeps_its_charset() {
        let media_type = Some(MediaType::new("text/plain; charset=iso-8859-1"));
        let spelt = spell_payload(&Opaque { bytes: b"\xe4"[..].into(), media_type });
        let stored = Resource { key: String::new(), attributes: instance(spelt, Vec::new(), None) };
        assert_eq!(reading(&stored).value, "ä".into());
    }

    #[test]
    fn a_string_that_looks_like_a_number_reads_back_as_that_string() {
        for value in ["1.10".into(), "true".into(), "on".into(), Value::Double(1.5)] {
            let labels = Vec::from_iter(type_label(&value));
            let attributes = instance(encode_value(&value, false), labels, None);
            assert_eq!(attributes.field("con"), Some(&text::bare(&value).into_owned().into()));
            let stored = Resource { key: String::new(), attributes };
            assert_eq!(reading(&stored).value, value);
        }
    }
}
