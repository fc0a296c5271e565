//! Encodes typed values in the form that a device's resource has.

use spokewise_core::{Error, ErrorKind, MediaType, Opaque, Path, Result, Value, excerpt};
use spokewise_payload::convert::describe;
use spokewise_payload::senml::{self, Record};
use spokewise_payload::{Format, cbor, fields, json, text};

use super::conform::is_document;
use super::splice::{self, device_json};

/// Encodes a whole payload in the media type that the resource has.
pub fn encode(
    value: &Value,
    media_type: Option<MediaType>,
    present: Option<&Opaque>,
    resource: &Path,
) -> Result<Opaque> {
    // A consumer that is shown a document as text also writes it as text.
    let holds_document = present.is_some_and(|present| is_document(&fields::content(present)));
    let document = match value {
        Value::String(text) if holds_document => {
            Some(json::decode(text).map_err(|error| error.at("the resource holds a document"))?)
        }
        Value::String(text) if present.is_none() => json::decode(text).ok().filter(is_document),
        _ => None,
    };
    let content = document.as_ref().unwrap_or(value);
    let usual = match content {
        Value::ByteString(_) => Format::Bytes,
        _ if is_document(content) => Format::Json,
        _ => Format::Text,
    };
    let in_charset = |text: &str| encode_text(text, media_type.as_ref(), present);
    let bytes = match (content, media_type.as_ref().map_or(Some(usual), Format::of)) {
        (Value::ByteString(bytes), None | Some(Format::Bytes)) => bytes.to_vec(),
        (Value::String(text), None | Some(Format::Bytes)) => text.clone().into_bytes(),
        (_, Some(Format::Text)) if is_document(value) => in_charset(&device_json(value)?)?,
        (_, Some(Format::Text)) => in_charset(&text::bare(value))?,
        (_, Some(Format::Json)) => in_charset(&device_json(content)?)?,
        (_, Some(Format::Cbor)) => match present.filter(|_| !is_document(content)) {
            Some(present) => splice::cbor_like(content, &present.bytes)?,
            None => cbor::encode_for_device(content),
        },
        (_, Some(format)) if format.is_senml() && !is_document(content) => {
            let name = resource.segments().last().cloned().unwrap_or_default();
            senml::encode_like(&Record { name, ..Record::default() }, content, format)?
        }
        _ => {
            let media_type = excerpt(media_type.as_ref().map_or("", MediaType::essence));
            let content = describe(content);
            return Err(Error::invalid(format!("{content} cannot be written as {media_type}")));
        }
    };
    // Text in a charset that only its byte-order mark shows is not labelled as UTF-8.
    let usual = Some(usual.media_type())
        .filter(|_| usual == Format::Bytes || str::from_utf8(&bytes).is_ok());
    Ok(Opaque { bytes: bytes.into(), media_type: media_type.or(usual) })
}

/// Encodes a field with nothing but the objects that lead to it.
pub fn encode_alone(
    value: &Value,
    path: &[String],
    media_type: Option<MediaType>,
) -> Result<Opaque> {
    if media_type.as_ref().and_then(Format::of).is_some_and(Format::is_senml) {
        return encode(value, media_type, None, &Path::new([path.join("/")]));
    }
    let wrap = |inner, name: &String| Value::Struct(vec![(name.clone().into(), inner)]);
    encode(&path.iter().rev().fold(value.clone(), wrap), media_type, None, &Path::default())
}

/// Encodes the present document with some fields replaced, in the `stated` media type or its own.
pub fn encode_fields(
    changes: &[(&[String], &Value)],
    present: &Opaque,
    stated: Option<MediaType>,
) -> Result<Opaque> {
    let format_of =
        |media_type: Option<&MediaType>| match media_type.map(Format::of) {
            None | Some(Some(Format::Json | Format::Text)) => Ok(Format::Json),
            Some(Some(Format::Cbor)) => Ok(Format::Cbor),
            _ => Err(ErrorKind::Unsupported
                .because("only fields of JSON, CBOR and SenML can be written")),
        };
    let media_type = stated.or_else(|| present.media_type.clone());
    let (held_as, sent_as) =
        (format_of(present.media_type.as_ref())?, format_of(media_type.as_ref())?);
    let altered =
        || ErrorKind::Unsupported.because("the other fields would not survive; write it whole");
    let bytes = if held_as == Format::Cbor {
        let replace = |document: Vec<u8>, (path, value): &(&[String], &Value)| {
            splice::into_cbor(&document, path, value)
        };
        let document = changes.iter().try_fold(present.bytes.to_vec(), replace)?;
        match sent_as {
            Format::Cbor => document,
            _ => {
                let text = device_json(&cbor::decode(&document)?)?;
                let is_alike =
                    |one: Value, other| fields::typed(one).value == fields::typed(other).value;
                if !is_alike(json::decode(&text)?, cbor::decode(&document)?) {
                    return Err(altered());
                }
                encode_text(&text, media_type.as_ref(), None)?
            }
        }
    } else {
        let text = text::decode_document(&present.bytes, charset(present.media_type.as_ref()))?;
        // Some charsets have two codes for one letter.
        if text::encode_like(&text, present).ok().is_none_or(|again| again != present.bytes) {
            return Err(altered());
        }
        let replace = |document: String, (path, value): &(&[String], &Value)| {
            splice::into_json(&document, path, value)
        };
        let document = changes.iter().try_fold(text.into_owned(), replace)?;
        match sent_as {
            Format::Cbor => cbor::encode_for_device(&json::decode(&document)?),
            _ => encode_text(&document, media_type.as_ref(), Some(present))?,
        }
    };
    Ok(Opaque { bytes: bytes.into(), media_type })
}

/// Text goes in the charset that its media type names, with a mark if the present payload has one.
fn encode_text(
    text: &str,
    media_type: Option<&MediaType>,
    present: Option<&Opaque>,
) -> Result<Vec<u8>> {
    let is_labelled_alike =
        |present: &&Opaque| charset(present.media_type.as_ref()) == charset(media_type);
    let empty = Opaque { bytes: Default::default(), media_type: media_type.cloned() };
    text::encode_like(text, present.filter(is_labelled_alike).unwrap_or(&empty))
}

fn charset(media_type: Option<&MediaType>) -> Option<&str> {
    media_type?.parameter("charset")
}
