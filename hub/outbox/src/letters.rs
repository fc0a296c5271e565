//! Waiting writes and dead letters, as an operator sees them.

use base64::Engine;
use serde::Serialize;
use spokewise_core::{Error, ErrorKind, Payload, Result};
use spokewise_payload::json;
use utoipa::ToSchema;

use crate::Outbox;
use crate::queue::Queue;
use crate::record::Record;

const PAGE_SIZE: usize = 100;

#[derive(Serialize, ToSchema)]
#[schema(as = DeadLetters)]
pub struct LetterPage {
    letters: Vec<Letter>,
    /// Give this as `after` for more.
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<u64>,
    /// How many there are on all pages.
    total: u64,
    /// The highest number on all pages. Give it as `through` to leave out those that come later.
    #[serde(skip_serializing_if = "Option::is_none")]
    last: Option<u64>,
    /// The provider that the session writes to now.
    device: String,
    /// Give this as `to` to retry letters that were meant for another device or register.
    destination: String,
}

/// A write that was accepted, and has not been confirmed.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = DeadLetter)]
struct Letter {
    number: u64,
    #[schema(format = DateTime)]
    accepted: String,
    operation: String,
    /// With its query.
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<String>,
    /// In the place of a `body` that is not text.
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    /// It is false only if the device has certainly not acted on any of it.
    may_have_arrived: bool,
    /// The provider that it was accepted for.
    #[serde(skip_serializing_if = "Option::is_none")]
    device: Option<String>,
    /// Its path now leads to another device or register.
    redirected: bool,
    /// The kind of the refusal, or `timeout` if it expired. A waiting write has that of its last
    /// attempt, if there was one.
    #[serde(skip_serializing_if = "Option::is_none")]
    kind: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<String>,
}

/// Whether a write may have arrived, and why it failed.
type Fate = (bool, Option<Error>);

impl Outbox {
    pub async fn waiting_writes(&self, after: u64) -> Result<LetterPage> {
        self.page(&self.writes, after, |number, record| {
            let failure = record.failure.clone().or_else(|| self.doubts.last_failure(number));
            (self.doubts.may_have_arrived(number, record), failure)
        })
        .await
    }

    pub async fn dead_letters(&self, after: u64) -> Result<LetterPage> {
        self.page(&self.dead, after, |_, record| {
            let held = "it was held back when the store was repaired or restored";
            let failure = record.failure.clone().unwrap_or(ErrorKind::Conflict.because(held));
            (self.doubts.letter_may_have_arrived(record), Some(failure))
        })
        .await
    }

    async fn page(
        &self,
        queue: &Queue,
        after: u64,
        fate: impl Fn(u64, &Record) -> Fate,
    ) -> Result<LetterPage> {
        self.recover().await?;
        let entries = queue.read(after, PAGE_SIZE).await?;
        let shown = |(number, entry): &(u64, _)| {
            let record = Record::decode(entry);
            self.letter(*number, fate(*number, &record), record)
        };
        let letters: Vec<_> = entries.iter().map(shown).collect();
        // The count comes second, so that `last` covers no more than `total` says.
        let (last, total) = (queue.last().await?, queue.size().count);
        let next = letters.last().map(|letter| letter.number).filter(|own| Some(*own) < last);
        let (device, destination) = (self.route.label.clone(), self.route.name.clone());
        Ok(LetterPage { letters, next, total, last, device, destination })
    }

    fn letter(&self, number: u64, (may_have_arrived, failure): Fate, record: Record) -> Letter {
        let request = record.request();
        let redirected = self.is_redirected(&record, &request);
        let (content_type, bytes) = match request.payload {
            Some(Payload::Opaque(opaque)) => {
                (opaque.media_type.map(|media| media.to_string()), Some(opaque.bytes.to_vec()))
            }
            Some(Payload::Value(value)) => {
                (Some("application/json".to_owned()), Some(json::encode(&value).into()))
            }
            None => (None, None),
        };
        let text = bytes.map(String::from_utf8).transpose();
        Letter {
            number,
            accepted: record.accepted.to_string(),
            operation: format!("{:?}", request.operation).to_lowercase(),
            path: format!("{}{}", request.path, request.query),
            content_type,
            body_base64: text
                .as_ref()
                .err()
                .map(|binary| base64::prelude::BASE64_STANDARD.encode(binary.as_bytes())),
            body: text.ok().flatten(),
            may_have_arrived,
            device: record.meant_for.map(|addressee| addressee.label),
            redirected,
            kind: failure.as_ref().map(|error| error.kind.name().to_owned()),
            detail: failure.map(|error| error.to_string()),
        }
    }
}
