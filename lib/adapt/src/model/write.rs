//! Changes: who may make them, where they go, and in which order.

use spokewise_core::{
    Error, ErrorKind, Operation, Outcome, Path, Payload, Query, Reading, Request, Response, Result,
    Scalar, Status,
};
use spokewise_payload::fields;

use super::address::Address;
use super::present::{Present, nothing_sent};
use super::tracks::other_record;
use super::typed_write::TypedWrite;
use super::{Shared, link};

impl Shared {
    pub(super) async fn change(
        &self,
        Address { resource, fields }: Address,
        request: Request,
    ) -> Result<Response> {
        let turn = self.state.changes.enter([resource.clone()]);
        if fields.is_none()
            && let Some(call) = self.as_call(&resource, &request)?
        {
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
        if is_typed && !is_write(&request) {
            return Err(
                ErrorKind::Unsupported.because("a value can only be read, written and observed")
            );
        }
        let _turn = turn.wait().await;
        match is_typed {
            true => self.write_typed(&resource, &fields, &request).await,
            false => self.write_plain(&resource, request).await,
        }
    }

    /// Returns the request, still without its payload, that takes a change to the device.
    pub(super) fn destination(
        &self,
        operation: Operation,
        resource: &Path,
        fields: &[String],
        consumers: &Request,
    ) -> Result<Request> {
        let Some(command) = self.declarations.command_path(resource, fields) else {
            return Ok(self.request(operation, resource, consumers));
        };
        if operation == Operation::Delete {
            let detail = format!("{resource} takes commands, and only the device sets its state");
            return Err(ErrorKind::Unsupported.because(detail));
        }
        if self.resources.is_bus() && command.path == *resource {
            let detail = "writeTo: a command on the state's own topic would pass for the state";
            return Err(Error::invalid(detail));
        }
        Ok(link::onward(operation, &command.path, command.has_slash, consumers))
    }

    /// Returns whether a write to the whole resource could be undone by one to a field.
    fn has_fields_written_within(&self, resource: &Path) -> bool {
        self.declarations.resources.get(resource).is_some_and(|declared| {
            let mut fields = declared.fields.values();
            declared.value.write_to.is_none()
                && fields.any(|field| field.is_writable && field.write_to.is_none())
        })
    }

    async fn write_plain(&self, resource: &Path, mut request: Request) -> Result<Response> {
        let declared = self.declarations.resources.get(resource);
        if is_write(&request) && declared.is_some_and(|declared| declared.value.scalar.is_some()) {
            TypedWrite::check_plain(&self.declarations, resource, &request)?;
        }
        let is_command = self.declarations.command_path(resource, &[]).is_some();
        let is_judged_here = is_command || self.resources.is_bus();
        let must_check = request.has_precondition()
            && (is_judged_here || !self.resources.checks_preconditions());
        let mut before = None;
        if must_check || self.has_fields_written_within(resource) {
            let present = self.present(resource, &[], &request).await;
            if must_check {
                self.check_preconditions(&request, present.as_ref())?;
            }
            before = match present {
                Err(error) if error.kind == ErrorKind::Timeout => return Err(nothing_sent(error)),
                present => present.ok().filter(|_| !is_command),
            };
        }
        if is_judged_here {
            (request.if_tag, request.unless_tag) = (None, None);
        }
        if is_command {
            let stated = declared.and_then(|declared| declared.write_as);
            let operation = stated.filter(|_| is_write(&request)).unwrap_or(request.operation);
            let Request { path, spelling, .. } =
                self.destination(operation, resource, &[], &request)?;
            let response = self.resources.call(Request { operation, path, spelling, ..request });
            // The command path's ETag is not the resource's.
            return Ok(Response { tag: None, ..response.await? });
        }
        let sent = match (&before, &request.payload) {
            (Some(_), Some(Payload::Opaque(sent))) => Some(sent.clone()),
            _ => None,
        };
        let response = self.resources.call(request).await?;
        if let Some(before) = before {
            self.taken(&before, sent.as_ref(), response.outcome);
        }
        Ok(response)
    }

    async fn write_typed(
        &self,
        resource: &Path,
        path: &[String],
        request: &Request,
    ) -> Result<Response> {
        let write = TypedWrite::parse(&self.declarations, resource, path, request)?;
        let declared = self.declarations.resources.get(resource);
        let operation =
            declared.and_then(|declared| declared.write_as).unwrap_or(Operation::Create);
        let mut onward = self.destination(operation, resource, path, request)?;
        let is_command = self.declarations.command_path(resource, path).is_some();
        // An actuator may take no reads, so it gets none where the declaration says all.
        let is_all_declared = path.is_empty()
            && !write.has_unchecked_unit()
            && declared.is_some_and(|declared| {
                declared.content_type.is_some() && declared.value.scalar != Some(Scalar::Boolean)
            });
        let mut before = None;
        if !is_all_declared
            || request.has_precondition()
            || self.has_fields_written_within(resource)
        {
            let present = self.present(resource, path, request).await;
            self.check_preconditions(request, present.as_ref())?;
            before = match present {
                Err(error) if error.kind.is_outage() => return Err(nothing_sent(error)),
                Err(error) if !path.is_empty() && !is_command => {
                    return Err(error.at("a field is written within the present payload"));
                }
                present => present.ok(),
            };
        }
        let payload =
            write.encode(before.as_ref(), self.held(resource, path, request, before.as_ref())?)?;
        if !is_command && !self.resources.is_bus() {
            (onward.if_tag, onward.unless_tag) = match (path, &before) {
                ([], _) | (_, None) => (request.if_tag.clone(), request.unless_tag.clone()),
                // The other fields must not be put back to what they were a moment ago.
                (_, Some(before)) => (before.strong_tag().map(Into::into), None),
            };
        }
        onward.payload = Some(Payload::Opaque(payload.clone()));
        let outcome = match self.resources.call(onward).await?.outcome {
            Outcome::Accepted => Outcome::Accepted,
            Outcome::Unchanged => {
                return Err(Error::precondition_failed(
                    "the device answered that it changed nothing",
                ));
            }
            _ => Outcome::Changed,
        };
        if let Some(before) =
            before.filter(|_| !is_command && self.has_fields_written_within(resource))
        {
            self.taken(&before, Some(&payload), outcome);
        }
        Ok(outcome.into())
    }

    /// Returns the field as the device last showed it, in the present payload or an earlier message.
    fn held(
        &self,
        resource: &Path,
        path: &[String],
        request: &Request,
        before: Option<&Present>,
    ) -> Result<Option<Reading>> {
        let Some((name, inner)) = path.split_first() else { return Ok(None) };
        let payload = before.and_then(|before| before.payload.clone());
        let whole = payload.map_or_else(|| Reading::empty(Status::NO_VALUE), fields::reading);
        let members = match self.resources.is_bus() {
            true => self.known_members(resource, &[], &whole),
            false => Vec::new(),
        };
        let Some((held, origin)) = fields::select_with_origin(&whole, resource, path) else {
            let earlier = members.iter().find(|(key, _)| key == name);
            return Ok(earlier.and_then(|(_, member)| fields::select(member, resource, inner)));
        };
        let query = if self.resources.is_bus() { Query::default() } else { request.query.clone() };
        if origin
            .is_some_and(|origin| !self.state.tracks.admit((request.path.clone(), query), origin))
        {
            return Err(ErrorKind::Conflict.because(other_record(&request.path)));
        }
        Ok(Some(held))
    }
}

fn is_write(request: &Request) -> bool {
    matches!(request.operation, Operation::Create | Operation::Update)
}
