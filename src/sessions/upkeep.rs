//! What happens to sessions unasked: expiry, another try at starting, and moving between hubs.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use spokewise_core::{ErrorKind, Result};

use super::{Session, Sessions};

const EVERY: Duration = Duration::from_millis(250);
const ROUNDS_PER_RESTART: u32 = 8;

pub async fn run(sessions: Weak<Sessions>) {
    for round in (0..ROUNDS_PER_RESTART).cycle() {
        tokio::time::sleep(EVERY).await;
        let Some(sessions) = sessions.upgrade() else { return };
        let tells_others = round % 2 == 0 && sessions.fleet.is_some() && sessions.is_owner();
        let is_due = |session: &&Arc<Session>| {
            session.spokes.iter().for_each(|own| drop(own.gate.check_expiry()));
            if tells_others && session.record.spec.needs_owner() {
                let (health, mut told) = (Some(session.health()), session.told.lock());
                if std::mem::replace(&mut *told, health) != *told {
                    sessions.note(&session.id);
                }
            }
            session.has_idled_out()
                || round == 0 && (session.spokes.is_err() || session.is_misplaced(&sessions))
        };
        let due = sessions.all.read().values().filter(is_due).map(|own| own.id.clone()).collect();
        sessions.tend_all(due).await;
    }
}

impl Sessions {
    pub(super) async fn tend_all(self: &Arc<Self>, ids: Vec<String>) {
        let tending = ids
            .into_iter()
            .map(|id| self.change(id, |this, id| async move { this.tend(id).await }));
        for error in join_all(tending).await.into_iter().filter_map(Result::err) {
            if error.kind == ErrorKind::Internal {
                tracing::error!(%error, "a session could not be tended");
            }
        }
    }

    async fn tend(&self, id: String) -> Result<()> {
        let session = self.get(&id)?;
        if session.has_idled_out() && self.is_owner() {
            return self.remove(&session, "expired", false).await;
        }
        if session.spokes.is_err() || session.is_misplaced(self) {
            let revived = self.revive(id, session.record.clone(), Some(session.clone())).await;
            if revived.record != session.record && self.is_owner() {
                return self.store.put(&revived.id, &revived.record).await;
            }
        }
        Ok(())
    }
}
