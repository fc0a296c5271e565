//! A device's payload in another media type. No label is put on bytes that it does not describe.

use bytes::Bytes;
use spokewise_core::{ErrorKind, MediaType, Opaque, Payload, Result, Timestamp, Value, excerpt};

use crate::incoming::Incoming;
use crate::xml::Element;
use crate::{Format, cbor, fields, json, senml, text};

/// Converts a device's payload for a consumer who takes one media type and no other.
pub fn transcode(original: Opaque, wanted: &MediaType) -> Result<Opaque> {
    let bytes = match (&original.media_type, Format::of(wanted)) {
        (_, Some(Format::Bytes)) => Some(original.bytes.clone()),
        (None, _) if original.bytes.is_empty() || proves_to_be(&original, wanted) => {
            Some(original.bytes.clone())
        }
        (Some(sent), format) if is_alike(sent, wanted) => match format {
            Some(format) if !format.is_binary() && charset(sent) != charset(wanted) => {
                recoded(&original, wanted, format)
            }
            _ => Some(original.bytes.clone()),
        },
        _ => plain_format(wanted).and_then(|format| converted(&original, wanted, format)),
    };
    let bytes = bytes.ok_or_else(|| {
        ErrorKind::NotAcceptable.because(match &original.media_type {
            Some(sent) if is_alike(sent, wanted) => {
                format!(
                    "this answer is not valid text in its charset; ask for {}",
                    Format::Bytes.essence()
                )
            }
            Some(sent) => format!("this answer comes as {}", excerpt(sent.essence())),
            None => {
                format!("this answer has no media type, and is not {}", excerpt(wanted.essence()))
            }
        })
    })?;
    Ok(Opaque { bytes, media_type: Some(wanted.clone()) })
}

/// CoAP's content formats that have no name of their own differ only in `cf`.
fn is_alike(sent: &MediaType, wanted: &MediaType) -> bool {
    sent.is(wanted.essence()) && sent.parameter("cf") == wanted.parameter("cf")
}

/// A media type such as `application/td+json` promises more than its encoding.
fn plain_format(media_type: &MediaType) -> Option<Format> {
    Format::of(media_type).filter(|format| media_type.is(format.essence()))
}

fn charset(media_type: &MediaType) -> Option<String> {
    media_type.parameter("charset").map(str::to_ascii_lowercase)
}

/// Whether bytes with no media type are a whole document of the wanted one. Nearly any single byte
/// is well-formed CBOR, so a single value proves nothing.
fn proves_to_be(original: &Opaque, wanted: &MediaType) -> bool {
    let labelled = Payload::Opaque(Opaque { media_type: Some(wanted.clone()), ..original.clone() });
    let (incoming, text) = (Incoming::new(&labelled), str::from_utf8(&original.bytes));
    let is_pack = |document| senml::resolve(&document, Timestamp::now()).is_ok();
    match Format::of(wanted) {
        Some(format) if !format.is_binary() && !text.is_ok_and(|text| !text.contains('\0')) => {
            false
        }
        _ if incoming.is_senml() => incoming.document().is_ok_and(is_pack),
        _ if plain_format(wanted).is_none() => false,
        Some(Format::Cbor) => matches!(incoming.document(), Ok(Value::Array(_) | Value::Struct(_))),
        Some(Format::Json) => incoming.document().is_ok(),
        Some(Format::Xml) => Element::parse(&original.bytes, None).is_ok(),
        Some(Format::Links) => {
            text.is_ok_and(|text| text.starts_with("</") || text.starts_with("<coap"))
        }
        Some(Format::Text) => true,
        _ => false,
    }
}

/// The same text in the wanted charset, which is UTF-8 unless it is named.
fn recoded(original: &Opaque, wanted: &MediaType, format: Format) -> Option<Bytes> {
    let (bytes, charset) = (&original.bytes, original.media_type.as_ref()?.parameter("charset"));
    if matches!(format, Format::Xml | Format::SenmlXml) {
        let text = text::decode_document(bytes, charset.or_else(|| text::declared_encoding(bytes)))
            .ok()?;
        // A declaration would go on naming the old charset.
        let after_declaration = text.strip_prefix("<?xml ").and_then(|rest| rest.split_once("?>"));
        return match charset {
            Some(_) if text.as_bytes() != bytes => {
                in_charset(after_declaration.map_or(&text, |(_, rest)| rest), wanted)
            }
            _ => Some(bytes.clone()),
        };
    }
    let text = match format {
        Format::Text => text::decode(bytes, charset),
        _ => text::decode_document(bytes, charset),
    };
    in_charset(&text.ok()?, wanted)
}

fn converted(original: &Opaque, wanted: &MediaType, format: Format) -> Option<Bytes> {
    let sent = original.media_type.as_ref().map_or(Some(Format::Text), Format::of)?;
    let content = matches!(sent, Format::Json | Format::Cbor | Format::Text)
        .then(|| fields::content(original))?;
    match format {
        _ if sent != Format::Cbor && matches!(content, Value::ByteString(_)) => None,
        Format::Json => in_charset(&json::encode(&content), wanted),
        Format::Cbor => Some(cbor::encode_for_device(&content).into()),
        Format::Text => in_charset(&text::bare(&content), wanted),
        _ => None,
    }
}

fn in_charset(text: &str, wanted: &MediaType) -> Option<Bytes> {
    let empty = Opaque { bytes: Bytes::new(), media_type: Some(wanted.clone()) };
    text::encode_like(text, &empty).ok().map(Bytes::from)
}
