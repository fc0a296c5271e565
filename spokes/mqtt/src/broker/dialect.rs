//! rumqttc's two clients, for MQTT 3.1.1 and 5, behind one interface.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rumqttc::v5::mqttbytes::v5 as wire5;
use rumqttc::{NetworkOptions, Outgoing, TlsConfiguration, Transport, v5};
use spokewise_core::Secret;

use super::Message;

const KEEP_ALIVE: Duration = Duration::from_secs(5);
const CONNECT_SECONDS: u64 = 5;
/// Messages that may await their acknowledgement, in either direction.
pub const IN_FLIGHT: u16 = 256;
const LARGEST_PACKET: usize = 256 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V311,
    V5,
}

/// One attempt to connect.
pub struct Greeting<'a> {
    pub version: Version,
    pub host: String,
    pub port: u16,
    pub client_id: &'a str,
    pub login: Option<&'a (String, Secret)>,
    pub tls: Option<Arc<rustls::ClientConfig>>,
    pub will: Option<&'a Message>,
    /// For how long the broker is to keep the session; `None` discards it.
    pub keep_for: Option<Duration>,
    pub largest_incoming: usize,
}

pub enum Client {
    V311(rumqttc::AsyncClient),
    V5(v5::AsyncClient),
}

pub enum Events {
    V311(Box<rumqttc::EventLoop>),
    V5(Box<v5::EventLoop>),
}

pub enum Event {
    Connected {
        resumed: bool,
        largest_packet: Option<usize>,
    },
    Received {
        message: Message,
        id: u16,
        is_duplicate: bool,
    },
    /// The oldest publication handed to the client has left under this packet id; 0 for QoS 0.
    Published(u16),
    Acknowledged {
        id: u16,
        refusal: Option<String>,
    },
    Subscribing(u16),
    Subscribed {
        id: u16,
        refusal: Option<String>,
    },
    SaidGoodbye,
    Other,
}

pub struct Failure {
    pub reason: String,
    pub cause: Cause,
}

#[derive(PartialEq)]
pub enum Cause {
    /// What a broker that speaks only 3.1.1 does when greeted in version 5.
    MaybeVersion,
    Oversized,
    Other,
}

/// The client's queue is closed, since its connection has ended.
pub struct Gone;

pub fn connect(greeting: Greeting<'_>) -> (Client, Events) {
    let Greeting { version, host, port, client_id, login, tls, will, keep_for, largest_incoming } =
        greeting;
    let transport = tls.map_or(Transport::Tcp, |tls| Transport::Tls(TlsConfiguration::Rustls(tls)));
    let mut network = NetworkOptions::new();
    network.set_tcp_nodelay(true);
    network.set_connection_timeout(CONNECT_SECONDS);
    if version == Version::V311 {
        let mut options = rumqttc::MqttOptions::new(client_id, host, port);
        options
            .set_transport(transport)
            .set_keep_alive(KEEP_ALIVE)
            .set_manual_acks(true)
            .set_inflight(IN_FLIGHT);
        options
            .set_clean_session(keep_for.is_none())
            .set_max_packet_size(largest_incoming, LARGEST_PACKET);
        login.map(|(name, password)| options.set_credentials(name, password.reveal()));
        will.map(|will| {
            options.set_last_will(rumqttc::LastWill::new(
                &will.topic,
                will.payload.to_vec(),
                rumqttc::QoS::AtLeastOnce,
                true,
            ))
        });
        let (client, mut events) = rumqttc::AsyncClient::new(options, IN_FLIGHT.into());
        events.set_network_options(network);
        return (Client::V311(client), Events::V311(Box::new(events)));
    }
    let mut options = v5::MqttOptions::new(client_id, host, port);
    options
        .set_transport(transport)
        .set_keep_alive(KEEP_ALIVE)
        .set_manual_acks(true)
        .set_network_options(network);
    options.set_connection_timeout(CONNECT_SECONDS).set_clean_start(keep_for.is_none());
    options.set_outgoing_inflight_upper_limit(IN_FLIGHT).set_receive_maximum(Some(IN_FLIGHT));
    options.set_session_expiry_interval(
        keep_for.map(|span| u32::try_from(span.as_secs()).unwrap_or(u32::MAX)),
    );
    options.set_max_packet_size(u32::try_from(largest_incoming.min(LARGEST_PACKET - 1)).ok());
    login.map(|(name, password)| options.set_credentials(name, password.reveal()));
    will.map(|will| {
        options.set_last_will(wire5::LastWill::new(
            &will.topic,
            will.payload.to_vec(),
            v5::mqttbytes::QoS::AtLeastOnce,
            true,
            None,
        ))
    });
    let (client, events) = v5::AsyncClient::new(options, IN_FLIGHT.into());
    (Client::V5(client), Events::V5(Box::new(events)))
}

impl Client {
    pub async fn publish(&self, message: Message) -> Result<(), Gone> {
        let Message { topic, payload, is_confirmable, is_retained, .. } = message;
        match self {
            Self::V311(client) => {
                let qos = if is_confirmable {
                    rumqttc::QoS::AtLeastOnce
                } else {
                    rumqttc::QoS::AtMostOnce
                };
                client.publish_bytes(topic, qos, is_retained, payload).await.map_err(|_| Gone)
            }
            Self::V5(client) => {
                let qos = if is_confirmable {
                    v5::mqttbytes::QoS::AtLeastOnce
                } else {
                    v5::mqttbytes::QoS::AtMostOnce
                };
                let properties = wire5::PublishProperties {
                    content_type: message.content_type,
                    response_topic: message.response_topic,
                    correlation_data: message.correlation,
                    user_properties: message.properties,
                    ..Default::default()
                };
                client
                    .publish_with_properties(topic, qos, is_retained, payload, properties)
                    .await
                    .map_err(|_| Gone)
            }
        }
    }

    pub async fn subscribe(&self, filter: &str) -> Result<(), Gone> {
        match self {
            Self::V311(client) => {
                client.subscribe(filter, rumqttc::QoS::AtLeastOnce).await.map_err(|_| Gone)
            }
            Self::V5(client) => {
                client.subscribe(filter, v5::mqttbytes::QoS::AtLeastOnce).await.map_err(|_| Gone)
            }
        }
    }

    pub async fn acknowledge(&self, pkid: u16) -> Result<(), Gone> {
        match self {
            Self::V311(client) => {
                let received = rumqttc::Publish {
                    pkid,
                    ..rumqttc::Publish::new("", rumqttc::QoS::AtLeastOnce, [])
                };
                client.ack(&received).await.map_err(|_| Gone)
            }
            Self::V5(client) => {
                let received = wire5::Publish {
                    pkid,
                    ..wire5::Publish::new("", v5::mqttbytes::QoS::AtLeastOnce, Bytes::new(), None)
                };
                client.ack(&received).await.map_err(|_| Gone)
            }
        }
    }

    pub async fn disconnect(&self) -> Result<(), Gone> {
        match self {
            Self::V311(client) => client.disconnect().await.map_err(|_| Gone),
            Self::V5(client) => client.disconnect().await.map_err(|_| Gone),
        }
    }
}

impl Events {
    /// Drives the connection. Not safe to cancel, except for good.
    pub async fn next(&mut self) -> Result<Event, Failure> {
        match self {
            Self::V311(events) => match events.poll().await.map_err(failure_311)? {
                rumqttc::Event::Incoming(packet) => Ok(incoming_311(packet)),
                rumqttc::Event::Outgoing(packet) => Ok(outgoing(&packet)),
            },
            Self::V5(events) => match events.poll().await.map_err(failure_5)? {
                v5::Event::Incoming(packet) => Ok(incoming_5(packet)),
                v5::Event::Outgoing(packet) => Ok(outgoing(&packet)),
            },
        }
    }
}

fn outgoing(packet: &Outgoing) -> Event {
    match *packet {
        Outgoing::Publish(id) => Event::Published(id),
        Outgoing::Subscribe(id) => Event::Subscribing(id),
        Outgoing::Disconnect => Event::SaidGoodbye,
        _ => Event::Other,
    }
}

fn incoming_311(packet: rumqttc::Packet) -> Event {
    use rumqttc::Packet;
    match packet {
        Packet::ConnAck(ack) => {
            Event::Connected { resumed: ack.session_present, largest_packet: None }
        }
        Packet::PubAck(ack) => Event::Acknowledged { id: ack.pkid, refusal: None },
        Packet::SubAck(ack) => {
            let is_refused = ack.return_codes.contains(&rumqttc::SubscribeReasonCode::Failure);
            Event::Subscribed { id: ack.pkid, refusal: is_refused.then(|| "Failure".to_owned()) }
        }
        Packet::Publish(publish) => {
            let message = Message {
                is_confirmable: publish.qos != rumqttc::QoS::AtMostOnce,
                is_retained: publish.retain,
                ..Message::new(publish.topic, publish.payload)
            };
            Event::Received { message, id: publish.pkid, is_duplicate: publish.dup }
        }
        _ => Event::Other,
    }
}

fn incoming_5(packet: wire5::Packet) -> Event {
    use wire5::{Packet, PubAckReason, SubscribeReasonCode};
    match packet {
        Packet::ConnAck(ack) => {
            let largest_packet =
                ack.properties.and_then(|stated| stated.max_packet_size).map(|size| size as usize);
            Event::Connected { resumed: ack.session_present, largest_packet }
        }
        Packet::PubAck(ack) => {
            let is_taken =
                matches!(ack.reason, PubAckReason::Success | PubAckReason::NoMatchingSubscribers);
            Event::Acknowledged {
                id: ack.pkid,
                refusal: (!is_taken).then(|| format!("{:?}", ack.reason)),
            }
        }
        Packet::SubAck(ack) => {
            let refusal = ack
                .return_codes
                .iter()
                .find(|code| !matches!(code, SubscribeReasonCode::Success(_)));
            Event::Subscribed { id: ack.pkid, refusal: refusal.map(|code| format!("{code:?}")) }
        }
        Packet::Publish(publish) => {
            let properties = publish.properties.unwrap_or_default();
            let message = Message {
                topic: String::from_utf8_lossy(&publish.topic).into_owned(),
                payload: publish.payload,
                is_confirmable: publish.qos != v5::mqttbytes::QoS::AtMostOnce,
                is_retained: publish.retain,
                content_type: properties.content_type,
                response_topic: properties.response_topic,
                correlation: properties.correlation_data,
                properties: properties.user_properties,
            };
            Event::Received { message, id: publish.pkid, is_duplicate: publish.dup }
        }
        _ => Event::Other,
    }
}

fn failure_311(error: rumqttc::ConnectionError) -> Failure {
    use rumqttc::{ConnectionError, StateError};
    match error {
        ConnectionError::ConnectionRefused(code) => refused(code),
        ConnectionError::MqttState(StateError::Deserialization(
            rumqttc::Error::PayloadSizeLimitExceeded(size),
        )) => Failure {
            reason: format!("the broker sent a message of {size} bytes, far over the limit"),
            cause: Cause::Oversized,
        },
        other => Failure { reason: other.to_string(), cause: Cause::Other },
    }
}

fn failure_5(error: v5::ConnectionError) -> Failure {
    use v5::ConnectionError;
    use wire5::ConnectReturnCode::{RefusedProtocolVersion, UnsupportedProtocolVersion};
    match error {
        ConnectionError::ConnectionRefused(
            code @ (RefusedProtocolVersion | UnsupportedProtocolVersion),
        ) => Failure { cause: Cause::MaybeVersion, ..refused(code) },
        ConnectionError::ConnectionRefused(code) => refused(code),
        ConnectionError::MqttState(_) | ConnectionError::NotConnAck(_) => {
            Failure { reason: error.to_string(), cause: Cause::MaybeVersion }
        }
        other => Failure { reason: other.to_string(), cause: Cause::Other },
    }
}

fn refused(code: impl std::fmt::Debug) -> Failure {
    Failure { reason: format!("the broker refused the connection: {code:?}"), cause: Cause::Other }
}
