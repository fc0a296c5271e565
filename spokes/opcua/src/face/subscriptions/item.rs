//! One monitored item: its sampling and its queue.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use opcua::nodes::Event;
use opcua::types::{
    BinaryEncodable, EventFieldList, MonitoredItemNotification, MonitoringMode, ReadValueId,
    StatusCode, TimestampsToReturn,
};
use tokio::time::Instant;

use super::events::Selection;
use super::filter::ChangeFilter;
use super::sample::{OVERFLOW, SEMANTICS_CHANGED, STRUCTURE_CHANGED, Sample};
use super::streams::Attachment;
use crate::face::attributes::{cut, with_times};
use crate::face::codes;
use crate::wire::with_codec;

const MODEL_CHANGED: u32 = SEMANTICS_CHANGED | STRUCTURE_CHANGED;
/// Providers sample no faster than this by default, so a shorter interval gets every change.
const MIN_SAMPLING_INTERVAL: Duration = Duration::from_millis(100);
/// A queue of large values overflows before its length is reached.
const MAX_QUEUED_BYTES: usize = 8 << 20;

pub enum Source {
    Stream(Attachment),
    /// An attribute that is read once.
    Fixed(Arc<Sample>),
    Events,
}

pub enum Filter {
    Changes(ChangeFilter),
    Events(Box<Selection>),
}

/// What a client can modify.
pub struct Parameters {
    pub client_handle: u32,
    pub interval: Duration,
    pub filter: Filter,
    pub queue_size: usize,
    pub discards_oldest: bool,
    pub times: TimestampsToReturn,
}

enum Queued {
    /// A value, and the bits that are added to its status.
    Value(Arc<Sample>, u32),
    /// An event, its size, and whether events before it were discarded.
    Event(EventFieldList, usize, bool),
}

pub enum Notification {
    Value(MonitoredItemNotification),
    Event(EventFieldList),
}

pub struct Item {
    pub asked: ReadValueId,
    pub source: Source,
    pub parameters: Parameters,
    pub mode: MonitoringMode,
    /// The items that are reported when this one changes.
    pub triggers: BTreeSet<u32>,
    /// Whether the item is in the subscription's list of items to report.
    pub is_listed: bool,
    queue: VecDeque<Queued>,
    queued_bytes: usize,
    last_queued: Option<Arc<Sample>>,
    /// When the last sample was taken, and what it was.
    sampled: Option<(Instant, Arc<Sample>)>,
    /// The newest value that came sooner than the interval allows.
    held: Option<Arc<Sample>>,
    /// The status bits of values that were not queued. They go with the next value that is.
    carried: u32,
}

impl Queued {
    fn size(&self) -> usize {
        match self {
            Self::Value(sample, _) => sample.size,
            Self::Event(_, size, _) => *size,
        }
    }
}

impl Item {
    pub fn new(asked: ReadValueId, source: Source, parameters: Parameters) -> Self {
        Self {
            asked,
            source,
            parameters,
            mode: MonitoringMode::Disabled,
            triggers: BTreeSet::new(),
            is_listed: false,
            queue: VecDeque::new(),
            queued_bytes: 0,
            last_queued: None,
            sampled: None,
            held: None,
            carried: 0,
        }
    }

    pub fn has_notifications(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    /// Starts again with the present value.
    pub fn restart(&mut self, now: Instant) {
        self.queue.clear();
        (self.queued_bytes, self.last_queued, self.sampled, self.held) = (0, None, None, None);
        let present = match &self.source {
            Source::Stream(attachment) => attachment.stream.latest(),
            Source::Fixed(sample) => sample.clone(),
            Source::Events => return,
        };
        self.offer(&present, 0, now);
    }

    /// Queues the last value again, unless one is waiting.
    pub fn resend(&mut self) {
        if let Some(last) = self.last_queued.clone().filter(|_| self.queue.is_empty()) {
            self.enqueue(Queued::Value(last, 0));
        }
    }

    /// Returns whether anything was queued.
    pub fn offer(&mut self, sample: &Arc<Sample>, bits: u32, now: Instant) -> bool {
        if self.mode == MonitoringMode::Disabled {
            return false;
        }
        let has_released = self.release_held(now);
        self.carried |= bits;
        if self.is_due(sample, now) {
            self.held = None;
            return self.take_sample(sample.clone(), now) || has_released;
        }
        self.held = Some(sample.clone());
        has_released
    }

    /// Values that were far enough apart at their source may still arrive together.
    fn is_due(&self, sample: &Sample, now: Instant) -> bool {
        let interval = self.parameters.interval;
        let Some((at, last)) = self.sampled.as_ref().filter(|_| interval >= MIN_SAMPLING_INTERVAL)
        else {
            return true;
        };
        let times = last.value.source_timestamp.zip(sample.value.source_timestamp);
        let apart =
            times.and_then(|(last, new)| (new.as_chrono() - last.as_chrono()).to_std().ok());
        now >= *at + interval
            || apart.is_some_and(|apart| apart >= interval)
            || last.value.status() == StatusCode::BadWaitingForInitialData
    }

    /// Takes the sample that is held, if its time has come.
    pub fn release_held(&mut self, now: Instant) -> bool {
        let due = self.sampled.as_ref().map_or(now, |(at, _)| *at + self.parameters.interval);
        self.held.take_if(|_| due <= now).is_some_and(|held| self.take_sample(held, due))
    }

    fn take_sample(&mut self, mut sample: Arc<Sample>, at: Instant) -> bool {
        self.sampled = Some((at, sample.clone()));
        if !self.asked.index_range.is_none() {
            let mut part = sample.value.clone();
            sample = match cut(&mut part, &self.asked.index_range) {
                Ok(()) => Sample::new(part),
                Err(error) => Sample::bad(codes::of(&error)),
            };
        }
        let Filter::Changes(filter) = &self.parameters.filter else { return false };
        let passes = self.carried & MODEL_CHANGED != 0
            || self
                .last_queued
                .as_ref()
                .is_none_or(|last| filter.passes(&last.value, &sample.value));
        if passes {
            self.last_queued = Some(sample.clone());
            let bits = std::mem::take(&mut self.carried);
            self.enqueue(Queued::Value(sample, bits));
        }
        passes
    }

    pub fn offer_event(&mut self, event: &dyn Event) -> bool {
        let Filter::Events(filter) = &self.parameters.filter else { return false };
        let Some(fields) = filter.of(event).filter(|_| self.mode != MonitoringMode::Disabled)
        else {
            return false;
        };
        let size = with_codec(|codec| fields.byte_len(codec));
        self.enqueue(Queued::Event(fields, size, false));
        true
    }

    fn enqueue(&mut self, new: Queued) {
        self.queued_bytes += new.size();
        self.queue.push_back(new);
        self.trim();
    }

    /// The value that follows a discarded one gets the overflow bit (Part 4, 5.12.1.5).
    pub fn trim(&mut self) {
        let Parameters { queue_size, discards_oldest, .. } = self.parameters;
        while self.queue.len() > queue_size
            || self.queue.len() > 1 && self.queued_bytes > MAX_QUEUED_BYTES
        {
            let place = if discards_oldest { 0 } else { self.queue.len() - 2 };
            let Some(discarded) = self.queue.remove(place) else { return };
            self.queued_bytes -= discarded.size();
            match (discarded, self.queue.get_mut(place)) {
                (Queued::Value(_, lost), Some(Queued::Value(_, bits))) => *bits |= lost | OVERFLOW,
                (_, Some(Queued::Event(_, _, follows_a_gap))) => *follows_a_gap = true,
                _ => {}
            }
        }
    }

    /// Returns the size of the next notification in bytes.
    pub fn next_size(&self) -> Option<usize> {
        self.queue.front().map(Queued::size)
    }

    /// A value that is larger than `room` can never reach this client, which gets a bad status
    /// instead.
    pub fn pop(&mut self, room: usize) -> Option<Notification> {
        let Parameters { client_handle, queue_size, times, .. } = self.parameters;
        if let Some(Queued::Event(_, _, follows_a_gap)) = self.queue.front_mut()
            && std::mem::take(follows_a_gap)
            && let Filter::Events(selection) = &self.parameters.filter
            && let Some(fields) = selection.of_overflow()
        {
            return Some(Notification::Event(EventFieldList { client_handle, ..fields }));
        }
        let next = self.queue.pop_front()?;
        self.queued_bytes -= next.size();
        Some(match next {
            Queued::Event(fields, ..) => {
                Notification::Event(EventFieldList { client_handle, ..fields })
            }
            Queued::Value(sample, bits) => {
                let sample = if sample.size > room {
                    Sample::bad(StatusCode::BadEncodingLimitsExceeded)
                } else {
                    sample
                };
                // A queue of one always holds the newest value, and that is no overflow.
                let bits = if queue_size == 1 { bits & !OVERFLOW } else { bits };
                let mut value = with_times(sample.value.clone(), times);
                value.status = Some((value.status().bits() | bits).into());
                Notification::Value(MonitoredItemNotification { client_handle, value })
            }
        })
    }
}
