//! The requests seen lately, so that a repeated one is acted on once and gets the same reply.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::wire::{EXCHANGE_LIFETIME, Peer};

const MAX_BYTES: usize = 48 << 20;
const ENTRY_BYTES: usize = 96;
const PEER_BYTES: usize = 256;
/// When memory is short each sender keeps this many. A sender with this many newer requests has
/// stopped retransmitting the older ones.
const KEPT_UNDER_PRESSURE: u32 = 16;

pub enum Seen<'a> {
    New,
    /// The request is a repeat. This holds the reply, once there is one.
    Before(Option<&'a [u8]>),
    /// It cannot be remembered, so it must not be acted on.
    NoRoom,
}

pub struct Exchanges {
    epoch: Instant,
    peers: HashMap<Peer, Requests>,
    bytes: usize,
    full_until: Option<Instant>,
}

#[derive(Default)]
struct Requests {
    by_id: HashMap<Id, Entry>,
    /// How many requests the peer has sent.
    count: u32,
}

struct Entry {
    number: u32,
    began: Millis,
    reply: Option<Box<[u8]>>,
}

/// Milliseconds since the table's epoch. An `Instant` would make each entry 40% larger. The count
/// wraps after 49 days, long after any entry has expired.
type Millis = u32;

impl Entry {
    fn is_alive(&self, now: Millis) -> bool {
        u128::from(now.wrapping_sub(self.began)) < EXCHANGE_LIFETIME.as_millis()
    }
}

impl Default for Exchanges {
    fn default() -> Self {
        Self { epoch: Instant::now(), peers: HashMap::new(), bytes: 0, full_until: None }
    }
}

/// A message id, and the token's length and bytes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Id(u16, u8, [u8; 8]);

impl Id {
    fn new(id: u16, token: &[u8]) -> Self {
        let padded = std::array::from_fn(|index| token.get(index).copied().unwrap_or(0));
        Self(id, token.len() as u8, padded)
    }
}

impl Exchanges {
    /// The same id with another token is a new request, from a sender that has restarted. The
    /// earlier one is not forgotten, since a copy of it may still be on its way.
    pub fn begin(&mut self, sender: Peer, id: u16, token: &[u8]) -> Seen<'_> {
        let (id, now) = (Id::new(id, token), Instant::now());
        let began = self.millis(now);
        let is_same = |entry: &Entry| entry.is_alive(began);
        if self.peers.get(&sender).and_then(|peer| peer.by_id.get(&id)).is_some_and(is_same) {
            return Seen::Before(self.peers[&sender].by_id[&id].reply.as_deref());
        }
        if self.bytes > MAX_BYTES && self.full_until.is_none_or(|until| until <= now) {
            self.trim(KEPT_UNDER_PRESSURE);
            self.full_until =
                (self.bytes > MAX_BYTES / 8 * 7).then(|| now + Duration::from_secs(1));
        }
        if self.bytes > MAX_BYTES {
            return Seen::NoRoom;
        }
        let peer = self.peers.entry(sender).or_default();
        self.bytes += ENTRY_BYTES + if peer.by_id.is_empty() { PEER_BYTES } else { 0 };
        peer.count = peer.count.wrapping_add(1);
        peer.by_id.insert(id, Entry { number: peer.count, began, reply: None });
        Seen::New
    }

    pub fn replied(&mut self, sender: Peer, id: u16, token: &[u8], reply: &[u8]) {
        let id = Id::new(id, token);
        if let Some(entry) = self.peers.get_mut(&sender).and_then(|peer| peer.by_id.get_mut(&id)) {
            self.bytes += reply.len();
            entry.reply = Some(reply.into());
        }
    }

    pub fn expire(&mut self) {
        self.trim(u32::MAX);
    }

    fn millis(&self, now: Instant) -> Millis {
        (now - self.epoch).as_millis() as Millis
    }

    fn trim(&mut self, keep: u32) {
        let (now, mut bytes) = (self.millis(Instant::now()), 0);
        self.peers.retain(|_, Requests { by_id, count }| {
            by_id.retain(|_, entry| count.wrapping_sub(entry.number) < keep && entry.is_alive(now));
            if by_id.len() < by_id.capacity() / 3 {
                by_id.shrink_to_fit();
            }
            let size =
                |entry: &Entry| ENTRY_BYTES + entry.reply.as_ref().map_or(0, |reply| reply.len());
            if !by_id.is_empty() {
                bytes += PEER_BYTES + by_id.values().map(size).sum::<usize>();
            }
            !by_id.is_empty()
        });
        self.bytes = bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sender(number: u32) -> Peer {
        Peer::Secure(number.into())
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_is_repeated_for_the_exchange_lifetime_and_no_longer() {
        let mut exchanges = Exchanges::default();
        assert!(matches!(exchanges.begin(sender(1), 7, b"t"), Seen::New));
        assert!(matches!(exchanges.begin(sender(1), 7, b"t"), Seen::Before(None)));
        exchanges.replied(sender(1), 7, b"t", b"done");
        tokio::time::advance(EXCHANGE_LIFETIME - Duration::from_secs(1)).await;
        exchanges.expire();
        assert!(matches!(exchanges.begin(sender(1), 7, b"t"), Seen::Before(Some(b"done"))));
        tokio::time::advance(Duration::from_secs(1)).await;
        exchanges.expire();
        assert_eq!((exchanges.peers.len(), exchanges.bytes), (0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn an_entry_keeps_its_age_when_the_clock_wraps() {
        let mut exchanges = Exchanges::default();
        tokio::time::advance(Duration::from_millis(u64::from(Millis::MAX) - 1000)).await;
        exchanges.begin(sender(1), 7, b"t");
        tokio::time::advance(EXCHANGE_LIFETIME - Duration::from_secs(1)).await;
        assert!(matches!(exchanges.begin(sender(1), 7, b"t"), Seen::Before(None)));
        tokio::time::advance(Duration::from_secs(1)).await;
        assert!(matches!(exchanges.begin(sender(1), 7, b"t"), Seen::New));
    }

    #[tokio::test(start_paused = true)]
    async fn a_busy_sender_does_not_push_out_a_quiet_one_and_a_crowd_is_refused() {
        let mut exchanges = Exchanges::default();
        exchanges.begin(sender(1), 7, b"");
        for id in 0..60_000 {
            assert!(matches!(exchanges.begin(sender(2), id, b""), Seen::New));
            exchanges.replied(sender(2), id, b"", &[0; 1000]);
        }
        let refused = (3..200_000)
            .any(|number| matches!(exchanges.begin(sender(number), 1, b""), Seen::NoRoom));
        assert!(refused && exchanges.bytes < MAX_BYTES + 2000);
        assert!(matches!(exchanges.begin(sender(1), 7, b""), Seen::Before(_)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_copy_is_known_after_its_id_has_been_used_again() {
        let mut exchanges = Exchanges::default();
        for token in [b"old", b"new"] {
            assert!(matches!(exchanges.begin(sender(1), 7, token), Seen::New));
        }
        exchanges.replied(sender(1), 7, b"old", b"done");
        assert!(matches!(exchanges.begin(sender(1), 7, b"old"), Seen::Before(Some(b"done"))));
        assert!(matches!(exchanges.begin(sender(1), 7, b"new"), Seen::Before(None)));
    }
}
