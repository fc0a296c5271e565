//! One interface to rumqttc's two codecs, for the packets of MQTT 3.1.1 and 5.

use std::time::Duration;

use bytes::BytesMut;
use rumqttc::mqttbytes::{self as bytes311, v4 as wire311};
use rumqttc::v5::mqttbytes::{self as bytes5, v5 as wire5};
use spokewise_core::Secret;

use crate::Message;

pub const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// How many messages may wait for their acknowledgement, in each direction.
pub const MAX_IN_FLIGHT: u16 = 256;
const MAX_PACKET_BYTES: usize = (256 << 20) - 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V311,
    V5,
}

/// One attempt to connect.
pub struct ConnectRequest<'a> {
    pub version: Version,
    pub client_id: &'a str,
    pub login: Option<&'a (String, Secret)>,
    pub will: Option<Message>,
    /// For how long the broker is to keep the session; `None` discards it.
    pub keep_for: Option<Duration>,
    pub max_incoming_bytes: usize,
}

/// The broker's answer to a connection that it accepts, with the limits that then apply.
pub struct ConnectAck {
    pub is_resumed: bool,
    pub max_packet_bytes: usize,
    pub in_flight: u16,
    pub keep_alive: Duration,
}

pub enum OutgoingPacket<'a> {
    Connect(&'a ConnectRequest<'a>),
    /// The number is the packet id, or 0 for QoS 0.
    Publish(&'a Message, u16),
    Acknowledge(u16),
    Subscribe(&'a str, u16),
    Ping,
    Disconnect,
}

pub enum IncomingPacket {
    Connected(ConnectAck),
    Received { message: Message, id: u16, is_duplicate: bool },
    Acknowledged { id: u16, refusal: Option<String> },
    Subscribed { id: u16, refusal: Option<String> },
    Other,
}

#[derive(Debug)]
pub struct Failure {
    pub reason: String,
    pub cause: Cause,
}

#[derive(Debug, PartialEq)]
pub enum Cause {
    /// A broker that speaks only 3.1.1 fails in this way when it is addressed in version 5.
    MaybeVersion,
    Oversized,
    Other,
}

impl Cause {
    pub fn because(self, reason: impl ToString) -> Failure {
        Failure { reason: reason.to_string(), cause: self }
    }
}

impl Version {
    pub fn write(self, packet: OutgoingPacket<'_>, bytes: &mut BytesMut) -> Result<(), Failure> {
        let unwritable =
            |fault: &dyn std::fmt::Display| Cause::Other.because(format!("cannot send: {fault}"));
        match self {
            Self::V311 => {
                encode_311(packet).write(bytes, usize::MAX).map_err(|fault| unwritable(&fault))?
            }
            Self::V5 => encode_5(packet).write(bytes, None).map_err(|fault| unwritable(&fault))?,
        };
        Ok(())
    }

    /// Takes the first packet out of `bytes`, if it is whole.
    pub fn read(
        self,
        bytes: &mut BytesMut,
        largest: usize,
    ) -> Result<Option<IncomingPacket>, Failure> {
        // The codec expects properties, but a DISCONNECT may leave out both them and its reason.
        match (self, &bytes[..]) {
            (Self::V5, [0xe0, 0, ..]) => return Err(disconnected(0)),
            (Self::V5, [0xe0, 1, reason, ..]) => return Err(disconnected(*reason)),
            _ => {}
        }
        let before = bytes.len();
        let oversized = |size| {
            Cause::Oversized
                .because(format!("the broker sent a message of {size} bytes, far over the limit"))
        };
        // A whole packet with truncated content also gives `InsufficientBytes`, but is consumed.
        let fault = match self {
            Self::V311 => match wire311::Packet::read(bytes, largest) {
                Ok(packet) => return decode_311(packet).map(Some),
                Err(bytes311::Error::InsufficientBytes(_)) if bytes.len() == before => {
                    return Ok(None);
                }
                Err(bytes311::Error::PayloadSizeLimitExceeded(size)) => {
                    return Err(oversized(size));
                }
                Err(fault) => fault.to_string(),
            },
            Self::V5 => match wire5::Packet::read(bytes, u32::try_from(largest).ok()) {
                Ok(packet) => return decode_5(packet).map(Some),
                Err(bytes5::Error::InsufficientBytes(_)) if bytes.len() == before => {
                    return Ok(None);
                }
                Err(bytes5::Error::PayloadSizeLimitExceeded { pkt_size, .. }) => {
                    return Err(oversized(pkt_size));
                }
                Err(fault) => fault.to_string(),
            },
        };
        Err(Cause::MaybeVersion.because(format!("the broker sent a malformed packet: {fault}")))
    }
}

fn encode_311(packet: OutgoingPacket<'_>) -> wire311::Packet {
    use bytes311::QoS::{AtLeastOnce, AtMostOnce};
    use wire311::*;
    match packet {
        OutgoingPacket::Connect(&ConnectRequest {
            client_id, login, ref will, keep_for, ..
        }) => Packet::Connect(Connect {
            keep_alive: KEEP_ALIVE.as_secs() as u16,
            clean_session: keep_for.is_none(),
            last_will: will.as_ref().map(|will| {
                let qos = if will.is_confirmable { AtLeastOnce } else { AtMostOnce };
                LastWill::new(&will.topic, will.payload.to_vec(), qos, will.is_retained)
            }),
            login: login.map(|(name, password)| Login::new(name, password.reveal())),
            ..Connect::new(client_id)
        }),
        OutgoingPacket::Publish(message, pkid) => Packet::Publish(Publish {
            pkid,
            qos: if pkid == 0 { AtMostOnce } else { AtLeastOnce },
            dup: false,
            retain: message.is_retained,
            topic: message.topic.clone(),
            payload: message.payload.clone(),
        }),
        OutgoingPacket::Acknowledge(id) => Packet::PubAck(PubAck::new(id)),
        OutgoingPacket::Subscribe(filter, pkid) => {
            Packet::Subscribe(Subscribe { pkid, ..Subscribe::new(filter, AtLeastOnce) })
        }
        OutgoingPacket::Ping => Packet::PingReq,
        OutgoingPacket::Disconnect => Packet::Disconnect,
    }
}

fn encode_5(packet: OutgoingPacket<'_>) -> wire5::Packet {
    use bytes5::QoS::{AtLeastOnce, AtMostOnce};
    use wire5::*;
    match packet {
        OutgoingPacket::Connect(&ConnectRequest {
            client_id,
            login,
            ref will,
            keep_for,
            max_incoming_bytes,
            ..
        }) => {
            let properties = ConnectProperties {
                session_expiry_interval: keep_for
                    .map(|span| u32::try_from(span.as_secs()).unwrap_or(u32::MAX)),
                receive_maximum: Some(MAX_IN_FLIGHT),
                max_packet_size: u32::try_from(max_incoming_bytes.min(MAX_PACKET_BYTES)).ok(),
                ..ConnectProperties::new()
            };
            Packet::Connect(
                Connect {
                    keep_alive: KEEP_ALIVE.as_secs() as u16,
                    client_id: client_id.to_owned(),
                    clean_start: keep_for.is_none(),
                    properties: Some(properties),
                },
                will.as_ref().map(|will| {
                    let qos = if will.is_confirmable { AtLeastOnce } else { AtMostOnce };
                    LastWill::new(&will.topic, will.payload.to_vec(), qos, will.is_retained, None)
                }),
                login.map(|(name, password)| Login::new(name, password.reveal())),
            )
        }
        OutgoingPacket::Publish(message, pkid) => Packet::Publish(Publish {
            pkid,
            qos: if pkid == 0 { AtMostOnce } else { AtLeastOnce },
            dup: false,
            retain: message.is_retained,
            topic: message.topic.clone().into(),
            payload: message.payload.clone(),
            properties: Some(PublishProperties {
                content_type: message.content_type.clone(),
                response_topic: message.response_topic.clone(),
                correlation_data: message.correlation.clone(),
                user_properties: message.properties.clone(),
                ..Default::default()
            }),
        }),
        OutgoingPacket::Acknowledge(id) => Packet::PubAck(PubAck::new(id, None)),
        OutgoingPacket::Subscribe(filter, pkid) => Packet::Subscribe(Subscribe {
            pkid,
            ..Subscribe::new(Filter::new(filter, AtLeastOnce), None)
        }),
        OutgoingPacket::Ping => Packet::PingReq(PingReq),
        OutgoingPacket::Disconnect => {
            Packet::Disconnect(Disconnect::new(DisconnectReasonCode::NormalDisconnection))
        }
    }
}

fn decode_311(packet: wire311::Packet) -> Result<IncomingPacket, Failure> {
    use wire311::{ConnectReturnCode, Packet, SubscribeReasonCode};
    Ok(match packet {
        Packet::ConnAck(ack) if ack.code != ConnectReturnCode::Success => {
            return Err(Cause::Other.because(refused(ack.code)));
        }
        Packet::ConnAck(ack) => IncomingPacket::Connected(default_ack(ack.session_present)),
        Packet::PubAck(ack) => IncomingPacket::Acknowledged { id: ack.pkid, refusal: None },
        Packet::SubAck(ack) => {
            let is_refused = ack.return_codes.contains(&SubscribeReasonCode::Failure);
            IncomingPacket::Subscribed {
                id: ack.pkid,
                refusal: is_refused.then(|| "Failure".to_owned()),
            }
        }
        Packet::Publish(publish) => {
            let message = Message {
                is_confirmable: publish.qos != bytes311::QoS::AtMostOnce,
                is_retained: publish.retain,
                ..Message::new(publish.topic, publish.payload)
            };
            IncomingPacket::Received { message, id: publish.pkid, is_duplicate: publish.dup }
        }
        _ => IncomingPacket::Other,
    })
}

fn decode_5(packet: wire5::Packet) -> Result<IncomingPacket, Failure> {
    use wire5::ConnectReturnCode::{RefusedProtocolVersion, Success, UnsupportedProtocolVersion};
    use wire5::{Packet, PubAckReason, SubscribeReasonCode};
    Ok(match packet {
        Packet::ConnAck(ack) if ack.code != Success => {
            let is_version =
                matches!(ack.code, RefusedProtocolVersion | UnsupportedProtocolVersion);
            let cause = if is_version { Cause::MaybeVersion } else { Cause::Other };
            return Err(cause.because(refused(ack.code)));
        }
        Packet::ConnAck(ack) => {
            let usual = default_ack(ack.session_present);
            let Some(stated) = ack.properties else { return Ok(IncomingPacket::Connected(usual)) };
            // A 0 is either illegal or means that the broker needs no keep-alive, so ours applies.
            let within = |stated: Option<u16>, max: u16| {
                stated.filter(|limit| *limit > 0).map_or(max, |limit| limit.min(max))
            };
            let seconds = within(stated.server_keep_alive, KEEP_ALIVE.as_secs() as u16);
            IncomingPacket::Connected(ConnectAck {
                max_packet_bytes: MAX_PACKET_BYTES
                    .min(stated.max_packet_size.unwrap_or(u32::MAX) as usize),
                in_flight: within(stated.receive_max, MAX_IN_FLIGHT),
                keep_alive: Duration::from_secs(seconds.into()),
                ..usual
            })
        }
        Packet::Disconnect(leave) => return Err(disconnected(leave.reason_code as u8)),
        Packet::PubAck(ack) => {
            let is_taken =
                matches!(ack.reason, PubAckReason::Success | PubAckReason::NoMatchingSubscribers);
            IncomingPacket::Acknowledged {
                id: ack.pkid,
                refusal: (!is_taken).then(|| format!("{:?}", ack.reason)),
            }
        }
        Packet::SubAck(ack) => {
            let refusal = ack
                .return_codes
                .iter()
                .find(|code| !matches!(code, SubscribeReasonCode::Success(_)));
            IncomingPacket::Subscribed {
                id: ack.pkid,
                refusal: refusal.map(|code| format!("{code:?}")),
            }
        }
        Packet::Publish(publish) => {
            let properties = publish.properties.unwrap_or_default();
            let message = Message {
                topic: String::from_utf8_lossy(&publish.topic).into_owned(),
                payload: publish.payload,
                is_confirmable: publish.qos != bytes5::QoS::AtMostOnce,
                is_retained: publish.retain,
                content_type: properties.content_type,
                response_topic: properties.response_topic,
                correlation: properties.correlation_data,
                properties: properties.user_properties,
            };
            IncomingPacket::Received { message, id: publish.pkid, is_duplicate: publish.dup }
        }
        _ => IncomingPacket::Other,
    })
}

fn default_ack(is_resumed: bool) -> ConnectAck {
    ConnectAck {
        is_resumed,
        max_packet_bytes: MAX_PACKET_BYTES,
        in_flight: MAX_IN_FLIGHT,
        keep_alive: KEEP_ALIVE,
    }
}

fn disconnected(reason: u8) -> Failure {
    let name = wire5::DisconnectReasonCode::try_from(reason);
    let name = name.map_or_else(|_| reason.to_string(), |known| format!("{known:?}"));
    Cause::MaybeVersion.because(format!("the broker ended the connection: {name}"))
}

fn refused(code: impl std::fmt::Debug) -> String {
    format!("the broker refused the connection: {code:?}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(version: Version, bytes: &[u8]) -> Result<Option<IncomingPacket>, Failure> {
        version.read(&mut bytes.into(), 100)
    }

    #[test]
    fn a_packet_is_awaited_until_it_is_whole_and_refused_if_its_content_is_cut_short() {
        // A publication to "a" that ends where its properties should begin.
        let packet = [0x30, 3, 0, 1, b'a'];
        assert!((0..5).all(|length| matches!(read(Version::V5, &packet[..length]), Ok(None))));
        assert!(
            read(Version::V5, &packet).is_err_and(|failure| failure.reason.contains("malformed"))
        );
        assert!(matches!(read(Version::V311, &packet), Ok(Some(IncomingPacket::Received { .. }))));
    }

    #[test]
    fn a_packet_over_the_limit_is_refused_by_its_header() {
        for version in [Version::V311, Version::V5] {
            assert!(
                read(version, &[0x30, 101]).is_err_and(|failure| failure.cause == Cause::Oversized)
            );
        }
    }

    #[test]
    fn the_brokers_limits_apply_where_they_are_stricter() {
        let limits = |in_flight: u16, seconds: u8| {
            let [high, low] = in_flight.to_be_bytes();
            match read(Version::V5, &[0x20, 9, 0, 0, 6, 0x21, high, low, 0x13, 0, seconds]) {
                Ok(Some(IncomingPacket::Connected(ack))) => {
                    (ack.in_flight, ack.keep_alive.as_secs())
                }
                _ => panic!("the packet is no CONNACK"),
            }
        };
        assert_eq!([limits(20, 2), limits(65535, 60), limits(0, 0)], [(20, 2), (256, 5), (256, 5)]);
    }

    #[test]
    fn a_brokers_disconnect_names_its_reason_in_each_form() {
        for (packet, name) in [
            (&[0xe0, 0][..], "NormalDisconnection"),
            (&[0xe0, 1, 0x8e], "SessionTakenOver"),
            (&[0xe0, 2, 0x8e, 0], "SessionTakenOver"),
        ] {
            assert!(read(Version::V5, packet).is_err_and(|failure| failure.reason.ends_with(name)));
        }
    }
}
