//! Puts what a provider says into the content type that the hub's consumer named.

use std::sync::Arc;

use spokewise_core::{
    Accept, Body, Change, Changed, Changes, Delivery, Health, Node, Opaque, Payload, Provider,
    Reading, Request, Response, Result, async_trait,
};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{Format, fields, outgoing, xml};
use tokio::sync::watch;

pub struct Converting {
    pub provider: Arc<dyn Provider>,
    pub conversion: Conversion,
}

#[derive(Clone, Copy)]
pub struct Conversion {
    pub from: Option<Format>,
    pub to: Format,
}

impl Conversion {
    /// What cannot be converted passes as it is, under its own media type.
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

    /// A definite label outranks the hub's content type: the text `1`, read as CBOR, is -18.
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

#[async_trait]
impl Provider for Converting {
    async fn call(&self, mut request: Request) -> Result<Response> {
        let takes_any = request.accept.0.iter().all(|range| range.is("*/*"));
        // The device is not to be asked for a type that only the hub can give.
        if self.conversion.from.is_some() {
            request.accept = Accept::default();
        }
        let accept = Accept(vec![self.conversion.to.media_type()]);
        let asked = Request { accept, ..Request::new(request.operation, request.path.clone()) };
        let mut response = self.provider.call(request).await?;
        response.body = response.body.map(|body| match body {
            Body::Opaque(opaque) => Body::Opaque(self.conversion.apply(opaque)),
            typed if takes_any => {
                outgoing::Presenter::new(&asked).body(typed.clone(), "").map_or(typed, Body::Opaque)
            }
            typed => typed,
        });
        Ok(response)
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let conversion = self.conversion;
        Ok(spokewise_adapt::map(self.provider.observe(request).await?, move |change| {
            let Changed::Value(reading @ Reading { original: Some(original), .. }) = &change.what
            else {
                return Some(change.clone());
            };
            let Reading { value, original, .. } =
                fields::reading(conversion.apply((**original).clone()));
            Some(Change::value(change.path.clone(), Reading { value, original, ..reading.clone() }))
        }))
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.provider.browse(request).await
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.provider.health()
    }
}

/// A change as one message: the device's own payload, or else a reading with its path and status.
pub fn message(delivery: &Delivery, format: Option<Format>) -> Result<Opaque> {
    let format = format.filter(|own| *own != Format::Text).unwrap_or(Format::Json);
    outgoing::original(delivery).cloned().map_or_else(|| outgoing::change(delivery, format), Ok)
}
