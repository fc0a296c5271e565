use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Accept, MediaType, Node, Opaque, Path, Query, Reading, Relayed, Secret, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Operation {
    Create,
    Read,
    Update,
    Delete,
    /// Goes to [`Provider::observe`](crate::Provider::observe).
    Observe,
    /// Runs a method. The payload is `{"object": path, "arguments": [...]}`, and the answer
    /// `{"outputs": [...]}`. Faces without such a verb send an Update of `{"call": ...}`.
    Invoke,
    /// Changes part of a resource, as the payload's media type defines.
    Patch,
}

impl Operation {
    pub fn changes_something(self) -> bool {
        !matches!(self, Self::Read | Self::Observe)
    }
}

/// What a request carries. Whoever needs the other form converts it, once.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Payload {
    Opaque(Opaque),
    Value(Value),
}

impl Payload {
    /// A message's body as a payload. An empty body counts as one only if it has a media type.
    pub fn received(bytes: Bytes, media_type: Option<MediaType>) -> Option<Self> {
        (!bytes.is_empty() || media_type.is_some())
            .then_some(Self::Opaque(Opaque { bytes, media_type }))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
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
    #[serde(skip)]
    pub deadline: Option<Instant>,
    /// How old a value may be, for providers that keep copies. `None` leaves it to them.
    pub max_age: Option<Duration>,
    /// Answer [`Outcome::Unchanged`] if this is still the resource's [`Response::tag`]. A change is
    /// then refused.
    pub unless_tag: Option<String>,
    /// Make the change only if this is still the resource's ETag.
    pub if_tag: Option<String>,
    /// The path and query as the consumer encoded them, for providers that pass them on.
    pub spelling: Option<Box<str>>,
    /// The consumer knows only the declared data types, in which a map is an array of entries and
    /// every enumeration a number.
    pub as_declared: bool,
    /// How many sessions have forwarded this request. The count stops a loop among sessions.
    pub hops: u8,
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
            max_age: None,
            unless_tag: None,
            if_tag: None,
            spelling: None,
            as_declared: false,
            hops: 0,
        }
    }

    pub fn with(self, value: Value) -> Self {
        Self { payload: Some(Payload::Value(value)), ..self }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Content,
    Created,
    /// The provider confirmed the change.
    Changed,
    Deleted,
    /// The change was accepted, and the provider has not confirmed it yet.
    Accepted,
    /// The reader already has this content.
    Unchanged,
}

impl Outcome {
    /// One word for the result of a change, for faces that have no status codes.
    pub fn word(self) -> &'static str {
        if self == Self::Accepted { "accepted" } else { "done" }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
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

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Response {
    pub outcome: Outcome,
    pub body: Option<Body>,
    /// Where a created node is.
    pub location: Option<Path>,
    /// Names this version of the resource, in the form of an HTTP validator.
    pub tag: Option<String>,
    pub relayed: Option<Box<Relayed>>,
}

impl From<Outcome> for Response {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, body: None, location: None, tag: None, relayed: None }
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
