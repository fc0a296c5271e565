//! The lease's message, and the rule for when a hub may take the lease.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use spokewise_core::{Error, Result};
use tokio::time::Instant;

/// The format of what is on NATS. Raise it whenever an older version would misread that. Checksums
/// are in headers, which the first release passes over, so hubs of both can share a store.
pub const FORMAT: u64 = 1;
/// A hub may take the lease this long after it first saw the last renewal.
pub const TAKEOVER_DELAY: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    format: u64,
    /// The owner, or `None` once it has released the lease.
    hub: Option<u64>,
    pub term: u64,
    /// How often the lease has been renewed in this term.
    #[serde(rename = "beat")]
    pub renewals: u64,
}

impl Claim {
    pub fn new(hub: Option<u64>, term: u64, renewals: u64) -> Self {
        Self { format: FORMAT, hub, term, renewals }
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }
}

/// A hub that waits for the lease.
pub struct Contender {
    hub: u64,
    /// The sequence number of the lease's last message, and when this hub first saw it.
    seen: Option<(u64, Instant)>,
}

impl Contender {
    pub fn new(hub: u64) -> Self {
        Self { hub, seen: None }
    }

    /// Takes the lease's last message. Returns the claim if it still keeps this hub waiting.
    pub fn blocked_by(&mut self, sequence: u64, claim: Option<Claim>) -> Result<Option<Claim>> {
        if let Some(Claim { format, .. }) = claim.filter(|claim| claim.format != FORMAT) {
            return Err(Error::invalid(format!(
                "it has format {format}, and this version reads format {FORMAT}; use a newer version"
            )));
        }
        self.seen.take_if(|(seen, _)| *seen != sequence);
        let (_, since) = self.seen.get_or_insert((sequence, Instant::now()));
        let is_fresh = since.elapsed() < TAKEOVER_DELAY;
        Ok(claim.filter(|claim| is_fresh && claim.hub.is_some_and(|hub| hub != self.hub)))
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    const THIS_HUB: u64 = 1;
    const MOMENT: Duration = Duration::from_millis(1);

    fn claim_of(hub: u64) -> Option<Claim> {
        Some(Claim::new(Some(hub), 77, 0))
    }

    #[test]
    fn a_lease_that_nobody_has_claimed_is_free() {
        assert_eq!(Contender::new(THIS_HUB).blocked_by(0, None), Ok(None));
    }

    #[test]
    fn a_released_lease_is_free_at_once() {
        let mut contender = Contender::new(THIS_HUB);
        assert_eq!(contender.blocked_by(8, claim_of(2)), Ok(claim_of(2)));
        assert_eq!(contender.blocked_by(9, Some(Claim::new(None, 77, 1))), Ok(None));
    }

    #[test]
    fn a_hub_does_not_wait_for_its_own_claim() {
        assert_eq!(Contender::new(THIS_HUB).blocked_by(9, claim_of(THIS_HUB)), Ok(None));
    }

    #[tokio::test(start_paused = true)]
    async fn a_claim_goes_stale_five_seconds_after_it_was_first_seen() {
        let mut contender = Contender::new(THIS_HUB);
        advance(Duration::from_secs(60)).await;
        assert_eq!(contender.blocked_by(9, claim_of(2)), Ok(claim_of(2)));
        advance(Duration::from_secs(5) - MOMENT).await;
        assert_eq!(contender.blocked_by(9, claim_of(2)), Ok(claim_of(2)));
        advance(MOMENT).await;
        assert_eq!(contender.blocked_by(9, claim_of(2)), Ok(None));
    }

    #[tokio::test(start_paused = true)]
    async fn each_renewal_starts_the_wait_again() {
        let mut contender = Contender::new(THIS_HUB);
        for sequence in 1..4 {
            assert_eq!(contender.blocked_by(sequence, claim_of(2)), Ok(claim_of(2)));
            advance(TAKEOVER_DELAY).await;
        }
    }

    #[test]
    fn a_store_of_another_format_is_refused_even_if_its_lease_is_released() {
        let newer = Claim { format: FORMAT + 1, ..Claim::new(None, 77, 0) };
        let error = Contender::new(THIS_HUB).blocked_by(9, Some(newer)).unwrap_err();
        assert!(error.detail.ends_with("use a newer version"), "{error}");
    }

    #[test]
    fn a_claim_is_stored_as_every_release_stores_it() {
        for (hub, stored) in [
            (Some(5), r#"{"format":1,"hub":5,"term":77,"beat":3}"#),
            (None, r#"{"format":1,"hub":null,"term":77,"beat":3}"#),
        ] {
            let claim = Claim::new(hub, 77, 3);
            assert_eq!(claim.encode(), stored.as_bytes());
            assert_eq!(serde_json::from_str::<Claim>(stored).unwrap(), claim);
        }
    }
}
