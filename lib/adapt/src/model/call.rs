//! Calls of a resource that is a method, or of any topic.

use spokewise_core::{
    Body, Error, ErrorKind, Operation, Outcome, Path, Payload, Request, Response, Result, Value,
};
use spokewise_payload::meaning::Command;
use spokewise_payload::{fields, text};

use super::Shared;
use super::encode::encode;

impl Shared {
    /// Returns what is asked for, if this is a call.
    pub(super) fn as_call(&self, resource: &Path, request: &Request) -> Result<Option<Value>> {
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

    pub(super) async fn invoke(&self, call: &Value, request: Request) -> Result<Response> {
        let declared = self.declarations.resources.get(&request.path);
        if declared.is_some_and(|declared| !declared.is_method) {
            return Err(ErrorKind::Denied
                .because(format!("{} is not declared with \"invoke\"", request.path)));
        }
        if request.redelivered {
            return Err(ErrorKind::Unconfirmed
                .because("this call was delivered before and may have run; it is not run again"));
        }
        if request.has_precondition() {
            return Err(Error::precondition_failed(
                "a method has no ETag, so a call is unconditional",
            ));
        }
        let is_typed = request.operation == Operation::Invoke;
        let argument = match call.field("arguments") {
            Some(Value::Array(arguments)) if is_typed && arguments.len() > 1 => {
                return Err(Error::invalid(format!("{} takes one argument", request.path)));
            }
            Some(Value::Array(arguments)) if is_typed => arguments.first(),
            arguments => arguments,
        };
        let media_type = declared.and_then(|declared| declared.content_type.clone());
        let payload = argument
            .map(|argument| encode(argument, media_type, None, &request.path))
            .transpose()?;
        let Request { path, spelling, .. } =
            self.destination(Operation::Invoke, &request.path, &[], &request)?;
        let payload = payload.map(Payload::Opaque);
        let request = Request { operation: Operation::Invoke, path, spelling, payload, ..request };
        let response = self.resources.call(request).await?;
        let output = match response.body {
            Some(Body::Opaque(answer)) => fields::content(&answer),
            _ => "".into(),
        };
        let output = if is_typed { text::bare(&output).into_owned().into() } else { output };
        let outputs = Value::record([("outputs", Some(vec![output].into()))]);
        let is_pending = response.outcome == Outcome::Accepted;
        let outcome = if is_pending { Outcome::Accepted } else { Outcome::Changed };
        Ok(Response { outcome, ..Body::Document(outputs).into() })
    }
}
