//! The sessions: made, replaced, deleted, expired, and brought back from the store.

mod allow;
mod batch;
mod commands;
mod fallback;
mod fleet;
mod gate;
mod member;
mod opening;
mod quota;
mod restore;
mod session;
mod spec;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use commands::Command;
use fleet::Fleet;
use futures_util::future::join_all;
use gate::Limits;
pub use opening::take_base;
use parking_lot::RwLock;
pub use session::{Session, View};
pub use spec::{Spec, check_id};
use spokewise_core::{
    Connector, Ending, Error, ErrorKind, Face, Provider, Result, Turnstile, excerpt,
};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use crate::cluster::Cluster;
use crate::outbox::Holdings;
use crate::secrets::Secrets;
use crate::settings::Settings;
use crate::spokes::Catalogue;
use crate::store::{Record, Store};
use crate::{audit, metrics};

const FIRST_ATTEMPT_WITHIN: Duration = Duration::from_secs(3);
const JOINED_WITHIN: Duration = Duration::from_secs(8);

pub struct Sessions {
    all: RwLock<BTreeMap<String, Arc<Session>>>,
    /// One change to a session at a time.
    turns: Turnstile<String>,
    /// The changes under way. Closed once the hub is stopping.
    changes: TaskTracker,
    arriving: TaskTracker,
    store: Store,
    /// Absent for a hub by itself.
    fleet: Option<Fleet>,
    faces: Catalogue<dyn Face>,
    connectors: Catalogue<dyn Connector>,
    secrets: Secrets,
    limits: Limits,
    needs_certificate: bool,
    most_sessions: usize,
    most_watchers: usize,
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
        faces: Catalogue<dyn Face>,
        connectors: Catalogue<dyn Connector>,
        settings: &Settings,
    ) -> anyhow::Result<Arc<Self>> {
        let most_watchers = settings.max_watchers.min(Semaphore::MAX_PERMITS);
        let sessions = Arc::new(Self {
            all: RwLock::default(),
            turns: Turnstile::default(),
            changes: TaskTracker::new(),
            arriving: TaskTracker::new(),
            store,
            fleet: cluster.map(Fleet::new),
            faces,
            connectors,
            secrets: settings.secrets.clone(),
            limits: Limits {
                most_own_watchers: settings.max_session_watchers,
                rate: settings.max_rate,
                most_pending: settings.max_pending,
                audits_writes: settings.audit_writes,
                deadline: settings.request_timeout.0,
                watchers: Arc::new(Semaphore::new(most_watchers)),
                runtime: Handle::current(),
            },
            needs_certificate: settings.tls_client_ca.is_some(),
            most_sessions: settings.max_sessions,
            most_watchers,
        });
        if let Some(fleet) = &sessions.fleet {
            restore::by_id(&settings.sessions)?;
            tokio::spawn(sessions.clone().take_part(settings.sessions.clone()));
            let _ = tokio::time::timeout(
                JOINED_WITHIN,
                fleet.version.subscribe().wait_for(Option::is_some),
            )
            .await;
        } else if let Err(error) = sessions.restore(&settings.sessions).await {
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
        if self.fleet.as_ref().is_some_and(|own| own.version.borrow().is_none()) {
            return Err(
                ErrorKind::Unavailable.because("the hub has not yet got the sessions from NATS")
            );
        }
        if self.is_stopping() { Err(Error::shutdown()) } else { Ok(()) }
    }

    fn is_owner(&self) -> bool {
        self.fleet.as_ref().is_none_or(Fleet::is_serving_as_owner)
    }

    pub fn metrics(&self) -> String {
        let states: Vec<_> = self.list().iter().map(|session| session.health().state).collect();
        let watchers = self.most_watchers - self.limits.watchers.available_permits();
        metrics::render(
            &states,
            watchers,
            self.limits.runtime.metrics().num_alive_tasks(),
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

    /// Runs on the hub's own runtime and to its end, whatever becomes of the caller.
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
        let changed = self.changes.spawn_on(audit::handed_on(changing), &self.limits.runtime).await;
        changed.unwrap_or_else(|fault| Err(ErrorKind::Internal.because(fault.to_string())))
    }

    async fn replace(&self, id: String, spec: Spec, how: Put) -> Result<(Arc<Session>, bool)> {
        let old = self.get(&id).ok();
        match &old {
            Some(_) if how == Put::New => {
                return Err(ErrorKind::Conflict
                    .because(format!("the session {id} exists; PUT /sessions/{id} replaces it")));
            }
            Some(same) if same.record.spec == spec => return Ok((same.clone(), false)),
            _ => {}
        }
        // Those that are being created count too.
        let _arriving = old.is_none().then(|| self.arriving.token());
        if old.is_none() && self.arriving.len() + self.all.read().len() > self.most_sessions {
            return Err(ErrorKind::Overloaded.because(format!(
                "the hub has the {} sessions that its maxSessions allows",
                self.most_sessions
            )));
        }
        // The new provider comes first, so that a connection which both use is kept.
        let gate = self.open_provider(&id, &spec, how == Put::Configured).await?;
        if let Some(Err(error)) =
            old.as_ref().filter(|_| spec.outbox.is_none()).map(|old| self.seal(old))
        {
            gate.close(Ending::Paused).await;
            return Err(error);
        }
        let mut record = Record {
            spec,
            endpoint: String::new(),
            port: None,
            configured: how == Put::Configured,
        };
        let unless = |is_kept: fn(&Spec, &Spec) -> bool| match &old {
            Some(old) if !is_kept(&old.record.spec, &record.spec) => Ending::Deleted,
            _ => Ending::Paused,
        };
        // A face that stays where it was keeps what it has set up there, such as a CSE's history.
        let face_ending = unless(|old, new| old.consumer.is_same_end(&new.consumer));
        let provider_ending = unless(|old, new| old.providers().eq(new.providers()));
        if let Some(old) = &old {
            old.close_face(
                ErrorKind::Unavailable.because("the session is being replaced"),
                face_ending,
            )
            .await;
            let listen = |record: &Record| record.spec.consumer.settings.get("listen").cloned();
            record.port = old.record.port.filter(|_| listen(&old.record) == listen(&record));
        }
        let opened = self.open_face(&id, gate, &mut record).await;
        let stored = match opened {
            Ok(running) => {
                let session = self.session(id.clone(), record, Ok(running));
                let stored = self.store.put(&id, &session.record).await;
                if stored.is_err() {
                    session
                        .close(if old.is_some() { Ending::Paused } else { Ending::Deleted })
                        .await;
                }
                stored.map(|()| session)
            }
            Err(error) => Err(error),
        };
        match (&stored, &old) {
            (Ok(session), _) => {
                self.install(session);
                audit::session(
                    &id,
                    if old.is_some() { "replaced" } else { "created" },
                    &session.summary(),
                );
            }
            // A replacement that fails leaves the old session serving.
            (Err(error), Some(old)) => {
                if self.may_be_on_disk(error) {
                    let _ = self.store.put(&id, &old.record).await;
                }
                self.revive(id, old.record.clone(), None).await;
            }
            // Its provider may have stored something already.
            (Err(_), None) => drop(self.store.remove(&id).await),
        }
        if let Some(old) = &old {
            old.close_provider(if stored.is_ok() { provider_ending } else { Ending::Paused }).await;
        }
        stored.map(|session| (session, old.is_none()))
    }

    /// Fails unless the session's outbox is empty, and then keeps it so.
    fn seal(&self, session: &Session) -> Result<()> {
        session.outbox().map_or_else(
            || Holdings::of(&self.store, &session.id).require_delivered(),
            |own| own.seal(),
        )
    }

    async fn remove(&self, session: &Session, why: &str, is_forced: bool) -> Result<()> {
        let discarded = match self.seal(session) {
            Err(_) if is_forced => {
                let Holdings { waiting, dead_letters, .. } = Holdings::of(&self.store, &session.id);
                format!(", discarding {} undelivered writes", waiting + dead_letters)
            }
            sealed => sealed.map(|()| String::new())?,
        };
        // A session that may be gone from the disk must accept no more writes.
        if let Err(error) = self.store.remove(&session.id).await
            && !self.may_be_on_disk(&error)
        {
            session.outbox().into_iter().for_each(|own| own.unseal());
            return Err(error);
        }
        self.all.write().remove(&session.id);
        self.note(&session.id);
        session.close(Ending::Deleted).await;
        audit::session(&session.id, why, &(session.summary() + &discarded));
        // Its spokes may have stored something while they closed.
        self.store.remove(&session.id).await
    }

    /// Of an edit that failed. With NATS the doubt ends the term, and the next owner reads the store.
    fn may_be_on_disk(&self, error: &Error) -> bool {
        error.kind == ErrorKind::Unconfirmed && self.fleet.is_none()
    }

    fn install(&self, session: &Arc<Session>) {
        session.outbox().into_iter().for_each(|own| own.start());
        self.all.write().insert(session.id.clone(), session.clone());
        self.note(&session.id);
    }

    /// Has the session run as this record says, and leaves it alone if it does.
    async fn adopt(&self, id: String, record: Record) -> Arc<Session> {
        let old = self.get(&id).ok();
        let is_same = |old: &&Arc<Session>| {
            let own = &old.record;
            (&own.spec, own.configured) == (&record.spec, record.configured)
                && (own.spec.is_served_everywhere() || own.endpoint == record.endpoint)
                && !old.is_misplaced(self)
        };
        match old.as_ref().filter(is_same) {
            Some(same) => same.clone(),
            None => self.revive(id, record, old).await,
        }
    }

    /// Starts a stored session in the place of `old`, or lists it with the reason why it cannot start.
    async fn revive(
        &self,
        id: String,
        mut record: Record,
        old: Option<Arc<Session>>,
    ) -> Arc<Session> {
        let gate = self.open_provider(&id, &record.spec, record.configured).await;
        if let Some(old) = &old {
            old.close_face(Error::handover(), Ending::Paused).await;
        }
        let spokes = async { self.open_face(&id, gate?, &mut record).await }.await;
        let session = self.session(id, record, spokes);
        self.install(&session);
        if let Some(old) = &old {
            old.close_provider(Ending::Paused).await;
        }
        session
    }
}
