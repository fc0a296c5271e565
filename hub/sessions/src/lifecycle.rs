//! Creating, replacing, removing and restarting one session. The caller has the session's turn.

use std::sync::Arc;

use spokewise_core::{Ending, Error, ErrorKind, Result};
use spokewise_outbox::Usage;

use crate::record::Record;
use crate::session::Session;
use crate::spec::Spec;
use crate::{Put, Sessions, audit};

impl Sessions {
    /// Returns the session, and whether it is new.
    pub(crate) async fn replace(
        &self,
        id: String,
        spec: Spec,
        how: Put,
    ) -> Result<(Arc<Session>, bool)> {
        let old = self.get(&id).ok();
        match &old {
            Some(_) if how == Put::New => {
                return Err(ErrorKind::Conflict
                    .because(format!("the session {id} exists; PUT /sessions/{id} replaces it")));
            }
            Some(same) if same.record.spec == spec => return Ok((same.clone(), false)),
            _ => {}
        }
        let (_creating, max) =
            (old.is_none().then(|| self.creating.token()), self.context.limits.max_sessions);
        if old.is_none() && self.creating.len() + self.all.read().len() > max {
            let detail = format!("the hub has the {max} sessions that its maxSessions allows");
            return Err(ErrorKind::Overloaded.because(detail));
        }
        // The new provider comes first, so that a connection which both use is kept.
        let stack = self.open_stack(&id, &spec, how == Put::Configured).await?;
        if let Some(Err(error)) =
            old.as_ref().filter(|_| spec.outbox.is_none()).map(|old| self.seal(old))
        {
            stack.provider.close(Ending::Paused).await;
            return Err(error);
        }
        let mut record = Record {
            spec,
            endpoint: String::new(),
            port: None,
            configured: how == Put::Configured,
        };
        let mut provider_ending = Ending::Paused;
        if let Some(old) = &old {
            let (before, after) = (&old.record.spec, &record.spec);
            let [was_at, is_at] =
                [before, after].map(|spec| self.spokes.faces.identity(&spec.consumer).settings);
            record.port = old.record.port.filter(|_| was_at == is_at);
            // A face that stays where it was keeps what it has set up there, such as a CSE's history.
            let face_stays = was_at == is_at && before.consumer.protocol == after.consumer.protocol;
            let ending = |stays| if stays { Ending::Paused } else { Ending::Deleted };
            provider_ending = ending(before.providers().eq(after.providers()));
            let reason = ErrorKind::Unavailable.because("the session is being replaced");
            old.close_face(reason, ending(face_stays)).await;
        }
        let opened = self.open_face(&id, stack, &mut record).await;
        let stored = match opened {
            Ok(running) => {
                let session = Session::new(id.clone(), record, Ok(running), &self.spokes);
                let stored = session.record.save(&self.store, &id).await;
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
                    &session.summary,
                );
            }
            // A replacement that fails leaves the old session serving.
            (Err(error), Some(old)) => {
                if self.may_be_on_disk(error) {
                    let _ = old.record.save(&self.store, &id).await;
                }
                self.restart(id, old.record.clone(), None).await;
            }
            // Its provider may have stored something already.
            (Err(_), None) => drop(Record::delete(&self.store, &id).await),
        }
        if let Some(old) = &old {
            old.close_provider(if stored.is_ok() { provider_ending } else { Ending::Paused }).await;
        }
        stored.map(|session| (session, old.is_none()))
    }

    /// Fails unless the session's outbox is empty, and then keeps it so.
    fn seal(&self, session: &Session) -> Result<()> {
        session.outbox().map_or_else(
            || Usage::of(&self.store, &session.id).require_delivered(),
            |outbox| outbox.seal(),
        )
    }

    pub(crate) async fn remove(&self, session: &Session, why: &str, is_forced: bool) -> Result<()> {
        let discarded = match self.seal(session) {
            Err(_) if is_forced => {
                let Usage { waiting, dead_letters, .. } = Usage::of(&self.store, &session.id);
                format!(", discarding {} undelivered writes", waiting + dead_letters)
            }
            sealed => sealed.map(|()| String::new())?,
        };
        // A session that may be gone from the disk must accept no more writes.
        if let Err(error) = Record::delete(&self.store, &session.id).await
            && !self.may_be_on_disk(&error)
        {
            session.outbox().into_iter().for_each(|outbox| outbox.unseal());
            return Err(error);
        }
        self.all.write().remove(&session.id);
        self.announce(&session.id);
        session.close(Ending::Deleted).await;
        audit::session(&session.id, why, &format!("{}{discarded}", session.summary));
        // Its spokes may have stored something while they closed.
        Record::delete(&self.store, &session.id).await
    }

    /// Whether an edit that failed may be stored all the same. In a cluster this hub need not care:
    /// such a failure ends its lease, and the next owner reads the store.
    fn may_be_on_disk(&self, error: &Error) -> bool {
        error.kind == ErrorKind::Unconfirmed && self.fleet.is_none()
    }

    fn install(&self, session: &Arc<Session>) {
        session.outbox().into_iter().for_each(|outbox| outbox.start());
        self.all.write().insert(session.id.clone(), session.clone());
        self.announce(&session.id);
    }

    /// Makes the session run as this record says. If it does so already, it is left alone.
    pub(crate) async fn adopt(&self, id: String, record: Record) -> Arc<Session> {
        let old = self.get(&id).ok();
        let is_same = |old: &&Arc<Session>| {
            let present = &old.record;
            (&present.spec, present.configured) == (&record.spec, record.configured)
                && (self.spokes.is_served_everywhere(&present.spec)
                    || present.endpoint == record.endpoint)
                && !self.is_misplaced(old)
        };
        match old.as_ref().filter(is_same) {
            Some(same) => same.clone(),
            None => self.restart(id, record, old).await,
        }
    }

    /// Starts a stored session in the place of `old`, or lists it with the reason why it cannot start.
    pub(crate) async fn restart(
        &self,
        id: String,
        mut record: Record,
        old: Option<Arc<Session>>,
    ) -> Arc<Session> {
        let stack = self.open_stack(&id, &record.spec, record.configured).await;
        if let Some(old) = &old {
            old.close_face(Error::handover(), Ending::Paused).await;
        }
        let running = async { self.open_face(&id, stack?, &mut record).await }.await;
        let session = Session::new(id, record, running, &self.spokes);
        self.install(&session);
        if let Some(old) = &old {
            old.close_provider(Ending::Paused).await;
        }
        session
    }
}
