//! One session's share of the hub, so that a greedy consumer or a stuck provider harms no other.

use std::num::NonZeroU32;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{ErrorKind, Payload, Request, Result};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

const BURST: Duration = Duration::from_secs(1);
/// A request takes one more place for each so many bytes.
const PLACE_BYTES: usize = 16 << 10;

pub struct Quota {
    rate: NonZeroU32,
    /// When the requests so far would have ended, had they come at exactly the rate.
    paid_until: Mutex<Instant>,
    most_pending: u32,
    places: Semaphore,
}

impl Quota {
    pub fn new(rate: NonZeroU32, most_pending: NonZeroU32) -> Self {
        let most_pending = most_pending.get();
        Self {
            rate,
            paid_until: Mutex::new(Instant::now()),
            most_pending,
            places: Semaphore::new(most_pending as usize),
        }
    }

    pub fn admit(&self, request: &Request) -> Result<SemaphorePermit<'_>> {
        let bytes = request.payload.as_ref().map_or(0, |own| match own {
            Payload::Opaque(own) => own.bytes.len(),
            Payload::Value(own) => own.footprint(),
        });
        let places =
            u32::try_from(1 + bytes / PLACE_BYTES).unwrap_or(u32::MAX).min(self.most_pending);
        let place = self.places.try_acquire_many(places).map_err(|_| {
            ErrorKind::Overloaded.because(format!(
                "this session has as much under way as the hub's maxPending of {} allows",
                self.most_pending
            ))
        })?;
        let (now, mut paid_until) = (Instant::now(), self.paid_until.lock());
        let next = paid_until.max(now) + BURST / self.rate.get();
        if next > now + BURST {
            return Err(ErrorKind::Overloaded.because(format!(
                "this session takes at most {} requests a second (maxRate)",
                self.rate
            )));
        }
        *paid_until = next;
        Ok(place)
    }
}

#[cfg(test)]
mod tests {
    use spokewise_core::Operation;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_seconds_worth_may_come_at_once_and_then_only_the_rate() {
        let quota = Quota::new(100.try_into().unwrap(), NonZeroU32::MIN);
        let request = Request::new(Operation::Read, Default::default());
        let admitted = || (0..1000).filter(|_| quota.admit(&request).is_ok()).count();
        assert_eq!(admitted(), 100);
        for (pause, expected) in [(250, 25), (60_000, 100)] {
            tokio::time::advance(Duration::from_millis(pause)).await;
            assert_eq!(admitted(), expected);
        }
    }
}
