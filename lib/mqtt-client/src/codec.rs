//! One interface to rumqttc's two codecs, for the packets of MQTT 3.1.1 and 5.

use bytes::BytesMut;
use rumqttc::mqttbytes::{self as bytes311, v4 as wire311};
use rumqttc::v5::mqttbytes::{self as bytes5, v5 as wire5};

use crate::Message;
use crate::decode::{decode_5, decode_311, disconnected};
use crate::packets::{
    Cause, ConnectRequest, Failure, IncomingPacket, KEEP_ALIVE, Limits, MAX_PACKET_BYTES,
    OutgoingPacket,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V311,
    V5,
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

    /// Returns whether a message's packet is within the broker's limit.
    pub(crate) fn fits(self, message: &Message, limits: &Limits) -> bool {
        let exact_size = || {
            let id = u16::from(message.is_confirmable && limits.can_confirm);
            let packet = OutgoingPacket::Publish { message, id, is_duplicate: false };
            match self {
                Self::V311 => encode_311(packet).size(),
                Self::V5 => encode_5(packet).size(),
            }
        };
        message.size() <= limits.max_packet_bytes || exact_size() <= limits.max_packet_bytes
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
        Err(Cause::Version.because(format!("the broker sent a malformed packet: {fault}")))
    }
}

fn encode_311(packet: OutgoingPacket<'_>) -> wire311::Packet {
    use bytes311::QoS::{AtLeastOnce, AtMostOnce};
    use wire311::*;
    match packet {
        OutgoingPacket::Connect(&ConnectRequest { client_id, login, will, keep_for, .. }) => {
            Packet::Connect(Connect {
                keep_alive: KEEP_ALIVE.as_secs() as u16,
                clean_session: keep_for.is_none(),
                last_will: will.map(|will| {
                    let qos = if will.is_confirmable { AtLeastOnce } else { AtMostOnce };
                    LastWill::new(&will.topic, will.payload.to_vec(), qos, will.is_retained)
                }),
                login: login.map(|(name, password)| Login::new(name, password.reveal())),
                ..Connect::new(client_id)
            })
        }
        OutgoingPacket::Publish { message, id: pkid, is_duplicate } => Packet::Publish(Publish {
            pkid,
            qos: if pkid == 0 { AtMostOnce } else { AtLeastOnce },
            dup: is_duplicate,
            retain: message.is_retained,
            topic: message.topic.clone(),
            payload: message.payload.clone(),
        }),
        OutgoingPacket::Acknowledge(id) => Packet::PubAck(PubAck::new(id)),
        OutgoingPacket::Subscribe { filter, id: pkid, is_confirmable } => {
            let qos = if is_confirmable { AtLeastOnce } else { AtMostOnce };
            Packet::Subscribe(Subscribe { pkid, ..Subscribe::new(filter, qos) })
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
            will,
            keep_for,
            max_incoming_bytes,
            receive_maximum,
        }) => {
            let properties = ConnectProperties {
                session_expiry_interval: keep_for
                    .map(|span| u32::try_from(span.as_secs()).unwrap_or(u32::MAX)),
                receive_maximum: Some(receive_maximum),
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
                will.map(|will| {
                    let qos = if will.is_confirmable { AtLeastOnce } else { AtMostOnce };
                    LastWill::new(&will.topic, will.payload.to_vec(), qos, will.is_retained, None)
                }),
                login.map(|(name, password)| Login::new(name, password.reveal())),
            )
        }
        OutgoingPacket::Publish { message, id: pkid, is_duplicate } => Packet::Publish(Publish {
            pkid,
            qos: if pkid == 0 { AtMostOnce } else { AtLeastOnce },
            dup: is_duplicate,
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
        OutgoingPacket::Subscribe { filter, id: pkid, is_confirmable } => {
            let qos = if is_confirmable { AtLeastOnce } else { AtMostOnce };
            Packet::Subscribe(Subscribe { pkid, ..Subscribe::new(Filter::new(filter, qos), None) })
        }
        OutgoingPacket::Ping => Packet::PingReq(PingReq),
        OutgoingPacket::Disconnect => {
            Packet::Disconnect(Disconnect::new(DisconnectReasonCode::NormalDisconnection))
        }
    }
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
                    (ack.limits.in_flight, ack.limits.keep_alive.as_secs())
                }
                _ => panic!("the packet is no CONNACK"),
            }
        };
        assert_eq!([limits(20, 2), limits(65535, 60), limits(0, 0)], [(20, 2), (256, 5), (256, 5)]);
    }

    #[test]
    fn a_message_fits_a_limit_of_exactly_its_size() {
        let message = Message { is_confirmable: true, ..Message::new("a", "12345") };
        let fits = |max_packet_bytes| {
            Version::V5.fits(&message, &Limits { max_packet_bytes, ..Limits::default() })
        };
        assert_eq!([fits(12), fits(13)], [false, true]);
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
