//! Takes writes off the disk: those that were delivered, have become dead letters or are cancelled.

use std::time::Duration;

use futures_util::future::join;
use spokewise_core::join::join_all;
use spokewise_core::{Result, State};
use tokio::time::Instant;

use super::{BATCH_SIZE, Drain, retry_store};
use crate::actions::Cancellation;
use crate::record::Record;
use crate::{Handled, Outbox, metrics};

const MAX_BURIAL_BYTES: usize = 4 << 20;
const BURIAL_RETRY: Duration = Duration::from_secs(1);

/// The two edits are begun together, and so share a commit.
async fn remove_and_mark(
    outbox: &Outbox,
    leaving: &[u64],
    starting: &[(u64, Record)],
    must_be_exact: bool,
) -> Result<()> {
    let removing = async {
        if leaving.is_empty() { Ok(()) } else { outbox.writes.remove(leaving.to_vec()).await }
    };
    let marks = outbox.doubts.wanted(starting, must_be_exact);
    let marking = async {
        match marks {
            // Marks that are only too wide are not worth holding anything up for.
            Some(marks) if starting.is_empty() => outbox.doubts.store(marks).await.or(Ok(())),
            Some(marks) => outbox.doubts.store(marks).await,
            None => Ok(()),
        }
    };
    let (removed, marked) = join(removing, marking).await;
    removed.and(marked)
}

impl Drain<'_> {
    /// Makes the disk ready for these writes to be sent.
    pub(super) async fn commit(&mut self, starting: &[(u64, Record)]) -> Option<()> {
        // If this is cut short, what was delivered must still leave the disk.
        self.bury().await;
        let (outbox, leaving) = (self.outbox, &self.leaving);
        let must_be_exact = self.state != State::Connected || !self.goes_on();
        retry_store(outbox, || remove_and_mark(outbox, leaving, starting, must_be_exact)).await?;
        let left = std::mem::take(&mut self.leaving);
        self.forget(&left);
        Some(())
    }

    fn forget(&mut self, left: &[u64]) {
        if left.is_empty() {
            return;
        }
        left.iter().for_each(|number| self.cache.remove(*number));
        self.outbox.doubts.forget(left, self.outbox.writes.size().count == 0);
        self.outbox.schedule.lock().forget_finished();
        self.outbox.changed.send_replace(());
    }

    /// Copies writes to the dead letters. Those that the disk has no room for wait, and the others
    /// go on, since it is their delivery that frees the room.
    async fn bury(&mut self) -> Option<()> {
        if self.dying.is_empty() || Instant::now() < self.bury_at {
            return Some(());
        }
        let (outbox, mut letters, mut bytes) = (self.outbox, Vec::new(), 0);
        let numbers: Vec<_> = self.dying.keys().take(self.burial_size).copied().collect();
        for number in numbers {
            let Some(record) = self.load(number).await? else {
                self.leave_dead(number);
                continue;
            };
            let may_have_arrived = outbox.doubts.may_have_arrived(number, &record);
            let entry = record.into_dead_letter(&self.dying[&number], may_have_arrived).encode();
            bytes += entry.len();
            letters.push((number, entry));
            if bytes > MAX_BURIAL_BYTES {
                break;
            }
        }
        outbox.lease.holds().then_some(())?;
        let (numbers, pushes): (Vec<_>, Vec<_>) =
            letters.into_iter().map(|(number, entry)| (number, outbox.dead.push(entry))).unzip();
        let (mut reasons, mut failure, tried) = (Vec::new(), None, numbers.len());
        for (number, outcome) in numbers.into_iter().zip(join_all(pushes).await) {
            match outcome {
                Ok(()) => reasons.extend(self.leave_dead(number)),
                Err(error) => failure = Some(error),
            }
        }
        let (queue, count) = (&outbox.dead.name, reasons.len());
        if let Some(reason) = reasons.first() {
            tracing::warn!(queue, count, %reason, "writes became dead letters");
            metrics::count("dead", count);
        }
        if let Some(error) = failure {
            tracing::warn!(queue, %error, "dead letters cannot be stored yet");
            self.burial_size = (tried / 2).max(1);
            if tried == 1 {
                self.bury_at = Instant::now() + BURIAL_RETRY;
            }
        } else if outbox.dead.store_trouble().is_none() {
            self.burial_size = BATCH_SIZE.min(2 * self.burial_size);
        }
        Some(())
    }

    fn leave_dead(&mut self, number: u64) -> Option<spokewise_core::Error> {
        self.finish(number);
        self.leaving.push(number);
        self.dying.remove(&number)
    }

    /// Nothing is sent meanwhile, so a write that is not under way now never will be.
    pub(super) async fn cancel(
        &mut self,
        Cancellation { mut after, through, reply }: Cancellation,
    ) {
        let (outbox, mut handled) = (self.outbox, Handled::default());
        let cancelling = async {
            while !reply.is_closed() {
                outbox.lease.require()?;
                let entries = outbox.writes.read_range(after, through).await?;
                let Some((last, _)) = entries.last() else { break };
                after = *last;
                let numbers: Vec<_> = entries.iter().map(|(number, _)| *number).collect();
                outbox.writes.remove(numbers.clone()).await?;
                for (number, entry) in &entries {
                    handled.add(outbox.doubts.may_have_arrived(*number, &Record::decode(entry)));
                    self.finish(*number);
                    self.dying.remove(number);
                }
                self.forget(&numbers);
                metrics::count("cancelled", numbers.len());
            }
            Ok(())
        };
        let outcome: Result<()> = cancelling.await;
        let _ = reply.send(handled.with(outcome));
    }
}
