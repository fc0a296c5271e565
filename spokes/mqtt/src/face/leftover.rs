//! The changes that a closed face had not delivered, for the face that takes its place.

use std::sync::Arc;

use spokewise_mqtt_client::Undelivered;

/// What no face takes over is counted in the log.
pub struct Leftover {
    pub session: String,
    pub prefix: Arc<str>,
    pub messages: Undelivered,
}

impl Leftover {
    /// The messages have their topics already, so they suit any broker but only one prefix.
    pub fn for_prefix(mut self, prefix: &str) -> Option<Undelivered> {
        (*self.prefix == *prefix).then(|| std::mem::take(&mut self.messages))
    }
}

impl Drop for Leftover {
    fn drop(&mut self) {
        let changes = self.messages.count();
        if changes > 0 {
            let message = "changes that the broker has not confirmed are given up";
            tracing::warn!(session = self.session, changes, "{message}");
        }
    }
}
