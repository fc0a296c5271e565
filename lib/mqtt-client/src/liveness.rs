//! Tells a slow link from a dead one.
//!
//! A ping or its answer may be stuck behind other traffic. So bytes that keep arriving or leaving
//! count as life, and an answer is given time for what was sent before it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::packets::{Cause, Failure, KEEP_ALIVE};

/// What has been written may wait in buffers that cannot be seen, and drain at this rate.
const MIN_BYTES_PER_SECOND: u32 = 1000;
const MAX_DRAIN_TIME: Duration = Duration::from_secs(300);
/// Less than this between two pings is no backlog that could delay an answer.
const BACKLOG_BYTES: usize = 256;
const MAX_UNANSWERED: usize = 1 << 17;

#[derive(Default)]
pub struct Liveness {
    /// For each packet that awaits its answer, the bytes between its end and that of the last.
    spans: VecDeque<u32>,
    /// The bytes since the end of the last such packet.
    tail: u32,
    /// The packets that were queued since the socket last took any bytes.
    unwritten: usize,
    read_since_tick: usize,
    /// The pings sent since the last sign of life.
    silent_ticks: u32,
}

impl Liveness {
    /// Fails if a broker goes on sending without reading, which would fill the memory.
    pub fn queued(&mut self, bytes: usize, is_answered: bool) -> Result<(), Failure> {
        self.tail = self.tail.saturating_add(u32::try_from(bytes).unwrap_or(u32::MAX));
        if is_answered {
            self.spans.push_back(std::mem::take(&mut self.tail));
        }
        self.unwritten += 1;
        if self.spans.len().max(self.unwritten) > MAX_UNANSWERED { Err(dead()) } else { Ok(()) }
    }

    pub fn answered(&mut self) {
        self.spans.pop_front();
        self.silent_ticks = 0;
    }

    pub fn read(&mut self, bytes: usize, is_within_packet: bool) {
        self.read_since_tick += bytes;
        if is_within_packet || self.read_since_tick >= BACKLOG_BYTES {
            self.silent_ticks = 0;
        }
    }

    pub fn wrote(&mut self, is_all: bool) {
        self.unwritten = 0;
        if !is_all {
            self.silent_ticks = 0;
        }
    }

    /// Notes that a ping is due, and fails if the broker is to be given up.
    pub fn tick(&mut self, period: Duration, has_just_read: bool) -> Result<(), Failure> {
        let bytes = self.spans.front().copied().unwrap_or_default();
        let drain_time = Duration::from_secs((bytes / MIN_BYTES_PER_SECOND).into());
        // The answer may be in what has just come.
        let silence = period * self.silent_ticks.saturating_sub(has_just_read.into());
        if silence >= KEEP_ALIVE + drain_time.min(MAX_DRAIN_TIME) - period / 2 {
            return Err(dead());
        }
        (self.silent_ticks, self.read_since_tick) = (self.silent_ticks + 1, 0);
        Ok(())
    }
}

fn dead() -> Failure {
    Cause::Other.because("the broker has stopped answering")
}
