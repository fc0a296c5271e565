//! The JSON envelopes of `generic_mqtt`. Payloads stay raw, so that numbers keep all their digits.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use spokewise_core::{Opaque, Secret};
use spokewise_payload::{Format, text};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RequestEnvelope {
    pub trace_id: Option<String>,
    pub authentication: Option<Secret>,
    pub response_topic: Option<String>,
    pub qos_requirement: Option<u8>,
    pub payload: Option<Box<RawValue>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ResponseEnvelope {
    pub status: u16,
    pub trace_id: Option<String>,
    pub payload: Option<Box<RawValue>>,
}

/// Embeds JSON as it is, text as a string, and anything else as a base64 string.
pub fn wrap(Opaque { bytes, media_type }: &Opaque) -> Option<Box<RawValue>> {
    let format = match media_type {
        Some(media_type) if !media_type.is("application/x-www-form-urlencoded") => {
            Format::of(media_type)
        }
        _ => Some(Format::Json),
    };
    if matches!(format, Some(Format::Json | Format::SenmlJson))
        && let Ok(json) = serde_json::from_slice(bytes)
    {
        return Some(json);
    }
    let charset = media_type.as_ref().and_then(|media_type| media_type.parameter("charset"));
    let text =
        format.filter(|format| !format.is_binary()).and_then(|_| text::decode(bytes, charset).ok());
    to_raw_value(&text.unwrap_or_else(|| BASE64_STANDARD.encode(bytes).into())).ok()
}

/// Extracts a payload. A JSON string gives its text, and an empty string means no payload.
pub fn unwrap(payload: Option<&RawValue>) -> Option<Opaque> {
    let written = payload?.get();
    let text = serde_json::from_str(written).unwrap_or_else(|_| written.to_owned());
    let is_json = serde_json::from_str::<&RawValue>(&text).is_ok();
    let media_type = Some(if is_json { Format::Json } else { Format::Text }.media_type());
    (!text.is_empty()).then(|| Opaque { bytes: text.into(), media_type })
}

pub fn encode(envelope: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(envelope).expect("an envelope has only texts for keys")
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn numbers_keep_all_their_digits() {
        let body = Opaque {
            bytes: "[0.10000000000000000001]".into(),
            media_type: Some(Format::Json.media_type()),
        };
        assert_eq!(unwrap(wrap(&body).as_deref()), Some(body));
    }

    #[test]
    fn binary_payloads_become_base64() {
        let body = Opaque { bytes: "1".into(), media_type: Some(Format::Cbor.media_type()) };
        assert_eq!(wrap(&body).unwrap().get(), r#""MQ==""#);
    }
}
