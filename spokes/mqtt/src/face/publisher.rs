//! Changes of the `publish` paths, to `<prefix>/data/<path>`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use spokewise_adapt::Capped;
use spokewise_core::{
    Accept, Changed, Changes, Delivery, Error, ErrorKind, Health, Opaque, Operation, Path,
    Provider, Query, Request, Secret, Spool,
};
use spokewise_net::Backoff;
use spokewise_payload::{Format, json, outgoing};
use tokio::sync::watch;
use utoipa::ToSchema;

use super::pubsub;
use crate::broker::{Broker, Message, count_shed};

const RETRY: Duration = Duration::from_secs(3);
const MOST_WARNINGS: usize = 10;
const MOST_FAULTS: usize = 1000;
/// Any more beneath one path are published, and then forgotten.
const MOST_TOPICS: usize = 250_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Spelling {
    #[default]
    Json,
    Cbor,
    Xml,
    Text,
    Senml,
    #[serde(rename = "senml+cbor")]
    SenmlCbor,
    /// A device's own bytes.
    Raw,
    /// OPC UA PubSub JSON.
    PubSub,
}

pub struct Publisher {
    pub broker: Broker,
    pub provider: Arc<dyn Provider>,
    pub token: Option<Secret>,
    pub spool: Option<Arc<dyn Spool>>,
    pub prefix: Arc<str>,
    pub session: String,
    pub spelling: Spelling,
    pub is_confirmable: bool,
    pub is_retained: bool,
    /// Why each path that cannot be published cannot.
    pub faults: watch::Sender<BTreeMap<String, String>>,
}

/// What has been published on one topic.
struct Topic {
    last: Delivery,
    sequence: u32,
}

impl Spelling {
    fn format(self) -> Format {
        match self {
            Self::Json | Self::PubSub => Format::Json,
            Self::Cbor => Format::Cbor,
            Self::Xml => Format::Xml,
            Self::Text => Format::Text,
            Self::Raw => Format::Bytes,
            Self::Senml => Format::SenmlJson,
            Self::SenmlCbor => Format::SenmlCbor,
        }
    }
}

impl Publisher {
    /// A path that is refused is tried again, since its node may yet appear.
    pub async fn follow(self: Arc<Self>, path: Path, query: Query) {
        let accept = Accept(vec![self.spelling.format().media_type()]);
        let request = Request {
            query,
            accept,
            token: self.token.clone(),
            ..Request::new(Operation::Observe, path)
        };
        let (name, mut topics) = (request.path.to_string(), Capped::new(MOST_TOPICS));
        loop {
            let reason = match self.provider.observe(request.clone()).await {
                Ok(changes) => {
                    self.faults.send_if_modified(|faults| faults.remove(&name).is_some());
                    self.pass_on(changes, &mut topics).await
                }
                Err(error) => error,
            };
            self.note(&name, &reason);
            tokio::time::sleep(RETRY).await;
        }
    }

    /// The connection's health, with the paths that are not being published as warnings.
    pub async fn report(self: Arc<Self>, out: watch::Sender<Health>) {
        let (mut connection, mut faults) = (self.broker.health.clone(), self.faults.subscribe());
        loop {
            let mut health = connection.borrow_and_update().clone();
            let warning = |(path, reason): (&String, &String)| {
                format!("{path} is not being published: {reason}")
            };
            health
                .warnings
                .extend(faults.borrow_and_update().iter().take(MOST_WARNINGS).map(warning));
            out.send_replace(health);
            tokio::select! {
                Ok(()) = connection.changed() => {}
                Ok(()) = faults.changed() => {}
            }
        }
    }

    async fn pass_on(&self, mut changes: Changes, topics: &mut Capped<Arc<Path>, Topic>) -> Error {
        let mut connections = self.broker.connections.clone();
        let own_output = Path::new(self.prefix.split('/')).join("data");
        // What is queued before the first connection needs no repeating.
        let mut fresh = connections.borrow_and_update().fresh.max(1);
        loop {
            tokio::select! {
                biased;
                Ok(()) = connections.changed() => {
                    let now = connections.borrow_and_update().fresh;
                    if now > fresh {
                        // The broker has forgotten what it held, so each present value is sent again.
                        fresh = now;
                        for topic in topics.values_mut().filter(|topic| matches!(topic.last.change.what, Changed::Value(_))) {
                            topic.last.missed = 0;
                            self.send(topic).await;
                        }
                    }
                }
                next = changes.next() => {
                    let delivery = match next {
                        Ok(delivery) => delivery,
                        Err(reason) => return reason,
                    };
                    // A provider on this very broker would feed our own output back for ever.
                    if delivery.change.path.starts_with(&own_output) {
                        continue;
                    }
                    let first = || Topic { last: delivery.clone(), sequence: 0 };
                    match topics.entry(delivery.change.path.clone(), first) {
                        Some(topic) => {
                            topic.last = delivery;
                            self.send(topic).await;
                        }
                        None => self.send(&mut first()).await,
                    }
                }
            }
        }
    }

    async fn send(&self, topic: &mut Topic) {
        if let Some(spool) = &self.spool {
            spool.put(topic.last.clone()).await;
        } else if let Some(message) = self.message(&topic.last, &mut topic.sequence) {
            self.broker.publish(message).await;
        }
    }

    /// Publishes what is in the spool. After a break it goes on from the first that is not confirmed.
    pub async fn unspool(self: Arc<Self>) {
        let Some(spool) = &self.spool else { return };
        let (mut sequences, mut backoff) = (Capped::new(MOST_TOPICS), Backoff::default());
        loop {
            let (oldest, mut sent) = (spool.oldest().await, Vec::new());
            for delivery in &oldest {
                let (path, mut forgotten) = (delivery.change.path.clone(), 0);
                let sequence = sequences.entry(path, || 0).unwrap_or(&mut forgotten);
                sent.push(match self.message(delivery, sequence) {
                    Some(message) => Some(self.broker.publish_in_line(message).await),
                    None => None,
                });
            }
            let mut done = 0;
            for (delivery, confirmation) in oldest.iter().zip(sent) {
                if let Some(confirmation) = confirmation {
                    match confirmation.await {
                        Some(Ok(())) => {}
                        Some(Err(refusal)) if refusal.kind != ErrorKind::Overloaded => {
                            self.note(&delivery.change.path.to_string(), &refusal);
                            count_shed("refused");
                        }
                        _ => break,
                    }
                }
                done += 1;
            }
            spool.confirm(done).await;
            if done < oldest.len() {
                backoff.pause().await;
            }
        }
    }

    fn message(&self, delivery: &Delivery, sequence: &mut u32) -> Option<Message> {
        let format = self.spelling.format();
        // Part 14 shows a loss as a gap in the numbers.
        *sequence = sequence.wrapping_add(1).wrapping_add(delivery.missed as u32);
        let spelt = match self.spelling {
            Spelling::PubSub => {
                let bytes =
                    json::encode(&pubsub::network_message(&self.session, delivery, *sequence))
                        .into();
                Ok(Opaque { bytes, media_type: Some(format.media_type()) })
            }
            _ => outgoing::change(delivery, format),
        };
        let path = delivery.change.path.to_string();
        let Ok(Opaque { bytes, media_type }) = spelt.inspect_err(|error| self.note(&path, error))
        else {
            count_shed("unsendable");
            return None;
        };
        Some(Message {
            is_confirmable: self.is_confirmable,
            is_retained: self.is_retained,
            content_type: media_type.map(|media| media.to_string()),
            ..Message::new(format!("{}/data{}", self.prefix, path.trim_end_matches('/')), bytes)
        })
    }

    fn note(&self, path: &str, error: &Error) {
        let reason = error.to_string();
        self.faults.send_if_modified(|faults| {
            let has_room = faults.len() < MOST_FAULTS || faults.contains_key(path);
            has_room && faults.insert(path.to_owned(), reason.clone()) != Some(reason)
        });
    }
}
