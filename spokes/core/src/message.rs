use std::time::Instant;

use bytes::Bytes;

use crate::{Accept, MediaType, Node, Path, Query, Reading, Secret, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Operation {
    Create,
    Read,
    Update,
    Delete,
    /// Goes to [`Provider::observe`](crate::Provider::observe).
    Observe,
    /// Runs a method; the payload is its arguments. Faces without such a verb send an Update.
    Invoke,
}

impl Operation {
    pub fn changes_something(self) -> bool {
        !matches!(self, Self::Read | Self::Observe)
    }
}

/// Bytes that pass through the hub untouched.
#[derive(Debug, Clone, PartialEq)]
pub struct Opaque {
    pub bytes: Bytes,
    pub media_type: Option<MediaType>,
}

/// What a request carries. Whoever needs the other form converts it, once.
#[derive(Debug, Clone, PartialEq)]
pub enum Payload {
    Opaque(Opaque),
    Value(Value),
}

impl Payload {
    /// A message's body. No bytes of no type are no payload; an empty text is one.
    pub fn received(bytes: Bytes, media_type: Option<MediaType>) -> Option<Self> {
        (!bytes.is_empty() || media_type.is_some())
            .then_some(Self::Opaque(Opaque { bytes, media_type }))
    }
}

#[derive(Debug, Clone)]
pub struct Request {
    pub operation: Operation,
    pub path: Path,
    pub query: Query,
    pub payload: Option<Payload>,
    pub accept: Accept,
    /// The session token that the consumer presented outside the query.
    pub token: Option<Secret>,
    /// The transport says that this request may have been acted on before.
    pub redelivered: bool,
    /// When the hub will give up. Work in steps can stop before then and say how far it came.
    pub deadline: Option<Instant>,
}

impl Request {
    pub fn new(operation: Operation, path: Path) -> Self {
        Self {
            operation,
            path,
            query: Query::default(),
            payload: None,
            accept: Accept::default(),
            token: None,
            redelivered: false,
            deadline: None,
        }
    }

    pub fn with(self, value: Value) -> Self {
        Self { payload: Some(Payload::Value(value)), ..self }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Content,
    Created,
    /// The provider confirmed the change.
    Changed,
    Deleted,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Body {
    Opaque(Opaque),
    Reading(Reading),
    Node(Box<Node>),
    /// One page of a variable's past, and a link to the next.
    History {
        readings: Vec<Reading>,
        next: Option<String>,
    },
    /// Anything else, such as a method's outputs.
    Document(Value),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Response {
    pub outcome: Outcome,
    pub body: Option<Body>,
    /// Where a created node is.
    pub location: Option<Path>,
}

impl From<Outcome> for Response {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, body: None, location: None }
    }
}

impl From<Body> for Response {
    fn from(body: Body) -> Self {
        Self { body: Some(body), ..Outcome::Content.into() }
    }
}

impl From<Reading> for Response {
    fn from(reading: Reading) -> Self {
        Body::Reading(reading).into()
    }
}
