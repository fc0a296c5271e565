//! Dead letters: read, sent again, or discarded.

use base64::Engine;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use spokewise_core::{ErrorKind, Payload, Result};
use spokewise_payload::json;
use utoipa::ToSchema;

use crate::Outbox;
use crate::record::Record;

const PAGE_SIZE: usize = 100;

/// What to do with the dead letters: with the one of this number, or else with all.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum DeadLetterAction {
    Retry(Option<u64>),
    Discard(Option<u64>),
}

#[derive(Serialize, ToSchema)]
#[schema(as = DeadLetters)]
pub struct DeadLetterPage {
    letters: Vec<DeadLetter>,
    /// Give this as `after` for more.
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<u64>,
}

/// A write that was accepted and will not be delivered unless it is retried.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct DeadLetter {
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
    /// The kind of the provider's refusal, or `timeout` if it expired.
    kind: String,
    detail: String,
}

fn shown(number: u64, record: Record) -> DeadLetter {
    let (request, Record { accepted, failure, .. }) = (record.request(), record);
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
    DeadLetter {
        number,
        accepted: accepted.to_string(),
        operation: format!("{:?}", request.operation).to_lowercase(),
        path: format!("{}{}", request.path, request.query),
        content_type,
        body_base64: text
            .as_ref()
            .err()
            .map(|binary| base64::prelude::BASE64_STANDARD.encode(binary.as_bytes())),
        body: text.ok().flatten(),
        kind: failure.as_ref().map_or(ErrorKind::Internal, |error| error.kind).name().to_owned(),
        detail: failure.map(|error| error.to_string()).unwrap_or_default(),
    }
}

impl Outbox {
    pub async fn dead_letters(&self, after: u64) -> Result<DeadLetterPage> {
        let entries = self.dead.read(after, PAGE_SIZE).await?;
        let last = entries.last().map(|(number, _)| *number);
        let has_more = !self.dead.read(last.unwrap_or(u64::MAX), 1).await?.is_empty();
        let letters =
            entries.iter().map(|(number, entry)| shown(*number, Record::decode(entry))).collect();
        Ok(DeadLetterPage { letters, next: last.filter(|_| has_more) })
    }

    /// A retried letter joins the end of the queue as if it had just come, for the present provider.
    pub async fn handle_dead_letters(&self, action: DeadLetterAction) -> Result<()> {
        let (DeadLetterAction::Retry(only) | DeadLetterAction::Discard(only)) = action;
        let _alone = self.dead_letter_lock.lock().await;
        // The count is taken now, since a retried write may become a dead letter again meanwhile.
        let mut left = only.map_or(self.dead.size().count as usize, |_| 1);
        while left > 0 {
            let mut entries = self
                .dead
                .read(only.map_or(0, |number| number.saturating_sub(1)), left.min(PAGE_SIZE))
                .await?;
            entries.retain(|(number, _)| only.is_none_or(|wanted| wanted == *number));
            if entries.is_empty() {
                return Err(ErrorKind::NotFound.because("there is no such dead letter"));
            }
            left -= entries.len();
            if matches!(action, DeadLetterAction::Retry(_)) {
                let renewed = entries.iter().map(|(_, entry)| {
                    let record = Record::decode(entry).renewed(&self.destination);
                    self.writes.push(record.encode())
                });
                let pushed = try_join_all(renewed).await;
                self.changed.send_replace(());
                pushed?;
            }
            self.dead.remove(entries.iter().map(|(number, _)| *number).collect()).await?;
        }
        Ok(())
    }
}
