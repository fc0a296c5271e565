//! Puts answers and changes into the media type that a consumer asked for.

use spokewise_core::{
    Accept, Body, Changed, Delivery, ErrorKind, Opaque, Operation, Path, Quality, Reading, Request,
    Result, Value,
};

pub use crate::transcode::transcode;
use crate::{Format, cbor, document, json, link, senml, text, xml};

/// The type of a change that is to go out as its `original` JSON, with no document around it.
pub const PLAIN: &str = "$plain";

const FOR_DOCUMENTS: &[Format] = &[Format::Json, Format::Cbor, Format::Xml];
const FOR_NODES: &[Format] = &[Format::Json, Format::Cbor, Format::Xml, Format::Links];
const FOR_READINGS: &[Format] = {
    use Format::*;
    &[Json, Cbor, Xml, Text, SenmlJson, SenmlCbor, SenmlXml, Bytes]
};

/// What a face has to remember of a request in order to encode the answer.
#[derive(Debug, Clone)]
pub struct Presenter {
    accept: Accept,
    path: Path,
    operation: Operation,
}

impl Presenter {
    pub fn new(request: &Request) -> Self {
        let Request { accept, path, operation, .. } = request;
        Self { accept: accept.clone(), path: path.clone(), operation: *operation }
    }

    /// `base` is the endpoint's path on its listener, which links need.
    pub fn body(&self, body: Body, base: &str) -> Result<Opaque> {
        let (root, offers) = match &body {
            Body::Opaque(opaque) => return Ok(opaque.clone()),
            Body::Reading(_) => ("reading", FOR_READINGS),
            Body::Node(_) => ("node", FOR_NODES),
            Body::History { .. } => ("history", FOR_DOCUMENTS),
            Body::Document(_) => ("document", FOR_DOCUMENTS),
        };
        if self.operation.changes_something() {
            // The change has happened, and a refusal now would hide that.
            let document = document::body(body);
            let asked = negotiate(&self.accept, FOR_DOCUMENTS);
            let encoded = asked.and_then(|format| spell(root, &document, format));
            return encoded.or_else(|_| spell(root, &document, Format::Json));
        }
        match (body, negotiate(&self.accept, offers)?) {
            (Body::Node(node), Format::Links) => {
                Ok(labelled(link::encode(&link::links(&node, base)).into_bytes(), Format::Links))
            }
            (Body::Reading(reading), format) if !FOR_DOCUMENTS.contains(&format) => {
                if reading.status.quality() != Quality::Good {
                    let detail =
                        "the value is not good, which this media type cannot show; ask for JSON";
                    return Err(ErrorKind::Failed.because(detail).with_status(reading.status));
                }
                bare_reading(&reading, &self.path, 0, format)
            }
            (body, format) => spell(root, &document::body(body), format),
        }
    }
}

/// The bytes that a device sent, if the change came as such.
pub fn original(delivery: &Delivery) -> Option<&Opaque> {
    let Changed::Value(reading) = &delivery.change.what else { return None };
    reading.original.as_deref().filter(|_| reading.status.quality() == Quality::Good)
}

/// The format in which a consumer will get a stream of readings.
pub fn stream_format(accept: &Accept) -> Result<Format> {
    negotiate(accept, FOR_READINGS)
}

/// Whether a reading's unit will be shown, so that a provider should look it up.
pub fn shows_units(accept: &Accept) -> bool {
    accept.0.iter().filter_map(Format::of).any(Format::is_senml)
}

/// One change of a stream. A format that cannot show quality gets the status in the value's place.
pub fn change(delivery: &Delivery, format: Format) -> Result<Opaque> {
    let sent_format = |original: &Opaque| original.media_type.as_ref().and_then(Format::of);
    match &delivery.change.what {
        Changed::Value(reading)
            if format == Format::Json
                && reading.data_type == PLAIN
                && let Some(original) = original(delivery) =>
        {
            Ok(original.clone())
        }
        _ if let Some(original) = original(delivery)
            && (format == Format::Bytes
                || !FOR_DOCUMENTS.contains(&format) && sent_format(original) == Some(format)) =>
        {
            Ok(original.clone())
        }
        _ if FOR_DOCUMENTS.contains(&format) => {
            spell("reading", &document::change(delivery), format)
        }
        Changed::Value(reading)
            if reading.status.quality() == Quality::Good || format.is_senml() =>
        {
            bare_reading(reading, &delivery.change.path, delivery.missed, format)
        }
        Changed::Value(reading) => Ok(labelled(reading.status.name.as_bytes().to_vec(), format)),
        Changed::Event(_) => Err(not_acceptable(FOR_DOCUMENTS)),
    }
}

/// A change on a stream that has no other way to say which path it is about.
pub fn change_beneath(watched: &Path, delivery: &Delivery, format: Format) -> Result<Opaque> {
    if matches!(format, Format::Text | Format::Bytes) && *delivery.change.path != *watched {
        return Err(ErrorKind::NotAcceptable
            .because("bare values would not show which variable changed; ask for JSON or SenML"));
    }
    change(delivery, format)
}

pub fn spell(root: &str, document: &Value, format: Format) -> Result<Opaque> {
    Ok(match format {
        Format::Cbor => labelled(cbor::encode(document), format),
        Format::Xml => labelled(xml::encode(root, document)?.into_bytes(), format),
        _ => labelled(json::encode(document).into_bytes(), Format::Json),
    })
}

fn bare_reading(reading: &Reading, path: &Path, missed: usize, format: Format) -> Result<Opaque> {
    let bytes = match (&reading.value, format) {
        (value, Format::Text) => text::bare(value).into_owned().into_bytes(),
        (Value::ByteString(bytes), Format::Bytes) => bytes.to_vec(),
        (Value::String(text), Format::Bytes) => text.clone().into_bytes(),
        (_, Format::Bytes) => return Err(not_acceptable(&FOR_READINGS[..FOR_READINGS.len() - 1])),
        _ => senml::encode(reading, path, missed, format)?,
    };
    Ok(labelled(bytes, format))
}

fn labelled(bytes: Vec<u8>, format: Format) -> Opaque {
    Opaque { bytes: bytes.into(), media_type: Some(format.media_type()) }
}

fn negotiate(accept: &Accept, offers: &[Format]) -> Result<Format> {
    let by_older_name = || accept.choose(&[Format::Xml], |_| "text/xml");
    accept
        .choose(offers, Format::essence)
        .or_else(by_older_name)
        .ok_or_else(|| not_acceptable(offers))
}

fn not_acceptable(offers: &[Format]) -> spokewise_core::Error {
    let names: Vec<_> = offers.iter().map(|format| format.essence()).collect();
    ErrorKind::NotAcceptable.because(format!("this answer comes as {}", names.join(", ")))
}
