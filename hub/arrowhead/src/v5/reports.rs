//! Tells the TranslationManager that a bridge is in use, or has been closed.
//!
//! Faults are never reported: the manager takes any of them for the bridge's end.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};
use spokewise_core::{ErrorKind, Result, Secret, Timestamp};
use spokewise_net::http::Answer;
use tokio::sync::Notify;

use super::MANAGER;
use super::core::{Core, CoreOperation};
use crate::peer::{may_pass, require_done, with_retry_after};
use crate::settings::Generation;
use crate::{Cloud, CloudSettings};

const MAX_PENDING_REPORTS: usize = 20_000;
const SEND_INTERVAL: Duration = Duration::from_secs(1);
const REPORT: CoreOperation = CoreOperation {
    system: MANAGER,
    service: "translationReport",
    name: "report",
    default_route: ("POST", "/report"),
};

#[derive(Clone, Copy, Serialize)]
pub enum Event {
    #[serde(rename = "USED")]
    Used,
    #[serde(rename = "INTERNAL_CLOSED")]
    Closed,
}

pub struct Reports {
    has_manager: bool,
    /// The newest report of each bridge, by session id. Calls only write here, so they never wait
    /// for the manager.
    waiting: Mutex<BTreeMap<String, Value>>,
    added: Notify,
}

impl Reports {
    pub fn new(settings: &CloudSettings) -> Self {
        let has_manager = settings.registry.is_some() && settings.generation == Generation::V5;
        Self { has_manager, waiting: Mutex::default(), added: Notify::new() }
    }

    /// Queues a report. `is_closed` is read under the lock, so a use never replaces the report of
    /// the bridge's end.
    pub fn add(&self, session: &str, bridge_id: &Secret, event: Event, is_closed: &AtomicBool) {
        let mut waiting = self.waiting.lock();
        let is_late = matches!(event, Event::Used) && is_closed.load(SeqCst);
        if self.has_manager
            && !is_late
            && (waiting.len() < MAX_PENDING_REPORTS || waiting.contains_key(session))
        {
            let report = json!({"bridgeId": bridge_id, "timestamp": Timestamp::now().to_string(), "state": event});
            waiting.insert(session.to_owned(), report);
            self.added.notify_one();
        }
    }

    pub fn forget(&self, session: &str) {
        self.waiting.lock().remove(session);
    }

    pub async fn keep_sending(&self, cloud: &Cloud, core: &Core) {
        let mut was_failing = false;
        loop {
            self.added.notified().await;
            let sent = self.send_all(cloud, core).await;
            if let Err(error) = &sent {
                self.added.notify_one();
                if !was_failing {
                    tracing::warn!(%error, "reports wait for the TranslationManager");
                }
            }
            was_failing = sent.is_err();
            let asked_pause = sent.err().and_then(|error| error.retry_after());
            tokio::time::sleep(SEND_INTERVAL.max(asked_pause.unwrap_or_default())).await;
        }
    }

    pub async fn send_all(&self, cloud: &Cloud, core: &Core) -> Result<()> {
        let sessions: Vec<_> = self.waiting.lock().keys().cloned().collect();
        for session in sessions {
            let Some(report) = self.waiting.lock().get(&session).cloned() else { continue };
            settle(&session, core.call(cloud, &REPORT, "", Some(&report)).await?)?;
            let mut waiting = self.waiting.lock();
            if waiting.get(&session) == Some(&report) {
                waiting.remove(&session);
            }
        }
        Ok(())
    }
}

/// Fails if the report must be sent again. The manager's message may quote the bridge's id, so only
/// its status is passed on.
fn settle(session: &str, answer: Answer) -> Result<()> {
    let status = answer.status;
    if status.is_success() {
        return require_done(answer).map(drop);
    }
    if may_pass(&answer) || status.is_redirection() {
        let error = ErrorKind::Unavailable.because(format!("it answered {status}"));
        return Err(with_retry_after(error, &answer));
    }
    tracing::warn!(session, %status, "the TranslationManager refuses this bridge's report");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{answer, parse_table};

    #[test]
    fn a_report_is_kept_until_the_manager_has_taken_or_refused_it() {
        let kept_for = |status| {
            let error = settle("session", answer(status, ("retry-after", "7"), "")).err()?;
            error.retry_after().map(|pause| pause.as_secs())
        };
        assert_eq!([200, 400].map(kept_for), [None; 2]);
        assert_eq!([202, 302, 429, 503].map(kept_for), [Some(7); 4]);
    }

    #[test]
    fn a_late_use_does_not_replace_the_report_of_the_end() {
        let reports = Reports::new(&parse_table(json!({"registry": "http://127.0.0.1"})).unwrap());
        for event in [Event::Closed, Event::Used] {
            reports.add("session", &Secret::new("id"), event, &true.into());
        }
        assert_eq!(reports.waiting.lock()["session"]["state"], "INTERNAL_CLOSED");
    }
}
