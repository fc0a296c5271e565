//! The sink that publishes changes to `<prefix>/data/<path>`.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_adapt::Capped;
use spokewise_adapt::pump::{Sink, Warnings};
use spokewise_core::{Delivery, ErrorKind, Opaque, Path, Result};
use spokewise_mqtt_client::{Broker, Message, count_shed};
use spokewise_payload::{Format, json, outgoing};

use super::pubsub;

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
}

/// The last PubSub sequence number of each topic.
type Sequences = Capped<Arc<Path>, u32>;

impl Encoder {
    /// Returns `None`, and leaves a warning, if the change does not fit the format.
    fn message(&self, delivery: &Delivery, sequences: &mut Sequences) -> Option<Message> {
        let (format, path) = (self.format.format(), &delivery.change.path);
        let encoded = match self.format {
            PayloadFormat::PubSub => {
                let mut forgotten = 0;
                let sequence = sequences.entry(path.clone(), || 0).unwrap_or(&mut forgotten);
                // Part 14 shows a loss as a gap in the numbers.
                *sequence = sequence.wrapping_add(1).wrapping_add(delivery.missed as u32);
                let document = pubsub::network_message(&self.session, delivery, *sequence);
                let bytes = json::encode(&document).into();
                Ok(Opaque { bytes, media_type: Some(format.media_type()) })
            }
            _ => outgoing::change(delivery, format),
        };
        let Ok(Opaque { bytes, media_type }) =
            encoded.inspect_err(|error| self.warnings.set(path, Some(error)))
        else {
            count_shed("unsendable");
            return None;
        };
        let topic = format!("{}/data{}", self.prefix, path.to_string().trim_end_matches('/'));
        Some(Message {
            is_confirmable: self.is_confirmable,
            is_retained: self.is_retained,
            content_type: media_type.map(|media| media.to_string()),
            ..Message::new(topic, bytes)
        })
    }
}

/// Hands changes to the client, which sends each one until the broker has it.
pub struct Publisher {
    broker: Broker,
    encoder: Arc<Encoder>,
    sequences: Sequences,
}

impl Publisher {
    pub fn new(broker: Broker, encoder: Arc<Encoder>) -> Self {
        Self { broker, encoder, sequences: Capped::new(MAX_TOPICS) }
    }

    pub fn confirming(self) -> ConfirmingPublisher {
        ConfirmingPublisher { publisher: self, must_pause: false }
    }
}

impl Sink for Publisher {
    async fn send(&mut self, batch: &[Delivery]) -> Result<usize> {
        for delivery in batch {
            if let Some(message) = self.encoder.message(delivery, &mut self.sequences) {
                self.broker.publish(message).await;
            }
        }
        Ok(batch.len())
    }
}

/// Publishes from a spool, where a change must stay until the broker has confirmed it.
pub struct ConfirmingPublisher {
    publisher: Publisher,
    /// The last batch was confirmed only in part, so the broker is away or overloaded.
    must_pause: bool,
}

impl Sink for ConfirmingPublisher {
    async fn send(&mut self, batch: &[Delivery]) -> Result<usize> {
        if std::mem::take(&mut self.must_pause) {
            return Ok(0);
        }
        let Publisher { broker, encoder, sequences } = &mut self.publisher;
        let mut confirmations = Vec::with_capacity(batch.len());
        for (index, delivery) in batch.iter().enumerate() {
            if let Some(message) = encoder.message(delivery, sequences) {
                confirmations.push((index, broker.publish_in_line(message).await));
            }
        }
        for (index, confirmation) in confirmations {
            match confirmation.await {
                Some(Ok(())) => {}
                Some(Err(refusal)) if refusal.kind != ErrorKind::Overloaded => {
                    encoder.warnings.set(&batch[index].change.path, Some(&refusal));
                    count_shed("refused");
                }
                _ => {
                    self.must_pause = index > 0;
                    return Ok(index);
                }
            }
        }
        Ok(batch.len())
    }
}
