//! Asks for the client's filters on each connection, and keeps track of those that are refused.
//!
//! Some brokers refuse by hanging up. After that has happened twice, filters are asked for one at
//! a time on an otherwise quiet connection, which shows the one at fault.

use std::time::Duration;

use tokio::time::Instant;

use crate::bar::Bar;
use crate::packets::{Failure, Limits, MAX_IN_FLIGHT, OutgoingPacket};
use crate::wire::Wire;

/// The lower ids are those of publications.
const FIRST_ID: u16 = MAX_IN_FLIGHT + 2;
const MAX_HANG_UPS_TOGETHER: u8 = 2;
/// A filter that the broker once granted is blamed only after this many hang-ups.
const MAX_HANG_UPS_ALONE: u8 = 3;
/// A broker that answers later pings for this long is not going to answer a subscription.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
/// The most that a SUBSCRIBE packet has besides its filter.
const OVERHEAD_BYTES: usize = 10;

pub struct Subscriptions<'a> {
    filters: &'a [String],
    entries: Vec<Entry>,
    hang_ups: u8,
    is_confirmable: bool,
    has_due: bool,
}

#[derive(Default)]
struct Entry {
    state: State,
    /// Why the filter is not in force. This stays while it is asked for again.
    refusal: Option<String>,
    bar: Bar,
    /// The refusal was a hang-up, so the bar outlasts the connection.
    ends_connection: bool,
    /// How many more hang-ups it takes before the filter is blamed.
    credit: u8,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum State {
    #[default]
    Due,
    /// The number is that of the last ping before the request.
    Asked(Instant, u64),
    Granted,
    Refused,
    /// The broker's limits rule the filter out.
    Impossible,
}

impl<'a> Subscriptions<'a> {
    pub fn new(filters: &'a [String]) -> Self {
        let entries = filters.iter().map(|_| Entry::default()).collect();
        Self { filters, entries, hang_ups: 0, is_confirmable: true, has_due: false }
    }

    /// Starts a connection. Even a broker that remembers the client is asked, since it may not
    /// have granted the filters before.
    pub fn begin(&mut self, limits: &Limits, is_confirmable: bool) {
        (self.is_confirmable, self.has_due) = (is_confirmable, true);
        for (filter, entry) in self.filters.iter().zip(&mut self.entries) {
            if entry.ends_connection && entry.bar.is_in_force() {
                entry.state = State::Refused;
                continue;
            }
            entry.refusal = obstacle(filter, limits).map(str::to_owned);
            entry.state = if entry.refusal.is_some() { State::Impossible } else { State::Due };
        }
    }

    /// Returns whether nothing else may be sent, so that a hang-up has only one possible cause.
    pub fn needs_quiet(&self) -> bool {
        self.hang_ups >= MAX_HANG_UPS_TOGETHER && !self.is_settled()
    }

    pub fn send_due(&mut self, wire: &mut Wire) -> Result<(), Failure> {
        if !self.has_due {
            return Ok(());
        }
        let goes_alone = self.needs_quiet();
        if goes_alone && wire.pongs == 0 {
            return wire.ping_unless_waiting();
        }
        for ((id, filter), entry) in (FIRST_ID..=u16::MAX).zip(self.filters).zip(&mut self.entries)
        {
            if entry.state == State::Due {
                let is_confirmable = self.is_confirmable;
                wire.send(OutgoingPacket::Subscribe { filter, id, is_confirmable })?;
                entry.state = State::Asked(Instant::now(), wire.pings);
            }
            if goes_alone && matches!(entry.state, State::Asked(..)) {
                return Ok(());
            }
        }
        self.has_due = false;
        Ok(())
    }

    /// Asks for the granted filters again at QoS 0.
    pub fn repeat_unconfirmable(&self, wire: &mut Wire) -> Result<(), Failure> {
        (FIRST_ID..=u16::MAX)
            .zip(self.filters)
            .zip(&self.entries)
            .filter(|(_, entry)| entry.state == State::Granted)
            .try_for_each(|((id, filter), _)| {
                wire.send(OutgoingPacket::Subscribe { filter, id, is_confirmable: false })
            })
    }

    /// Returns whether the answer is news.
    pub fn answered(&mut self, id: u16, refusal: Option<String>) -> bool {
        let entry = id.checked_sub(FIRST_ID).and_then(|at| self.entries.get_mut(usize::from(at)));
        let Some(entry) = entry.filter(|entry| entry.state != State::Granted) else { return false };
        match refusal {
            Some(reason) => entry.refuse(reason, false),
            None => {
                let credit = MAX_HANG_UPS_ALONE - 1;
                *entry = Entry { state: State::Granted, credit, ..Entry::default() };
            }
        }
        true
    }

    /// Gives up on requests that the broker ignores, and lets refused filters be asked for again
    /// in time. Returns whether a filter has been given up.
    pub fn review(&mut self, pongs: u64) -> bool {
        let mut has_changed = false;
        for entry in &mut self.entries {
            match entry.state {
                State::Asked(time, ping) if pongs > ping && time.elapsed() > ANSWER_TIMEOUT => {
                    entry.refuse("it did not answer".to_owned(), false);
                    has_changed = true;
                }
                State::Refused if !entry.bar.is_in_force() => {
                    (entry.state, self.has_due) = (State::Due, true);
                }
                _ => {}
            }
        }
        has_changed
    }

    /// Notes a hang-up, and returns whether a subscription may have caused it.
    pub fn hung_up(&mut self) -> bool {
        let was_alone = self.needs_quiet();
        let is_asked = |entry: &&mut Entry| matches!(entry.state, State::Asked(..));
        let Some(entry) = self.entries.iter_mut().find(is_asked) else { return false };
        match entry.credit.checked_sub(1) {
            _ if !was_alone => self.hang_ups += 1,
            Some(credit) => entry.credit = credit,
            None => entry.refuse("it hung up".to_owned(), true),
        }
        true
    }

    /// Notes that a connection has ended with every filter granted, so that none is suspected.
    pub fn acquit_if_granted(&mut self) {
        if self.entries.iter().all(|entry| entry.state == State::Granted) {
            self.hang_ups = 0;
        }
    }

    pub fn lift_bars(&mut self) {
        self.entries.iter_mut().for_each(|entry| entry.ends_connection = false);
    }

    pub fn is_settled(&self) -> bool {
        !self.entries.iter().any(|entry| matches!(entry.state, State::Due | State::Asked(..)))
    }

    /// Returns each filter that is not in force, with the reason.
    pub fn refused(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = self.filters.iter().zip(&self.entries);
        all.filter_map(|(filter, entry)| Some((filter.as_str(), entry.refusal.as_deref()?)))
    }
}

impl Entry {
    fn refuse(&mut self, reason: String, ends_connection: bool) {
        (self.state, self.refusal) = (State::Refused, Some(reason));
        self.ends_connection = ends_connection;
        self.bar.impose();
    }
}

fn obstacle(filter: &str, limits: &Limits) -> Option<&'static str> {
    if !limits.has_wildcards && filter.contains(['+', '#']) {
        Some("it allows no wildcards")
    } else if !limits.has_shared_subscriptions && filter.starts_with("$share/") {
        Some("it has no shared subscriptions")
    } else if filter.len() + OVERHEAD_BYTES > limits.max_packet_bytes {
        Some("it takes no packet of that size")
    } else {
        None
    }
}
