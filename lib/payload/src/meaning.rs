//! What a request asks for.
//!
//! HTTP, CoAP and MQTT have no operation for a call or for an edit of the model, so their consumers
//! send a body such as `{"call": ...}`. Only this module knows those forms.

use spokewise_core::{Opaque, Operation, Payload, Request, Result, Value};

use crate::incoming::Incoming;
use crate::json;

/// What a request may mean to any provider, for code that does not know which one will get it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Meaning {
    Read,
    /// A read with a query. At a value, a provider that keeps history answers with a page of it.
    History,
    Observe,
    Write,
    Delete,
    Call,
    /// Acknowledges or confirms an alarm.
    AlarmResponse,
    /// Adds a node, or adds or deletes a reference.
    ModelEdit,
}

impl Meaning {
    /// Decodes the body of a change. A body that only resembles a call counts as one, because it is
    /// worse to delay or repeat a call than to refuse that for a write.
    pub fn of(request: &Request) -> Self {
        let otherwise = match request.operation {
            Operation::Read if request.query.0.is_empty() => return Self::Read,
            Operation::Read => return Self::History,
            Operation::Observe => return Self::Observe,
            Operation::Invoke => return Self::Call,
            Operation::Delete => Self::Delete,
            Operation::Create | Operation::Update | Operation::Patch => Self::Write,
        };
        let Ok(command) = Command::decode_leniently(request) else {
            // A device that is sent the body as it is may forgive what the hub does not.
            return match request.payload.as_ref().and_then(first_verb) {
                Some(Verb::Call) => Self::Call,
                Some(Verb::Acknowledge | Verb::Confirm) => Self::AlarmResponse,
                _ => otherwise,
            };
        };
        let Value::Struct(members) = &command.document else { return otherwise };
        let has = |verb| members.iter().any(|(name, _)| Verb::named(name) == Some(verb));
        match members.len() {
            _ if has(Verb::Call) => Self::Call,
            1 if has(Verb::Acknowledge) || has(Verb::Confirm) => Self::AlarmResponse,
            _ if command.verb().is_some() => Self::ModelEdit,
            _ => otherwise,
        }
    }

    /// Whether it runs something at the device, and so must never be delayed or repeated.
    pub fn is_action(self) -> bool {
        matches!(self, Self::Call | Self::AlarmResponse)
    }
}

/// The name of the only member of a command's body.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    AddNode,
    AddReference,
    DeleteReference,
    Call,
    Acknowledge,
    Confirm,
}

impl Verb {
    const ALL: [Self; 6] = [
        Self::AddNode,
        Self::AddReference,
        Self::DeleteReference,
        Self::Call,
        Self::Acknowledge,
        Self::Confirm,
    ];

    /// The member's name in lower case, as error messages show it.
    pub fn name(self) -> &'static str {
        match self {
            Self::AddNode => "node",
            Self::AddReference => "addreference",
            Self::DeleteReference => "deletereference",
            Self::Call => "call",
            Self::Acknowledge => "acknowledge",
            Self::Confirm => "confirm",
        }
    }

    fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|verb| verb.name().eq_ignore_ascii_case(name))
    }

    fn operation(self) -> Operation {
        if self == Self::AddNode { Operation::Create } else { Operation::Update }
    }
}

/// The decoded body of a change, for a provider that has found a node or a method at the path.
#[derive(Debug, Clone, PartialEq)]
pub struct Command {
    operation: Operation,
    document: Value,
}

impl Command {
    /// Fails if the body is missing or malformed.
    pub fn decode(request: &Request) -> Result<Self> {
        let document = Incoming::required(request.payload.as_ref())?.document()?;
        Ok(Self { operation: request.operation, document })
    }

    /// Like [`Self::decode`], but a missing body is read as null.
    pub fn decode_optional(request: &Request) -> Result<Self> {
        match request.payload {
            Some(_) => Self::decode(request),
            None => Ok(Self { operation: request.operation, document: Value::Null }),
        }
    }

    /// Like [`Self::decode`], but allows a comma after the last member under a verb, because the
    /// published form of the AddNodes body has one.
    pub fn decode_leniently(request: &Request) -> Result<Self> {
        Self::decode(request).or_else(|error| match (request.operation, &request.payload) {
            (operation, Some(Payload::Opaque(body))) if operation != Operation::Invoke => {
                Ok(Self { operation, document: without_last_comma(body).ok_or(error)? })
            }
            _ => Err(error),
        })
    }

    /// The whole body.
    pub fn document(&self) -> &Value {
        &self.document
    }

    /// The verb and what is under it, if the body's only member is a verb of this operation, in any
    /// letter case. An `Invoke` is a call with the whole body.
    pub fn verb(&self) -> Option<(Verb, &Value)> {
        match &self.document {
            whole if self.operation == Operation::Invoke => Some((Verb::Call, whole)),
            Value::Struct(members) if let [(name, body)] = &members[..] => {
                let verb = Verb::named(name).filter(|verb| verb.operation() == self.operation)?;
                Some((verb, body))
            }
            _ => None,
        }
    }

    /// The call at a path that can only be a method. Members other than `call` are ignored.
    pub fn call(&self) -> Option<&Value> {
        match self.operation {
            Operation::Invoke => Some(&self.document),
            _ => self.document.field(Verb::Call.name()),
        }
    }

    /// The call at a path that also takes documents as values. Besides an `Invoke`, only an
    /// `Update` of exactly `{"call": {...}}` counts.
    pub fn exact_call(&self) -> Option<&Value> {
        let call = self.verb().and(self.call())?;
        (self.operation == Operation::Invoke || matches!(call, Value::Struct(_))).then_some(call)
    }
}

/// The verb that names the first member of a JSON object, even if the rest of it is malformed.
fn first_verb(payload: &Payload) -> Option<Verb> {
    let Payload::Opaque(Opaque { bytes, .. }) = payload else { return None };
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let members = text.trim_ascii_start().strip_prefix(b"{")?;
    let name: String = serde_json::Deserializer::from_slice(members).into_iter().next()?.ok()?;
    Verb::named(&name)
}

fn without_last_comma(body: &Opaque) -> Option<Value> {
    let text = str::from_utf8(&body.bytes).ok()?;
    let text = text.trim_end().strip_suffix('}')?.trim_end().strip_suffix('}')?;
    json::decode(&format!("{}}}}}", text.trim_end().strip_suffix(',')?)).ok()
}

#[cfg(test)]
mod tests {
    use spokewise_core::Operation::{Create, Delete, Invoke, Patch, Read, Update};
    use spokewise_core::{MediaType, Path, Query};

    use super::*;

    fn request(operation: Operation, body: &str) -> Request {
        let payload = Payload::received(body.to_owned().into(), None);
        Request { payload, ..Request::new(operation, Path::default()) }
    }

    #[test]
    fn a_read_with_a_query_asks_for_history() {
        let query = Query::default().with("limit", 5);
        assert_eq!(Meaning::of(&request(Read, "")), Meaning::Read);
        assert_eq!(Meaning::of(&Request { query, ..request(Read, "") }), Meaning::History);
    }

    #[test]
    fn each_public_form_has_its_meaning() {
        for (operation, body, meaning) in [
            (Update, "21.5", Meaning::Write),
            (Update, r#"{"value": "call"}"#, Meaning::Write),
            (Update, r#"{"confirm": true, "speed": 3}"#, Meaning::Write),
            (Update, r#"{"node": {}}"#, Meaning::Write),
            (Create, r#"{"node": {}}"#, Meaning::ModelEdit),
            (Update, r#"{"addReference": {}}"#, Meaning::ModelEdit),
            (Update, r#"{"Acknowledge": {}}"#, Meaning::AlarmResponse),
            (Delete, "", Meaning::Delete),
            (Invoke, "", Meaning::Call),
        ] {
            assert_eq!(Meaning::of(&request(operation, body)), meaning, "{body}");
        }
    }

    #[test]
    fn whatever_a_provider_would_run_is_an_action() {
        let padded = format!(r#"{}{{"call": {{"arguments": [1],}}}}"#, " ".repeat(300));
        for (operation, body) in [
            (Update, r#"{"CALL": {}}"#),
            (Patch, r#"{"note": 1, "call": null}"#),
            (Update, r#"{"\u0063onfirm": {"eventId": "AA==",}}"#),
            (Update, &padded),
        ] {
            assert!(Meaning::of(&request(operation, body)).is_action(), "{body}");
        }
        let xml = Payload::received("<call/>".into(), Some(MediaType::new("application/xml")));
        assert!(Meaning::of(&Request { payload: xml, ..request(Update, "") }).is_action());
    }

    #[test]
    fn a_body_that_cannot_be_decoded_is_judged_by_its_first_member() {
        let binary = Some(MediaType::new("application/octet-stream"));
        for (body, media_type, meaning) in [
            (r#"{"call": {"arguments": [1,]}}"#, None, Meaning::Call),
            (r#"{"call": {"arguments": [1]}}"#, binary.clone(), Meaning::Call),
            ("\u{feff} { \"Confirm\": {", binary.clone(), Meaning::AlarmResponse),
            (r#"{"note": "call", "speed": NaN}"#, None, Meaning::Write),
            (r#"firmware "call""#, binary, Meaning::Write),
        ] {
            let payload = Payload::received(body.into(), media_type);
            assert_eq!(Meaning::of(&Request { payload, ..request(Update, "") }), meaning, "{body}");
        }
    }

    #[test]
    fn only_the_lenient_decoder_allows_a_last_comma() {
        let body = r#"{"node": {"parent": "/0/85",}}"#;
        let command = Command::decode_leniently(&request(Create, body)).unwrap();
        assert_eq!(command.verb().unwrap().0, Verb::AddNode);
        assert!(Command::decode(&request(Create, body)).is_err());
        assert!(Command::decode_leniently(&request(Invoke, body)).is_err());
    }

    #[test]
    fn a_document_that_only_resembles_a_call_is_no_exact_call() {
        let is_call = |operation, body| {
            Command::decode(&request(operation, body)).unwrap().exact_call().is_some()
        };
        assert!(is_call(Update, r#"{"call": {}}"#) && is_call(Invoke, "1"));
        assert!(!is_call(Create, r#"{"call": {}}"#));
        for body in [r#"{"Call": {}}"#, r#"{"call": 1}"#, r#"{"call": {}, "to": 1}"#] {
            assert!(!is_call(Update, body), "{body}");
        }
    }
}
