//! Our AE in a CSE. Sessions with the same CSE and originator share it, and the last one removes it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{Ending, Error, ErrorKind, Result, Value};

use super::{Cse, Kind, Resource, Verb};

/// Marks an AE as the hub's own. The hub changes and deletes no other AE.
pub const APP_ID: &str = "Nspokewise";
const LABEL: &str = "Exposed-Resource-IDs:";
pub const LIVENESS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Registry {
    registrations: Mutex<HashMap<(String, String), Weak<Registration>>>,
    faces: Mutex<HashMap<(String, String), Weak<()>>>,
}

#[derive(Default)]
struct Registration {
    members: Mutex<BTreeMap<u64, BTreeSet<String>>>,
    update_lock: tokio::sync::Mutex<()>,
}

pub struct Membership {
    cse: Arc<Cse>,
    shared: Arc<Registration>,
    number: u64,
}

fn identity(cse: &Cse) -> (String, String) {
    (cse.target.to_string().trim_end_matches('/').to_owned(), cse.originator.clone())
}

impl Registry {
    /// Reserves the AE for one face. Two would share containers and carry out each other's writes.
    pub fn claim(&self, cse: &Cse) -> Result<Arc<()>> {
        let (mut faces, claim) = (self.faces.lock(), Arc::new(()));
        faces.retain(|_, claim| claim.strong_count() > 0);
        if faces.contains_key(&identity(cse)) {
            return Err(ErrorKind::Conflict
                .because("originator: another session publishes into this CSE under it"));
        }
        faces.insert(identity(cse), Arc::downgrade(&claim));
        Ok(claim)
    }

    pub fn join(&self, cse: Arc<Cse>) -> Membership {
        let mut all = self.registrations.lock();
        all.retain(|_, registration| registration.strong_count() > 0);
        let slot = all.entry(identity(&cse)).or_default();
        let shared = slot.upgrade().unwrap_or_default();
        *slot = Arc::downgrade(&shared);
        let number = rand::random();
        shared.members.lock().insert(number, BTreeSet::new());
        Membership { cse, shared, number }
    }
}

impl Membership {
    /// Returns our AE, and registers it first if the CSE does not have it. This is also the
    /// liveness check, since a CSE announces neither its stop nor its start.
    pub async fn ensure(&self) -> Result<Resource> {
        let _guard = self.shared.update_lock.lock().await;
        let cse = &self.cse;
        cse.wait_for_startup().await?;
        let absence = match self.find().await {
            Err(error) if !error.kind.is_outage() => error,
            found => return found,
        };
        let attributes = Value::record([
            ("rn", Some(cse.ae_name().into())),
            ("api", Some(APP_ID.into())),
            ("apn", Some("Spokewise".into())),
            ("rr", Some(false.into())),
            ("srv", Some(vec![cse.release.as_str().into()].into())),
        ]);
        match cse.change(Verb::Create(Kind::Ae, attributes), &cse.name).await {
            Ok(Some(created)) => Ok(created),
            // Each CSE has its own code for "registered already".
            Ok(None) => self.find().await.map_err(|_| absence),
            Err(refusal) => self.find().await.map_err(|_| refusal.at("registering as an AE")),
        }
    }

    async fn find(&self) -> Result<Resource> {
        let found = self.cse.retrieve(&self.cse.originator, "").await?;
        (found.kind() == Some(Kind::Ae))
            .then_some(found)
            .ok_or_else(|| ErrorKind::NotFound.because("the originator is no AE"))
    }

    /// Updates the label that lists what all our sessions expose.
    pub async fn declare(&self, ae: &Resource, exposed: BTreeSet<String>) -> Result<()> {
        self.shared.members.lock().insert(self.number, exposed);
        self.label(ae).await
    }

    async fn label(&self, ae: &Resource) -> Result<()> {
        let all: BTreeSet<_> = self.shared.members.lock().values().flatten().cloned().collect();
        let (label, current) =
            (format!("{LABEL}{}", Vec::from_iter(all).join(",")), ae.texts("lbl"));
        if ae.text("api") != Some(APP_ID) || current.contains(&&*label) {
            return Ok(());
        }
        let labels: Vec<_> = current
            .into_iter()
            .filter(|label| !label.starts_with(LABEL))
            .chain([&*label])
            .map(Value::from)
            .collect();
        let change = Verb::update(Kind::Ae, "lbl", labels.into());
        self.cse.change(change, &self.cse.originator).await.map(drop)
    }

    pub async fn leave(&self, ending: Ending) -> Result<()> {
        let _guard = self.shared.update_lock.lock().await;
        self.shared.members.lock().remove(&self.number);
        if ending != Ending::Deleted {
            return Ok(());
        }
        let ae = match self.find().await {
            Err(error) if !error.kind.is_outage() => return Ok(()),
            found => found?,
        };
        // Another hub may publish under the same originator, or an operator keep data there.
        let is_empty = self
            .cse
            .discover(&self.cse.originator, &[Kind::Container, Kind::Flex])
            .await?
            .is_empty();
        if self.shared.members.lock().is_empty() && ae.text("api") == Some(APP_ID) && is_empty {
            self.cse.change(Verb::Delete, &self.cse.originator).await.map(drop)
        } else {
            self.label(&ae).await
        }
    }
}

/// Reads a resource again and again. Returns when that fails, or when it is no longer `first`.
pub async fn watch_liveness<F>(first: &Resource, read: impl Fn() -> F) -> Error
where
    F: Future<Output = Result<Resource>>,
{
    loop {
        tokio::time::sleep(LIVENESS_INTERVAL).await;
        match read().await {
            Ok(now) if now.text("ct") == first.text("ct") => {}
            Ok(_) => {
                return ErrorKind::Unavailable.because("the CSE has restarted and forgotten us");
            }
            Err(error) => return error,
        }
    }
}
