//! Publications that the broker does not have yet, oldest first. They outlive a connection.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::packets::MAX_IN_FLIGHT;
use crate::{Confirmation, Message, Substitute};

/// This is short, since a broker may delay its acknowledgements until we send something.
const GATHER_FOR: Duration = Duration::from_millis(1);
/// The birth message has an id of its own, since it may go ahead of messages that hold all others.
const BIRTH_ID: u16 = MAX_IN_FLIGHT + 1;

/// Who waits for a message's outcome.
pub enum Origin {
    Nobody,
    /// The message is never sent twice.
    Command(Confirmation),
    Tracked(Confirmation),
    Birth,
}

pub struct Attempt {
    pub message: Message,
    pub origin: Origin,
    pub substitute: Option<Substitute>,
    /// It stands for a message that has already been counted as lost.
    pub is_substitute: bool,
    /// The packet id under which the broker's session has been sent the message, or 0.
    pub id: u16,
    /// For a broker without QoS 1, the ping whose answer shows that it has read the message.
    pub ping: Option<u64>,
    /// How many connections have ended while the message was on its way.
    pub breaks: u8,
    /// The weight of the evidence that the message itself ends the connection.
    pub blame: u8,
}

#[derive(Default)]
pub struct Unconfirmed {
    pub sent: VecDeque<Attempt>,
    pub unsent: VecDeque<Attempt>,
    /// One bit for each of the ids from 1 to [`MAX_IN_FLIGHT`].
    taken_ids: [u64; 4],
    next_id: u8,
    window: usize,
    /// Once the window is full, sending waits until a quarter of it is free. Otherwise each
    /// acknowledgement would let one message go, in a TCP segment of its own.
    gathers_until: Option<Instant>,
}

impl Attempt {
    pub fn new(message: Message, origin: Origin) -> Self {
        Self {
            message,
            origin,
            substitute: None,
            is_substitute: false,
            id: 0,
            ping: None,
            breaks: 0,
            blame: 0,
        }
    }

    /// Returns `None` for a will, a birth message, or a message that its sender still has.
    pub fn for_next_client(self) -> Option<Self> {
        let Self { message, origin, substitute, is_substitute, .. } = self;
        (matches!(origin, Origin::Nobody) && (substitute.is_some() || is_substitute))
            .then(|| Self { substitute, is_substitute, ..Self::new(message, origin) })
    }

    pub fn is_birth(&self) -> bool {
        matches!(self.origin, Origin::Birth)
    }
}

impl Unconfirmed {
    /// Starts a connection, on which `window` messages may wait for their acknowledgement. To a
    /// session that is not resumed, every message is new.
    pub fn begin(&mut self, window: u16, is_resumed: bool) {
        (self.window, self.gathers_until) = (window.min(MAX_IN_FLIGHT).into(), None);
        if !is_resumed {
            self.taken_ids = [0; 4];
            self.unsent.iter_mut().for_each(|attempt| attempt.id = 0);
        }
    }

    pub fn has_room(&self) -> bool {
        self.sent.len() < self.window && self.gathers_until.is_none()
    }

    /// Returns when room has been gathered for long enough. It is safe to cancel.
    pub async fn gathered(&mut self) {
        let Some(limit) = self.gathers_until else { return std::future::pending().await };
        sleep_until(limit).await;
        self.gathers_until = None;
    }

    pub fn is_empty(&self) -> bool {
        self.sent.is_empty() && self.unsent.is_empty()
    }

    /// Keeps the attempt until it is acknowledged, or until the answer to `ping` if that is given.
    /// It gets a packet id if it needs one and has none.
    pub fn send(&mut self, mut attempt: Attempt, ping: Option<u64>) -> &Attempt {
        attempt.ping = ping;
        if ping.is_some() {
            self.release(std::mem::take(&mut attempt.id));
        } else if attempt.id == 0 {
            attempt.id = if attempt.is_birth() { BIRTH_ID } else { self.take_id() };
        }
        let is_full = self.sent.len() + 1 >= self.window;
        self.gathers_until = is_full.then(|| Instant::now() + GATHER_FOR);
        self.sent.push_back_mut(attempt)
    }

    pub fn acknowledge(&mut self, id: u16) -> Option<Attempt> {
        self.remove(self.sent.iter().position(|attempt| attempt.id == id && id != 0)?)
    }

    /// Takes out the oldest message, if the answers to this many pings show that it was read.
    pub fn take_read(&mut self, pongs: u64) -> Option<Attempt> {
        self.sent.front()?.ping.filter(|ping| *ping <= pongs)?;
        self.remove(0)
    }

    /// Queues those sent messages again that `keeps`, after a connection has ended.
    pub fn requeue(&mut self, mut keeps: impl FnMut(&Attempt) -> bool) {
        while let Some(mut attempt) = self.sent.pop_back() {
            attempt.breaks = attempt.breaks.saturating_add(1);
            if keeps(&attempt) {
                self.unsent.push_front(attempt);
            } else {
                self.release(attempt.id);
            }
        }
    }

    /// Frees the id of a message that will not be sent again.
    pub fn release(&mut self, id: u16) {
        if let Some(bit) = id.checked_sub(1).and_then(|bit| u8::try_from(bit).ok()) {
            self.taken_ids[usize::from(bit / 64)] &= !(1 << (bit % 64));
        }
    }

    pub fn remove(&mut self, place: usize) -> Option<Attempt> {
        let attempt = self.sent.remove(place)?;
        self.release(attempt.id);
        self.gathers_until.take_if(|_| 4 * self.sent.len() <= 3 * self.window);
        Some(attempt)
    }

    fn take_id(&mut self) -> u16 {
        let is_free = |bit: &u8| self.taken_ids[usize::from(bit / 64)] & (1 << (bit % 64)) == 0;
        let bit = (0..=u8::MAX)
            .map(|step| self.next_id.wrapping_add(step))
            .find(is_free)
            .expect("a new message goes only after those that have an id, and only with room");
        self.taken_ids[usize::from(bit / 64)] |= 1 << (bit % 64);
        self.next_id = bit.wrapping_add(1);
        u16::from(bit) + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(all: &mut Unconfirmed) -> Vec<u16> {
        let send = || {
            all.has_room().then(|| {
                let new = || Attempt::new(Message::default(), Origin::Nobody);
                let attempt = all.unsent.pop_front().unwrap_or_else(new);
                all.send(attempt, None).id
            })
        };
        std::iter::from_fn(send).collect()
    }

    #[test]
    fn an_id_is_used_again_only_once_it_is_acknowledged() {
        let mut all = Unconfirmed::default();
        all.begin(MAX_IN_FLIGHT, false);
        assert!(fill(&mut all).into_iter().eq(1..=256));
        assert!(all.acknowledge(0).is_none() && all.acknowledge(300).is_none());
        assert!((100..200).all(|id| all.acknowledge(id).is_some()));
        assert!(all.acknowledge(100).is_none());
        assert!(fill(&mut all).into_iter().eq(100..200));
    }

    #[test]
    fn a_resumed_session_gets_the_same_ids_in_order_within_its_new_window() {
        let mut all = Unconfirmed::default();
        all.begin(4, false);
        fill(&mut all);
        all.acknowledge(2);
        all.requeue(|_| true);
        all.begin(2, true);
        assert_eq!(fill(&mut all), [1, 3]);
        assert!(all.acknowledge(1).is_some() && all.acknowledge(3).is_some());
        assert_eq!(fill(&mut all), [4, 5]);
    }

    #[tokio::test(start_paused = true)]
    async fn once_the_window_is_full_a_quarter_is_awaited_but_not_for_long() {
        let mut all = Unconfirmed::default();
        all.begin(12, false);
        assert_eq!(fill(&mut all).len(), 12);
        for (id, count) in [(1, 0), (2, 0), (3, 3), (4, 0)] {
            all.acknowledge(id);
            assert_eq!(fill(&mut all).len(), count);
        }
        let began = Instant::now();
        all.gathered().await;
        assert_eq!((fill(&mut all).len(), began.elapsed()), (1, GATHER_FOR));
    }
}
