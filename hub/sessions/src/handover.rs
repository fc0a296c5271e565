//! How a session gives way to the one that replaces it, so that no published change falls between.

use std::time::Duration;

use spokewise_adapt::pump::Handover;
use spokewise_core::{Ending, Error};
use spokewise_outbox::{Usage, visit_changes};

use crate::Sessions;
use crate::session::Session;
use crate::terms::{POLL_INTERVAL, discarding};

/// How long the old streams stay open for the new face to open its own.
const OVERLAP_TIMEOUT: Duration = Duration::from_secs(3);

impl Sessions {
    /// Closes the session's face. The streams of one that publishes stay open, until
    /// [`Self::finish_handover`].
    pub(crate) async fn give_way(
        &self,
        old: &Session,
        reason: Error,
        ending: Ending,
        drops_outbox: bool,
    ) -> Handover {
        let publishing = old.running().filter(|running| running.stack.placement.lease.holds());
        let Some((running, handover)) =
            publishing.and_then(|running| Some((running, running.handover.as_ref()?)))
        else {
            old.close_face(reason, ending).await;
            return Handover::default();
        };
        // A slow request holds up the change, but not the publishing.
        running.stack.activity.refuse(reason);
        running.stack.finish_requests().await;
        handover.stop().await;
        if drops_outbox {
            // The last changes may still be on their way to the disk.
            tokio::time::sleep(10 * POLL_INTERVAL).await;
            self.wait_for_publishing(&old.id, 0).await;
        }
        running.endpoint.close(running.permitted(ending)).await;
        if let Some(outbox) = old.outbox() {
            outbox.stop().await;
        }
        handover.successor()
    }

    /// Has the next change at each path count those that go with the outbox.
    pub(crate) async fn mark_discarded(&self, id: &str, handover: &Handover) {
        let counting = visit_changes(&self.store, id, |changes| handover.count_missed(changes));
        if let Err(error) = counting.await {
            tracing::warn!(session = id, %error, "the changes of a removed outbox cannot be counted");
        }
    }

    /// Empties an outbox that has been removed, and returns the end of the audit line.
    pub(crate) async fn discard_changes(&self, id: &str) -> String {
        let loss = discarding(&Usage::of(&self.store, id));
        if let Err(error) = spokewise_outbox::discard_changes(&self.store, id).await {
            tracing::warn!(session = id, %error, "the changes of a removed outbox stay on disk");
        }
        loss
    }

    /// Ends the old session's streams, once the session that is listed in its place has its own.
    pub(crate) async fn finish_handover(&self, old: &Session, handover: &Handover, reason: &Error) {
        let new = self.get(&old.id).ok();
        let new = new.filter(|new| new.running().is_some_and(|running| running.handover.is_some()));
        if new.is_some() {
            handover.finish(OVERLAP_TIMEOUT).await;
        }
        // With the same settings, a face that is slow to start will yet ask for each link.
        if new.is_none_or(|new| new.record.spec.consumer != old.record.spec.consumer) {
            let changes = handover.discard();
            if changes > 0 {
                let message = "changes that were waiting are not published by the changed session";
                tracing::warn!(session = old.id, changes, "{message}");
            }
        }
        old.end_streams(reason);
    }
}
