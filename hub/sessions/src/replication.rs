//! How the hubs of a cluster share their sessions: the owner answers, and the others copy its list.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use spokewise_cluster::{Reply, Term, serve_provider};
use spokewise_core::{Ending, Error, Health, Result, Scope, Storage};
use tokio::time::{sleep, timeout};

use crate::commands::{OwnerRequest, SYNC_TIMEOUT};
use crate::fleet::Fleet;
use crate::journal::{Journal, Version};
use crate::record::Record;
use crate::{Sessions, audit};

/// The owner answers a follower after this long, even if nothing has changed.
const LONG_POLL: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const MAX_CONCURRENT: usize = 64;

/// The sessions that have changed. One without a record was deleted.
#[derive(Serialize, Deserialize)]
struct Update {
    version: Version,
    is_whole: bool,
    sessions: Vec<(String, Option<(Record, Health)>)>,
}

impl Sessions {
    pub(crate) async fn follow_or_lead(self: Arc<Self>) {
        let Some(fleet) = &self.fleet else { return };
        while !self.is_stopping() {
            let term = tokio::select! {
                term = fleet.cluster.acquire() => term,
                () = self.follow(fleet) => return,
            };
            if !self.is_stopping() {
                tracing::info!("this hub owns the sessions");
                *fleet.role.lock() = Some((term.clone(), false));
                tokio::select! {
                    biased;
                    () = term.lost() => {}
                    () = self.lead(fleet, &term) => {}
                }
            }
            term.release().await;
            fleet.role.lock().take();
            tracing::info!("this hub no longer owns the sessions");
            let misplaced = self.list().into_iter().filter(|session| self.is_misplaced(session));
            self.maintain_all(misplaced.map(|session| session.id.clone()).collect()).await;
            fleet.cluster.log.close();
        }
    }

    async fn lead(self: &Arc<Self>, fleet: &Fleet, term: &Arc<Term>) {
        let configured = fleet.configured.lock().clone();
        if let Err(error) = self.restore(configured.as_deref()).await {
            tracing::error!(error = format!("{error:#}"), "the sessions could not all be started");
        }
        let Ok(requests) = fleet.cluster.requests(term.clone()).await else { return };
        let journal = Journal::new(rand::random());
        let version = journal.version;
        fleet.journal.send_replace(journal);
        *fleet.role.lock() = Some((term.clone(), true));
        fleet.version.send_replace(Some(version));
        // One task starts them all, so that changes keep their order.
        let (mut requests, mut running) = (std::pin::pin!(requests), FuturesUnordered::new());
        loop {
            tokio::select! {
                biased;
                Some(()) = running.next() => {}
                Some((request, reply)) = requests.next() => running.push(self.answer(fleet, request, reply)),
                else => return,
            }
        }
    }

    async fn answer(
        self: &Arc<Self>,
        fleet: &Fleet,
        request: Result<OwnerRequest>,
        mut reply: Reply,
    ) {
        let refusal = match request {
            Ok(OwnerRequest::Sync(since)) => {
                return reply.send(Ok(self.update_since(fleet, since).await)).await;
            }
            Ok(OwnerRequest::Manage { command, actor }) => {
                let answer = Box::pin(audit::as_actor(actor, self.execute(*command))).await;
                let version = fleet.journal.borrow().version;
                return reply.send(answer.map(|answer| (answer, version))).await;
            }
            Ok(OwnerRequest::Provider(id, call)) => {
                match self.get(&id).and_then(|session| session.provider()) {
                    Ok(provider) => return serve_provider(&*provider, *call, reply).await,
                    Err(error) => error,
                }
            }
            Ok(OwnerRequest::Load(scope)) => {
                return reply
                    .send(async { self.storage_for_others(&scope)?.load().await }.await)
                    .await;
            }
            Ok(OwnerRequest::Keep(scope, edits)) => {
                let kept = async { self.storage_for_others(&scope)?.change(edits).await };
                return reply.send(kept.await).await;
            }
            Err(error) => error,
        };
        reply.send(Err::<(), _>(refusal)).await;
    }

    /// A hub that has lost the lease must not go on storing through its successor.
    fn storage_for_others(&self, scope: &str) -> Result<Arc<dyn Storage>> {
        let session = self.get(scope.split('/').next().unwrap_or_default())?;
        if session.needs_owner {
            return Err(Error::handover());
        }
        Ok(self.store.scoped(Scope::Session(scope)))
    }

    async fn update_since(&self, fleet: &Fleet, since: Option<Version>) -> Update {
        let mut journal = fleet.journal.subscribe();
        let _ = timeout(LONG_POLL, journal.wait_for(|journal| Some(journal.version) != since))
            .await
            .map(drop);
        let (version, changed) = {
            let journal = journal.borrow();
            (journal.version, journal.changed_since(since))
        };
        let is_whole = changed.is_none();
        let ids = changed.unwrap_or_else(|| self.all.read().keys().cloned().collect());
        let sessions = ids.into_iter().map(|id| {
            let state =
                self.get(&id).ok().map(|session| (session.record.clone(), session.health()));
            (id, state)
        });
        Update { version, is_whole, sessions: sessions.collect() }
    }

    async fn follow(self: &Arc<Self>, fleet: &Fleet) {
        let (mut since, mut last_error) = (None, None);
        while !self.is_stopping() {
            match timeout(SYNC_TIMEOUT, fleet.cluster.ask::<Update>(&OwnerRequest::Sync(since)))
                .await
                .unwrap_or_else(|_| Err(Error::handover()))
            {
                Ok(update) => {
                    (since, last_error) = (Some(update.version), None);
                    self.apply(update).await;
                    fleet.version.send_replace(since);
                }
                Err(error) => {
                    since = None;
                    if last_error.replace(error.clone()).as_ref() != Some(&error) {
                        self.list()
                            .iter()
                            .for_each(|session| session.set_remote_health(Health::down(&error)));
                    }
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    async fn apply(self: &Arc<Self>, Update { is_whole, mut sessions, .. }: Update) {
        if is_whole {
            let listed: HashSet<_> = sessions.iter().map(|(id, _)| id.clone()).collect();
            sessions.extend(
                self.all
                    .read()
                    .keys()
                    .filter(|id| !listed.contains(*id))
                    .map(|id| (id.clone(), None)),
            );
        }
        // Deletions go first, since they may free a port.
        let (present, deleted): (Vec<_>, Vec<_>) =
            sessions.into_iter().partition(|(_, state)| state.is_some());
        for group in [deleted, present] {
            let copying =
                stream::iter(group).for_each_concurrent(MAX_CONCURRENT, |(id, state)| async {
                    let copy = move |this: Arc<Self>, id: String| async move {
                        match state {
                            Some((record, health)) => {
                                this.adopt(id, record).await.set_remote_health(health)
                            }
                            None => this.drop_copy(&id).await,
                        }
                        Ok(())
                    };
                    let _ = self.change(id, copy).await;
                });
            copying.await;
        }
    }

    /// Closes this hub's copy of a session that the owner has deleted.
    pub(crate) async fn drop_copy(&self, id: &str) {
        let Some(session) = self.all.write().remove(id) else { return };
        session.close_face(session.deletion(), Ending::Lost).await;
        session.close_provider(Ending::Lost).await;
    }
}
