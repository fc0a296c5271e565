//! One subscription: its publishing cycle, and the messages that wait to be acknowledged.
//!
//! Notifications stay in their items' queues until a Publish request takes them. So a slow client
//! loses only what its own queues discard, and always ends with every newest value.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use opcua::nodes::Event;
use opcua::types::{DateTime, MonitoringMode, NotificationMessage, StatusCode};
use tokio::time::Instant;

use super::item::{Item, Notification, Sample, Source};
use crate::face::server::Owner;

const FASTEST_PUBLISHING: Duration = Duration::from_millis(25);
const SLOWEST: Duration = Duration::from_secs(3600);
const USUAL_KEEP_ALIVE: u32 = 10;
/// So that a client that has vanished is noticed.
const LONGEST_SILENCE: Duration = Duration::from_secs(3600);
/// What an answer needs beside its notifications.
const HEADERS: usize = 1024;
/// A longer message would hold up the session's other answers.
const LARGEST_MESSAGE: usize = 4 << 20;
const MOST_UNACKNOWLEDGED: usize = 64;
const MOST_UNACKNOWLEDGED_BYTES: usize = 16 << 20;

/// What a client can modify, as revised.
#[derive(Clone, Copy)]
pub struct Terms {
    pub interval: Duration,
    pub keep_alive: u32,
    pub lifetime: u32,
    pub most_notifications: usize,
    pub priority: u8,
}

impl Terms {
    pub fn revise(
        interval_ms: f64,
        keep_alive: u32,
        lifetime: u32,
        most_notifications: u32,
        priority: u8,
    ) -> Self {
        let interval = milliseconds(interval_ms).max(FASTEST_PUBLISHING);
        let most = LONGEST_SILENCE.div_duration_f64(interval) as u32;
        let keep_alive =
            if keep_alive == 0 { USUAL_KEEP_ALIVE } else { keep_alive }.min(most).max(1);
        Self {
            interval,
            keep_alive,
            lifetime: lifetime.max(3 * keep_alive),
            most_notifications: if most_notifications == 0 {
                usize::MAX
            } else {
                most_notifications as usize
            },
            priority,
        }
    }
}

/// An interval from the wire. What is negative or no number is no time.
pub fn milliseconds(interval: f64) -> Duration {
    Duration::from_micros((interval * 1000.0).ceil() as u64).min(SLOWEST)
}

pub struct Subscription {
    /// Absent once its session has ended. Another may still take it over until `ends_at`.
    pub session: Option<u32>,
    pub ends_at: Option<Instant>,
    pub owner: Owner,
    pub terms: Terms,
    pub is_enabled: bool,
    pub items: BTreeMap<u32, Item>,
    pub next_cycle: Instant,
    /// Since when it has had a message to send.
    pub due_since: Option<Instant>,
    /// The cycles in a row in which no Publish request was there.
    pub unserved: u32,
    /// The items with notifications to report, in the order in which they came to have any.
    reportable: VecDeque<u32>,
    holding: BTreeSet<u32>,
    listening: BTreeSet<u32>,
    /// The cycles until a keep-alive is due.
    quiet_for: u32,
    next_number: u32,
    unacknowledged: VecDeque<(NotificationMessage, usize)>,
}

impl Subscription {
    pub fn new(session: u32, owner: Owner, terms: Terms, is_enabled: bool, now: Instant) -> Self {
        Self {
            session: Some(session),
            ends_at: None,
            owner,
            terms,
            is_enabled,
            items: BTreeMap::new(),
            next_cycle: now + terms.interval,
            due_since: None,
            unserved: 0,
            reportable: VecDeque::new(),
            holding: BTreeSet::new(),
            listening: BTreeSet::new(),
            // The first cycle tells the client that the subscription works.
            quiet_for: 1,
            next_number: 1,
            unacknowledged: VecDeque::new(),
        }
    }

    pub fn modify(&mut self, terms: Terms, now: Instant) {
        self.terms = terms;
        self.next_cycle = self.next_cycle.min(now + terms.interval);
        self.quiet_for = self.quiet_for.min(terms.keep_alive);
    }

    pub fn add(&mut self, id: u32, item: Item, mode: MonitoringMode, now: Instant) {
        if matches!(item.source, Source::Events) {
            self.listening.insert(id);
        }
        self.items.insert(id, item);
        self.set_mode(id, mode, now);
    }

    pub fn remove(&mut self, id: u32) -> StatusCode {
        self.holding.remove(&id);
        self.listening.remove(&id);
        let code = self.change(id, |_| false);
        self.items.remove(&id);
        if self.reportable.len() > 2 * self.items.len() {
            self.reportable.retain(|id| self.items.contains_key(id));
        }
        code
    }

    pub fn set_mode(&mut self, id: u32, mode: MonitoringMode, now: Instant) -> StatusCode {
        self.change(id, |item| {
            let earlier = std::mem::replace(&mut item.mode, mode);
            if [earlier, mode].contains(&MonitoringMode::Disabled) {
                item.restart(now);
            }
            false
        })
    }

    pub fn offer(&mut self, id: u32, sample: &Arc<Sample>, bits: u32, now: Instant) {
        self.change(id, |item| item.offer(sample, bits, now));
    }

    pub fn offer_event(&mut self, event: &dyn Event) {
        for id in self.listening.clone() {
            self.change(id, |item| item.offer_event(event));
        }
    }

    /// Has each reporting item send its value, whether or not that has changed.
    pub fn resend(&mut self) {
        for id in self.items.keys().copied().collect::<Vec<_>>() {
            self.change(id, |item| {
                if item.mode == MonitoringMode::Reporting {
                    item.resend();
                }
                false
            });
        }
    }

    /// Does something to an item and keeps the lists right. `work` says whether it has triggered.
    pub fn change(&mut self, id: u32, work: impl FnOnce(&mut Item) -> bool) -> StatusCode {
        let Some(item) = self.items.get_mut(&id) else {
            return StatusCode::BadMonitoredItemIdInvalid;
        };
        let triggered = if work(item) { item.triggers.clone() } else { BTreeSet::new() };
        if item.is_holding() {
            self.holding.insert(id);
        }
        if item.mode == MonitoringMode::Reporting {
            self.list(id);
        }
        triggered.into_iter().for_each(|id| self.list(id));
        StatusCode::Good
    }

    fn list(&mut self, id: u32) {
        if let Some(item) = self.items.get_mut(&id)
            && item.has_notifications()
            && !std::mem::replace(&mut item.is_listed, true)
        {
            self.reportable.push_back(id);
        }
    }

    /// One publishing cycle. Returns false once the lifetime has run out.
    pub fn cycle(&mut self, has_request: bool, now: Instant) -> bool {
        self.next_cycle += self.terms.interval;
        if self.next_cycle <= now {
            self.next_cycle = now + self.terms.interval;
        }
        for id in std::mem::take(&mut self.holding) {
            self.change(id, |item| item.release_held(now));
        }
        self.quiet_for = self.quiet_for.saturating_sub(1);
        if self.has_notifications() || self.quiet_for == 0 {
            self.due_since.get_or_insert(now);
        }
        self.unserved = if has_request { 0 } else { self.unserved.saturating_add(1) };
        self.unserved < self.terms.lifetime
    }

    fn has_notifications(&mut self) -> bool {
        while let Some(id) = self.reportable.front() {
            match self.items.get_mut(id) {
                Some(item) if item.has_notifications() => return self.is_enabled,
                Some(item) => item.is_listed = false,
                None => {}
            }
            self.reportable.pop_front();
        }
        false
    }

    /// The next message, within `room` bytes. `due_since` then says whether more is waiting.
    pub fn message(&mut self, room: usize, now: Instant) -> NotificationMessage {
        let room = room.saturating_sub(HEADERS);
        let (mut values, mut events, mut size) = (Vec::new(), Vec::new(), 0);
        while values.len() + events.len() < self.terms.most_notifications
            && self.has_notifications()
            && let Some(item) = self.items.get_mut(&self.reportable[0])
            && let Some(next) = item.next_size()
            && (size == 0 || size + next <= room.min(LARGEST_MESSAGE))
        {
            size += next;
            match item.pop(room) {
                Some(Notification::Value(value)) => values.push(value),
                Some(Notification::Event(event)) => events.push(event),
                None => {}
            }
            // A busy item must not keep the others waiting.
            if values.len() + events.len() == self.terms.most_notifications {
                self.reportable.rotate_left(1);
            }
        }
        (self.quiet_for, self.unserved) = (self.terms.keep_alive, 0);
        self.due_since = self.has_notifications().then_some(now);
        if size == 0 {
            return NotificationMessage::keep_alive(self.next_number, DateTime::now());
        }
        let message =
            NotificationMessage::data_change(self.next_number, DateTime::now(), values, events);
        self.next_number = self.next_number.checked_add(1).unwrap_or(1);
        self.keep(message.clone(), size);
        message
    }

    fn keep(&mut self, message: NotificationMessage, size: usize) {
        let mut bytes: usize = self.unacknowledged.iter().map(|(_, size)| size).sum();
        while (self.unacknowledged.len() >= MOST_UNACKNOWLEDGED
            || bytes + size > MOST_UNACKNOWLEDGED_BYTES)
            && let Some((_, oldest)) = self.unacknowledged.pop_front()
        {
            bytes -= oldest;
        }
        self.unacknowledged.push_back((message, size));
    }

    /// The last word to a session, which says why it has the subscription no more.
    pub fn farewell(&self, status: StatusCode) -> NotificationMessage {
        NotificationMessage::status_change(self.next_number, DateTime::now(), status)
    }

    pub fn available(&self) -> Vec<u32> {
        self.unacknowledged.iter().map(|(message, _)| message.sequence_number).collect()
    }

    pub fn republish(&self, number: u32) -> Result<NotificationMessage, StatusCode> {
        let found = self.unacknowledged.iter().find(|(kept, _)| kept.sequence_number == number);
        found.map(|(message, _)| message.clone()).ok_or(StatusCode::BadMessageNotAvailable)
    }

    pub fn acknowledge(&mut self, number: u32) -> StatusCode {
        let place = self.unacknowledged.iter().position(|(kept, _)| kept.sequence_number == number);
        let removed = place.and_then(|place| self.unacknowledged.remove(place));
        removed.map_or(StatusCode::BadSequenceNumberUnknown, |_| StatusCode::Good)
    }
}
