//! A broker for tests. It speaks MQTT 3.1.1 on loopback, and does only what the test tells it to.
//!
//! Its methods panic on anything unexpected, which fails the test.

use std::time::Duration;

use bytes::BytesMut;
use rumqttc::mqttbytes::v4::{
    ConnAck, Connect, ConnectReturnCode, Packet, PubAck, Publish, SubAck, SubscribeReasonCode,
};
use rumqttc::mqttbytes::{Error, QoS};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const TIMEOUT: Duration = Duration::from_secs(20);

pub struct ScriptedBroker(TcpListener);

/// The broker's end of one connection. Dropping it hangs up.
pub struct Peer {
    socket: TcpStream,
    unread: BytesMut,
}

impl ScriptedBroker {
    pub async fn start() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").await.expect("loopback has a free port"))
    }

    pub fn url(&self) -> String {
        format!("mqtt://{}", self.0.local_addr().expect("the listener is bound"))
    }

    /// Takes the next connection and its CONNECT packet, and does not answer yet.
    pub async fn connection(&self) -> (Peer, Connect) {
        let accepted = tokio::time::timeout(TIMEOUT, self.0.accept()).await;
        let (socket, _) = accepted.expect("the client connects").expect("the socket is accepted");
        socket.set_nodelay(true).expect("the socket is open");
        let mut peer = Peer { socket, unread: BytesMut::new() };
        match peer.receive().await {
            Packet::Connect(connect) => (peer, connect),
            other => panic!("the first packet is {other:?}"),
        }
    }

    /// Accepts the next connection. `is_resumed` says that the broker remembers the client.
    pub async fn accept(&self, is_resumed: bool) -> (Peer, Connect) {
        let (mut peer, connect) = self.connection().await;
        peer.send(Packet::ConnAck(ConnAck::new(ConnectReturnCode::Success, is_resumed))).await;
        (peer, connect)
    }
}

impl Peer {
    pub async fn send(&mut self, packet: Packet) {
        let mut bytes = BytesMut::new();
        packet.write(&mut bytes, usize::MAX).expect("the packet is valid");
        self.socket.write_all(&bytes).await.expect("the client is there");
    }

    pub async fn receive(&mut self) -> Packet {
        loop {
            match Packet::read(&mut self.unread, usize::MAX) {
                Err(Error::InsufficientBytes(_)) => {}
                packet => return packet.expect("the client's packet is valid"),
            }
            let read = tokio::time::timeout(TIMEOUT, self.socket.read_buf(&mut self.unread)).await;
            assert!(matches!(read, Ok(Ok(1..))), "the client sends nothing more");
        }
    }

    /// Grants the next `count` subscriptions, and returns their filters.
    pub async fn grant(&mut self, count: usize) -> Vec<String> {
        let mut filters = Vec::new();
        while filters.len() < count {
            let Packet::Subscribe(subscribe) = self.receive().await else {
                panic!("the client does not subscribe first");
            };
            let granted = vec![SubscribeReasonCode::Success(QoS::AtLeastOnce)];
            self.send(Packet::SubAck(SubAck::new(subscribe.pkid, granted))).await;
            filters.extend(subscribe.filters.into_iter().map(|filter| filter.path));
        }
        filters
    }

    /// Returns the next message whose topic starts with `prefix`, without confirming it. Other
    /// messages are confirmed, and other packets are ignored.
    pub async fn published(&mut self, prefix: &str) -> Publish {
        loop {
            match self.receive().await {
                Packet::Publish(message) if message.topic.starts_with(prefix) => return message,
                Packet::Publish(other) => self.confirm(&other).await,
                _ => {}
            }
        }
    }

    pub async fn confirm(&mut self, message: &Publish) {
        if message.qos != QoS::AtMostOnce {
            self.send(Packet::PubAck(PubAck::new(message.pkid))).await;
        }
    }

    /// Sends the client a message at QoS 0.
    pub async fn publish(&mut self, topic: &str, payload: &str) {
        self.send(Packet::Publish(Publish::new(topic, QoS::AtMostOnce, payload))).await;
    }
}
