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

use super::item::{Item, Notification, Source};
use super::sample::Sample;
use crate::face::access::Owner;

const MIN_PUBLISHING_INTERVAL: Duration = Duration::from_millis(25);
const MAX_INTERVAL: Duration = Duration::from_secs(3600);
const DEFAULT_KEEP_ALIVE: u32 = 10;
/// This limit makes sure that a client that has gone is noticed.
const MAX_SILENCE: Duration = Duration::from_secs(3600);
/// The bytes that an answer needs besides its notifications.
const HEADERS: usize = 1024;
/// A longer message would delay the session's other answers.
const MAX_MESSAGE_BYTES: usize = 4 << 20;
const MAX_UNACKNOWLEDGED: usize = 64;
const MAX_UNACKNOWLEDGED_BYTES: usize = 16 << 20;

/// The parameters that a client can modify, as the server has revised them.
#[derive(Clone, Copy)]
pub struct SubscriptionParameters {
    pub interval: Duration,
    pub keep_alive: u32,
    pub lifetime: u32,
    pub max_notifications: usize,
    pub priority: u8,
}

impl SubscriptionParameters {
    pub fn revise(
        interval_ms: f64,
        keep_alive: u32,
        lifetime: u32,
        max_notifications: u32,
        priority: u8,
    ) -> Self {
        let interval = milliseconds(interval_ms).max(MIN_PUBLISHING_INTERVAL);
        let max = MAX_SILENCE.div_duration_f64(interval) as u32;
        let keep_alive =
            if keep_alive == 0 { DEFAULT_KEEP_ALIVE } else { keep_alive }.min(max).max(1);
        Self {
            interval,
            keep_alive,
            lifetime: lifetime.max(3 * keep_alive),
            max_notifications: if max_notifications == 0 {
                usize::MAX
            } else {
                max_notifications as usize
            },
            priority,
        }
    }
}

/// Converts an interval from the wire. A negative number or NaN becomes zero.
pub fn milliseconds(interval: f64) -> Duration {
    Duration::from_micros((interval * 1000.0).ceil() as u64).min(MAX_INTERVAL)
}

pub struct Subscription {
    /// This is absent once the session has ended. Another session may take over until `ends_at`.
    pub session: Option<u32>,
    pub ends_at: Option<Instant>,
    pub owner: Owner,
    pub terms: SubscriptionParameters,
    pub is_enabled: bool,
    pub items: BTreeMap<u32, Item>,
    pub next_cycle: Instant,
    /// The time since which the subscription has had a message to send.
    pub due_since: Option<Instant>,
    /// The number of cycles in a row in which no Publish request was waiting.
    pub unserved: u32,
    /// The items with notifications to report, in the order of their first notification.
    reportable: VecDeque<u32>,
    holding: BTreeSet<u32>,
    listening: BTreeSet<u32>,
    /// The number of cycles until a keep-alive is due.
    quiet_for: u32,
    next_number: u32,
    unacknowledged: VecDeque<(NotificationMessage, usize)>,
}

impl Subscription {
    pub fn new(
        session: u32,
        owner: Owner,
        terms: SubscriptionParameters,
        is_enabled: bool,
        now: Instant,
    ) -> Self {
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

    pub fn modify(&mut self, terms: SubscriptionParameters, now: Instant) {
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

    /// Makes each reporting item send its value, whether or not that has changed.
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

    /// Changes an item and keeps the lists up to date. `work` returns whether the item has
    /// triggered.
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

    /// Runs one publishing cycle. Returns false once the lifetime has run out.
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

    /// Returns the next message, within `room` bytes. `due_since` then says whether more is
    /// waiting.
    pub fn message(&mut self, room: usize, now: Instant) -> NotificationMessage {
        let room = room.saturating_sub(HEADERS);
        let (mut values, mut events, mut size) = (Vec::new(), Vec::new(), 0);
        while values.len() + events.len() < self.terms.max_notifications
            && self.has_notifications()
            && let Some(item) = self.items.get_mut(&self.reportable[0])
            && let Some(next) = item.next_size()
            && (size == 0 || size + next <= room.min(MAX_MESSAGE_BYTES))
        {
            size += next;
            match item.pop(room) {
                Some(Notification::Value(value)) => values.push(value),
                Some(Notification::Event(event)) => events.push(event),
                None => {}
            }
            // A busy item must not keep the others waiting.
            if values.len() + events.len() == self.terms.max_notifications {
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
        while (self.unacknowledged.len() >= MAX_UNACKNOWLEDGED
            || bytes + size > MAX_UNACKNOWLEDGED_BYTES)
            && let Some((_, oldest)) = self.unacknowledged.pop_front()
        {
            bytes -= oldest;
        }
        self.unacknowledged.push_back((message, size));
    }

    /// Returns the message that tells a session why it no longer has this subscription.
    pub fn closing_message(&self, status: StatusCode) -> NotificationMessage {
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
