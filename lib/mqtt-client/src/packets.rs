//! The packets that the client sends and receives, in the same form for both versions.

use std::time::Duration;

use spokewise_core::Secret;

use crate::Message;

pub const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// How many messages may wait for the broker's acknowledgement.
pub const MAX_IN_FLIGHT: u16 = 256;
pub const MAX_PACKET_BYTES: usize = (256 << 20) - 1;

/// One attempt to connect.
pub struct ConnectRequest<'a> {
    pub client_id: &'a str,
    pub login: Option<&'a (String, Secret)>,
    pub will: Option<&'a Message>,
    /// For how long the broker is to keep the session; `None` discards it.
    pub keep_for: Option<Duration>,
    pub max_incoming_bytes: usize,
    /// How many messages may wait for the client's acknowledgement.
    pub receive_maximum: u16,
}

/// The broker's answer to a connection that it accepts.
#[derive(Default)]
pub struct ConnectAck {
    pub is_resumed: bool,
    pub limits: Limits,
    /// For how long the broker keeps the session, if that is not what was asked for.
    pub keep_for: Option<Duration>,
    pub client_id: Option<String>,
}

/// What a broker allows on one connection.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Limits {
    /// The broker takes QoS 1.
    pub can_confirm: bool,
    pub can_retain: bool,
    pub has_wildcards: bool,
    pub has_shared_subscriptions: bool,
    pub max_packet_bytes: usize,
    pub in_flight: u16,
    pub keep_alive: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            can_confirm: true,
            can_retain: true,
            has_wildcards: true,
            has_shared_subscriptions: true,
            max_packet_bytes: MAX_PACKET_BYTES,
            in_flight: MAX_IN_FLIGHT,
            keep_alive: KEEP_ALIVE,
        }
    }
}

pub enum OutgoingPacket<'a> {
    Connect(&'a ConnectRequest<'a>),
    /// An `id` of 0 means QoS 0.
    Publish {
        message: &'a Message,
        id: u16,
        is_duplicate: bool,
    },
    Acknowledge(u16),
    Subscribe {
        filter: &'a str,
        id: u16,
        is_confirmable: bool,
    },
    Ping,
    Disconnect,
}

pub enum IncomingPacket {
    Connected(ConnectAck),
    Received {
        message: Message,
        id: u16,
        is_duplicate: bool,
        lifetime: Option<Duration>,
    },
    /// A refusal is the name of its reason code.
    Acknowledged {
        id: u16,
        outcome: Result<Handover, String>,
    },
    Subscribed {
        id: u16,
        refusal: Option<String>,
    },
    Pong,
    Other,
}

/// What is known of a message that the broker did not refuse.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Handover {
    Confirmed,
    /// The broker has only QoS 0. It has read the message, and may have dropped it.
    Unconfirmed,
}

#[derive(Debug)]
pub struct Failure {
    pub reason: String,
    pub cause: Cause,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cause {
    /// The broker ended the connection, perhaps over the last packet that it was sent.
    HungUp,
    /// The broker left CONNECT unanswered.
    Silent,
    /// The broker refuses this version, or answers in another.
    Version,
    /// The broker forbids something in CONNECT, which may be the will.
    Forbidden,
    RetainRefused,
    QosRefused,
    /// The broker asks for less load.
    Busy,
    Oversized,
    Other,
}

impl Cause {
    pub fn because(self, reason: impl ToString) -> Failure {
        Failure { reason: reason.to_string(), cause: self }
    }
}
