//! The service's limits on calls a second, kept with a margin.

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

/// When the next call of each kind may go.
#[derive(Default)]
pub struct Pace(Mutex<(HashMap<Limit, Instant>, Option<Instant>)>);

impl Limit {
    fn gap(&self) -> Duration {
        let a_second = match self {
            Self::Reads | Self::Patches => 800,
            Self::Creations => 40,
            Self::Models => 80,
            Self::Queries => 100,
            Self::WritesTo(_) => 8,
        };
        Duration::from_secs(1) / a_second
    }
}

impl Pace {
    /// Takes the next free moment under all of these limits.
    pub fn reserve(&self, limits: &[Limit]) -> Instant {
        let ((next, pause), now) = (&mut *self.0.lock(), Instant::now());
        if next.len() == next.capacity() {
            next.retain(|_, own| *own > now);
        }
        let earliest = pause.unwrap_or(now).max(now);
        let due =
            limits.iter().filter_map(|own| next.get(own).copied()).fold(earliest, Instant::max);
        for limit in limits {
            // One twin's wait must not hold up the calls for others.
            let from = if matches!(limit, Limit::WritesTo(_)) {
                due
            } else {
                next.get(limit).map_or(earliest, |own| earliest.max(*own))
            };
            next.insert(limit.clone(), from + limit.gap());
        }
        due
    }

    /// The service has asked for a pause.
    pub fn pause(&self, length: Duration) {
        let pause = &mut self.0.lock().1;
        *pause = (*pause).max(Some(Instant::now() + length));
    }

    pub fn paused_until(&self) -> Option<Instant> {
        self.0.lock().1.filter(|own| *own > Instant::now())
    }
}
