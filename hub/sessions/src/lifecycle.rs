//! Creating, replacing, removing and restarting one session. The caller has the session's turn.

use std::sync::Arc;

use spokewise_adapt::pump::Handover;
use spokewise_core::{Ending, Error, ErrorKind, Result};
use spokewise_outbox::{Allowance, Usage};

use crate::layers::Stack;
use crate::record::Record;
use crate::session::Session;
use crate::spec::Spec;
use crate::terms::discarding;
use crate::{Put, Sessions, Terms, audit};

impl Sessions {
    /// Returns the session, and whether it is new.
    pub(crate) async fn replace(
        &self,
        id: String,
        mut spec: Spec,
        how: Put,
        terms: &Terms,
    ) -> Result<(Arc<Session>, bool)> {
        let old = self.get(&id).ok();
        self.check_tags(terms, old.as_deref())?;
        if old.is_some() && how == Put::New {
            return Err(ErrorKind::Conflict
                .because(format!("the session {id} exists; PUT /sessions/{id} replaces it")));
        }
        let earlier = old.as_ref().map(|old| &old.record);
        let is_from_file = how == Put::Configured;
        let kept = earlier.filter(|_| !is_from_file).map(|earlier| &earlier.spec);
        self.spokes.keep_secrets(&mut spec, kept)?;
        if let Some(same) = old.as_ref().filter(|old| old.record.spec == spec)
            && (!is_from_file || same.record.configured && !same.record.is_edited)
        {
            return Ok((same.clone(), false));
        }
        let edited = earlier.filter(|earlier| earlier.configured && !is_from_file);
        if let Some(edited) = edited {
            self.require_grants(&spec, &edited.spec).await?;
        }
        let mut record = Record::new(spec, is_from_file || edited.is_some());
        record.is_edited = edited.is_some();
        let (_creating, max) =
            (old.is_none().then(|| self.creating.token()), self.context.limits.max_sessions);
        if old.is_none() && self.creating.len() + self.all.read().len() > max {
            let detail = format!("the hub has the {max} sessions that its maxSessions allows");
            return Err(ErrorKind::Overloaded.because(detail));
        }
        // The new provider comes first, so that a connection which both use is kept.
        let stack = self.open_stack(&id, &record.spec, record.configured).await?;
        if let Some(old) = old.as_ref().filter(|_| record.spec.outbox.is_none())
            && let Err(error) = self.seal_for_removal(old, terms).await
        {
            stack.provider.close(Ending::Paused).await;
            return Err(error);
        }
        let drops_outbox = record.spec.outbox.is_none()
            && earlier.is_some_and(|earlier| earlier.spec.outbox.is_some());
        let mut handover = Handover::default();
        let mut provider_ending = Ending::Paused;
        let mut agreement = Ok(());
        if let Some(old) = &old {
            let (before, after) = (&old.record.spec, &record.spec);
            let [was_at, is_at] =
                [before, after].map(|spec| self.spokes.faces.identity(&spec.consumer).settings);
            record.port = old.record.port.filter(|_| was_at == is_at);
            // A face that stays where it was keeps what it has set up there, such as a CSE's history.
            let face_stays = was_at == is_at && before.consumer.protocol == after.consumer.protocol;
            let ending = |stays| if stays { Ending::Paused } else { Ending::Deleted };
            provider_ending = ending(before.providers().eq(after.providers()));
            let reason = Error::replacement();
            handover = self.give_way(old, reason, ending(face_stays), drops_outbox).await;
            if drops_outbox {
                agreement = self.confirm_removal(old, terms);
            }
        }
        let opened = match agreement {
            Ok(()) => {
                if drops_outbox {
                    self.mark_discarded(&id, &handover).await;
                }
                self.open_face(&id, stack, &mut record, handover.successor()).await
            }
            Err(error) => {
                stack.provider.close(Ending::Paused).await;
                Err(error)
            }
        };
        let stored = match opened {
            Ok(running) => {
                let session = Session::new(id.clone(), record, Ok(running), &self.spokes);
                let stored = session.record.save(&self.store, &id).await;
                if stored.is_err() {
                    let ending = if old.is_some() { Ending::Paused } else { Ending::Deleted };
                    self.give_way(&session, Error::replacement(), ending, false).await;
                    session.end_streams(&Error::replacement());
                    session.close_provider(ending).await;
                }
                stored.map(|()| session)
            }
            Err(error) => Err(error),
        };
        match (&stored, &old) {
            (Ok(session), _) => {
                if let Some(outbox) = session.outbox().filter(|_| old.is_none()) {
                    outbox.prepare().await;
                }
                self.dormant.lock().remove(&id);
                self.install(session);
                let loss =
                    if drops_outbox { self.discard_changes(&id).await } else { String::new() };
                let what = if old.is_some() { "replaced" } else { "created" };
                audit::session(&id, what, &format!("{}{loss}", session.summary));
            }
            // A replacement that fails leaves the old session serving.
            (Err(error), Some(old)) => {
                // Its outbox still holds what was counted as missed.
                handover.forget_missed();
                if self.may_be_on_disk(error) {
                    let _ = old.record.save(&self.store, &id).await;
                }
                let stack = self.open_stack(&id, &old.record.spec, old.record.configured).await;
                self.run(id.clone(), old.record.clone(), stack, &handover).await;
            }
            (Err(_), None) if self.dormant.lock().contains(&id) => {}
            // Its provider may have stored something already.
            (Err(_), None) => drop(Record::delete(&self.store, &id).await),
        }
        if let Some(old) = &old {
            self.finish_handover(old, &handover, &Error::replacement()).await;
            old.close_provider(if stored.is_ok() { provider_ending } else { Ending::Paused }).await;
        }
        stored.map(|session| (session, old.is_none()))
    }

    /// Returns what its outbox held. `what` and `why` are for the audit log.
    pub(crate) async fn remove(
        &self,
        session: &Session,
        what: &str,
        why: &str,
        allowance: Allowance,
    ) -> Result<Usage> {
        let discarded = self.seal(session, allowance).await?;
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
        let detail = if why.is_empty() { &session.summary } else { why };
        audit::session(&session.id, what, &format!("{detail}{}", discarding(&discarded)));
        // Its spokes may have stored something while they closed.
        Record::delete(&self.store, &session.id).await.map(|()| discarded)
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
                && (present.revision, present.is_edited) == (record.revision, record.is_edited)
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
        record: Record,
        old: Option<Arc<Session>>,
    ) -> Arc<Session> {
        let stack = self.open_stack(&id, &record.spec, record.configured).await;
        let Some(old) = old else { return self.run(id, record, stack, &Handover::default()).await };
        let handover = self.give_way(&old, Error::handover(), Ending::Paused, false).await;
        let session = self.run(id, record, stack, &handover).await;
        self.finish_handover(&old, &handover, &Error::handover()).await;
        old.close_provider(Ending::Paused).await;
        session
    }

    /// Opens a stored session's face and lists the session, even if it cannot start.
    async fn run(
        &self,
        id: String,
        mut record: Record,
        stack: Result<Stack>,
        handover: &Handover,
    ) -> Arc<Session> {
        let running =
            async { self.open_face(&id, stack?, &mut record, handover.successor()).await }.await;
        let session = Session::new(id, record, running, &self.spokes);
        self.install(&session);
        session
    }
}
