//! The packets of MQTT 3.1.1 and 5, by rumqttc's two codecs, behind one interface.

use std::time::Duration;

use bytes::BytesMut;
use rumqttc::mqttbytes::{self as bytes311, v4 as wire311};
use rumqttc::v5::mqttbytes::{self as bytes5, v5 as wire5};
use spokewise_core::Secret;

use super::Message;

pub const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// Messages that may await their acknowledgement, in either direction.
pub const IN_FLIGHT: u16 = 256;
const LARGEST_PACKET: usize = (256 << 20) - 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V311,
    V5,
}

/// One attempt to connect.
pub struct Greeting<'a> {
    pub version: Version,
    pub client_id: &'a str,
    pub login: Option<&'a (String, Secret)>,
    pub will: Option<&'a Message>,
    /// For how long the broker is to keep the session; `None` discards it.
    pub keep_for: Option<Duration>,
    pub largest_incoming: usize,
}

/// The broker's answer to a greeting that it accepts.
pub struct Terms {
    pub is_resumed: bool,
    pub largest_packet: usize,
    pub in_flight: u16,
    pub keep_alive: Duration,
}

pub enum Said<'a> {
    Greeting(&'a Greeting<'a>),
    /// With its packet id, or 0 for QoS 0.
    Publish(&'a Message, u16),
    Acknowledge(u16),
    Subscribe(&'a str, u16),
    Ping,
    Goodbye,
}

pub enum Heard {
    Welcome(Terms),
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
    /// What a broker that speaks only 3.1.1 does when greeted in version 5.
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
    pub fn write(self, said: Said<'_>, bytes: &mut BytesMut) -> Result<(), Failure> {
        let unwritable =
            |fault: &dyn std::fmt::Display| Cause::Other.because(format!("cannot send: {fault}"));
        match self {
            Self::V311 => {
                said_311(said).write(bytes, usize::MAX).map_err(|own| unwritable(&own))?
            }
            Self::V5 => said_5(said).write(bytes, None).map_err(|own| unwritable(&own))?,
        };
        Ok(())
    }

    /// Takes the first packet out of `bytes`, if it is whole.
    pub fn read(self, bytes: &mut BytesMut, largest: usize) -> Result<Option<Heard>, Failure> {
        // The codec wants properties, which a goodbye may leave out along with its reason.
        match (self, &bytes[..]) {
            (Self::V5, [0xe0, 0, ..]) => return Err(sent_away(0)),
            (Self::V5, [0xe0, 1, reason, ..]) => return Err(sent_away(*reason)),
            _ => {}
        }
        let before = bytes.len();
        let oversized = |size| {
            Cause::Oversized
                .because(format!("the broker sent a message of {size} bytes, far over the limit"))
        };
        // A whole packet whose content is cut short gives the same error, but has been taken out.
        let fault = match self {
            Self::V311 => match wire311::Packet::read(bytes, largest) {
                Ok(packet) => return heard_311(packet).map(Some),
                Err(bytes311::Error::InsufficientBytes(_)) if bytes.len() == before => {
                    return Ok(None);
                }
                Err(bytes311::Error::PayloadSizeLimitExceeded(size)) => {
                    return Err(oversized(size));
                }
                Err(fault) => fault.to_string(),
            },
            Self::V5 => match wire5::Packet::read(bytes, u32::try_from(largest).ok()) {
                Ok(packet) => return heard_5(packet).map(Some),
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

fn said_311(said: Said<'_>) -> wire311::Packet {
    use bytes311::QoS::{AtLeastOnce, AtMostOnce};
    use wire311::*;
    match said {
        Said::Greeting(&Greeting { client_id, login, will, keep_for, .. }) => {
            Packet::Connect(Connect {
                keep_alive: KEEP_ALIVE.as_secs() as u16,
                clean_session: keep_for.is_none(),
                last_will: will
                    .map(|own| LastWill::new(&own.topic, own.payload.to_vec(), AtLeastOnce, true)),
                login: login.map(|(name, password)| Login::new(name, password.reveal())),
                ..Connect::new(client_id)
            })
        }
        Said::Publish(message, pkid) => Packet::Publish(Publish {
            pkid,
            qos: if pkid == 0 { AtMostOnce } else { AtLeastOnce },
            dup: false,
            retain: message.is_retained,
            topic: message.topic.clone(),
            payload: message.payload.clone(),
        }),
        Said::Acknowledge(id) => Packet::PubAck(PubAck::new(id)),
        Said::Subscribe(filter, pkid) => {
            Packet::Subscribe(Subscribe { pkid, ..Subscribe::new(filter, AtLeastOnce) })
        }
        Said::Ping => Packet::PingReq,
        Said::Goodbye => Packet::Disconnect,
    }
}

fn said_5(said: Said<'_>) -> wire5::Packet {
    use bytes5::QoS::{AtLeastOnce, AtMostOnce};
    use wire5::*;
    match said {
        Said::Greeting(&Greeting {
            client_id, login, will, keep_for, largest_incoming, ..
        }) => {
            let properties = ConnectProperties {
                session_expiry_interval: keep_for
                    .map(|span| u32::try_from(span.as_secs()).unwrap_or(u32::MAX)),
                receive_maximum: Some(IN_FLIGHT),
                max_packet_size: u32::try_from(largest_incoming.min(LARGEST_PACKET)).ok(),
                ..ConnectProperties::new()
            };
            Packet::Connect(
                Connect {
                    keep_alive: KEEP_ALIVE.as_secs() as u16,
                    client_id: client_id.to_owned(),
                    clean_start: keep_for.is_none(),
                    properties: Some(properties),
                },
                will.map(|own| {
                    LastWill::new(&own.topic, own.payload.to_vec(), AtLeastOnce, true, None)
                }),
                login.map(|(name, password)| Login::new(name, password.reveal())),
            )
        }
        Said::Publish(message, pkid) => Packet::Publish(Publish {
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
        Said::Acknowledge(id) => Packet::PubAck(PubAck::new(id, None)),
        Said::Subscribe(filter, pkid) => Packet::Subscribe(Subscribe {
            pkid,
            ..Subscribe::new(Filter::new(filter, AtLeastOnce), None)
        }),
        Said::Ping => Packet::PingReq(PingReq),
        Said::Goodbye => {
            Packet::Disconnect(Disconnect::new(DisconnectReasonCode::NormalDisconnection))
        }
    }
}

fn heard_311(packet: wire311::Packet) -> Result<Heard, Failure> {
    use wire311::{ConnectReturnCode, Packet, SubscribeReasonCode};
    Ok(match packet {
        Packet::ConnAck(ack) if ack.code != ConnectReturnCode::Success => {
            return Err(Cause::Other.because(refused(ack.code)));
        }
        Packet::ConnAck(ack) => Heard::Welcome(usual_terms(ack.session_present)),
        Packet::PubAck(ack) => Heard::Acknowledged { id: ack.pkid, refusal: None },
        Packet::SubAck(ack) => {
            let is_refused = ack.return_codes.contains(&SubscribeReasonCode::Failure);
            Heard::Subscribed { id: ack.pkid, refusal: is_refused.then(|| "Failure".to_owned()) }
        }
        Packet::Publish(publish) => {
            let message = Message {
                is_confirmable: publish.qos != bytes311::QoS::AtMostOnce,
                is_retained: publish.retain,
                ..Message::new(publish.topic, publish.payload)
            };
            Heard::Received { message, id: publish.pkid, is_duplicate: publish.dup }
        }
        _ => Heard::Other,
    })
}

fn heard_5(packet: wire5::Packet) -> Result<Heard, Failure> {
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
            let usual = usual_terms(ack.session_present);
            let Some(stated) = ack.properties else { return Ok(Heard::Welcome(usual)) };
            // None of them may be 0, but for a keep-alive that the broker does not ask for.
            let within = |stated: Option<u16>, most: u16| {
                stated.filter(|own| *own > 0).map_or(most, |own| own.min(most))
            };
            let seconds = within(stated.server_keep_alive, KEEP_ALIVE.as_secs() as u16);
            Heard::Welcome(Terms {
                largest_packet: LARGEST_PACKET
                    .min(stated.max_packet_size.unwrap_or(u32::MAX) as usize),
                in_flight: within(stated.receive_max, IN_FLIGHT),
                keep_alive: Duration::from_secs(seconds.into()),
                ..usual
            })
        }
        Packet::Disconnect(leave) => return Err(sent_away(leave.reason_code as u8)),
        Packet::PubAck(ack) => {
            let is_taken =
                matches!(ack.reason, PubAckReason::Success | PubAckReason::NoMatchingSubscribers);
            Heard::Acknowledged {
                id: ack.pkid,
                refusal: (!is_taken).then(|| format!("{:?}", ack.reason)),
            }
        }
        Packet::SubAck(ack) => {
            let refusal = ack
                .return_codes
                .iter()
                .find(|code| !matches!(code, SubscribeReasonCode::Success(_)));
            Heard::Subscribed { id: ack.pkid, refusal: refusal.map(|code| format!("{code:?}")) }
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
            Heard::Received { message, id: publish.pkid, is_duplicate: publish.dup }
        }
        _ => Heard::Other,
    })
}

fn usual_terms(is_resumed: bool) -> Terms {
    Terms {
        is_resumed,
        largest_packet: LARGEST_PACKET,
        in_flight: IN_FLIGHT,
        keep_alive: KEEP_ALIVE,
    }
}

fn sent_away(reason: u8) -> Failure {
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

    fn read(version: Version, bytes: &[u8]) -> Result<Option<Heard>, Failure> {
        version.read(&mut bytes.into(), 100)
    }

    #[test]
    fn a_packet_is_awaited_until_it_is_whole_and_refused_if_its_content_is_cut_short() {
        // A publication to "a" that ends where its properties should begin.
        let packet = [0x30, 3, 0, 1, b'a'];
        assert!((0..5).all(|length| matches!(read(Version::V5, &packet[..length]), Ok(None))));
        assert!(read(Version::V5, &packet).is_err_and(|own| own.reason.contains("malformed")));
        assert!(matches!(read(Version::V311, &packet), Ok(Some(Heard::Received { .. }))));
    }

    #[test]
    fn a_packet_over_the_limit_is_refused_by_its_header() {
        for version in [Version::V311, Version::V5] {
            assert!(read(version, &[0x30, 101]).is_err_and(|own| own.cause == Cause::Oversized));
        }
    }

    #[test]
    fn the_brokers_terms_hold_where_they_are_stricter() {
        let terms = |in_flight: u16, seconds: u8| {
            let [high, low] = in_flight.to_be_bytes();
            match read(Version::V5, &[0x20, 9, 0, 0, 6, 0x21, high, low, 0x13, 0, seconds]) {
                Ok(Some(Heard::Welcome(own))) => (own.in_flight, own.keep_alive.as_secs()),
                _ => panic!("no welcome"),
            }
        };
        assert_eq!([terms(20, 2), terms(65535, 60), terms(0, 0)], [(20, 2), (256, 5), (256, 5)]);
    }

    #[test]
    fn a_brokers_goodbye_names_its_reason_in_each_form() {
        for (packet, name) in [
            (&[0xe0, 0][..], "NormalDisconnection"),
            (&[0xe0, 1, 0x8e], "SessionTakenOver"),
            (&[0xe0, 2, 0x8e, 0], "SessionTakenOver"),
        ] {
            assert!(read(Version::V5, packet).is_err_and(|own| own.reason.ends_with(name)));
        }
    }
}
