//! What a request's payload means to a provider that needs typed values.

use bytes::Bytes;
use spokewise_core::{
    Error, ErrorKind, MediaType, Opaque, Payload, Result, Timestamp, Value, excerpt,
};

use crate::lwm2m::{self, Encoding};
pub use crate::sample::Sample;
use crate::xml::Element;
use crate::{Format, Sender, cbor, json, senml, text, xml};

/// A payload, seen in whichever way its destination needs.
#[derive(Clone, Copy)]
pub struct Incoming<'a>(&'a Payload);

impl<'a> Incoming<'a> {
    pub fn new(payload: &'a Payload) -> Self {
        Self(payload)
    }

    pub fn required(payload: Option<&'a Payload>) -> Result<Self> {
        payload.map(Self).ok_or_else(|| Error::invalid("the request has no body"))
    }

    /// The text for a destination that holds text: the payload's own, well-formed or not. A lone
    /// string in JSON or CBOR is unquoted, and other CBOR becomes its JSON text.
    pub fn text(self) -> Result<String> {
        let to_text = |value| match value {
            Value::String(text) => text,
            other => json::encode(&other),
        };
        let opaque = match self.0 {
            Payload::Value(Value::String(text)) => return Ok(text.clone()),
            Payload::Value(value) => return Ok(json::encode(value)),
            Payload::Opaque(opaque) => opaque,
        };
        let format = declared(opaque).map(Format::of);
        let charset = match format.flatten() {
            Some(Format::Cbor) if !self.is_senml() => {
                return cbor::decode(&opaque.bytes).map(to_text);
            }
            Some(Format::Cbor | Format::SenmlCbor) => {
                return self.document().map(senml::respell).map(to_text);
            }
            Some(Format::Xml | Format::SenmlXml) => {
                let declared = charset(opaque).or_else(|| text::declared_encoding(&opaque.bytes));
                text::document_charset(&opaque.bytes, declared)
            }
            Some(Format::Json | Format::SenmlJson) => {
                text::document_charset(&opaque.bytes, charset(opaque))
            }
            _ => charset(opaque),
        };
        let text = text::decode(&opaque.bytes, charset)?;
        if matches!(format, None | Some(Some(Format::Json))) {
            let unmarked = text.trim_start_matches('\u{feff}');
            if let Ok(lone) = serde_json::from_str::<String>(unmarked) {
                return Ok(lone);
            }
        }
        Ok(text.into_owned())
    }

    /// The bytes, if the media type is not one that encodes a value.
    pub fn raw_bytes(self) -> Option<Bytes> {
        let Payload::Opaque(opaque) = self.0 else { return None };
        matches!(Format::of(declared(opaque)?), None | Some(Format::Bytes))
            .then(|| opaque.bytes.clone())
    }

    /// The bytes, if nothing says what they are.
    pub fn untyped_bytes(self) -> Option<Bytes> {
        let Payload::Opaque(opaque) = self.0 else { return None };
        opaque.media_type.is_none().then(|| opaque.bytes.clone())
    }

    /// The payload as a structured document. Plain or untyped text is read as JSON.
    pub fn document(self) -> Result<Value> {
        self.document_from(Sender::Consumer)
    }

    fn document_from(self, sender: Sender) -> Result<Value> {
        let opaque = match self.0 {
            Payload::Value(value) => return Ok(value.clone()),
            Payload::Opaque(opaque) => opaque,
        };
        match readable_format(opaque)? {
            Some(Format::Cbor) if self.is_senml() => lwm2m::cbor::to_pack(&opaque.bytes),
            Some(Format::Cbor | Format::SenmlCbor) => cbor::decode(&opaque.bytes),
            Some(Format::Xml | Format::SenmlXml) => {
                let root = Element::parse_verbatim(&opaque.bytes, charset(opaque))?;
                senml::from_xml(&root).map_or_else(|| xml::document(&root, sender), Ok)
            }
            _ => json::decode(&text::decode_document(&opaque.bytes, charset(opaque))?),
        }
    }

    /// The payload as a value: a document, or bare text such as `21.5` or `2026-03-01T08:00:00Z`.
    pub fn value(self) -> Result<Value> {
        self.value_from(Sender::Consumer)
    }

    pub(crate) fn value_from(self, sender: Sender) -> Result<Value> {
        let Payload::Opaque(opaque) = self.0 else { return self.document() };
        let format = readable_format(opaque)?;
        if !matches!(format, None | Some(Format::Text)) {
            return self.document_from(sender);
        }
        if self.is_binary(sender) {
            return Err(Error::invalid(
                "the body is binary; if it is UTF-16, say so in its charset",
            ));
        }
        let text = text::decode_document(&opaque.bytes, charset(opaque))?;
        let may_be_json = format.is_none() || text.trim_start().starts_with(['{', '[']);
        match may_be_json.then(|| json::decode(&text)) {
            Some(Ok(document)) => Ok(document),
            Some(Err(error)) if error.kind == ErrorKind::TooLarge => Err(error),
            _ => Ok(text.into_owned().into()),
        }
    }

    /// Whether bytes that would be read as text are more likely a binary number. A consumer who
    /// says that they are text is believed, but many devices say so of everything.
    pub(crate) fn is_binary(self, sender: Sender) -> bool {
        let Payload::Opaque(opaque) = self.0 else { return false };
        declared(opaque)
            .is_none_or(|media| sender == Sender::Device && Format::of(media) == Some(Format::Text))
            && text::only_resembles_utf16(&opaque.bytes, charset(opaque))
    }

    /// The value for a destination that cannot hold an object, which may therefore also be wrapped
    /// as `{"value": x}` or as a SenML pack of one record.
    pub fn sample(self) -> Result<Sample> {
        self.sample_from(Sender::Consumer)
    }

    pub(crate) fn sample_from(self, sender: Sender) -> Result<Sample> {
        let value = self.value_from(sender)?;
        if !self.is_senml() && !senml::is_evidently_pack(&value, self.is_cbor()) {
            return Sample::unwrap(value);
        }
        match <[senml::Record; 1]>::try_from(senml::resolve(&value, Timestamp::now())?) {
            Ok([record]) => record.into_sample(),
            Err(records) => Err(Error::invalid(format!(
                "the SenML pack has {} records and this is one variable; send it to the object above",
                records.len()
            ))),
        }
    }

    pub(crate) fn is_cbor(self) -> bool {
        let Payload::Opaque(opaque) = self.0 else { return false };
        declared(opaque).and_then(Format::of) == Some(Format::Cbor)
    }

    /// Whether the media type says that this is a pack: SenML, or LwM2M's JSON or CBOR.
    pub fn is_senml(self) -> bool {
        let Payload::Opaque(opaque) = self.0 else { return false };
        declared(opaque).and_then(Format::of).is_some_and(Format::is_senml)
            || matches!(Encoding::of(declared(opaque)), Some(Encoding::Json | Encoding::Cbor))
    }
}

/// The media type, unless it is only the one that curl puts on everything.
fn declared(opaque: &Opaque) -> Option<&MediaType> {
    opaque.media_type.as_ref().filter(|media| !media.is("application/x-www-form-urlencoded"))
}

fn charset(opaque: &Opaque) -> Option<&str> {
    opaque.media_type.as_ref()?.parameter("charset")
}

fn readable_format(opaque: &Opaque) -> Result<Option<Format>> {
    let Some(media_type) = declared(opaque) else { return Ok(None) };
    match Format::of(media_type) {
        None | Some(Format::Bytes | Format::Links) => {
            Err(ErrorKind::UnsupportedMedia.because(format!(
                "no value can be read from {}; send JSON, CBOR, XML, SenML or text/plain",
                excerpt(media_type.essence())
            )))
        }
        format => Ok(format),
    }
}
