//! A write as it is stored.

use serde::{Deserialize, Serialize};
use spokewise_core::{Error, Operation, Payload, Query, Request, Timestamp, Value};
use spokewise_payload::incoming::Incoming;

/// The bodies with which an Update runs a method or answers an alarm.
const VERBS: [&str; 3] = ["call", "acknowledge", "confirm"];

#[derive(Clone, Serialize, Deserialize)]
pub struct Letter {
    pub accepted: Timestamp,
    pub destination: String,
    pub request: Request,
    /// Why it is a dead letter.
    pub fate: Option<Error>,
}

impl Letter {
    pub fn new(mut request: Request, accepted: Timestamp, destination: &str) -> Self {
        // The spelling still has the token, which the query has lost.
        request.spelling.take_if(|own| !Query::split(own).is_ok_and(|own| own.1 == request.query));
        request.payload =
            request.payload.map(|own| super::dating::dated(&own, accepted).unwrap_or(own));
        Self { accepted, destination: destination.to_owned(), request, fate: None }
    }

    /// As if it had just come. A damaged one stays dead, since it holds no write to send.
    pub fn renewed(self, destination: &str) -> Self {
        let fate = self.fate.filter(|_| !self.request.operation.changes_something());
        Self { accepted: Timestamp::now(), destination: destination.to_owned(), fate, ..self }
    }

    /// A damaged entry is kept, as the payload of a dead letter.
    pub fn open(entry: &bytes::Bytes) -> Self {
        crate::codec::decode(&mut &entry[..]).unwrap_or_else(|error| {
            let payload = Payload::received(entry.clone(), None);
            let request = Request { payload, ..Request::new(Operation::Read, Default::default()) };
            Self {
                accepted: Timestamp::now(),
                destination: String::new(),
                request,
                fate: Some(error),
            }
        })
    }
}

/// A call means now, and so does a change on the condition of what was last read.
pub fn can_wait(request: &Request) -> bool {
    let is_call = |payload: &Payload| match (Incoming::new(payload).document(), payload) {
        (Ok(Value::Struct(fields)), _) => {
            let verbs = if fields.len() == 1 { &VERBS[..] } else { &VERBS[..1] };
            fields.iter().any(|(name, _)| verbs.iter().any(|own| own.eq_ignore_ascii_case(name)))
        }
        // Some providers forgive slips in JSON.
        (Err(_), Payload::Opaque(own)) => {
            let start = String::from_utf8_lossy(&own.bytes[..own.bytes.len().min(256)])
                .to_ascii_lowercase();
            VERBS.iter().any(|verb| start.contains(&format!("\"{verb}\"")))
        }
        _ => false,
    };
    request.operation != Operation::Invoke
        && request.if_tag.is_none()
        && request.unless_tag.is_none()
        && !request.payload.as_ref().is_some_and(is_call)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_letter_can_be_retried_and_a_damaged_one_stays_dead() {
        let write = Request::new(Operation::Update, Default::default());
        let fate = Some(Error::invalid("refused"));
        let refused = Letter { fate, ..Letter::new(write, Timestamp::now(), "plc") };
        assert!(refused.renewed("plc").fate.is_none());
        assert!(Letter::open(&b"\xff"[..].into()).renewed("plc").fate.is_some());
    }
}
