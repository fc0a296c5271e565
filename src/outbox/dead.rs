//! Dead letters: read, sent again, or discarded.

use base64::Engine;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use spokewise_core::{ErrorKind, Payload, Result};
use spokewise_payload::json;
use utoipa::ToSchema;

use super::{Letter, Outbox};
use crate::codec;

const PAGE: usize = 100;

/// What to do with the dead letters: with the one of this number, or else with all.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum DeadLetters {
    Retry(Option<u64>),
    Discard(Option<u64>),
}

#[derive(Serialize, ToSchema)]
#[schema(as = DeadLetters)]
pub struct Page {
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

fn shown(number: u64, Letter { accepted, request, fate, .. }: Letter) -> DeadLetter {
    let (content_type, bytes) = match request.payload {
        Some(Payload::Opaque(own)) => {
            (own.media_type.map(|own| own.to_string()), Some(own.bytes.to_vec()))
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
            .map(|own| base64::prelude::BASE64_STANDARD.encode(own.as_bytes())),
        body: text.ok().flatten(),
        kind: fate.as_ref().map_or(ErrorKind::Internal, |own| own.kind).name().to_owned(),
        detail: fate.map(|own| own.to_string()).unwrap_or_default(),
    }
}

impl Outbox {
    pub async fn dead_letters(&self, after: u64) -> Result<Page> {
        let entries = self.dead.read(after, PAGE).await?;
        let last = entries.last().map(|own| own.0);
        let has_more = !self.dead.read(last.unwrap_or(u64::MAX), 1).await?.is_empty();
        let letters =
            entries.iter().map(|(number, entry)| shown(*number, Letter::open(entry))).collect();
        Ok(Page { letters, next: last.filter(|_| has_more) })
    }

    /// A retried letter joins the end of the queue as if it had just come, for the present provider.
    pub async fn sort_dead(&self, order: DeadLetters) -> Result<()> {
        let (DeadLetters::Retry(only) | DeadLetters::Discard(only)) = order;
        let _alone = self.sorting_dead.lock().await;
        // Those that die again meanwhile come after these.
        let mut left = only.map_or(self.dead.size().count as usize, |_| 1);
        while left > 0 {
            let mut entries =
                self.dead.read(only.map_or(0, |own| own.saturating_sub(1)), left.min(PAGE)).await?;
            entries.retain(|own| only.is_none_or(|number| number == own.0));
            if entries.is_empty() {
                return Err(ErrorKind::NotFound.because("there is no such dead letter"));
            }
            left -= entries.len();
            if matches!(order, DeadLetters::Retry(_)) {
                let renewed = entries.iter().map(|(_, entry)| {
                    let letter = Letter::open(entry).renewed(&self.destination);
                    self.writes.push(codec::encode(&letter).into())
                });
                let pushed = try_join_all(renewed).await;
                self.stirred.send_replace(());
                pushed?;
            }
            self.dead.remove(entries.into_iter().map(|own| own.0).collect()).await?;
        }
        Ok(())
    }
}
