//! A UDP socket with CoAP's reliability: message ids, retransmission and congestion limits.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use coap_lite::{MessageType, Packet};
use parking_lot::Mutex;
use spokewise_core::{Turn, Turnstile};
use tokio::net::UdpSocket;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::dtls::{Context, Dtls};
use crate::message;

/// These three values are from RFC 7252, section 4.8.
pub const EXCHANGE_LIFETIME: Duration = Duration::from_secs(247);
const ACK_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_RETRANSMIT: usize = 4;
/// An id must not recur within the exchange lifetime. A burst and this pace together use 65,536.
const ID_BURST: u32 = 16_000;
const ID_PACE: Duration = Duration::from_millis(5);
const RECEIVE_BUFFER: usize = 4 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SendOutcome {
    Acknowledged,
    Reset,
    Unanswered,
}

pub struct Wire {
    socket: UdpSocket,
    dtls: Option<Dtls>,
    awaited: Mutex<HashMap<(SocketAddr, u16), oneshot::Sender<SendOutcome>>>,
    ids: Mutex<HashMap<SocketAddr, Ids>>,
    /// Each peer is sent one confirmable message at a time (NSTART).
    line: Turnstile<SocketAddr>,
}

struct Ids {
    last: u16,
    /// The time by which the ids used so far would have been used at the steady pace.
    paced_until: Instant,
}

impl Wire {
    pub fn bind(address: SocketAddr, dtls: Option<Context>) -> io::Result<Self> {
        let socket = std::net::UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        // Many sensors report on the same second. The system may grant less, which is not an error.
        let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER);
        let socket = UdpSocket::from_std(socket)?;
        Ok(Self {
            socket,
            dtls: dtls.map(Dtls::new),
            awaited: Mutex::default(),
            ids: Mutex::default(),
            line: Turnstile::default(),
        })
    }

    /// A socket for one peer only, on which the system reports that nothing listens there.
    pub async fn connect(peer: SocketAddr, dtls: Option<Context>) -> io::Result<Self> {
        let any: IpAddr = match peer {
            _ if peer.ip().is_loopback() && peer.is_ipv4() => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let wire = Self::bind((any, 0).into(), dtls)?;
        wire.socket.connect(peer).await?;
        if let Some(dtls) = &wire.dtls {
            dtls.connect(&wire.socket, peer).await?;
        }
        Ok(wire)
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        match &self.dtls {
            Some(dtls) => dtls.receive(&self.socket, buffer).await,
            None => self.socket.recv_from(buffer).await,
        }
    }

    /// A datagram that cannot be sent counts as lost, and the protocol handles losses.
    pub async fn send(&self, datagram: &[u8], peer: SocketAddr) {
        let sent = match &self.dtls {
            Some(dtls) => dtls.send(&self.socket, datagram, peer),
            None => self.socket.send_to(datagram, peer).await.map(drop),
        };
        if let Err(fault) = sent {
            tracing::debug!(%peer, %fault, "a datagram could not be sent");
        }
    }

    pub async fn send_unconfirmed(&self, mut packet: Packet, peer: SocketAddr) {
        packet.header.set_type(MessageType::NonConfirmable);
        packet.header.message_id = self.next_id(peer).0;
        self.send(&message::encode(&packet), peer).await;
    }

    /// Waits until a confirmable message may be sent to the peer.
    pub async fn turn(&self, peer: SocketAddr) -> Turn<SocketAddr> {
        self.line.enter([peer]).wait().await
    }

    /// Sends until the peer answers. Before each retransmission `newer` may supply a message that
    /// supersedes this one, and which carries on with its count and its timer.
    pub async fn send_confirmed(
        &self,
        mut packet: Packet,
        peer: SocketAddr,
        mut newer: impl FnMut() -> Option<Packet>,
    ) -> SendOutcome {
        let mut wait_limit = ACK_TIMEOUT.mul_f64(rand::random_range(1.0..1.5));
        let mut awaited = self.expect(&mut packet, peer).await;
        for attempt in 0..=MAX_RETRANSMIT {
            if attempt > 0
                && let Some(replacement) = newer()
            {
                packet = replacement;
                awaited = self.expect(&mut packet, peer).await;
            }
            self.send(&message::encode(&packet), peer).await;
            if let Ok(outcome) = tokio::time::timeout(wait_limit, &mut awaited.outcome).await {
                return outcome.unwrap_or(SendOutcome::Unanswered);
            }
            wait_limit *= 2;
        }
        SendOutcome::Unanswered
    }

    pub fn awaits(&self, peer: SocketAddr, id: u16) -> bool {
        self.awaited.lock().contains_key(&(peer, id))
    }

    /// An acknowledgement or a reset has arrived.
    pub fn settle(&self, peer: SocketAddr, id: u16, outcome: SendOutcome) {
        if let Some(waiting) = self.awaited.lock().remove(&(peer, id)) {
            let _ = waiting.send(outcome);
        }
    }

    pub fn forget_idle_peers(&self) {
        self.ids.lock().retain(|_, ids| ids.paced_until.elapsed() < EXCHANGE_LIFETIME);
    }

    async fn expect(&self, packet: &mut Packet, peer: SocketAddr) -> Awaited<'_> {
        let (id, wait) = self.next_id(peer);
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        packet.header.set_type(MessageType::Confirmable);
        packet.header.message_id = id;
        let (settle, outcome) = oneshot::channel();
        self.awaited.lock().insert((peer, id), settle);
        Awaited { wire: self, key: (peer, id), outcome }
    }

    fn next_id(&self, peer: SocketAddr) -> (u16, Duration) {
        const MAX_PEERS: usize = 200_000;
        let (mut all, now) = (self.ids.lock(), Instant::now());
        if all.len() >= MAX_PEERS && !all.contains_key(&peer) {
            return (rand::random(), Duration::ZERO);
        }
        let ids = all.entry(peer).or_insert_with(|| Ids { last: rand::random(), paced_until: now });
        ids.last = ids.last.wrapping_add(1);
        ids.paced_until = (ids.paced_until.max(now) + ID_PACE).min(now + ID_PACE * (ID_BURST + 1));
        (ids.last, (ids.paced_until - now).saturating_sub(ID_PACE * ID_BURST))
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.dtls.iter().for_each(|dtls| dtls.close(&self.socket));
    }
}

struct Awaited<'a> {
    wire: &'a Wire,
    key: (SocketAddr, u16),
    outcome: oneshot::Receiver<SendOutcome>,
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.wire.awaited.lock().remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_unanswered_message_is_sent_five_times_with_doubling_pauses() {
        let wire = Wire::bind("127.0.0.1:0".parse().unwrap(), None).unwrap();
        let peer = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        peer.set_nonblocking(true).unwrap();
        let began = Instant::now();
        let outcome =
            wire.send_confirmed(message::new(69), peer.local_addr().unwrap(), || None).await;
        assert_eq!(outcome, SendOutcome::Unanswered);
        assert!((62..=93).contains(&began.elapsed().as_secs()));
        assert_eq!(std::iter::from_fn(|| peer.recv(&mut [0; 16]).ok()).count(), 5);
        assert!(wire.awaited.lock().is_empty());
    }
}
