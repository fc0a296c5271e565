//! The numbers of a subscription's messages: which were skipped, and which came before.
//!
//! Servers start from 0, use a number twice, repeat one in a keep-alive or use one up for it. So a
//! number alone never makes a message a repeat.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};

use opcua::types::type_loader::ByteStringBody;
use opcua::types::{DateTime, NotificationMessage};

/// The limit on the messages that are asked for again after one gap, and on those remembered.
const WINDOW: u32 = 100;
/// After this many signs in a row, a server is known to use up a number for each keep-alive.
const ENOUGH_SIGNS: u8 = 3;

pub struct Sequence {
    next: u32,
    has_begun: bool,
    /// The number in the last message, if that was a keep-alive.
    announced: Option<u32>,
    signs_of_counting: u8,
    /// A message has had the number that a keep-alive announced, as the standard requires.
    keeps_announced: bool,
    newest_time: DateTime,
    delivered: VecDeque<(u32, u64)>,
    given_up: VecDeque<u32>,
}

#[derive(Debug, PartialEq)]
pub enum Arrival {
    /// A new message, the numbers that were skipped before it, and whether that list is complete.
    New(Vec<u32>, bool),
    Repeat,
    /// The message was taken as lost, and newer values have been delivered since.
    Late,
}

pub fn has_data(message: &NotificationMessage) -> bool {
    message.notification_data.as_ref().is_some_and(|data| !data.is_empty())
}

fn fingerprint(message: &NotificationMessage) -> u64 {
    let mut hasher = DefaultHasher::new();
    message.publish_time.as_chrono().hash(&mut hasher);
    for notification in message.notification_data.iter().flatten() {
        let bytes = notification.inner_as::<ByteStringBody>().map(|body| body.raw_body().as_ref());
        bytes.hash(&mut hasher);
    }
    hasher.finish()
}

fn after(number: u32) -> u32 {
    number.checked_add(1).unwrap_or(1)
}

fn remember<T>(recent: &mut VecDeque<T>, entry: T) {
    recent.push_front(entry);
    recent.truncate(WINDOW as usize);
}

impl Default for Sequence {
    fn default() -> Self {
        Self {
            next: 1,
            has_begun: false,
            announced: None,
            signs_of_counting: 0,
            keeps_announced: false,
            newest_time: DateTime::null(),
            delivered: VecDeque::new(),
            given_up: VecDeque::new(),
        }
    }
}

impl Sequence {
    pub fn next(&self) -> u32 {
        self.next
    }

    pub fn classify(&self, message: &NotificationMessage) -> Arrival {
        let number = message.sequence_number;
        let skipped = number.wrapping_sub(self.next);
        if skipped > u32::MAX / 2 {
            return if self.delivered.contains(&(number, fingerprint(message))) {
                Arrival::Repeat
            } else if self.given_up.contains(&number) && message.publish_time < self.newest_time {
                Arrival::Late
            } else {
                Arrival::New(Vec::new(), true)
            };
        }
        if skipped > WINDOW && !self.has_begun {
            return Arrival::New(Vec::new(), true);
        }
        let numbers = (1..=skipped.min(WINDOW)).rev().map(|back| number.wrapping_sub(back));
        Arrival::New(numbers.filter(|number| *number != 0).collect(), skipped <= WINDOW)
    }

    /// Takes a message as lost. Returns false if it may never have existed.
    pub fn give_up(&mut self, number: u32) -> bool {
        remember(&mut self.given_up, number);
        let is_doubtful = self.announced == Some(number) && !self.keeps_announced;
        self.signs_of_counting = self.signs_of_counting.saturating_add(is_doubtful.into());
        !is_doubtful && self.has_begun
    }

    /// Notes a message that has been passed on, or a keep-alive.
    pub fn accept(&mut self, message: &NotificationMessage) {
        let number = message.sequence_number;
        if self.announced == Some(number) {
            (self.signs_of_counting, self.keeps_announced) = (0, true);
        }
        (self.has_begun, self.newest_time) = (true, message.publish_time);
        self.announced = (!has_data(message)).then_some(number);
        if has_data(message) {
            remember(&mut self.delivered, (number, fingerprint(message)));
            self.next = after(number);
        } else if number.wrapping_sub(self.next) <= u32::MAX / 2 {
            self.next = if self.signs_of_counting >= ENOUGH_SIGNS { after(number) } else { number };
        }
    }
}

#[cfg(test)]
mod tests {
    use opcua::types::{ExtensionObject, NodeId};

    use super::*;

    fn keep_alive(sequence_number: u32) -> NotificationMessage {
        NotificationMessage { sequence_number, ..Default::default() }
    }

    fn data(sequence_number: u32, second: u32, content: u8) -> NotificationMessage {
        let body = ByteStringBody::new(vec![content].into(), NodeId::new(0, 811));
        NotificationMessage {
            sequence_number,
            publish_time: DateTime::ymd_hms(2030, 1, 1, 0, 0, second as u16),
            notification_data: Some(vec![ExtensionObject::new(body)]),
        }
    }

    fn after_all(messages: &[NotificationMessage]) -> Sequence {
        let mut sequence = Sequence::default();
        for message in messages {
            assert_eq!(sequence.classify(message), Arrival::New(vec![], true), "{message:?}");
            sequence.accept(message);
        }
        sequence
    }

    #[test]
    fn odd_numbers_lose_no_message() {
        after_all(&[data(0, 1, 0), data(1, 2, 1), keep_alive(2), data(2, 3, 2)]);
        after_all(&[data(1, 1, 0), data(1, 1, 1), data(2, 2, 2)]);
        after_all(&[data(1, 1, 0), keep_alive(1), keep_alive(1), data(2, 2, 1)]);
        after_all(&[data(5000, 1, 0), data(5001, 2, 1), data(1, 3, 2), data(2, 4, 3)]);
    }

    #[test]
    fn only_the_very_same_message_is_a_repeat() {
        let sequence = after_all(&[data(1, 1, 0), data(2, 2, 1)]);
        assert_eq!(sequence.classify(&data(1, 1, 0)), Arrival::Repeat);
    }

    #[test]
    fn a_gap_names_its_numbers_and_leaves_out_zero() {
        let mut sequence = after_all(&[data(1, 1, 0)]);
        assert_eq!(sequence.classify(&keep_alive(4)), Arrival::New(vec![2, 3], true));
        assert!(
            matches!(sequence.classify(&data(500, 2, 0)), Arrival::New(all, false) if all.len() == 100)
        );
        sequence.accept(&data(u32::MAX - 1, 2, 0));
        assert_eq!(sequence.classify(&data(2, 3, 0)), Arrival::New(vec![u32::MAX, 1], true));
    }

    #[test]
    fn a_message_that_was_overtaken_does_not_bring_old_values_back() {
        let mut sequence = after_all(&[data(1, 1, 0)]);
        assert!(sequence.give_up(2));
        sequence.accept(&data(3, 3, 2));
        assert_eq!(sequence.classify(&data(2, 2, 1)), Arrival::Late);
        assert_eq!(sequence.classify(&data(2, 4, 1)), Arrival::New(vec![], true));
    }

    #[test]
    fn the_first_message_after_a_quiet_time_can_be_lost_too() {
        assert!(after_all(&[data(1, 1, 0), keep_alive(2), keep_alive(2)]).give_up(2));
    }

    #[test]
    fn a_keep_alive_that_uses_up_its_number_is_no_loss() {
        let mut sequence = after_all(&[data(1, 1, 0), keep_alive(2)]);
        for number in 3..6 {
            assert!(!sequence.give_up(number - 1));
            sequence.accept(&keep_alive(number));
        }
        assert_eq!(sequence.classify(&data(6, 9, 1)), Arrival::New(vec![], true));
    }
}
