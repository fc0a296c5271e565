//! The sessions: made, replaced, deleted, expired, and brought back from the store.
//!
//! Each is a face and a provider with layers between them.

mod activity;
pub mod audit;
mod catalogue;
mod commands;
mod fallback;
mod fleet;
pub mod guards;
mod handover;
mod journal;
mod keeping;
mod layers;
mod lifecycle;
mod metrics;
mod opening;
mod placeholder;
mod record;
mod reload;
mod replication;
mod restore;
mod route;
pub mod secrets;
mod session;
mod spec;
mod terms;
#[cfg(test)]
mod tests;
mod upkeep;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub use catalogue::{Catalogue, Spoke, Spokes};
pub use commands::Command;
use fleet::Fleet;
use futures_util::future::join_all;
use layers::Context;
pub use layers::Limits;
use parking_lot::{Mutex, RwLock};
pub use record::Record;
pub use reload::Reloaded;
use secrets::Secrets;
pub use session::{Counts, Session};
pub use spec::{Side, Spec, check_id, take_base};
use spokewise_cluster::Cluster;
use spokewise_core::{Ending, Error, ErrorKind, Result, Turnstile, excerpt};
use spokewise_store::Store;
pub use terms::Terms;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;
pub use view::View;

/// How long a starting hub waits for the cluster's list of sessions.
const JOIN_TIMEOUT: Duration = Duration::from_secs(8);

/// The hub's settings, as far as sessions depend on them.
pub struct Options {
    pub limits: Limits,
    pub audits_writes: bool,
    /// The hub's TLS listeners ask clients for a certificate.
    pub needs_certificate: bool,
    pub secrets: Secrets,
    /// The sessions of the configuration file, if the hub has one.
    pub configured: Option<Vec<Spec>>,
}

pub struct Sessions {
    all: RwLock<BTreeMap<String, Arc<Session>>>,
    /// Each session is changed by one task at a time.
    turns: Turnstile<String>,
    /// The changes under way. It is closed once the hub is stopping.
    changes: TaskTracker,
    /// The sessions that are being created, which count towards `maxSessions`.
    creating: TaskTracker,
    store: Store,
    /// A hub by itself has none.
    fleet: Option<Fleet>,
    pub spokes: Spokes,
    secrets: RwLock<Arc<Secrets>>,
    has_file: bool,
    /// Stored sessions from a configuration file that this hub was started without.
    dormant: Mutex<BTreeSet<String>>,
    context: Context,
    needs_certificate: bool,
}

#[derive(Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Put {
    /// Fails if the id is taken.
    New,
    /// Replaces a different session of the same id.
    Replace,
    /// Like `Replace`, for the configuration file.
    Configured,
}

impl Sessions {
    /// Only invalid configuration fails this. What cannot start now is shown as down and retried.
    pub async fn start(
        store: Store,
        cluster: Option<Arc<Cluster>>,
        spokes: Spokes,
        options: Options,
    ) -> anyhow::Result<Arc<Self>> {
        let Options { mut limits, audits_writes, needs_certificate, secrets, configured } = options;
        limits.max_watchers = limits.max_watchers.min(Semaphore::MAX_PERMITS);
        let free_watchers = Arc::new(Semaphore::new(limits.max_watchers));
        let sessions = Arc::new(Self {
            all: RwLock::default(),
            turns: Turnstile::default(),
            changes: TaskTracker::new(),
            creating: TaskTracker::new(),
            store,
            fleet: cluster.map(Fleet::new),
            spokes,
            secrets: RwLock::new(secrets.into()),
            has_file: configured.is_some(),
            dormant: Mutex::default(),
            context: Context { limits, audits_writes, free_watchers, runtime: Handle::current() },
            needs_certificate,
        });
        if let Some(fleet) = &sessions.fleet {
            reload::by_id(configured.as_deref().unwrap_or_default())?;
            *fleet.configured.lock() = configured;
            tokio::spawn(sessions.clone().follow_or_lead());
            let _ = tokio::time::timeout(
                JOIN_TIMEOUT,
                fleet.version.subscribe().wait_for(Option::is_some),
            )
            .await;
        } else if let Err(error) = sessions.restore(configured.as_deref()).await {
            sessions.pause_all().await;
            return Err(error);
        }
        tokio::spawn(upkeep::run(Arc::downgrade(&sessions)));
        Ok(sessions)
    }

    pub fn get(&self, id: &str) -> Result<Arc<Session>> {
        let absent = || ErrorKind::NotFound.because(format!("there is no session {}", excerpt(id)));
        self.all.read().get(id).cloned().ok_or_else(absent)
    }

    pub fn list(&self) -> Vec<Arc<Session>> {
        self.all.read().values().cloned().collect()
    }

    pub fn is_stopping(&self) -> bool {
        self.changes.is_closed()
    }

    pub fn require_ready(&self) -> Result<()> {
        if self.fleet.as_ref().is_some_and(|fleet| fleet.version.borrow().is_none()) {
            return Err(
                ErrorKind::Unavailable.because("the hub has not yet got the sessions from NATS")
            );
        }
        if self.is_stopping() { Err(Error::shutdown()) } else { Ok(()) }
    }

    fn secrets(&self) -> Arc<Secrets> {
        self.secrets.read().clone()
    }

    fn is_owner(&self) -> bool {
        self.fleet.as_ref().is_none_or(Fleet::is_serving_as_owner)
    }

    pub fn metrics(&self) -> String {
        let states: Vec<_> = self.list().iter().map(|session| session.health().state).collect();
        let watchers =
            self.context.limits.max_watchers - self.context.free_watchers.available_permits();
        metrics::render(
            &states,
            watchers,
            self.context.runtime.metrics().num_alive_tasks(),
            self.is_owner(),
        )
    }

    pub async fn pause_all(&self) {
        self.changes.close();
        self.changes.wait().await;
        join_all(self.list().iter().map(|session| session.close(Ending::Paused))).await;
        if let Some(term) = self.fleet.as_ref().and_then(Fleet::term) {
            term.release().await;
        }
    }

    /// Runs a change of one session on the hub's own runtime, and to its end even if the caller leaves.
    async fn change<T, F>(
        self: &Arc<Self>,
        id: String,
        work: impl FnOnce(Arc<Self>, String) -> F + Send + 'static,
    ) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send,
    {
        let (this, turn) = (self.clone(), self.turns.enter([id.clone()]));
        let changing = async move {
            let _turn = turn.wait().await;
            if this.is_stopping() { Err(Error::shutdown()) } else { work(this, id).await }
        };
        let changed =
            self.changes.spawn_on(audit::keeping_actor(changing), &self.context.runtime).await;
        changed.unwrap_or_else(|fault| Err(ErrorKind::Internal.because(fault.to_string())))
    }
}
