//! Changes and calls: payloads as they are, or typed values in the form that the device takes.

use spokewise_core::{
    Body, Error, ErrorKind, Operation, Outcome, Path, Payload, Request, Response, Result, Scalar,
    Status, Value,
};
use spokewise_payload::convert::{scalar_named, to_scalar};
use spokewise_payload::incoming::{Incoming, Sample};
use spokewise_payload::meaning::Command;
use spokewise_payload::senml::units;
use spokewise_payload::{fields, text};

use super::Shared;
use super::address::Address;
use super::encode::{conform, encode, encode_field};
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
        if let Some(declared) = self.declarations.declared_alias(&resource) {
            return Err(Error::invalid(format!(
                "a device may take {resource} for {declared}, which is declared; write it so"
            )));
        }
        let is_plain_call = self.is_method(&resource) && request.operation == Operation::Update;
        if !self.declarations.is_writable(&resource, &fields) && !is_plain_call {
            let detail =
                format!("{} is not declared as writable in the session's resources", request.path);
            return Err(ErrorKind::Denied.because(detail).with_status(Status::NOT_WRITABLE));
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
        if is_write
            && self
                .declarations
                .of(&resource, &[])
                .is_some_and(|declared| declared.scalar.is_some())
        {
            self.checked(&resource, &[], &request)?;
        }
        self.memory.written(&resource, &[], Value::Null);
        self.resources.call(request).await
    }

    /// Returns the body's value in the declared type.
    fn checked(&self, resource: &Path, fields: &[String], request: &Request) -> Result<Value> {
        let incoming = Incoming::required(request.payload.as_ref())?;
        let declared = self.declarations.of(resource, fields);
        let sample = match declared.and_then(|declared| declared.scalar) {
            Some(scalar) => sample(incoming, scalar),
            None if let Some(bytes) = incoming.raw_bytes() => Ok(Value::ByteString(bytes).into()),
            None => incoming.value().and_then(unlabelled),
        };
        let sample =
            sample.map_err(|error| error.at(&request.path).with_status(Status::MISMATCH))?;
        if let Some((sent, unit)) =
            sample.unit.as_ref().zip(declared.and_then(|declared| declared.unit.as_ref()))
        {
            units::check(sent, unit)?;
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
        let stated = declared.and_then(|declared| declared.content_type.clone());
        let read =
            Request { query: request.query.clone(), ..self.request(Operation::Read, &resource) };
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
            [] => {
                let is_single = declared.is_some_and(|declared| {
                    declared.value.scalar.is_some_and(|scalar| scalar != Scalar::String)
                });
                let value = match present.as_ref().map(fields::content) {
                    Some(held) if is_single && held.field("value").is_some() => {
                        Value::record([("value", Some(value.clone()))])
                    }
                    Some(held @ Value::Decimal(_)) => {
                        conform(value.clone(), &held).unwrap_or_else(|_| value.clone())
                    }
                    _ => value.clone(),
                };
                encode(&value, media_type, present.as_ref(), &resource)?
            }
            _ => {
                let earlier =
                    if tag.is_none() { self.memory.unsettled(&resource) } else { Vec::new() };
                encode_field(value.clone(), path, &earlier, media_type, present)?
            }
        };
        let written = self.resources.call(Request {
            query: request.query,
            payload: Some(Payload::Opaque(payload)),
            // The other fields must not be put back to what they were a moment ago.
            if_tag: tag.filter(|tag| !path.is_empty() && tag.starts_with('"')),
            ..self.request(
                declared.map_or(Operation::Create, |declared| declared.write_as),
                &resource,
            )
        });
        let is_pending = written.await?.outcome == Outcome::Accepted;
        self.memory.written(&resource, path, value);
        Ok(if is_pending { Outcome::Accepted } else { Outcome::Changed }.into())
    }

    /// Returns what is asked for, if this is a call.
    fn as_call(&self, resource: &Path, request: &Request) -> Result<Option<Value>> {
        let may_be = self.resources.is_bus() || self.is_method(resource);
        Ok(match request.operation {
            Operation::Invoke if may_be => Command::decode(request)?.exact_call().cloned(),
            Operation::Invoke => {
                return Err(ErrorKind::Unsupported.because(format!("{resource} is not a method")));
            }
            Operation::Update if may_be && let Ok(command) = Command::decode(request) => {
                command.exact_call().cloned()
            }
            _ => None,
        })
    }

    async fn invoke(&self, call: &Value, request: Request) -> Result<Response> {
        let declared = self.declarations.resources.get(&request.path);
        if declared.is_some_and(|declared| !declared.is_method) {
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
        let media_type = declared.and_then(|declared| declared.content_type.clone());
        let payload = argument
            .map(|argument| encode(argument, media_type, None, &request.path))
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

/// Takes the value out of `{"value": x, "type": "Int16"}`. Any other document is itself the value.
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
