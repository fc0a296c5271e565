//! Converts a provider's payloads to the content type that the hub's consumer asked for.

use spokewise_core::{
    Accept, Answer, Body, Change, Changed, Changes, Delivery, Layer, Opaque, Payload, Provider,
    Reading, Request, Response, Result,
};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{Format, fields, outgoing, xml};

#[derive(Clone, Copy)]
pub struct Conversion {
    pub from: Option<Format>,
    pub to: Format,
}

impl Conversion {
    /// Converts a payload. One that cannot be converted is returned unchanged, with its media type.
    fn apply(self, original: Opaque) -> Opaque {
        let Some(from) = self.source(&original).filter(|from| *from != self.to) else {
            return original;
        };
        let stated = Opaque { bytes: original.bytes.clone(), media_type: Some(from.media_type()) };
        let converted = || match (from, self.to) {
            (Format::Xml, Format::Text) => Ok(stated),
            (Format::Xml, to) => {
                outgoing::spell("value", &Incoming::new(&Payload::Opaque(stated)).document()?, to)
            }
            (_, Format::Xml) => {
                let bytes =
                    xml::encode("value", &Incoming::new(&Payload::Opaque(stated)).value()?)?;
                Ok(Opaque { bytes: bytes.into(), media_type: Some(Format::Xml.media_type()) })
            }
            (_, to) => {
                Incoming::new(&Payload::Opaque(stated.clone())).value()?;
                outgoing::transcode(stated, &to.media_type())
            }
        };
        converted().unwrap_or(original)
    }

    /// Returns the payload's format. A specific media type wins over the hub's content type,
    /// because a wrong guess changes values: the text `1`, read as CBOR, is -18.
    fn source(self, payload: &Opaque) -> Option<Format> {
        let named = self.from?;
        match payload.media_type.as_ref().map_or(Some(Format::Bytes), Format::of)? {
            Format::Json | Format::SenmlJson => Some(Format::Json),
            Format::Cbor => Some(Format::Cbor),
            Format::Xml | Format::SenmlXml => Some(Format::Xml),
            Format::Text if named == Format::Cbor => Some(Format::Text),
            Format::Text | Format::Bytes => Some(named),
            Format::SenmlCbor | Format::Links => None,
        }
    }
}

impl Layer for Conversion {
    fn call<'a>(&'a self, inner: &'a dyn Provider, mut request: Request) -> Answer<'a, Response> {
        let takes_any = request.accept.0.iter().all(|range| range.is("*/*"));
        // The device must not be asked for a type that only the hub can produce.
        if self.from.is_some() {
            request.accept = Accept::default();
        }
        let accept = Accept(vec![self.to.media_type()]);
        let asked = Request { accept, ..Request::new(request.operation, request.path.clone()) };
        Box::pin(async move {
            let mut response = inner.call(request).await?;
            response.body = response.body.map(|body| match body {
                Body::Opaque(opaque) => Body::Opaque(self.apply(opaque)),
                typed if takes_any => outgoing::Presenter::new(&asked)
                    .body(typed.clone(), "")
                    .map_or(typed, Body::Opaque),
                typed => typed,
            });
            Ok(response)
        })
    }

    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        let conversion = *self;
        Box::pin(async move {
            Ok(spokewise_adapt::map(inner.observe(request).await?, move |change| {
                let Changed::Value(reading @ Reading { original: Some(original), .. }) =
                    &change.what
                else {
                    return Some(change.clone());
                };
                let Reading { value, original, .. } =
                    fields::reading(conversion.apply((**original).clone()));
                Some(Change::value(
                    change.path.clone(),
                    Reading { value, original, ..reading.clone() },
                ))
            }))
        })
    }
}

/// Encodes a change as one message: the device's payload if there is one, or else a reading with
/// its path and status.
pub fn message(delivery: &Delivery, format: Option<Format>) -> Result<Opaque> {
    let format = format.filter(|format| *format != Format::Text).unwrap_or(Format::Json);
    outgoing::original(delivery).cloned().map_or_else(|| outgoing::change(delivery, format), Ok)
}

#[cfg(test)]
mod tests {
    use super::*;
    use spokewise_testkit::{Method, assert_forwards};
    use std::sync::Arc;

    fn labelled(bytes: &'static [u8], format: Format) -> Opaque {
        Opaque { bytes: bytes.into(), media_type: Some(format.media_type()) }
    }

    #[test]
    fn text_is_not_read_as_cbor_though_the_hub_expects_cbor() {
        let conversion = Conversion { from: Some(Format::Cbor), to: Format::Json };
        assert_eq!(conversion.apply(labelled(b"1", Format::Text)), labelled(b"1", Format::Json));
    }

    #[test]
    fn a_malformed_payload_keeps_its_bytes_and_its_media_type() {
        let conversion = Conversion { from: Some(Format::Json), to: Format::Cbor };
        assert_eq!(conversion.apply(labelled(b"{", Format::Json)), labelled(b"{", Format::Json));
    }

    #[tokio::test(start_paused = true)]
    async fn a_conversion_changes_only_the_answers_to_calls() {
        let conversion = Arc::new(Conversion { from: None, to: Format::Json });
        assert_forwards(async |inner| inner.behind(conversion), &[Method::Call]).await;
    }
}
