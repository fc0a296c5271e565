//! Publications that the broker does not have yet, oldest first. They outlive a connection.

use std::collections::VecDeque;

use super::{Confirmation, Message, count_shed};

/// A message that keeps ending the connection is probably why.
const MOST_ATTEMPTS: u8 = 4;

pub struct Attempt {
    pub message: Message,
    pub confirm: Option<Confirmation>,
    failures: u8,
}

#[derive(Default)]
pub struct Unconfirmed {
    /// Each with its packet id.
    sent: VecDeque<(u16, Attempt)>,
    pub unsent: VecDeque<Attempt>,
    free_ids: VecDeque<u16>,
}

impl Attempt {
    pub fn new(message: Message, confirm: Option<Confirmation>) -> Self {
        Self { message, confirm, failures: 0 }
    }
}

impl Unconfirmed {
    /// For a new connection, on which this many may be sent before one is acknowledged.
    pub fn allow(&mut self, in_flight: u16) {
        self.free_ids = (1..=in_flight).collect();
    }

    pub fn has_room(&self) -> bool {
        !self.free_ids.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.sent.is_empty() && self.unsent.is_empty()
    }

    /// Keeps the attempt until it is acknowledged, and gives its message with its packet id.
    pub fn send(&mut self, attempt: Attempt) -> (&Message, u16) {
        let id = self.free_ids.pop_front().expect("nothing is sent without room");
        (&self.sent.push_back_mut((id, attempt)).1.message, id)
    }

    pub fn acknowledge(&mut self, id: u16) -> Option<Attempt> {
        let place = self.sent.iter().position(|(own, _)| *own == id)?;
        self.free_ids.push_back(id);
        self.sent.remove(place).map(|(_, attempt)| attempt)
    }

    /// The connection has ended. What somebody waits for is not sent again, and they are told so.
    pub fn requeue(&mut self) {
        self.sent.retain(|(_, attempt)| attempt.confirm.is_none());
        self.sent.iter_mut().take(1).for_each(|(_, oldest)| oldest.failures += 1);
        while let Some((_, attempt)) = self.sent.pop_back() {
            if attempt.failures < MOST_ATTEMPTS {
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
        assert!(all.unsent.iter().map(|own| &own.message.topic).eq(["a", "c"]));
    }
}
