//! A set of twins, which the hub holds or mirrors from Azure. It can be watched, and bound to
//! devices.

mod bindings;
mod embedded;
mod observe;
mod sync;
mod watched_graph;
mod watchers;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use bindings::BindingGuard;
pub use embedded::{Embedded, Seeds};
use parking_lot::Mutex;
use spokewise_core::{Error, ErrorKind, Health, Result, Turn, Turnstile, async_trait};
use tokio::runtime::Handle;
use tokio::sync::watch;
pub use watched_graph::WatchedGraph;

use crate::graph::Edit;
use crate::language::{Document, Fault, Model};
use crate::mapping::MappedModel;

/// Azure takes patches of up to 32 KB.
const MAX_PATCH_BYTES: usize = 30_000;
/// Azure takes no longer string.
const MAX_STRING_BYTES: usize = 4096;
/// The key of the turn for changes to relationships, which concern two twins.
pub const LINKS_TURN: &str = "$links";
const MAX_WARNINGS: usize = 10;

pub struct Twins {
    pub graph: Mutex<WatchedGraph>,
    pub backend: Arc<dyn Backend>,
    /// Each twin has one exchange with the backend at a time, so that they stay in order.
    pub turns: Turnstile<String>,
    pub health: watch::Sender<Health>,
    /// The twins that are being updated from their devices, each with whether it needs another
    /// round.
    syncing: Mutex<HashMap<String, bool>>,
    runtime: Handle,
}

/// The preconditions of an edit.
#[derive(Default)]
pub struct Conditions {
    /// The ETag that the twin must still have.
    pub if_tag: Option<String>,
    /// The relationship must not exist yet.
    pub must_be_new: bool,
    pub deadline: Option<Instant>,
}

/// Where the twins are kept: the hub's store, or Azure. The caller holds the twin's turn.
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// Makes an edit durable, and returns the twin's new ETag.
    async fn commit(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        edit: &Edit,
        conditions: &Conditions,
    ) -> Result<String>;

    /// Makes the graph's copy of a twin no older than `since`.
    async fn refresh(&self, _twins: &Arc<Twins>, _id: &str, _since: Instant) -> Result<()> {
        Ok(())
    }

    async fn add_models(&self, twins: &Arc<Twins>, documents: Vec<Document>) -> Result<()>;

    /// Whether others can change the twins unseen.
    fn is_remote(&self) -> bool;
}

impl Twins {
    pub fn new(graph: WatchedGraph, backend: Arc<dyn Backend>, health: Health) -> Arc<Self> {
        Arc::new(Self {
            graph: Mutex::new(graph),
            backend,
            turns: Turnstile::default(),
            health: watch::Sender::new(health),
            syncing: Mutex::default(),
            runtime: Handle::current(),
        })
    }

    pub async fn turn(&self, id: &str) -> Turn<String> {
        self.turns.enter([id.to_owned()]).wait().await
    }

    /// Commits and applies an edit. It finishes even if the caller leaves, so that the graph never
    /// lacks what the backend has.
    pub async fn edit(
        self: &Arc<Self>,
        turn: Turn<String>,
        id: &str,
        edit: Edit,
        conditions: Conditions,
    ) -> Result<String> {
        self.graph.lock().check(id, &edit)?;
        let (this, id) = (self.clone(), id.to_owned());
        let editing = self.runtime.spawn(async move {
            let (_turn, tag) = (turn, this.backend.commit(&this, &id, &edit, &conditions).await?);
            this.graph.lock().apply(&id, &edit, &tag);
            if matches!(edit, Edit::Put(_)) {
                this.schedule_sync(&id);
            }
            Ok(tag)
        });
        editing.await.unwrap_or_else(|_| {
            Err(ErrorKind::Unconfirmed.because("the hub stopped during the change"))
        })
    }

    pub async fn refresh(self: &Arc<Self>, id: &str, max_age: Duration) -> Result<()> {
        if !self.backend.is_remote() {
            return Ok(());
        }
        // Readers that wait together share one request, which is sent after all of them came.
        let since = Instant::now().checked_sub(max_age).unwrap_or_else(Instant::now);
        let _turn = self.turn(id).await;
        self.backend.refresh(self, id, since).await
    }

    /// Sets the health, but keeps its warnings.
    pub fn set_state(&self, new: Health) {
        self.health.send_if_modified(|health| {
            let new = Health { warnings: health.warnings.clone(), ..new };
            std::mem::replace(health, new) != *health
        });
    }

    /// Sets or clears the one warning about `subject`.
    pub fn warn(&self, subject: &str, fault: Option<&dyn std::fmt::Display>) {
        let subject = format!("{subject}: ");
        self.health.send_if_modified(|health| {
            let before = health.warnings.clone();
            health.warnings.retain(|warning| !warning.starts_with(&subject));
            health.warnings.extend(fault.map(|fault| format!("{subject}{fault}")));
            health.warnings.sort();
            health.warnings.truncate(MAX_WARNINGS);
            health.warnings != before
        });
    }
}

pub fn map_models(documents: &[Document]) -> Result<MappedModel> {
    Model::parse(documents).map(MappedModel::new).map_err(|faults| refusal(&faults))
}

pub fn refusal(faults: &[Fault]) -> Error {
    let some: Vec<_> = faults.iter().take(5).map(ToString::to_string).collect();
    let more = if faults.len() > some.len() {
        format!("; and {} more", faults.len() - some.len())
    } else {
        String::new()
    };
    Error::invalid(some.join("; ") + &more)
}

/// The error for an edit whose ETag is no longer the twin's.
pub fn etag_mismatch() -> Error {
    Error::precondition_failed("the twin has changed since it had this ETag")
        .with_native("PreconditionFailed")
}
