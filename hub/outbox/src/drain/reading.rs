//! Reads the queue into the schedule, and reads each write again when its turn has come.

use std::time::Duration;

use spokewise_core::Error;
use spokewise_core::join::join_all;
use tokio::time::Instant;

use super::{BATCH_SIZE, Drain, retry_store};
use crate::record::Record;
use crate::schedule::Places;
use crate::{Order, Outbox};

const READ_AHEAD: usize = 128;
/// While the provider cannot tell a write's places, that write may still grow too old.
const RESCAN: Duration = Duration::from_secs(1);

/// Returns the write's places, or why it must not be sent, or `None` if that is not known yet.
async fn judge(outbox: &Outbox, record: Record, limit: Instant) -> Option<Result<Places, Error>> {
    let request = record.request();
    match outbox.reason_to_drop(&record, &request) {
        Some(reason) => Some(Err(reason)),
        None => outbox.places(&request, limit).await.map(Ok),
    }
}

impl Drain<'_> {
    pub(super) fn next_scan(&self) -> Option<Instant> {
        // With one order for all, nothing further back could be sent anyway.
        let has_enough = self.outbox.settings.order == Order::Session
            && self.outbox.schedule.lock().len() >= BATCH_SIZE;
        self.scan_at.filter(|_| !has_enough)
    }

    pub(super) async fn scan(&mut self) -> Option<()> {
        if self.next_scan().is_none_or(|time| time > Instant::now()) {
            return Some(());
        }
        let (outbox, mut count) = (self.outbox, 0);
        while count < BATCH_SIZE {
            let (settled, after) = (outbox.pushes.lock().settled(), self.scanned);
            let entries = retry_store(outbox, || outbox.writes.read(after, READ_AHEAD)).await?;
            if entries.is_empty() {
                outbox.schedule.lock().complete_through = Some(settled);
                outbox.changed.send_replace(());
                self.scan_at = None;
                break;
            }
            let limit = Instant::now() + outbox.deadline;
            let judging: Vec<_> = entries
                .iter()
                .map(|(_, entry)| judge(outbox, Record::decode(entry), limit))
                .collect();
            let verdicts = outbox.stop.run_until_cancelled(join_all(judging)).await?;
            for ((number, _), verdict) in entries.iter().zip(verdicts) {
                match verdict {
                    Some(Ok(places)) => outbox.schedule.lock().add(*number, places),
                    Some(Err(reason)) => drop(self.dying.insert(*number, reason)),
                    None => {
                        self.scan_at = Some(Instant::now() + RESCAN);
                        return Some(());
                    }
                }
                self.scanned = *number;
            }
            count += entries.len();
            self.cache.offer(entries);
        }
        Some(())
    }

    /// The inner value is `None` if the write has left the queue.
    pub(super) async fn load(&mut self, number: u64) -> Option<Option<Record>> {
        if self.cache.get(number).is_none() {
            let (outbox, after) = (self.outbox, number.saturating_sub(1));
            self.cache.keep(retry_store(outbox, || outbox.writes.read(after, READ_AHEAD)).await?);
        }
        Some(self.cache.get(number).map(Record::decode))
    }
}
