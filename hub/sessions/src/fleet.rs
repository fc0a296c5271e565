//! This hub among several: whether it is the owner, and which version of the sessions it has.

use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_cluster::{Cluster, Term};
use spokewise_store::Lease;
use tokio::sync::watch;

use crate::Sessions;
use crate::journal::{Journal, Version};
use crate::session::Session;
use crate::spec::Spec;

pub struct Fleet {
    pub cluster: Arc<Cluster>,
    /// The term while this hub is the owner, and whether it has started the sessions yet.
    pub role: Mutex<Option<(Arc<Term>, bool)>>,
    /// The sessions of this hub's configuration file, if it has one, for when it becomes the owner.
    pub configured: Mutex<Option<Vec<Spec>>>,
    pub journal: watch::Sender<Journal>,
    /// The version of the list that this hub serves. It is `None` until the hub has had a list.
    pub version: watch::Sender<Option<Version>>,
}

impl Fleet {
    pub fn new(cluster: Arc<Cluster>) -> Self {
        Self {
            cluster,
            role: Mutex::default(),
            configured: Mutex::default(),
            journal: watch::Sender::default(),
            version: watch::Sender::default(),
        }
    }

    pub fn term(&self) -> Option<Arc<Term>> {
        self.role.lock().as_ref().map(|(term, _)| term.clone()).filter(|term| term.holds())
    }

    pub fn is_serving_as_owner(&self) -> bool {
        self.role.lock().as_ref().is_some_and(|(term, is_ready)| *is_ready && term.holds())
    }
}

impl Sessions {
    /// Tells the hubs that follow this one that a session has changed.
    pub(crate) fn announce(&self, id: &str) {
        if let Some(fleet) = &self.fleet {
            fleet.journal.send_modify(|journal| journal.note(id));
        }
    }

    /// The lease under which a session runs here, or `None` if another hub must run it.
    pub(crate) fn lease_for(&self, spec: &Spec) -> Option<Lease> {
        match self.fleet.as_ref().filter(|_| self.spokes.needs_owner(spec)) {
            Some(fleet) => fleet.term().map(|term| Lease::new(term)),
            None => Some(Lease::default()),
        }
    }

    /// Whether the session runs here and should not, or the other way round.
    pub(crate) fn is_misplaced(&self, session: &Session) -> bool {
        session.stack().is_some_and(|stack| match &stack.placement.remote {
            Some(_) => self.lease_for(&session.record.spec).is_some(),
            None => !stack.placement.lease.holds(),
        })
    }
}
