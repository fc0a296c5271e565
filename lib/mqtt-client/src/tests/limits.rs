//! The limits that a broker of MQTT 5 states in CONNACK.

use bytes::BytesMut;
use rumqttc::v5::mqttbytes::v5::{Connect, Packet, Publish};
use rumqttc::v5::mqttbytes::{Error, QoS};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{confirmable, options};
use crate::*;

struct Peer {
    socket: TcpStream,
    unread: BytesMut,
}

async fn start(change: impl FnOnce(&mut Options)) -> (TcpListener, Broker) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut options = options(&format!("mqtt://{}", listener.local_addr().unwrap()), "5");
    change(&mut options);
    let host = Arc::new(spokewise_testkit::MemoryHost::default());
    (listener, Broker::start_as(host, options, Role::Publisher).0)
}

impl Peer {
    /// Accepts a connection with these encoded properties.
    async fn accept(listener: &TcpListener, properties: &[u8]) -> (Self, Connect) {
        let socket = listener.accept().await.unwrap().0;
        let mut peer = Self { socket, unread: BytesMut::new() };
        let Packet::Connect(connect, ..) = peer.receive().await else { panic!("no CONNECT") };
        let length = properties.len() as u8;
        peer.send(&[&[0x20, length + 3, 0, 0, length], properties].concat()).await;
        (peer, connect)
    }

    async fn send(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).await.unwrap();
    }

    async fn receive(&mut self) -> Packet {
        loop {
            match Packet::read(&mut self.unread, None) {
                Err(Error::InsufficientBytes(_)) => {}
                packet => return packet.unwrap(),
            }
            assert_ne!(self.socket.read_buf(&mut self.unread).await.unwrap(), 0);
        }
    }

    async fn published(&mut self) -> Publish {
        match self.receive().await {
            Packet::Publish(message) => message,
            other => panic!("{other:?} is no PUBLISH"),
        }
    }
}

async fn warnings(client: &mut Broker) -> String {
    client.health.wait_for(|health| !health.warnings.is_empty()).await.unwrap().warnings.concat()
}

#[tokio::test]
async fn no_more_messages_are_under_way_than_the_receive_maximum_and_pings_keep_the_brokers_pace() {
    let (listener, client) = start(|_| {}).await;
    for topic in ["a", "b", "c"] {
        client.publish(confirmable(topic, "")).await;
    }
    let (mut peer, _) = Peer::accept(&listener, &[0x21, 0, 2, 0x13, 0, 1]).await;
    let (first, _) = (peer.published().await, peer.published().await);
    assert_eq!(client.link.borrow().limits.keep_alive, Duration::from_secs(1));
    assert!(matches!(peer.receive().await, Packet::PingReq(_)));
    peer.send(&[0xd0, 0, 0x40, 2, 0, first.pkid as u8]).await;
    assert_eq!(peer.published().await.topic, "c");
}

#[tokio::test]
async fn a_broker_with_only_qos_0_gets_that_and_confirms_nothing() {
    let (listener, mut client) = start(|_| {}).await;
    let script = async {
        let (mut peer, _) = Peer::accept(&listener, &[0x24, 0]).await;
        assert_eq!(peer.published().await.qos, QoS::AtMostOnce);
        assert!(matches!(peer.receive().await, Packet::PingReq(_)));
        peer.send(&[0xd0, 0]).await;
        peer
    };
    let (handover, _peer) = tokio::join!(client.publish_command(Message::new("a", "")), script);
    assert_eq!(handover, Ok(Handover::Unconfirmed));
    assert!(warnings(&mut client).await.contains("only QoS 0"));
}

#[tokio::test]
async fn where_nothing_is_retained_a_change_goes_without_the_flag_and_a_command_is_refused() {
    let (listener, mut client) = start(|_| {}).await;
    let (mut peer, _) = Peer::accept(&listener, &[0x25, 0]).await;
    let retained = |topic| Message { is_retained: true, ..Message::new(topic, "") };
    let refusal = client.publish_once(retained("command")).await.unwrap_err();
    assert_eq!(refusal.kind, ErrorKind::Unsupported);
    client.publish(retained("change")).await;
    let message = peer.published().await;
    assert_eq!((&*message.topic, message.retain), (&b"change"[..], false));
    assert!(warnings(&mut client).await.contains("retains no messages"));
}

#[tokio::test]
async fn a_message_over_the_packet_size_gives_its_place_to_its_substitute() {
    let (listener, mut client) = start(|_| {}).await;
    let substitute = Box::new(|| Some(Message::new("a", "mark")));
    client.publish_or(confirmable("a", vec![0; 100]), substitute).await;
    client.publish(confirmable("a", "next")).await;
    let (mut peer, _) = Peer::accept(&listener, &[0x27, 0, 0, 0, 100]).await;
    assert_eq!([peer.published().await.payload, peer.published().await.payload], ["mark", "next"]);
    assert!(warnings(&mut client).await.contains("which takes 100 bytes"));
}

#[tokio::test]
async fn filters_that_the_broker_rules_out_are_not_asked_for() {
    let filters = ["a/#", "$share/g/a", "plain"].map(String::from).to_vec();
    let (listener, mut client) = start(|options| options.filters = filters).await;
    let (mut peer, _) = Peer::accept(&listener, &[0x28, 0, 0x29, 0, 0x2a, 0]).await;
    let Packet::Subscribe(asked) = peer.receive().await else { panic!("no SUBSCRIBE") };
    assert_eq!((&*asked.filters[0].path, &asked.properties), ("plain", &None));
    let [high, low] = asked.pkid.to_be_bytes();
    peer.send(&[0x90, 4, high, low, 0, 1]).await;
    let warnings = warnings(&mut client).await;
    assert!(warnings.contains("no wildcards") && warnings.contains("no shared subscriptions"));
}

#[tokio::test]
async fn an_assigned_id_is_used_from_then_on_and_a_shorter_expiry_is_shown() {
    let keep_for = Some(Duration::from_secs(60));
    let (listener, mut client) = start(|options| options.keep_for = keep_for).await;
    let (peer, first) = Peer::accept(&listener, &[0x12, 0, 1, b'x', 0x11, 0, 0, 0, 5]).await;
    assert!(warnings(&mut client).await.contains("for 5s, and not for 60s"));
    drop(peer);
    let (_peer, second) = Peer::accept(&listener, &[]).await;
    assert_eq!([first.client_id, second.client_id], ["hub", "x"]);
    assert_eq!(second.properties.unwrap().topic_alias_max, None);
}

#[tokio::test]
async fn a_broker_that_ignores_version_5_is_reached_in_3_1_1() {
    let (listener, mut client) = start(|options| options.access.version = None).await;
    let serve = async {
        let mut open = Vec::new();
        loop {
            let (mut socket, mut start) = (listener.accept().await.unwrap().0, [0; 9]);
            socket.read_exact(&mut start).await.unwrap();
            if start[8] == 4 {
                socket.write_all(&[0x20, 2, 0, 0]).await.unwrap();
            }
            open.push(socket);
        }
    };
    let state = tokio::select! {
        () = serve => unreachable!(),
        health = client.health.wait_for(|health| health.state != State::Connecting) => health.unwrap().state,
    };
    assert_eq!((state, client.connections.borrow().has_properties), (State::Connected, false));
}
