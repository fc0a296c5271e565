//! When to compact the file, so that freed room goes back to the disk. Compacting holds up every
//! commit, so it waits until it gains much and has little to move.

use std::time::{Duration, Instant};

const WORTHWHILE_BYTES: u64 = 512 << 10;
const WORTHWHILE_BYTES_IF_FULL: u64 = 64 << 10;
/// A pause of this many times the last compaction's length leaves the rest of the time to commits.
const PAUSE_FACTOR: u32 = 20;
const MIN_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Room {
    /// The size of the records.
    pub used: u64,
    /// What `used` was when it was last looked at.
    used_before: u64,
    /// What the file holds beyond the records, and would give back.
    spare: u64,
    not_before: Option<Instant>,
}

impl Room {
    pub fn opened(&mut self, used: u64, spare: u64) {
        (self.used, self.used_before, self.spare) = (used, used, spare);
    }

    /// New records fill the room that old ones have left.
    pub fn grow(&mut self, bytes: i64) {
        self.used = self.used.saturating_add_signed(bytes);
        self.spare = self.spare.saturating_add_signed(-bytes);
    }

    pub fn set_spare_at_least(&mut self, bytes: u64) {
        self.spare = self.spare.max(bytes);
    }

    pub fn is_worth_compacting(&self, is_full: bool) -> bool {
        match is_full {
            true => self.spare >= WORTHWHILE_BYTES_IF_FULL,
            false => self.spare >= WORTHWHILE_BYTES.max(self.used / 3),
        }
    }

    /// It is asked at intervals. A queue that is draining is left to get nearly empty first.
    pub fn is_due(&mut self, is_full: bool, now: Instant) -> bool {
        let is_draining = self.used < std::mem::replace(&mut self.used_before, self.used);
        self.is_worth_compacting(is_full)
            && self.not_before.is_none_or(|time| time <= now)
            && (is_full || !is_draining || self.used <= self.spare / 16)
    }

    pub fn compacted(&mut self, start: Instant, end: Instant) {
        (self.spare, self.not_before) = (0, Some(end + (end - start) * PAUSE_FACTOR));
    }

    /// The room is still to be gained, so it is tried again.
    pub fn failed_to_compact(&mut self, start: Instant, end: Instant) {
        self.not_before = Some(end + MIN_PAUSE_AFTER_FAILURE.max((end - start) * PAUSE_FACTOR));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_compaction_is_tried_again_after_a_pause() {
        let (mut room, now, second) = (Room::default(), Instant::now(), Duration::from_secs(1));
        room.opened(0, 1 << 20);
        room.failed_to_compact(now, now);
        assert_eq!([4, 5].map(|later| room.is_due(true, now + second * later)), [false, true]);
    }

    #[test]
    fn a_draining_queue_is_compacted_when_it_pauses_or_the_disk_is_full() {
        let (mut room, now) = (Room::default(), Instant::now());
        room.opened(100 << 20, 0);
        room.grow(-1 << 20);
        assert_eq!(
            [false, false, true].map(|is_full| room.is_due(is_full, now)),
            [false, false, true]
        );
        room.grow(-50 << 20);
        assert_eq!([room.is_due(false, now), room.is_due(false, now)], [false, true]);
    }

    #[test]
    fn a_long_compaction_is_followed_by_a_longer_pause() {
        let (mut room, now, second) = (Room::default(), Instant::now(), Duration::from_secs(1));
        room.compacted(now, now + second);
        room.grow(-1 << 20);
        assert_eq!([20, 21].map(|later| room.is_due(true, now + second * later)), [false, true]);
    }
}
