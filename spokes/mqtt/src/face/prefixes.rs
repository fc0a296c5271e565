//! The topics that the hub's sessions own.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{ErrorKind, Result, excerpt};

use super::verbs::VERBS;

/// Maps each prefix to the brokers on which it is in use.
#[derive(Clone, Default)]
pub struct Prefixes(Arc<Mutex<HashMap<String, Vec<String>>>>);

/// Dropping it frees the prefix.
pub struct Claim {
    prefixes: Prefixes,
    prefix: String,
    broker: String,
}

impl Prefixes {
    /// Fails for a prefix in use, since two sessions on the same topics would both run each
    /// request.
    pub fn claim(&self, prefix: &str, broker: String) -> Result<Claim> {
        let mut taken = self.0.lock();
        let overlaps = |other: &str| {
            other == prefix
                || owners(prefix).any(|owner| owner == other)
                || owners(other).any(|owner| owner == prefix)
        };
        if taken.iter().any(|(other, brokers)| brokers.contains(&broker) && overlaps(other)) {
            let prefix = excerpt(prefix);
            return Err(ErrorKind::Conflict.because(format!(
                "prefix: another session has the topics of {prefix} on this broker"
            )));
        }
        taken.entry(prefix.to_owned()).or_default().push(broker.clone());
        Ok(Claim { prefixes: self.clone(), prefix: prefix.to_owned(), broker })
    }

    /// Looks at all brokers, since one broker may have several names.
    pub fn is_reserved(&self, topic: &str) -> bool {
        let taken = self.0.lock();
        owners(topic).any(|prefix| taken.contains_key(prefix))
    }
}

/// Returns the prefixes for which `topic` would be a request, a change or the status.
fn owners(topic: &str) -> impl Iterator<Item = &str> {
    topic.match_indices('/').filter_map(|(slash, _)| {
        let level = topic[slash + 1..].split('/').next()?;
        let is_reserved =
            ["data", "status"].contains(&level) || VERBS.iter().any(|(verb, _)| *verb == level);
        is_reserved.then(|| &topic[..slash])
    })
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut taken = self.prefixes.0.lock();
        let Some(brokers) = taken.get_mut(&self.prefix) else { return };
        brokers.retain(|broker| *broker != self.broker);
        if brokers.is_empty() {
            taken.remove(&self.prefix);
        }
    }
}
