//! Turns rumqttc's packets of either version into the client's own.

use std::time::Duration;

use rumqttc::mqttbytes::{self as bytes311, v4 as wire311};
use rumqttc::v5::mqttbytes::{self as bytes5, v5 as wire5};

use crate::Message;
use crate::packets::{
    Cause, ConnectAck, Failure, Handover, IncomingPacket, KEEP_ALIVE, Limits, MAX_IN_FLIGHT,
    MAX_PACKET_BYTES,
};

pub fn decode_311(packet: wire311::Packet) -> Result<IncomingPacket, Failure> {
    use wire311::{ConnectReturnCode, Packet, SubscribeReasonCode};
    Ok(match packet {
        Packet::ConnAck(ack) => {
            let cause = match ack.code {
                ConnectReturnCode::Success => {
                    let ack = ConnectAck { is_resumed: ack.session_present, ..Default::default() };
                    return Ok(IncomingPacket::Connected(ack));
                }
                ConnectReturnCode::RefusedProtocolVersion => Cause::Version,
                ConnectReturnCode::NotAuthorized => Cause::Forbidden,
                _ => Cause::Other,
            };
            return Err(cause.because(refused(ack.code)));
        }
        Packet::PubAck(ack) => {
            IncomingPacket::Acknowledged { id: ack.pkid, outcome: Ok(Handover::Confirmed) }
        }
        Packet::SubAck(ack) => {
            let is_refused = ack.return_codes.contains(&SubscribeReasonCode::Failure);
            IncomingPacket::Subscribed {
                id: ack.pkid,
                refusal: is_refused.then(|| "Failure".to_owned()),
            }
        }
        Packet::Publish(publish) => IncomingPacket::Received {
            message: Message {
                is_confirmable: publish.qos != bytes311::QoS::AtMostOnce,
                is_retained: publish.retain,
                ..Message::new(publish.topic, publish.payload)
            },
            id: publish.pkid,
            is_duplicate: publish.dup,
            lifetime: None,
        },
        Packet::PingResp => IncomingPacket::Pong,
        _ => IncomingPacket::Other,
    })
}

pub fn decode_5(packet: wire5::Packet) -> Result<IncomingPacket, Failure> {
    use wire5::{Packet, PubAckReason, SubscribeReasonCode};
    Ok(match packet {
        Packet::ConnAck(ack) => IncomingPacket::Connected(connect_ack(ack)?),
        Packet::Disconnect(leave) => return Err(disconnected(leave.reason_code as u8)),
        Packet::PubAck(ack) => {
            let outcome = match ack.reason {
                // A broker's own rules may have used a message that has no subscriber.
                PubAckReason::Success | PubAckReason::NoMatchingSubscribers => {
                    Ok(Handover::Confirmed)
                }
                refusal => Err(format!("{refusal:?}")),
            };
            IncomingPacket::Acknowledged { id: ack.pkid, outcome }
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
        // The client allows no aliases, and a message must not be filed under the wrong topic.
        Packet::Publish(publish) if publish.topic.is_empty() => {
            return Err(Cause::Other.because("the broker sent a topic alias in place of a topic"));
        }
        Packet::Publish(publish) => {
            let properties = publish.properties.unwrap_or_default();
            IncomingPacket::Received {
                message: Message {
                    topic: String::from_utf8_lossy(&publish.topic).into_owned(),
                    payload: publish.payload,
                    is_confirmable: publish.qos != bytes5::QoS::AtMostOnce,
                    is_retained: publish.retain,
                    content_type: properties.content_type,
                    response_topic: properties.response_topic,
                    correlation: properties.correlation_data,
                    properties: properties.user_properties,
                },
                id: publish.pkid,
                is_duplicate: publish.dup,
                // Brokers round down, so 0 stands for less than a second.
                lifetime: properties.message_expiry_interval.map(|left| seconds(left.max(1))),
            }
        }
        Packet::PingResp(_) => IncomingPacket::Pong,
        _ => IncomingPacket::Other,
    })
}

fn connect_ack(ack: wire5::ConnAck) -> Result<ConnectAck, Failure> {
    use wire5::ConnectReturnCode::*;
    if ack.code != Success {
        let cause = match ack.code {
            UnsupportedProtocolVersion | MalformedPacket | ProtocolError => Cause::Version,
            UnspecifiedError | ImplementationSpecificError => Cause::HungUp,
            NotAuthorized | TopicNameInvalid | PacketTooLarge => Cause::Forbidden,
            RetainNotSupported => Cause::RetainRefused,
            QoSNotSupported => Cause::QosRefused,
            ServerBusy | QuotaExceeded | ConnectionRateExceeded => Cause::Busy,
            _ => Cause::Other,
        };
        return Err(cause.because(refused(ack.code)));
    }
    let is_resumed = ack.session_present;
    let Some(stated) = ack.properties else {
        return Ok(ConnectAck { is_resumed, ..ConnectAck::default() });
    };
    // A 0 is either illegal or means that the broker needs no keep-alive, so ours applies.
    let within = |stated: Option<u16>, max: u16| {
        stated.filter(|limit| *limit > 0).map_or(max, |limit| limit.min(max))
    };
    let max_packet_bytes = stated.max_packet_size.filter(|limit| *limit > 0).unwrap_or(u32::MAX);
    let limits = Limits {
        can_confirm: stated.max_qos != Some(0),
        can_retain: stated.retain_available != Some(0),
        has_wildcards: stated.wildcard_subscription_available != Some(0),
        has_shared_subscriptions: stated.shared_subscription_available != Some(0),
        max_packet_bytes: MAX_PACKET_BYTES.min(max_packet_bytes as usize),
        in_flight: within(stated.receive_max, MAX_IN_FLIGHT),
        keep_alive: seconds(within(stated.server_keep_alive, KEEP_ALIVE.as_secs() as u16).into()),
    };
    Ok(ConnectAck {
        is_resumed,
        limits,
        keep_for: stated.session_expiry_interval.map(seconds),
        client_id: stated.assigned_client_identifier.filter(|id| !id.is_empty()),
    })
}

pub fn disconnected(code: u8) -> Failure {
    use wire5::DisconnectReasonCode::*;
    let reason = wire5::DisconnectReasonCode::try_from(code);
    let cause = match reason {
        Ok(RetainNotSupported) => Cause::RetainRefused,
        Ok(QoSNotSupported) => Cause::QosRefused,
        Ok(ServerBusy | QuotaExceeded | MessageRateTooHigh | ConnectionRateExceeded) => Cause::Busy,
        // These say that no packet was at fault.
        Ok(
            ServerShuttingDown
            | KeepAliveTimeout
            | SessionTakenOver
            | AdministrativeAction
            | UseAnotherServer
            | ServerMoved
            | MaximumConnectTime
            | ReceiveMaximumExceeded,
        ) => Cause::Other,
        _ => Cause::HungUp,
    };
    let name = reason.map_or_else(|_| code.to_string(), |known| format!("{known:?}"));
    cause.because(format!("the broker ended the connection: {name}"))
}

fn refused(code: impl std::fmt::Debug) -> String {
    format!("the broker refused the connection: {code:?}")
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}
