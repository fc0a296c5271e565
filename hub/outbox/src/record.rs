//! A write as it is stored: format 1, in CBOR.
//!
//! These types exist only for the disk, so that [`Request`] can change without changing what is
//! stored. Their names are the format. The first release wrote none of the optional fields, and
//! passes over them.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use spokewise_core::{
    Accept, Error, MediaType, Opaque, Operation, Path, Payload, Query, Request, Timestamp, Value,
};
use spokewise_store::codec;

use crate::senml_times::with_absolute_times;

const MAX_REASON_LENGTH: usize = 500;

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub accepted: Timestamp,
    /// The provider that it was accepted for, as the first release names it.
    pub destination: String,
    #[serde(rename = "request")]
    write: Write,
    /// Why it is a dead letter.
    #[serde(rename = "fate")]
    pub failure: Option<Error>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub meant_for: Option<Addressee>,
    /// As far as was known when this was stored. Absent, it is unknown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub may_have_arrived: Option<bool>,
    /// The provider has asked not to get it before then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_before: Option<Timestamp>,
}

/// Where a write was accepted for.
#[derive(Clone, Serialize, Deserialize)]
pub struct Addressee {
    pub label: String,
    /// A digest for the provider and for each fall-back.
    pub devices: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Write {
    operation: Operation,
    path: Vec<String>,
    query: Vec<(String, String)>,
    payload: Option<Content>,
    accept: Vec<String>,
    /// This is always null: a token is never stored.
    token: (),
    redelivered: bool,
    max_age: Option<Duration>,
    /// These two are always null: a conditional write is never stored.
    unless_tag: (),
    if_tag: (),
    spelling: Option<Box<str>>,
    as_declared: bool,
    hops: u8,
}

#[derive(Clone, Serialize, Deserialize)]
enum Content {
    Opaque { bytes: Bytes, media_type: Option<String> },
    Value(Value),
}

impl Record {
    pub fn new(mut request: Request, accepted: Timestamp) -> Self {
        // The spelling still has the token if the query has lost one.
        let has_same_query =
            |link: &str| Query::split(link).is_ok_and(|(_, query)| query == request.query);
        request.spelling.take_if(|link| !has_same_query(link));
        request.payload = (request.payload)
            .map(|payload| with_absolute_times(&payload, accepted).unwrap_or(payload));
        let write = request.into();
        Self {
            accepted,
            destination: String::new(),
            write,
            failure: None,
            meant_for: None,
            may_have_arrived: None,
            not_before: None,
        }
    }

    /// A damaged entry is kept, as the payload of a dead letter.
    pub fn decode(entry: &Bytes) -> Self {
        codec::decode(&mut &entry[..]).unwrap_or_else(|error| {
            let payload = Payload::received(entry.clone(), None);
            let request = Request { payload, ..Request::new(Operation::Read, Path::default()) };
            Self { failure: Some(error), ..Self::new(request, Timestamp::now()) }
        })
    }

    pub fn encode(&self) -> Bytes {
        codec::encode(self).into()
    }

    /// A damaged record holds no write to send.
    pub fn is_damaged(&self) -> bool {
        !self.write.operation.changes_something()
    }

    /// A digest that a waiting write shares with the dead letter that is made of it.
    pub fn identity(&self) -> [u8; 32] {
        Sha256::digest(codec::encode(&(self.accepted, &self.destination, &self.write))).into()
    }

    /// The dead letter as a write that has just come.
    pub fn renewed(self, may_have_arrived: bool) -> Self {
        let may_have_arrived = Some(may_have_arrived);
        let accepted = Timestamp::now();
        Self { accepted, failure: None, may_have_arrived, not_before: None, ..self }
    }

    pub fn into_dead_letter(self, reason: &Error, may_have_arrived: bool) -> Self {
        // The reason must not outgrow the room that was checked for the write.
        let parts = reason.failures.iter().map(|part| format!("; {}: {}", part.name, part.error));
        let parts: String = parts.collect();
        let detail: String =
            reason.detail.chars().chain(parts.chars()).take(MAX_REASON_LENGTH).collect();
        let failure = Error { native: reason.native.clone(), ..reason.kind.because(detail) };
        Self { failure: Some(failure), may_have_arrived: Some(may_have_arrived), ..self }
    }

    pub fn request(&self) -> Request {
        let write = self.write.clone();
        Request {
            query: Query(write.query),
            payload: write.payload.map(|content| match content {
                Content::Opaque { bytes, media_type } => {
                    Payload::Opaque(Opaque { bytes, media_type: media_type.map(MediaType::new) })
                }
                Content::Value(value) => Payload::Value(value),
            }),
            accept: Accept(write.accept.into_iter().map(MediaType::new).collect()),
            redelivered: write.redelivered,
            max_age: write.max_age,
            spelling: write.spelling,
            as_declared: write.as_declared,
            hops: write.hops,
            ..Request::new(write.operation, Path::new(write.path))
        }
    }
}

impl From<Request> for Write {
    fn from(request: Request) -> Self {
        Self {
            operation: request.operation,
            path: request.path.segments().to_vec(),
            query: request.query.0,
            payload: request.payload.map(|payload| match payload {
                Payload::Opaque(Opaque { bytes, media_type }) => {
                    Content::Opaque { bytes, media_type: media_type.map(|media| media.to_string()) }
                }
                Payload::Value(value) => Content::Value(value),
            }),
            accept: request.accept.0.iter().map(MediaType::to_string).collect(),
            token: (),
            redelivered: request.redelivered,
            max_age: request.max_age,
            unless_tag: (),
            if_tag: (),
            spelling: request.spelling,
            as_declared: request.as_declared,
            hops: request.hops,
        }
    }
}
