//! The sessions: made, replaced, deleted, expired, and brought back from the store.

mod batch;
mod fallback;
mod gate;
mod opening;
mod restore;
mod session;
mod spec;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use gate::Limits;
use parking_lot::RwLock;
pub use session::{Session, View};
pub use spec::{Spec, check_id};
use spokewise_core::{Connector, Ending, Error, ErrorKind, Face, Result, Turnstile, excerpt};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use crate::secrets::Secrets;
use crate::settings::Settings;
use crate::spokes::Catalogue;
use crate::store::{Record, Store};
use crate::{audit, metrics};

const FIRST_ATTEMPT_WITHIN: Duration = Duration::from_secs(3);
const UPKEEP_EVERY: Duration = Duration::from_millis(250);
const UPKEEPS_PER_RESTART: u32 = 8;

pub struct Sessions {
    all: RwLock<BTreeMap<String, Arc<Session>>>,
    /// One change to a session at a time.
    turns: Turnstile<String>,
    /// The changes under way. Closed once the hub is stopping.
    changes: TaskTracker,
    store: Store,
    faces: Catalogue<dyn Face>,
    connectors: Catalogue<dyn Connector>,
    secrets: Secrets,
    limits: Limits,
    most_sessions: usize,
    most_watchers: usize,
    runtime: Handle,
}

#[derive(Clone, Copy, PartialEq)]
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
        faces: Catalogue<dyn Face>,
        connectors: Catalogue<dyn Connector>,
        settings: &Settings,
    ) -> anyhow::Result<Arc<Self>> {
        let most_watchers = settings.max_watchers.min(Semaphore::MAX_PERMITS);
        let sessions = Arc::new(Self {
            all: RwLock::default(),
            turns: Turnstile::default(),
            changes: TaskTracker::new(),
            store,
            faces,
            connectors,
            secrets: settings.secrets.clone(),
            limits: Limits {
                audits_writes: settings.audit_writes,
                deadline: settings.request_timeout.0,
                watchers: Arc::new(Semaphore::new(most_watchers)),
                runtime: tokio::runtime::Handle::current(),
            },
            most_sessions: settings.max_sessions,
            most_watchers,
            runtime: Handle::current(),
        });
        if let Err(error) = sessions.restore(&settings.sessions).await {
            sessions.pause_all().await;
            return Err(error);
        }
        tokio::spawn(upkeep(Arc::downgrade(&sessions)));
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

    pub fn metrics(&self) -> String {
        let states: Vec<_> = self.list().iter().map(|session| session.health().state).collect();
        let watchers = self.most_watchers - self.limits.watchers.available_permits();
        metrics::render(&states, watchers, self.runtime.metrics().num_alive_tasks())
    }

    /// Gives the session, and whether it is new.
    pub async fn put(self: &Arc<Self>, mut spec: Spec, how: Put) -> Result<(Arc<Session>, bool)> {
        let id = spec.id.take().unwrap_or_else(spec::random_id);
        let (session, is_new) = self
            .change(id, move |this, id| async move { this.replace(id, spec, how).await })
            .await?;
        session.first_attempt(FIRST_ATTEMPT_WITHIN).await;
        Ok((session, is_new))
    }

    pub async fn delete(self: &Arc<Self>, id: &str) -> Result<()> {
        self.change(id.to_owned(), |this, id| async move {
            this.remove(&*this.get(&id)?, "deleted").await
        })
        .await
    }

    pub async fn pause_all(&self) {
        self.changes.close();
        self.changes.wait().await;
        join_all(self.list().iter().map(|session| session.close(Ending::Paused))).await;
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
        let changed = self.changes.spawn_on(audit::handed_on(changing), &self.runtime).await;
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
            None if self.all.read().len() >= self.most_sessions => {
                return Err(ErrorKind::Overloaded.because(format!(
                    "the hub has the {} sessions that its maxSessions allows",
                    self.most_sessions
                )));
            }
            _ => {}
        }
        // The new provider comes first, so that a connection which both use is kept.
        let gate = self.open_provider(&id, &spec, how == Put::Configured).await?;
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
                    session.close(Ending::Deleted).await;
                }
                stored.map(|()| session)
            }
            Err(error) => Err(error),
        };
        match (&stored, &old) {
            (Ok(session), _) => {
                self.all.write().insert(id.clone(), session.clone());
                audit::session(
                    &id,
                    if old.is_some() { "replaced" } else { "created" },
                    &session.summary(),
                );
            }
            // A replacement that fails leaves the old session serving.
            (Err(_), Some(old)) => drop(self.revive(id, old.record.clone()).await),
            // Its provider may have stored something already.
            (Err(_), None) => drop(self.store.remove(&id).await),
        }
        if let Some(old) = &old {
            old.close_provider(if stored.is_ok() { provider_ending } else { Ending::Paused }).await;
        }
        stored.map(|session| (session, old.is_none()))
    }

    async fn remove(&self, session: &Session, why: &str) -> Result<()> {
        self.store.remove(&session.id).await?;
        self.all.write().remove(&session.id);
        session.close(Ending::Deleted).await;
        audit::session(&session.id, why, &session.summary());
        // Its spokes may have stored something while they closed.
        self.store.remove(&session.id).await
    }

    /// Starts a stored session, or lists it with the reason why it cannot start.
    async fn revive(&self, id: String, mut record: Record) -> Arc<Session> {
        let spokes = async {
            self.open_face(
                &id,
                self.open_provider(&id, &record.spec, record.configured).await?,
                &mut record,
            )
            .await
        }
        .await;
        let session = self.session(id.clone(), record, spokes);
        self.all.write().insert(id, session.clone());
        session
    }

    /// Deletes the session if it has idled out, or tries again to start it.
    async fn tend(&self, id: String) -> Result<()> {
        let session = self.get(&id)?;
        if session.has_idled_out() {
            return self.remove(&session, "expired").await;
        }
        if session.spokes.is_err() {
            let revived = self.revive(id, session.record.clone()).await;
            if revived.record != session.record {
                return self.store.put(&revived.id, &revived.record).await;
            }
        }
        Ok(())
    }
}

async fn upkeep(sessions: Weak<Sessions>) {
    for round in (0..UPKEEPS_PER_RESTART).cycle() {
        tokio::time::sleep(UPKEEP_EVERY).await;
        let Some(sessions) = sessions.upgrade() else { return };
        let is_due = |session: &&Arc<Session>| {
            session.spokes.iter().for_each(|own| drop(own.gate.check_expiry()));
            session.has_idled_out() || round == 0 && session.spokes.is_err()
        };
        let due: Vec<_> =
            sessions.all.read().values().filter(is_due).map(|session| session.id.clone()).collect();
        let tending = due
            .into_iter()
            .map(|id| sessions.change(id, |this, id| async move { this.tend(id).await }));
        for error in join_all(tending)
            .await
            .into_iter()
            .filter_map(Result::err)
            .filter(|error| error.kind == ErrorKind::Internal)
        {
            tracing::error!(%error, "a session could not be tended");
        }
    }
}
