//! A write as it is stored: format 1, in CBOR.
//!
//! These types exist only for the disk, so that [`Request`] can change without changing what is
//! stored. Their names and their order are the format.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use spokewise_core::{
    Accept, Error, MediaType, Opaque, Operation, Path, Payload, Query, Request, Timestamp, Value,
};
use spokewise_store::codec;

use crate::senml_times::with_absolute_times;

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub accepted: Timestamp,
    /// The device that it was accepted for.
    pub destination: String,
    #[serde(rename = "request")]
    write: Write,
    /// Why it is a dead letter.
    #[serde(rename = "fate")]
    pub failure: Option<Error>,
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
    pub fn new(mut request: Request, accepted: Timestamp, destination: &str) -> Self {
        // The spelling still has the token if the query has lost one.
        let has_same_query =
            |link: &str| Query::split(link).is_ok_and(|(_, query)| query == request.query);
        request.spelling.take_if(|link| !has_same_query(link));
        request.payload = (request.payload)
            .map(|payload| with_absolute_times(&payload, accepted).unwrap_or(payload));
        Self { accepted, destination: destination.to_owned(), write: request.into(), failure: None }
    }

    /// A damaged entry is kept, as the payload of a dead letter.
    pub fn decode(entry: &Bytes) -> Self {
        codec::decode(&mut &entry[..]).unwrap_or_else(|error| {
            let payload = Payload::received(entry.clone(), None);
            let request = Request { payload, ..Request::new(Operation::Read, Path::default()) };
            Self { failure: Some(error), ..Self::new(request, Timestamp::now(), "") }
        })
    }

    pub fn encode(&self) -> Bytes {
        codec::encode(self).into()
    }

    /// The record as if it had just come. A damaged one stays dead, since it holds no write to send.
    pub fn renewed(self, destination: &str) -> Self {
        let failure = self.failure.filter(|_| !self.write.operation.changes_something());
        Self { accepted: Timestamp::now(), destination: destination.to_owned(), failure, ..self }
    }

    pub fn with_failure(self, failure: Error) -> Self {
        Self { failure: Some(failure), ..self }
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
