//! Changes and calls: payloads as they are, or typed values in the form that the device takes.

use spokewise_core::{
    Body, Error, ErrorKind, MediaType, Opaque, Operation, Outcome, Path, Payload, Reading, Request,
    Response, Result, Scalar, Value, excerpt,
};
use spokewise_payload::convert::{describe, scalar_named, to_scalar};
use spokewise_payload::incoming::{Incoming, Sample};
use spokewise_payload::senml::{self, units};
use spokewise_payload::{Format, cbor, fields, json, text};

use super::Shared;
use super::address::Address;
use super::read::sample;

impl Shared {
    pub(super) async fn change(
        &self,
        Address { resource, fields }: Address,
        request: Request,
    ) -> Result<Response> {
        let turn = self.changes.enter([resource.clone()]);
        if let Some(call) = self.as_call(&resource, &request)? {
            return turn.start(self.invoke(&call, request)).await;
        }
        let is_typed = fields.is_some() || matches!(request.payload, Some(Payload::Value(_)));
        let fields = fields.unwrap_or_default();
        if !self.declarations.is_writable(&resource, &fields) && !self.is_method(&resource) {
            let detail =
                format!("{} is not declared as writable in the session's resources", request.path);
            return Err(ErrorKind::Denied.because(detail).with_native("BadNotWritable"));
        }
        let is_write = matches!(request.operation, Operation::Create | Operation::Update);
        if is_typed && !is_write {
            return Err(
                ErrorKind::Unsupported.because("a value can only be read, written and observed")
            );
        }
        let _turn = turn.wait().await;
        if is_typed {
            return self.write_typed(resource, &fields, request).await;
        }
        if is_write && self.declarations.of(&resource, &[]).is_some_and(|own| own.scalar.is_some())
        {
            self.checked(&resource, &[], &request)?;
        }
        self.resources.call(request).await
    }

    /// The body's value, in the declared type.
    fn checked(&self, resource: &Path, fields: &[String], request: &Request) -> Result<Value> {
        let incoming = Incoming::required(request.payload.as_ref())?;
        let declared = self.declarations.of(resource, fields);
        let sample = match declared.and_then(|declared| declared.scalar) {
            Some(scalar) => sample(incoming, scalar),
            None if let Some(bytes) = incoming.raw_bytes() => Ok(Value::ByteString(bytes).into()),
            None => incoming.value().and_then(unlabelled),
        };
        let sample =
            sample.map_err(|error| error.at(&request.path).with_native("BadTypeMismatch"))?;
        if let Some((sent, own)) =
            sample.unit.as_ref().zip(declared.and_then(|own| own.unit.as_ref()))
        {
            units::check(sent, own)?;
        }
        Ok(sample.value)
    }

    async fn write_typed(
        &self,
        resource: Path,
        path: &[String],
        request: Request,
    ) -> Result<Response> {
        let value = self.checked(&resource, path, &request)?;
        let declared = self.declarations.resources.get(&resource);
        let stated = declared.and_then(|own| own.content_type.clone());
        let read = Request::new(Operation::Read, resource.clone());
        let present = match stated.is_some() && path.is_empty() {
            true => None,
            false => match self.resources.call(read).await {
                Err(error) if error.kind.is_outage() => return Err(nothing_sent(error)),
                Err(error) if !path.is_empty() => {
                    return Err(error.at("a field is written within the present payload"));
                }
                present => present.ok(),
            },
        };
        let (tag, present) = match present {
            Some(Response { body: Some(Body::Opaque(original)), tag, .. }) => (tag, Some(original)),
            _ => (None, None),
        };
        let media_type = stated.or_else(|| present.as_ref()?.media_type.clone());
        let payload = match path {
            [] => spell(&value, media_type, present.as_ref(), &resource)?,
            _ => spell_field(value, path, media_type, present)?,
        };
        let written = self.resources.call(Request {
            query: request.query,
            payload: Some(Payload::Opaque(payload)),
            // The other fields must not be put back to what they were a moment ago.
            if_tag: tag.filter(|tag| !path.is_empty() && tag.starts_with('"')),
            ..Request::new(declared.map_or(Operation::Create, |own| own.write_as), resource)
        });
        written.await.map(|_| Outcome::Changed.into())
    }

    /// What is asked for, if this is a call.
    fn as_call(&self, resource: &Path, request: &Request) -> Result<Option<Value>> {
        let may_be = self.resources.is_bus() || self.is_method(resource);
        let document = || Incoming::required(request.payload.as_ref())?.document();
        Ok(match request.operation {
            Operation::Invoke if may_be => Some(document()?),
            Operation::Invoke => {
                return Err(ErrorKind::Unsupported.because(format!("{resource} is not a method")));
            }
            Operation::Update if may_be && let Ok(Value::Struct(mut fields)) = document() => {
                let is_call = fields.len() == 1
                    && fields[0].0 == "call"
                    && matches!(fields[0].1, Value::Struct(_));
                fields.pop().filter(|_| is_call).map(|(_, call)| call)
            }
            _ => None,
        })
    }

    async fn invoke(&self, call: &Value, request: Request) -> Result<Response> {
        let declared = self.declarations.resources.get(&request.path);
        if declared.is_some_and(|own| !own.is_method && !own.own.is_writable) {
            return Err(ErrorKind::Denied
                .because(format!("{} is not declared with \"invoke\"", request.path)));
        }
        if request.redelivered {
            return Err(ErrorKind::Unconfirmed
                .because("this call was delivered before and may have run; it is not run again"));
        }
        let is_typed = request.operation == Operation::Invoke;
        let argument = match call.field("arguments") {
            Some(Value::Array(arguments)) if is_typed => arguments.first(),
            arguments => arguments,
        };
        let media_type = declared.and_then(|own| own.content_type.clone());
        let payload = argument
            .map(|argument| spell(argument, media_type, None, &request.path))
            .transpose()?;
        let request = Request {
            operation: Operation::Invoke,
            payload: payload.map(Payload::Opaque),
            ..request
        };
        let output = match self.resources.call(request).await?.body {
            Some(Body::Opaque(answer)) => fields::content(&answer),
            _ => "".into(),
        };
        let output = if is_typed { text::bare(&output).into_owned().into() } else { output };
        let outputs = Value::record([("outputs", Some(vec![output].into()))]);
        Ok(Response { outcome: Outcome::Changed, ..Body::Document(outputs).into() })
    }
}

/// The value out of `{"value": x, "type": "Int16"}`. Any other document is itself the value.
fn unlabelled(value: Value) -> Result<Sample> {
    match value
        .field("value")
        .zip(value.field("type").and_then(Value::as_str).and_then(scalar_named))
    {
        Some((inner @ Value::Array(_), _)) => Ok(inner.clone().into()),
        Some((inner, scalar)) => to_scalar(inner, scalar).map(Sample::from),
        None => Ok(value.into()),
    }
}

fn nothing_sent(error: Error) -> Error {
    Error { kind: ErrorKind::Unavailable, ..error }
}

/// A whole payload, in the media type that the resource has.
fn spell(
    value: &Value,
    media_type: Option<MediaType>,
    present: Option<&Opaque>,
    resource: &Path,
) -> Result<Opaque> {
    // Who sees a document as its text also writes it as text.
    let holds_document = present
        .is_some_and(|own| matches!(fields::content(own), Value::Struct(_) | Value::Array(_)));
    let document = match value {
        Value::String(text) if holds_document => {
            Some(json::decode(text).map_err(|error| error.at("the resource holds a document"))?)
        }
        Value::String(text) if present.is_none() => {
            json::decode(text).ok().filter(|own| matches!(own, Value::Struct(_) | Value::Array(_)))
        }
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
        (own, Some(Format::Text)) => {
            text::bare(if document.is_some() { value } else { own }).into_owned().into_bytes()
        }
        (own, Some(Format::Json)) => json::encode(&numerals(own)).into_bytes(),
        (own, Some(Format::Cbor)) => cbor::encode_for_device(own),
        (own, Some(format)) if format.is_senml() && own.scalar().is_some() => {
            let name = present
                .and_then(fields::pack)
                .and_then(|records| Some(records.first()?.full_name()))
                .or(resource.segments().last().cloned());
            senml::encode(&Reading::good(own.clone()), &Path::new(name), 0, format)?
        }
        (own, _) => {
            let media_type = media_type.as_ref().map_or("", MediaType::essence);
            return Err(Error::invalid(format!(
                "{} cannot be written as {}",
                describe(own),
                excerpt(media_type)
            )));
        }
    };
    Ok(Opaque { bytes: bytes.into(), media_type: media_type.or(Some(usual.media_type())) })
}

/// One record for a SenML resource; else the present document with one field replaced.
fn spell_field(
    value: Value,
    path: &[String],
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
                .find(|own| own.full_name() == name)
                .or(records.iter().find(|own| own.name == name));
            let name = record.ok_or_else(absent)?.full_name();
            let format = if format.is_senml() { format } else { Format::SenmlJson };
            senml::encode(&Reading::good(value), &Path::new([name]), 0, format)?
        }
        Some(Format::Cbor) if !cbor::survives(&present.bytes) => {
            return Err(ErrorKind::Unsupported
                .because("the payload's keys or tags would not survive; write it whole"));
        }
        Some(format @ (Format::Json | Format::Text | Format::Cbor)) => {
            let place = path.iter().try_fold(&mut document, |above, name| {
                let Value::Struct(fields) = above else { return None };
                fields.iter_mut().find(|(own, _)| own == name).map(|(_, field)| field)
            });
            let place = place.ok_or_else(absent)?;
            *place = like(value, place)?;
            if format == Format::Cbor {
                cbor::encode_for_device(&document)
            } else {
                json::encode(&numerals(&document)).into_bytes()
            }
        }
        _ => {
            return Err(ErrorKind::Unsupported
                .because("only fields of JSON, CBOR and SenML can be written"));
        }
    };
    Ok(Opaque { bytes: bytes.into(), media_type })
}

/// A field keeps its kind: a number does not turn into text.
fn like(value: Value, held: &Value) -> Result<Value> {
    let kind = |value: &Value| match value {
        Value::Boolean(_) => Some(Scalar::Boolean),
        Value::String(_) | Value::DateTime(_) | Value::Guid(_) | Value::ByteString(_) => {
            Some(Scalar::String)
        }
        Value::Array(_) | Value::Struct(_) | Value::Null => None,
        _ => Some(Scalar::Double),
    };
    if *held == Value::Null || kind(&value) == kind(held) {
        return Ok(value);
    }
    Err(Error::invalid(format!(
        "{} does not fit a field that holds {}",
        describe(&value),
        describe(held)
    ))
    .with_native("BadTypeMismatch"))
}

/// A device expects a number where OPC UA's JSON would put a 64-bit integer in quotes.
fn numerals(value: &Value) -> Value {
    match value {
        Value::Int64(_) | Value::UInt64(_) => Value::Decimal(text::bare(value).into_owned()),
        Value::Array(items) => Value::Array(items.iter().map(numerals).collect()),
        Value::Struct(fields) => {
            Value::Struct(fields.iter().map(|(name, own)| (name.clone(), numerals(own))).collect())
        }
        other => other.clone(),
    }
}
