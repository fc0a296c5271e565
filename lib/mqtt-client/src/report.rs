//! What the client tells its users: its health, the broker's limits, and each message's outcome.

use spokewise_core::{Error, ErrorKind, Health, Result, State, excerpt};
use tokio::sync::watch;

use crate::packets::Handover;
use crate::unconfirmed::{Attempt, Origin};
use crate::{Link, count_shed};

pub struct Report<'a> {
    pub health: &'a watch::Sender<Health>,
    pub link: &'a watch::Sender<Link>,
    /// The warnings that apply to the present connection.
    pub warnings: Vec<String>,
    /// How many messages were given up, and the last of them with the reason.
    pub losses: Option<(u64, String)>,
}

impl Report<'_> {
    pub fn connected(&self, security: Option<String>) {
        let (state, warnings) = (State::Connected, self.all_warnings());
        self.health.send_replace(Health { state, security, warnings, error: None });
    }

    pub fn warn_once(&mut self, warning: &str) {
        if !self.warnings.iter().any(|known| known == warning) {
            self.warnings.push(warning.to_owned());
            self.refresh();
        }
    }

    pub fn refresh(&self) {
        let warnings = self.all_warnings();
        self.health.send_if_modified(|health| {
            std::mem::replace(&mut health.warnings, warnings) != health.warnings
        });
    }

    /// Tells the sender of a message what became of it. `loss` labels a failure in the metric.
    pub fn conclude(&mut self, attempt: Attempt, outcome: Result<Handover>, loss: &str) {
        if let Err(error) = &outcome {
            let is_lost = match attempt.origin {
                Origin::Command(_) => false,
                // Its sender has it still, and will try again.
                Origin::Tracked(_) => error.kind != ErrorKind::Overloaded,
                Origin::Nobody | Origin::Birth => true,
            };
            if is_lost && !attempt.is_substitute {
                self.count_loss(error, loss);
            }
        }
        if let Origin::Command(sender) | Origin::Tracked(sender) = attempt.origin {
            let _ = sender.send(outcome);
        }
    }

    pub fn count_loss(&mut self, error: &Error, label: &str) {
        count_shed(label);
        let count = self.losses.as_ref().map_or(0, |(count, _)| *count) + 1;
        if count.is_power_of_two() {
            tracing::warn!(%error, count, "a message was given up");
        }
        self.losses = Some((count, error.to_string()));
        self.refresh();
    }

    fn all_warnings(&self) -> Vec<String> {
        const MAX_FILTERS_SHOWN: usize = 10;
        let link = self.link.borrow();
        let refused = link.refused.iter().take(MAX_FILTERS_SHOWN).map(|(_, why)| why.clone());
        let losses = self.losses.iter().map(|(count, last)| match count {
            1 => format!("a message was given up: {last}"),
            _ => format!("{count} messages were given up; the last: {last}"),
        });
        self.warnings.iter().cloned().chain(refused).chain(losses).collect()
    }
}

/// Returns the error for the reason code of a PUBACK.
pub fn refusal(topic: &str, code: String) -> Error {
    let kind = match code.as_str() {
        "NotAuthorized" => ErrorKind::Denied,
        "QuotaExceeded" | "PacketIdentifierInUse" => ErrorKind::Overloaded,
        "TopicNameInvalid" | "PayloadFormatInvalid" => ErrorKind::Invalid,
        _ => ErrorKind::Failed,
    };
    kind.because(format!("the broker refused a message to {}", excerpt(topic))).with_native(code)
}
