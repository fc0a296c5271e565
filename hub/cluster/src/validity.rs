//! How long the owner may act on its lease, by its own clock.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::claim::TAKEOVER_DELAY;

/// The lease lasts this long after the last confirmed renewal was sent.
const LEASE_DURATION: Duration = Duration::from_secs(4);
// The difference is the time that the old owner has to stop.
const _: () = assert!(LEASE_DURATION.as_millis() < TAKEOVER_DELAY.as_millis());

pub struct Validity {
    expiry: Mutex<Instant>,
    /// Cancel this to end the term early.
    pub ended: CancellationToken,
}

impl Validity {
    pub fn new(claim_sent: Instant) -> Self {
        Self { expiry: Mutex::new(claim_sent + LEASE_DURATION), ended: CancellationToken::new() }
    }

    pub fn expiry(&self) -> Instant {
        *self.expiry.lock()
    }

    /// Once this is false, it is never true again.
    pub fn holds(&self) -> bool {
        if Instant::now() >= self.expiry() {
            self.ended.cancel();
        }
        !self.ended.is_cancelled()
    }

    /// A confirmation that comes after the expiry is ignored: another hub may be the owner by then.
    pub fn extend(&self, renewal_sent: Instant) {
        if self.holds() {
            *self.expiry.lock() = renewal_sent + LEASE_DURATION;
        }
    }

    pub async fn lost(&self) {
        while self.holds() {
            self.ended.run_until_cancelled(sleep_until(self.expiry())).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[tokio::test(start_paused = true)]
    async fn a_term_that_is_not_renewed_is_lost_after_four_seconds() {
        let start = Instant::now();
        Validity::new(start).lost().await;
        assert_eq!(start.elapsed(), 4 * SECOND);
    }

    #[tokio::test(start_paused = true)]
    async fn a_renewal_counts_from_when_it_was_sent_and_not_from_its_confirmation() {
        let start = Instant::now();
        let validity = Validity::new(start);
        tokio::join!(validity.lost(), async {
            sleep(3 * SECOND).await;
            validity.extend(start + SECOND);
        });
        assert_eq!(start.elapsed(), 5 * SECOND);
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_confirmation_does_not_bring_back_a_term_even_if_nobody_saw_it_expire() {
        let start = Instant::now();
        let validity = Validity::new(start);
        sleep(LEASE_DURATION).await;
        validity.extend(start + 3 * SECOND);
        assert!(!validity.holds());
    }

    #[tokio::test(start_paused = true)]
    async fn a_term_that_is_given_up_is_lost_at_once_and_for_good() {
        let start = Instant::now();
        let validity = Validity::new(start);
        tokio::join!(validity.lost(), async {
            sleep(SECOND).await;
            validity.ended.cancel();
        });
        assert_eq!(start.elapsed(), SECOND);
        validity.extend(Instant::now());
        assert!(!validity.holds());
    }
}
