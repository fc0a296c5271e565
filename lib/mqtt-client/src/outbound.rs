//! Decides which publication goes next, and finds one that the broker will never take.
//!
//! Many brokers refuse a message by hanging up, which looks like an outage. So a message that has
//! seen two connections end goes alone, and only once the broker has answered a ping. It is blamed
//! for a hang-up only if the broker has just taken another message. The birth message serves as
//! that other one, since it may go out of turn. A client that has none relies on the ping.

use crate::Message;
use crate::bar::Bar;
use crate::unconfirmed::{Attempt, Origin, Unconfirmed};

const MAX_BREAKS_TOGETHER: u8 = 2;
const BLAME_FOR_A_HANG_UP: u8 = 4;
const MAX_BLAME: u8 = 3 * BLAME_FOR_A_HANG_UP;

#[derive(Default)]
pub struct Outbound {
    pub unconfirmed: Unconfirmed,
    birth: Option<Box<Birth>>,
    /// The broker has taken a message on this connection.
    has_confirmed: bool,
    /// The one message on its way was sent alone to test it.
    is_testing: bool,
}

#[derive(Default)]
struct Birth {
    message: Message,
    is_due: bool,
    /// It is in `sent` or `unsent`.
    is_under_way: bool,
    breaks: u8,
    blame: u8,
    bar: Bar,
    /// It went first into the last hang-up, so another message goes first now.
    goes_second: bool,
    /// The broker has taken other messages while this one was barred.
    is_refused: bool,
}

#[expect(clippy::large_enum_variant, reason = "it is matched at once, and never stored")]
pub enum Next {
    Send(Attempt),
    /// The broker must answer a ping first.
    Ping,
    Wait,
    /// Nothing is waiting, and there is room for a new message.
    Room,
}

impl Outbound {
    pub fn begin(&mut self, window: u16, is_resumed: bool) {
        self.unconfirmed.begin(window, is_resumed);
        (self.has_confirmed, self.is_testing) = (false, false);
        self.birth.iter_mut().for_each(|birth| birth.is_due = true);
    }

    pub fn set_birth(&mut self, message: Message) {
        let birth = self.birth.get_or_insert_default();
        (birth.message, birth.is_due) = (Message { is_confirmable: true, ..message }, true);
    }

    /// Keeps the birth message from following the will of a client that closes.
    pub fn withdraw_birth(&mut self) {
        self.birth.iter_mut().for_each(|birth| birth.is_due = false);
    }

    /// Returns the topic of the birth message, if the broker hangs up on it.
    pub fn barred_birth(&self) -> Option<&str> {
        self.birth
            .as_ref()
            .filter(|birth| birth.bar.was_imposed())
            .map(|birth| &*birth.message.topic)
    }

    pub fn next(&mut self, has_pong: bool) -> Next {
        let queue = &mut self.unconfirmed;
        self.is_testing &= !queue.sent.is_empty();
        if !queue.has_room() || self.is_testing {
            return Next::Wait;
        }
        let birth = self
            .birth
            .as_deref_mut()
            .filter(|birth| birth.is_due && !birth.is_under_way && !birth.bar.is_in_force());
        let breaks = birth.iter().map(|birth| birth.breaks);
        let is_suspect = breaks
            .chain(queue.unsent.front().map(|attempt| attempt.breaks))
            .any(|breaks| breaks >= MAX_BREAKS_TOGETHER);
        if is_suspect && !queue.sent.is_empty() {
            return Next::Wait;
        }
        if is_suspect && !has_pong {
            return Next::Ping;
        }
        self.is_testing = is_suspect;
        match birth {
            Some(birth)
                if queue.unsent.is_empty()
                    || is_suspect && (self.has_confirmed || !birth.goes_second) =>
            {
                (birth.is_due, birth.is_under_way) = (false, true);
                Next::Send(Attempt::new(birth.message.clone(), Origin::Birth))
            }
            _ => queue.unsent.pop_front().map_or(Next::Room, Next::Send),
        }
    }

    /// Notes that a message is done with. `is_answered` says that the broker has dealt with it.
    pub fn concluded(&mut self, attempt: &Attempt, is_answered: bool) {
        self.has_confirmed |= is_answered;
        let Some(birth) = &mut self.birth else { return };
        if attempt.is_birth() {
            let message = std::mem::take(&mut birth.message);
            **birth = Birth { message, is_due: birth.is_due, ..Birth::default() };
        } else {
            birth.is_refused |= is_answered && birth.bar.was_imposed();
        }
    }

    /// Ends a connection, and returns the message that is given up, if there is one. `is_hang_up`
    /// says that a message may have been the cause.
    pub fn ended(&mut self, is_hang_up: bool) -> Option<Attempt> {
        let given_up = if is_hang_up && self.is_testing { self.blame() } else { None };
        let birth = &mut self.birth;
        let has_suspect =
            self.unconfirmed.sent.iter().any(|attempt| attempt.breaks >= MAX_BREAKS_TOGETHER - 1);
        self.unconfirmed.requeue(|attempt| match (&attempt.origin, birth.as_deref_mut()) {
            (Origin::Command(_), _) => false,
            (Origin::Birth, Some(birth)) => {
                birth.breaks = birth.breaks.saturating_add(1);
                birth.is_under_way = !has_suspect && birth.breaks < MAX_BREAKS_TOGETHER;
                birth.is_under_way
            }
            _ => true,
        });
        // A birth message that keeps its place cannot go ahead of a suspect.
        if has_suspect && let Some(birth) = birth {
            self.unconfirmed.unsent.retain(|attempt| !attempt.is_birth());
            birth.is_under_way = false;
        }
        given_up
    }

    fn blame(&mut self) -> Option<Attempt> {
        let Unconfirmed { sent, unsent, .. } = &mut self.unconfirmed;
        let attempt = sent.front_mut()?;
        match self.birth.as_deref_mut() {
            Some(birth) if attempt.is_birth() => {
                let is_clear = self.has_confirmed || unsent.is_empty() || birth.is_refused;
                birth.blame =
                    birth.blame.saturating_add(if is_clear { BLAME_FOR_A_HANG_UP } else { 1 });
                birth.goes_second = true;
                if birth.blame >= MAX_BLAME {
                    birth.bar.impose();
                }
                None
            }
            Some(birth) if !self.has_confirmed && !birth.is_refused => {
                birth.goes_second = false;
                None
            }
            _ => {
                attempt.blame += BLAME_FOR_A_HANG_UP;
                if attempt.blame < MAX_BLAME { None } else { self.unconfirmed.remove(0) }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outbound(topics: &[&str]) -> Outbound {
        let mut outbound = Outbound::default();
        outbound.set_birth(Message::new("status", ""));
        let attempts =
            topics.iter().map(|topic| Attempt::new(Message::new(*topic, ""), Origin::Nobody));
        outbound.unconfirmed.unsent.extend(attempts);
        outbound
    }

    /// Runs connections to a broker that hangs up on the topics that it `refuses`. Returns the
    /// topics that it took besides the birth message's, and those that were given up.
    fn connect(
        outbound: &mut Outbound,
        connections: usize,
        refuses: impl Fn(&str) -> bool,
    ) -> (Vec<String>, Vec<String>) {
        let (mut taken, mut given_up) = (Vec::new(), Vec::new());
        for _ in 0..connections {
            outbound.begin(10, true);
            loop {
                while let Next::Send(attempt) = outbound.next(true) {
                    outbound.unconfirmed.send(attempt, None);
                }
                let Some(first) = outbound.unconfirmed.sent.front() else {
                    return (taken, given_up);
                };
                if refuses(&first.message.topic) {
                    break;
                }
                let attempt = outbound.unconfirmed.remove(0).unwrap();
                outbound.concluded(&attempt, true);
                taken.extend((!attempt.is_birth()).then_some(attempt.message.topic));
            }
            given_up.extend(outbound.ended(true).map(|attempt| attempt.message.topic));
        }
        (taken, given_up)
    }

    #[test]
    fn only_the_message_that_the_broker_hangs_up_on_is_given_up_and_the_rest_keep_their_order() {
        let mut outbound = outbound(&["a", "big", "b", "c"]);
        let (taken, given_up) = connect(&mut outbound, 6, |topic| topic == "big");
        assert_eq!((taken.concat(), given_up.concat()), ("abc".to_owned(), "big".to_owned()));
    }

    #[test]
    fn nothing_is_given_up_while_the_broker_takes_no_message_at_all() {
        let mut outbound = outbound(&["a", "b"]);
        assert_eq!(connect(&mut outbound, 1000, |_| true), (vec![], vec![]));
        assert_eq!(connect(&mut outbound, 1, |_| false).0, ["a", "b"]);
    }

    #[test]
    fn a_message_is_not_blamed_for_connections_that_end_in_another_way() {
        let mut outbound = outbound(&["a"]);
        outbound.birth = None;
        for _ in 0..1000 {
            outbound.begin(10, true);
            let Next::Send(attempt) = outbound.next(true) else { panic!("nothing is sent") };
            outbound.unconfirmed.send(attempt, None);
            assert!(outbound.ended(false).is_none());
        }
        outbound.begin(10, true);
        assert!(matches!(outbound.next(false), Next::Ping));
    }

    #[tokio::test(start_paused = true)]
    async fn a_birth_message_that_the_broker_hangs_up_on_is_held_back_for_a_while() {
        let mut outbound = outbound(&["a", "b"]);
        assert_eq!(connect(&mut outbound, 6, |topic| topic == "status").0, ["a", "b"]);
        assert_eq!(outbound.barred_birth(), Some("status"));
        assert!(matches!(outbound.next(true), Next::Room));

        tokio::time::sleep(std::time::Duration::from_secs(30)).await;
        connect(&mut outbound, 1, |_| false);
        assert_eq!(outbound.barred_birth(), None);
    }
}
