//! What happens to sessions unasked: expiry, another try at starting, and moving between hubs.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use spokewise_core::{ErrorKind, Result};
use spokewise_outbox::Allowance;

use crate::Sessions;
use crate::session::Session;

const INTERVAL: Duration = Duration::from_millis(250);
const ROUNDS_PER_RESTART: u32 = 8;

pub async fn run(sessions: Weak<Sessions>) {
    for round in (0..ROUNDS_PER_RESTART).cycle() {
        tokio::time::sleep(INTERVAL).await;
        let Some(sessions) = sessions.upgrade() else { return };
        let announces_health = round % 2 == 0 && sessions.fleet.is_some() && sessions.is_owner();
        let is_due = |session: &&Arc<Session>| {
            session.stack().into_iter().for_each(|stack| stack.end_streams_if_token_expired());
            if announces_health && session.needs_owner {
                let (health, mut announced) =
                    (Some(session.health()), session.announced_health.lock());
                if std::mem::replace(&mut *announced, health) != *announced {
                    sessions.announce(&session.id);
                }
            }
            session.has_idled_out()
                || round == 0 && (session.running.is_err() || sessions.is_misplaced(session))
        };
        let due =
            sessions.all.read().values().filter(is_due).map(|session| session.id.clone()).collect();
        sessions.maintain_all(due).await;
    }
}

impl Sessions {
    pub(crate) async fn maintain_all(self: &Arc<Self>, ids: Vec<String>) {
        let maintaining = ids
            .into_iter()
            .map(|id| self.change(id, |this, id| async move { this.maintain(id).await }));
        for error in join_all(maintaining).await.into_iter().filter_map(Result::err) {
            if error.kind == ErrorKind::Internal {
                tracing::error!(%error, "a session could not be tended");
            }
        }
    }

    async fn maintain(&self, id: String) -> Result<()> {
        let session = self.get(&id)?;
        if session.has_idled_out() && self.is_owner() {
            return self.remove(&session, "expired", "", Allowance::NO_WRITES).await.map(drop);
        }
        if session.running.is_err() || self.is_misplaced(&session) {
            let restarted = self.restart(id, session.record.clone(), Some(session.clone())).await;
            if restarted.record != session.record && self.is_owner() {
                return restarted.record.save(&self.store, &restarted.id).await;
            }
        }
        Ok(())
    }
}
