//! This hub among several: following the owner's list of sessions, and being the owner.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use spokewise_core::{Ending, Error, ErrorKind, Health, Result, Scope, Storage};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::{Command, Sessions, Spec};
use crate::audit;
use crate::cluster::{Cluster, Lease, Order, Reply, Term, serve_provider};
use crate::store::Record;

const NEWS_WITHIN: Duration = Duration::from_secs(2);
const SYNC_WITHIN: Duration = Duration::from_secs(10);
const COMMAND_WITHIN: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(200);
/// A hub that is further behind gets the whole list.
const REMEMBERED: usize = 4096;
const AT_ONCE: usize = 64;

/// A term's own number for its list, and how often that has changed.
type Version = (u64, u64);

pub struct Fleet {
    pub cluster: Arc<Cluster>,
    /// The term while this hub is the owner, and whether it has started the sessions yet.
    role: Mutex<Option<(Arc<Term>, bool)>>,
    journal: watch::Sender<Journal>,
    /// Of the list that this hub serves. `None` until it has had one.
    pub version: watch::Sender<Option<Version>>,
}

#[derive(Default)]
struct Journal {
    version: Version,
    changed: VecDeque<String>,
}

#[derive(Serialize, Deserialize)]
struct News {
    version: Version,
    is_whole: bool,
    sessions: Vec<(String, Option<(Record, Health)>)>,
}

impl Fleet {
    pub fn new(cluster: Arc<Cluster>) -> Self {
        Self {
            cluster,
            role: Mutex::default(),
            journal: watch::Sender::default(),
            version: watch::Sender::default(),
        }
    }

    pub fn term(&self) -> Option<Arc<Term>> {
        self.role.lock().as_ref().map(|own| own.0.clone()).filter(|own| own.holds())
    }

    pub fn is_serving_as_owner(&self) -> bool {
        self.role.lock().as_ref().is_some_and(|(term, is_ready)| *is_ready && term.holds())
    }

    /// Returns once this hub has caught up with what the command did.
    pub async fn forward(&self, command: Command) -> Result<Json> {
        let order = Order::Manage { command: command.into(), actor: audit::actor() };
        let silent = |_| {
            Err(ErrorKind::Unconfirmed.because("the hub that owns the sessions did not answer"))
        };
        let (answer, (list, count)): (Json, Version) =
            timeout(COMMAND_WITHIN, self.cluster.ask(&order)).await.unwrap_or_else(silent)?;
        let mut version = self.version.subscribe();
        let _ = timeout(
            SYNC_WITHIN,
            version.wait_for(|own| own.is_some_and(|own| own.0 == list && own.1 >= count)),
        )
        .await;
        Ok(answer)
    }
}

impl Sessions {
    /// For the hubs that follow this one.
    pub(super) fn note(&self, id: &str) {
        let Some(fleet) = &self.fleet else { return };
        fleet.journal.send_modify(|journal| {
            journal.version.1 += 1;
            journal.changed.push_front(id.to_owned());
            journal.changed.truncate(REMEMBERED);
        });
    }

    /// The lease under which a session runs here, or `None` if that is for another hub.
    pub(super) fn lease_for(&self, spec: &Spec) -> Option<Lease> {
        match self.fleet.as_ref().filter(|_| spec.needs_owner()) {
            Some(fleet) => fleet.term().map(|own| Lease(Some(own))),
            None => Some(Lease::default()),
        }
    }

    pub(super) async fn take_part(self: Arc<Self>, configured: Vec<Spec>) {
        let Some(fleet) = &self.fleet else { return };
        while !self.is_stopping() {
            let term = tokio::select! { term = fleet.cluster.acquire() => term, () = self.follow(fleet) => return };
            if !self.is_stopping() {
                tracing::info!("this hub owns the sessions");
                *fleet.role.lock() = Some((term.clone(), false));
                tokio::select! { biased; () = term.lost() => {}, () = self.lead(fleet, &term, &configured) => {} }
            }
            term.release().await;
            fleet.role.lock().take();
            tracing::info!("this hub no longer owns the sessions");
            let all = self
                .list()
                .into_iter()
                .filter(|own| own.is_misplaced(&self))
                .map(|own| own.id.clone())
                .collect();
            self.tend_all(all).await;
            fleet.cluster.log.close();
        }
    }

    async fn lead(self: &Arc<Self>, fleet: &Fleet, term: &Arc<Term>, configured: &[Spec]) {
        if let Err(error) = self.restore(configured).await {
            tracing::error!(error = format!("{error:#}"), "the sessions could not all be started");
        }
        let Ok(orders) = fleet.cluster.orders(term.clone()).await else { return };
        let version = (rand::random(), 0);
        fleet.journal.send_replace(Journal { version, changed: VecDeque::new() });
        *fleet.role.lock() = Some((term.clone(), true));
        fleet.version.send_replace(Some(version));
        // One task starts them all, so that changes keep their order.
        let (mut orders, mut running) = (std::pin::pin!(orders), FuturesUnordered::new());
        loop {
            tokio::select! {
                biased;
                Some(()) = running.next() => {}
                Some((order, reply)) = orders.next() => running.push(self.answer(fleet, order, reply)),
                else => return,
            }
        }
    }

    async fn answer(self: &Arc<Self>, fleet: &Fleet, order: Result<Order>, mut reply: Reply) {
        let refusal = match order {
            Ok(Order::Sync(since)) => return reply.send(Ok(self.news(fleet, since).await)).await,
            Ok(Order::Manage { command, actor }) => {
                let answer = Box::pin(audit::as_actor(actor, self.obey(*command))).await;
                let version = fleet.journal.borrow().version;
                return reply.send(answer.map(|own| (own, version))).await;
            }
            Ok(Order::Provider(id, errand)) => match self.get(&id).and_then(|own| own.provider()) {
                Ok(provider) => return serve_provider(&*provider, *errand, reply).await,
                Err(error) => error,
            },
            Ok(Order::Load(scope)) => {
                return reply
                    .send(async { self.storage_for_others(&scope)?.load().await }.await)
                    .await;
            }
            Ok(Order::Keep(scope, edits)) => {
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
        if session.record.spec.needs_owner() {
            return Err(Error::handover());
        }
        Ok(self.store.scoped(Scope::Session(scope)))
    }

    async fn news(&self, fleet: &Fleet, since: Option<Version>) -> News {
        let mut journal = fleet.journal.subscribe();
        let _ = timeout(NEWS_WITHIN, journal.wait_for(|own| Some(own.version) != since))
            .await
            .map(drop);
        let (version, changed) = {
            let Journal { version, changed } = &*journal.borrow();
            let behind =
                since.filter(|own| own.0 == version.0).and_then(|own| version.1.checked_sub(own.1));
            let behind = behind.map(|own| own as usize).filter(|own| *own <= changed.len());
            (*version, behind.map(|own| changed.iter().take(own).cloned().collect::<BTreeSet<_>>()))
        };
        let is_whole = changed.is_none();
        let ids = changed.unwrap_or_else(|| self.all.read().keys().cloned().collect());
        let sessions = ids.into_iter().map(|id| {
            let state = self.get(&id).ok().map(|own| (own.record.clone(), own.health()));
            (id, state)
        });
        News { version, is_whole, sessions: sessions.collect() }
    }

    async fn follow(self: &Arc<Self>, fleet: &Fleet) {
        let (mut since, mut told) = (None, None);
        while !self.is_stopping() {
            match timeout(SYNC_WITHIN, fleet.cluster.ask::<News>(&Order::Sync(since)))
                .await
                .unwrap_or_else(|_| Err(Error::handover()))
            {
                Ok(news) => {
                    (since, told) = (Some(news.version), None);
                    self.take_in(news).await;
                    fleet.version.send_replace(since);
                }
                Err(error) => {
                    since = None;
                    if told.replace(error.clone()).as_ref() != Some(&error) {
                        self.list().iter().for_each(|own| own.hear(Health::down(&error)));
                    }
                    sleep(RETRY).await;
                }
            }
        }
    }

    async fn take_in(self: &Arc<Self>, News { is_whole, mut sessions, .. }: News) {
        if is_whole {
            let listed: HashSet<_> = sessions.iter().map(|own| own.0.clone()).collect();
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
            sessions.into_iter().partition(|own| own.1.is_some());
        for group in [deleted, present] {
            let copying = stream::iter(group).for_each_concurrent(AT_ONCE, |(id, state)| async {
                let copy = move |this: Arc<Self>, id: String| async move {
                    match state {
                        Some((record, health)) => this.adopt(id, record).await.hear(health),
                        None => this.drop_copy(&id).await,
                    }
                    Ok(())
                };
                let _ = self.change(id, copy).await;
            });
            copying.await;
        }
    }

    /// Of a session that the owner has deleted.
    pub(super) async fn drop_copy(&self, id: &str) {
        let Some(session) = self.all.write().remove(id) else { return };
        session.close_face(session.deletion(), Ending::Lost).await;
        session.close_provider(Ending::Lost).await;
    }
}
