use std::net::SocketAddr;

use spokewise_core::Secret;

use super::*;
use crate::link::Link;

const AEAD: [&str; 4] =
    ["ECDHE-PSK-CHACHA20-POLY1305", "PSK-AES128-GCM-SHA256", "PSK-AES128-CCM", "PSK-AES128-CCM8"];
const CBC: &str = "PSK-AES128-CBC-SHA256";

fn keys(identities: &[&str]) -> Keys {
    identities.iter().map(|name| ((*name).to_owned(), Secret::new("key"))).collect()
}

fn address(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

struct Server {
    dtls: Dtls,
    udp: Udp,
    link: Link,
}

struct Sensor {
    association: Association,
    udp: Udp,
    link: Link,
}

impl Server {
    fn new() -> Self {
        let (own, link) = Link::pair();
        let dtls = Dtls::new(Context::server(&keys(&["a", "b"]), None).unwrap());
        Self { dtls, udp: Udp::Memory(own), link }
    }

    fn take(&self, datagram: &[u8], port: u16) -> Option<(Vec<u8>, Id)> {
        self.dtls.take(&self.udp, address(port).into(), datagram, &mut [0; 2048]).unwrap();
        self.dtls.state.lock().plain.pop_front()
    }

    fn admit(&self, identity: &str, cipher: &str, port: u16) -> (Sensor, Id) {
        let context = Context::client("hub", &keys(&[identity]), &Default::default()).unwrap();
        let mut ssl = context.session(address(0)).unwrap();
        ssl.set_cipher_list(cipher).unwrap();
        let (own, link) = Link::pair();
        let association = Association::new(ssl, address(0).into(), &[]).unwrap();
        let (mut sensor, mut answer) = (Sensor { association, udp: Udp::Memory(own), link }, None);
        while !sensor.association.handshake(&sensor.udp, answer.as_deref()).unwrap() {
            while let Some((datagram, _)) = sensor.link.try_receive() {
                self.take(&datagram, port);
            }
            answer = Some(self.link.try_receive().unwrap().0);
        }
        let (_, id) = self.take(&sensor.record(b"here"), port).unwrap();
        (sensor, id)
    }

    /// The port to which a message for this peer goes.
    fn reaches(&self, sensor: &mut Sensor, id: Id) -> u16 {
        self.dtls.send(&self.udp, b"news", id).unwrap();
        let (datagram, to) = self.link.try_receive().unwrap();
        let (messages, _) = sensor.association.read(&sensor.udp, Some(&datagram), &mut [0; 64]);
        assert_eq!(messages, [b"news"]);
        to.port()
    }
}

impl Sensor {
    fn record(&mut self, message: &[u8]) -> Vec<u8> {
        self.association.write(&self.udp, message).unwrap();
        self.link.try_receive().unwrap().0
    }
}

#[test]
fn peers_are_followed_to_new_ports_and_to_each_others() {
    let server = Server::new();
    let mut all: Vec<_> = (0..4).map(|at| server.admit("a", AEAD[at], at as u16)).collect();
    let (mut old_fashioned, cbc) = server.admit("a", CBC, 9);
    for ports in [[13, 12, 11, 10], [10, 13, 12, 11]] {
        for ((sensor, id), port) in all.iter_mut().zip(ports).rev() {
            assert_eq!(server.take(&sensor.record(b"ping"), port), Some((b"ping".to_vec(), *id)));
            assert_eq!(server.reaches(sensor, *id), port);
        }
    }
    assert_eq!(server.take(&old_fashioned.record(b"ping"), 20), None);
    assert_eq!(server.reaches(&mut old_fashioned, cbc), 9);
}

#[test]
fn a_copied_late_or_damaged_record_moves_nobody_and_harms_nobody() {
    for cipher in AEAD {
        let server = Server::new();
        let (mut sensor, id) = server.admit("a", cipher, 1);
        let [late, taken, fresh] = [(); 3].map(|()| sensor.record(b"message"));
        server.take(&taken, 1).unwrap();
        let shortened = (0..fresh.len() - 13)
            .map(|length| [&fresh[..12], &[length as u8], &fresh[13..13 + length]].concat());
        for datagram in [late, taken].into_iter().chain(shortened) {
            assert_eq!(server.take(&datagram, 2), None);
        }
        assert_eq!(server.reaches(&mut sensor, id), 1);
        assert_eq!(server.take(&fresh, 1), Some((b"message".to_vec(), id)));
    }
}

#[test]
fn a_new_handshake_at_a_peers_address_is_that_peer_only_with_its_identity() {
    let server = Server::new();
    let [first, again, other] =
        ["a", "a", "b"].map(|identity| server.admit(identity, AEAD[1], 1).1);
    assert!(first == again && again != other);
}
