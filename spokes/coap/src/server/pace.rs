//! How often a watcher wants to be notified: the query parameters `pmin` and `pmax`.

use std::time::Duration;

use spokewise_core::{Error, Query, Result};

/// An unchanged value is sent again after this, unless the watcher says otherwise.
const REFRESH: Duration = Duration::from_secs(50);
/// A value counts as fresh for this long after it should have been sent again.
const GRACE: u32 = 10;
const MAX_SECONDS: f64 = 86_400.0;

#[derive(Clone, Copy)]
pub struct Pace {
    /// The least time between two notifications.
    pub min: Duration,
    /// The most time between two notifications.
    pub max: Duration,
}

impl Pace {
    pub fn take(query: &mut Query) -> Result<Self> {
        let min = take_seconds(query, "pmin", 0.0)?.unwrap_or_default();
        let max = take_seconds(query, "pmax", 0.1)?.unwrap_or(REFRESH.max(min));
        if max < min {
            return Err(Error::invalid("pmax: must not be less than pmin"));
        }
        Ok(Self { min, max })
    }

    pub fn max_age(self) -> u32 {
        self.max.as_secs() as u32 + GRACE
    }
}

/// LwM2M has the bare name, and the IETF's conditional attributes put `c.` before it.
fn take_seconds(query: &mut Query, name: &str, least: f64) -> Result<Option<Duration>> {
    let is_named = |(key, _): &mut (String, String)| key.strip_prefix("c.").unwrap_or(key) == name;
    let given: Vec<_> = query.0.extract_if(.., is_named).map(|(_, text)| text.parse()).collect();
    match given[..] {
        [] => Ok(None),
        [Ok(seconds)] if (least..=MAX_SECONDS).contains(&seconds) => {
            Ok(Some(Duration::from_secs_f64(seconds)))
        }
        _ => Err(Error::invalid(format!(
            "{name}: must be one number of seconds, from {least} to {MAX_SECONDS}"
        ))),
    }
}
