//! The sink that publishes changes to `<prefix>/data/<path>`.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_adapt::pump::{Sink, Warnings};
use spokewise_core::{
    Change, Changed, Delivery, ErrorKind, Opaque, Path, Reading, Result, State, Status,
};
use spokewise_mqtt_client::{Broker, Handover, Message, Substitute, count_shed};
use spokewise_payload::{Format, json, outgoing};

use super::data_sets::DataSets;
use super::pubsub::{self, Header};

const NOT_ENCODABLE: (u32, &str) = (0x8006_0000, "BadEncodingError");
const NOT_SENDABLE: (u32, &str) = (0x8008_0000, "BadEncodingLimitsExceeded");
const MAX_FAULTY: usize = 1000;

/// Further topics under one path are published, and then forgotten.
pub const MAX_TOPICS: usize = 250_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PayloadFormat {
    #[default]
    Json,
    Cbor,
    Xml,
    Text,
    Senml,
    #[serde(rename = "senml+cbor")]
    SenmlCbor,
    // A device's own bytes.
    Raw,
    // OPC UA PubSub JSON.
    PubSub,
}

impl PayloadFormat {
    pub fn format(self) -> Format {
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

/// How one session turns changes into messages.
pub struct Encoder {
    pub prefix: Arc<str>,
    pub session: String,
    pub format: PayloadFormat,
    pub is_confirmable: bool,
    pub is_retained: bool,
    pub warnings: Warnings,
    pub data_sets: DataSets,
}

impl Encoder {
    fn message(&self, delivery: &Delivery, header: &Header) -> Result<Message> {
        let (format, path) = (self.format.format(), &delivery.change.path);
        let Opaque { bytes, media_type } = match self.format {
            PayloadFormat::PubSub => {
                let document = pubsub::network_message(&self.session, delivery, header);
                let bytes = json::encode(&document).into();
                Opaque { bytes, media_type: Some(format.media_type()) }
            }
            _ => outgoing::change(delivery, format)?,
        };
        let topic = format!("{}/data{}", self.prefix, path.to_string().trim_end_matches('/'));
        Ok(Message {
            is_confirmable: self.is_confirmable,
            is_retained: self.is_retained,
            content_type: media_type.map(|media| media.to_string()),
            ..Message::new(topic, bytes)
        })
    }

    /// Returns a bad status in place of a value, so that the one before does not pass for current.
    fn mark(
        &self,
        delivery: &Delivery,
        header: &Header,
        (code, name): (u32, &'static str),
    ) -> Option<Message> {
        let Changed::Value(Reading { source_time, server_time, .. }) = delivery.change.what else {
            return None;
        };
        let bad = Reading::empty(Status { code, name: name.into() });
        let change = Change::value(
            delivery.change.path.clone(),
            Reading { source_time, server_time, ..bad },
        );
        self.message(&Delivery { change, missed: delivery.missed }, header).ok()
    }
}

/// Hands changes to the client, which sends each one until the broker has it.
pub struct Publisher {
    broker: Broker,
    encoder: Arc<Encoder>,
    /// The paths whose last change did not fit the format.
    faulty: HashSet<Arc<Path>>,
}

impl Publisher {
    pub fn new(broker: Broker, encoder: Arc<Encoder>) -> Self {
        Self { broker, encoder, faulty: HashSet::new() }
    }

    pub fn confirming(self) -> ConfirmingPublisher {
        ConfirmingPublisher { publisher: self, under_way: VecDeque::new(), must_pause: false }
    }

    /// Returns `None` for an event that does not fit the format.
    async fn prepare(&mut self, delivery: &Delivery) -> Option<(Message, Substitute)> {
        let (encoder, path) = (self.encoder.clone(), &delivery.change.path);
        let header = match encoder.format {
            PayloadFormat::PubSub => encoder.data_sets.next(delivery).await,
            _ => Header::default(),
        };
        let message = match encoder.message(delivery, &header) {
            Ok(message) => {
                if !self.faulty.is_empty() && self.faulty.remove(path) {
                    encoder.warnings.set(path, None);
                }
                message
            }
            Err(error) => {
                count_shed("unsendable");
                encoder.warnings.set(path, Some(&error));
                self.faulty.extend((self.faulty.len() < MAX_FAULTY).then(|| path.clone()));
                encoder.mark(delivery, &header, NOT_ENCODABLE)?
            }
        };
        let delivery = delivery.clone();
        Some((message, Box::new(move || encoder.mark(&delivery, &header, NOT_SENDABLE))))
    }
}

impl Sink for Publisher {
    async fn send(&mut self, batch: &[Delivery]) -> Result<usize> {
        for (index, delivery) in batch.iter().enumerate() {
            // A wait may be cancelled, and the pump would then send the whole batch again.
            if index > 0 && !self.broker.has_room() {
                return Ok(index);
            }
            if let Some((message, substitute)) = self.prepare(delivery).await {
                self.broker.publish_or(message, substitute).await;
            }
        }
        Ok(batch.len())
    }
}

type Outcome = BoxFuture<'static, Option<Result<Handover>>>;

/// Publishes from a spool, where a change must stay until the broker has confirmed it.
pub struct ConfirmingPublisher {
    publisher: Publisher,
    /// The oldest changes of the spool, which the client already has and resends by itself.
    under_way: VecDeque<(Arc<Change>, Option<Outcome>)>,
    /// The last batch was confirmed only in part, since the broker is overloaded.
    must_pause: bool,
}

impl Sink for ConfirmingPublisher {
    async fn send(&mut self, batch: &[Delivery]) -> Result<usize> {
        let Self { publisher, under_way, must_pause } = self;
        if std::mem::take(must_pause) {
            return Ok(0);
        }
        // Changes may have been discarded from the spool meanwhile.
        let pairs = under_way.iter().zip(batch);
        under_way.truncate(
            pairs.take_while(|((change, _), next)| is_same(change, &next.change)).count(),
        );
        for delivery in &batch[under_way.len()..] {
            let outcome = match publisher.prepare(delivery).await {
                Some((message, substitute)) => {
                    Some(publisher.broker.publish_tracked(message, substitute).await.boxed())
                }
                None => None,
            };
            under_way.push_back((delivery.change.clone(), outcome));
        }
        let (mut health, mut done) = (publisher.broker.health.clone(), 0);
        while let Some((_, outcome)) = under_way.front_mut() {
            if let Some(outcome) = outcome {
                let outcome = tokio::select! {
                    biased;
                    outcome = outcome => outcome,
                    // What has been confirmed leaves the spool now, and not after the outage.
                    _ = health.wait_for(|health| health.state == State::Down), if done > 0 => break,
                };
                // The client has counted and shown any other refusal.
                if outcome
                    .is_none_or(|sent| sent.is_err_and(|error| error.kind == ErrorKind::Overloaded))
                {
                    under_way.clear();
                    *must_pause = done > 0;
                    break;
                }
            }
            under_way.pop_front();
            done += 1;
        }
        Ok(done)
    }
}

/// A spool may read a change from its disk again, and a NaN does not equal itself.
fn is_same(one: &Arc<Change>, other: &Arc<Change>) -> bool {
    Arc::ptr_eq(one, other) || one == other || format!("{one:?}") == format!("{other:?}")
}
