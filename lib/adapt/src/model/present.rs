//! The resource as it is before a change, and the change's preconditions.

use std::time::Duration;

use spokewise_core::{
    Body, Error, ErrorKind, Opaque, Operation, Outcome, Path, Request, Result, Value,
};
use spokewise_payload::fields;

use super::Shared;
use super::pending::{Key, Pending};

/// How long a topic may go on showing a field's old value after the hub has published the new one.
const ECHO_TIME: Duration = Duration::from_secs(2);
/// The same for a device. It is waited for, since one that has reset the field by itself looks just
/// like a slow one, and must not be sent the value again.
const LONGEST_WAIT: Duration = Duration::from_secs(4);
/// The same, for a change that the device has only accepted.
const ACCEPTED_TIME: Duration = Duration::from_secs(30);
const RECHECK_INTERVAL: Duration = Duration::from_millis(250);

pub struct Present {
    key: Key,
    pub payload: Option<Opaque>,
    pub content: Value,
    tag: Option<String>,
    /// The hub's own writes that the payload does not show yet.
    pub unsettled: Vec<Pending>,
}

impl Present {
    pub fn strong_tag(&self) -> Option<&str> {
        self.tag.as_deref().filter(|tag| tag.starts_with('"'))
    }
}

/// Drops a date, which a provider gives as the tag of a resource that has no ETag.
pub fn entity_tag(tag: Option<String>) -> Option<String> {
    tag.filter(|tag| tag.ends_with('"'))
}

impl Shared {
    /// Reads a resource ahead of a change to these fields of it.
    pub(super) async fn present(
        &self,
        resource: &Path,
        path: &[String],
        change: &Request,
    ) -> Result<Present> {
        let mut read = self.request(Operation::Read, resource, change);
        if self.resources.is_bus() {
            // On a bus a query can only say how to publish.
            (read.query, read.spelling) = Default::default();
        }
        let key = (resource.clone(), read.query.clone());
        loop {
            let response = self.resources.call(read.clone()).await?;
            let payload = match response.body {
                Some(Body::Opaque(payload)) => Some(payload),
                _ => None,
            };
            let content = payload.as_ref().map(fields::content).unwrap_or_default();
            let mut unsettled = self.state.pending.unsettled(&key, &content);
            // An earlier write that this one replaces matters only to a precondition.
            unsettled.retain(|write| !write.path.starts_with(path) || change.has_precondition());
            let tag = entity_tag(response.tag);
            let present = Present { key: key.clone(), payload, content, tag, unsettled };
            let is_due = |write: &Pending| write.written_at.elapsed() < LONGEST_WAIT;
            if self.resources.is_bus() || !present.unsettled.iter().any(is_due) {
                return Ok(present);
            }
            tokio::time::sleep(RECHECK_INTERVAL).await;
        }
    }

    /// Notes what the device has taken, which the next write of a field must not undo.
    pub(super) fn taken(&self, before: &Present, sent: Option<&Opaque>, outcome: Outcome) {
        let lag = match outcome {
            Outcome::Accepted => ACCEPTED_TIME,
            _ if self.resources.is_bus() => ECHO_TIME,
            _ => LONGEST_WAIT,
        };
        match sent.map(fields::content) {
            Some(sent) => {
                self.state.pending.record(before.key.clone(), &before.content, &sent, lag)
            }
            None => self.state.pending.forget(&before.key),
        }
    }

    /// Fails unless a change's preconditions are known to be true of the resource.
    pub(super) fn check_preconditions(
        &self,
        change: &Request,
        present: Result<&Present, &Error>,
    ) -> Result<()> {
        let names_tags = change.if_tag.as_deref().is_some_and(|list| list.trim() != "*");
        let refuse = |reason: &str| Err(Error::precondition_failed(reason));
        match present {
            _ if !change.has_precondition() => Ok(()),
            _ if self.resources.is_bus() && (names_tags || change.unless_tag.is_some()) => {
                refuse("a topic has no ETag, and may have a message that the hub has not seen")
            }
            Ok(present) if names_tags && !present.unsettled.is_empty() => {
                refuse("If-Match: the device has taken a change that it does not show yet")
            }
            Ok(present) => change.check_precondition(true, present.tag.as_deref()),
            Err(error) if error.kind == ErrorKind::NotFound => {
                change.check_precondition(false, None)
            }
            Err(error) if error.kind.is_outage() => Err(nothing_sent(error.clone())),
            Err(error) => refuse(&format!("the precondition cannot be checked: {error}")),
        }
    }
}

/// A read that timed out ahead of a change leaves no doubt about the change.
pub fn nothing_sent(error: Error) -> Error {
    match error.kind {
        ErrorKind::Timeout => Error { kind: ErrorKind::Unavailable, relayed: None, ..error },
        _ => Error { kind: ErrorKind::Unavailable, ..error },
    }
}
