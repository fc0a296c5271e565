//! Keeps within Azure's limits on calls per second, with a margin.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Limit {
    Reads,
    Patches,
    Creations,
    Models,
    Queries,
    WritesTo(String),
}

#[derive(Default)]
pub struct RateLimiter(Mutex<Schedule>);

#[derive(Default)]
struct Schedule {
    /// When the next call of each kind may go.
    next: HashMap<Limit, Instant>,
    paused_until: Option<Instant>,
}

impl Limit {
    fn gap(&self) -> Duration {
        let per_second = match self {
            Self::Reads | Self::Patches => 800,
            Self::Creations => 40,
            Self::Models => 80,
            Self::Queries => 100,
            Self::WritesTo(_) => 8,
        };
        Duration::from_secs(1) / per_second
    }
}

impl RateLimiter {
    /// Takes the next free moment under all of these limits, unless that is after `deadline`.
    pub fn reserve(&self, limits: &[Limit], deadline: Instant) -> Option<Instant> {
        let (Schedule { next, paused_until }, now) = (&mut *self.0.lock(), Instant::now());
        if next.len() == next.capacity() {
            next.retain(|_, due| *due > now);
        }
        let earliest = paused_until.unwrap_or(now).max(now);
        let due =
            limits.iter().filter_map(|limit| next.get(limit).copied()).fold(earliest, Instant::max);
        if due > deadline {
            return None;
        }
        for limit in limits {
            // One twin's wait must not hold up the calls for others.
            let from = if matches!(limit, Limit::WritesTo(_)) {
                due
            } else {
                next.get(limit).map_or(earliest, |free| earliest.max(*free))
            };
            next.insert(limit.clone(), from + limit.gap());
        }
        Some(due)
    }

    /// Stops all calls for as long as Azure has asked.
    pub fn pause(&self, length: Duration) {
        let pause = &mut self.0.lock().paused_until;
        *pause = (*pause).max(Some(Instant::now() + length));
    }

    /// What is left of the pause, rounded up to whole seconds.
    pub fn pause_left(&self) -> Option<Duration> {
        let left = self.0.lock().paused_until?.saturating_duration_since(Instant::now());
        (!left.is_zero()).then(|| Duration::from_secs(left.as_secs() + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_is_refused_delays_no_other() {
        let (rate_limiter, limits) = (RateLimiter::default(), [Limit::Creations]);
        let soon = Instant::now() + Duration::from_secs(10);
        let admitted = (0..10_000).filter_map(|_| rate_limiter.reserve(&limits, soon)).count();
        assert!(admitted <= 401, "{admitted}");
        assert!(rate_limiter.reserve(&limits, soon + Duration::from_secs(60)).is_some());
    }
}
