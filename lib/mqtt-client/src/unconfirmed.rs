//! Publications that the broker does not have yet, oldest first. They outlive a connection.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::{Confirmation, Message, count_shed};

/// Messages that have seen this many connections end are sent one at a time, to find the cause.
const MAX_ATTEMPTS_TOGETHER: u8 = 2;
/// A message that keeps ending the connection when it is sent alone is probably the cause.
const MAX_ATTEMPTS: u8 = 5;
/// This is short, since a broker may delay its acknowledgements until we send something.
const GATHER_FOR: Duration = Duration::from_millis(1);

pub struct Attempt {
    pub message: Message,
    pub confirm: Option<Confirmation>,
    failures: u8,
}

#[derive(Default)]
pub struct Unconfirmed {
    /// Each attempt is stored with its packet id.
    sent: VecDeque<(u16, Attempt)>,
    pub unsent: VecDeque<Attempt>,
    free_ids: VecDeque<u16>,
    /// Once the ids have run out, sending waits until a quarter of them is free. Otherwise each
    /// acknowledgement would let one message go, in a TCP segment of its own.
    gathers_until: Option<Instant>,
}

impl Attempt {
    pub fn new(message: Message, confirm: Option<Confirmation>) -> Self {
        Self { message, confirm, failures: 0 }
    }
}

impl Unconfirmed {
    /// Starts a new connection, on which `in_flight` messages may wait for their acknowledgement.
    pub fn allow(&mut self, in_flight: u16) {
        (self.free_ids, self.gathers_until) = ((1..=in_flight).collect(), None);
    }

    pub fn has_room(&self) -> bool {
        let is_alone =
            self.sent.front().is_some_and(|(_, attempt)| attempt.failures >= MAX_ATTEMPTS_TOGETHER);
        !self.free_ids.is_empty() && self.gathers_until.is_none() && !is_alone
    }

    /// Returns when ids have been gathered for long enough. It is safe to cancel.
    pub async fn gathered(&mut self) {
        let Some(limit) = self.gathers_until else { return std::future::pending().await };
        sleep_until(limit).await;
        self.gathers_until = None;
    }

    pub fn is_empty(&self) -> bool {
        self.sent.is_empty() && self.unsent.is_empty()
    }

    /// Keeps the attempt until it is acknowledged, and returns its message with its packet id.
    pub fn send(&mut self, attempt: Attempt) -> (&Message, u16) {
        let id = self.free_ids.pop_front().expect("nothing is sent without room");
        self.gathers_until = self.free_ids.is_empty().then(|| Instant::now() + GATHER_FOR);
        (&self.sent.push_back_mut((id, attempt)).1.message, id)
    }

    pub fn acknowledge(&mut self, id: u16) -> Option<Attempt> {
        let place = self.sent.iter().position(|(sent_id, _)| *sent_id == id)?;
        self.free_ids.push_back(id);
        self.gathers_until.take_if(|_| 3 * self.free_ids.len() >= self.sent.len() - 1);
        self.sent.remove(place).map(|(_, attempt)| attempt)
    }

    /// Queues the sent messages again after a connection has ended. A message whose sender waits
    /// for a confirmation is not sent again, and its sender learns that.
    pub fn requeue(&mut self) {
        self.sent.retain(|(_, attempt)| attempt.confirm.is_none());
        while let Some((_, mut attempt)) = self.sent.pop_back() {
            attempt.failures += 1;
            if attempt.failures < MAX_ATTEMPTS {
                self.unsent.push_front(attempt);
            } else {
                count_shed("unsendable");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_used_again_only_once_it_is_acknowledged_and_the_rest_go_again_in_order() {
        let mut all = Unconfirmed::default();
        let send = |all: &mut Unconfirmed, topic, confirm| {
            all.send(Attempt::new(Message::new(topic, ""), confirm)).1
        };
        all.allow(3);
        assert_eq!(["a", "b", "c"].map(|topic| send(&mut all, topic, None)), [1, 2, 3]);
        assert!(!all.has_room() && all.acknowledge(4).is_none() && !all.has_room());
        assert_eq!(all.acknowledge(2).unwrap().message.topic, "b");
        assert!(all.acknowledge(2).is_none());
        assert_eq!(send(&mut all, "once", Some(tokio::sync::oneshot::channel().0)), 2);
        all.requeue();
        assert!(all.unsent.iter().map(|attempt| &attempt.message.topic).eq(["a", "c"]));
    }

    #[tokio::test(start_paused = true)]
    async fn once_the_ids_have_run_out_a_quarter_is_awaited_but_not_for_long() {
        let mut all = Unconfirmed::default();
        let fill = |all: &mut Unconfirmed| {
            let send =
                || all.has_room().then(|| all.send(Attempt::new(Message::default(), None)).1);
            std::iter::from_fn(send).collect::<Vec<_>>()
        };
        all.allow(12);
        assert_eq!(fill(&mut all).len(), 12);
        for (id, sent) in [(1, vec![]), (2, vec![]), (3, vec![1, 2, 3]), (4, vec![])] {
            all.acknowledge(id);
            assert_eq!(fill(&mut all), sent);
        }
        let began = Instant::now();
        all.gathered().await;
        assert_eq!((fill(&mut all), began.elapsed()), (vec![4], GATHER_FOR));
    }
}
