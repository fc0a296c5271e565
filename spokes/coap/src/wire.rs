//! Datagrams with CoAP's reliability: message ids, retransmission and congestion limits.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use coap_lite::{MessageType, Packet};
use parking_lot::Mutex;
use spokewise_core::{Turn, Turnstile};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::dtls::{self, Context, Dtls};
use crate::message;
use crate::udp::{Route, Udp};

/// These three values are from RFC 7252, section 4.8.
pub const EXCHANGE_LIFETIME: Duration = Duration::from_secs(247);
const ACK_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_RETRANSMIT: usize = 4;
/// An id must not recur within the exchange lifetime. A burst and this pace together use 65,536.
const ID_BURST: u32 = 16_000;
const ID_PACE: Duration = Duration::from_millis(5);

/// The other end of an exchange.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Peer {
    Plain(Route),
    /// A peer over DTLS stays the same when its address changes.
    Secure(dtls::Id),
}

impl From<SocketAddr> for Peer {
    fn from(remote: SocketAddr) -> Self {
        Self::Plain(remote.into())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SendOutcome {
    Acknowledged,
    Reset,
    Unanswered,
    /// The peer's DTLS association has ended.
    Closed,
}

pub struct Wire {
    udp: Udp,
    dtls: Option<Dtls>,
    awaited: Mutex<HashMap<(Peer, u16), oneshot::Sender<SendOutcome>>>,
    ids: Mutex<HashMap<Peer, Ids>>,
    /// Each peer is sent one confirmable message at a time (NSTART).
    line: Turnstile<Peer>,
}

struct Ids {
    last: u16,
    /// The time by which the ids used so far would have been used at the steady pace.
    paced_until: Instant,
}

impl Wire {
    pub fn new(udp: Udp, dtls: Option<Context>) -> Self {
        Self {
            udp,
            dtls: dtls.map(Dtls::new),
            awaited: Mutex::default(),
            ids: Mutex::default(),
            line: Turnstile::default(),
        }
    }

    pub async fn connect(remote: SocketAddr, dtls: Option<Context>) -> io::Result<(Self, Peer)> {
        let wire = Self::new(Udp::connect(remote).await?, dtls);
        let peer = match &wire.dtls {
            Some(dtls) => Peer::Secure(dtls.connect(&wire.udp, remote.into()).await?),
            None => remote.into(),
        };
        Ok((wire, peer))
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Peer)> {
        let Some(dtls) = &self.dtls else {
            let (length, route) = self.udp.receive(buffer).await?;
            return Ok((length, Peer::Plain(route)));
        };
        dtls.receive(&self.udp, buffer).await.map(|(length, id)| (length, Peer::Secure(id)))
    }

    /// A datagram that cannot be sent counts as lost, and the protocol handles losses.
    pub async fn send(&self, datagram: &[u8], peer: Peer) {
        let sent = match (peer, &self.dtls) {
            (Peer::Plain(route), None) => self.udp.send(datagram, route).await,
            (Peer::Secure(id), Some(dtls)) => dtls.send(&self.udp, datagram, id),
            _ => Err(io::ErrorKind::NotConnected.into()),
        };
        if let Err(fault) = sent {
            tracing::debug!(?peer, %fault, "a datagram could not be sent");
        }
    }

    pub async fn send_unconfirmed(&self, mut packet: Packet, peer: Peer) {
        packet.header.set_type(MessageType::NonConfirmable);
        packet.header.message_id = self.next_id(peer).0;
        self.send(&message::encode(&packet), peer).await;
    }

    /// Waits until a confirmable message may be sent to the peer.
    pub async fn turn(&self, peer: Peer) -> Turn<Peer> {
        self.line.enter([peer]).wait().await
    }

    /// Sends until the peer answers. Before each retransmission `newer` may supply a message that
    /// supersedes this one, and which carries on with its count and its timer.
    pub async fn send_confirmed(
        &self,
        mut packet: Packet,
        peer: Peer,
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
            if self.has_closed(peer) {
                return SendOutcome::Closed;
            }
            self.send(&message::encode(&packet), peer).await;
            if let Ok(outcome) = tokio::time::timeout(wait_limit, &mut awaited.outcome).await {
                return outcome.unwrap_or(SendOutcome::Unanswered);
            }
            wait_limit *= 2;
        }
        SendOutcome::Unanswered
    }

    /// Whether the peer's DTLS association has ended.
    pub fn has_closed(&self, peer: Peer) -> bool {
        matches!((peer, &self.dtls), (Peer::Secure(id), Some(dtls)) if !dtls.is_open(id))
    }

    pub fn awaits(&self, peer: Peer, id: u16) -> bool {
        self.awaited.lock().contains_key(&(peer, id))
    }

    /// An acknowledgement or a reset has arrived.
    pub fn settle(&self, peer: Peer, id: u16, outcome: SendOutcome) {
        if let Some(waiting) = self.awaited.lock().remove(&(peer, id)) {
            let _ = waiting.send(outcome);
        }
    }

    pub fn forget_idle_peers(&self) {
        self.ids.lock().retain(|_, ids| ids.paced_until.elapsed() < EXCHANGE_LIFETIME);
    }

    async fn expect(&self, packet: &mut Packet, peer: Peer) -> Awaited<'_> {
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

    fn next_id(&self, peer: Peer) -> (u16, Duration) {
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
        self.dtls.iter().for_each(|dtls| dtls.close(&self.udp));
    }
}

struct Awaited<'a> {
    wire: &'a Wire,
    key: (Peer, u16),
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
        let (own, peer) = crate::link::Link::pair();
        let (wire, began) = (Wire::new(Udp::Memory(own), None), Instant::now());
        let address = SocketAddr::from(([127, 0, 0, 1], 1));
        let outcome = wire.send_confirmed(message::new(69), address.into(), || None).await;
        assert_eq!(outcome, SendOutcome::Unanswered);
        assert!((62..=93).contains(&began.elapsed().as_secs()));
        assert_eq!(std::iter::from_fn(|| peer.try_receive()).count(), 5);
        assert!(wire.awaited.lock().is_empty());
    }
}
