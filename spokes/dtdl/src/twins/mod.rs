//! A set of twins: kept by the hub or mirrored from Azure, watched, and tied to devices.

mod arrears;
mod embedded;
mod graph;
mod ties;
mod twin;
mod watchers;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use embedded::{Embedded, Seeds};
pub use graph::{Graph, MOST_TWINS};
use parking_lot::Mutex;
use spokewise_core::{Error, ErrorKind, Health, Result, Turn, Turnstile, async_trait};
pub use ties::{Tie, Tying};
use tokio::runtime::Handle;
use tokio::sync::watch;
pub use twin::{Edit, Held, Key, Link, Twin, check_id};

use crate::language::{Document, Fault, Model};
use crate::mapping::Mapped;

/// The turn that changes to relationships take, since they concern two twins.
pub const LINKS: &str = "$links";
const MOST_WARNINGS: usize = 10;

pub struct Twins {
    pub graph: Mutex<Graph>,
    pub keeper: Arc<dyn Keeper>,
    /// One exchange with the keeper at a time for each twin, so that none is overtaken.
    pub turns: Turnstile<String>,
    pub health: watch::Sender<Health>,
    /// The twins that are being brought into step with their devices, and whether once more.
    catching_up: Mutex<HashMap<String, bool>>,
    runtime: Handle,
}

/// What must hold for a change to be made.
#[derive(Default)]
pub struct Terms {
    pub if_tag: Option<String>,
    pub deadline: Option<Instant>,
}

/// Where twins really are. The caller has the twin's turn.
#[async_trait]
pub trait Keeper: Send + Sync + 'static {
    /// Makes a change last, and gives the twin's new tag.
    async fn commit(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        edit: &Edit,
        terms: &Terms,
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
    pub fn new(graph: Graph, keeper: Arc<dyn Keeper>, health: Health) -> Arc<Self> {
        Arc::new(Self {
            graph: Mutex::new(graph),
            keeper,
            turns: Turnstile::default(),
            health: watch::Sender::new(health),
            catching_up: Mutex::default(),
            runtime: Handle::current(),
        })
    }

    pub async fn turn(&self, id: &str) -> Turn<String> {
        self.turns.enter([id.to_owned()]).wait().await
    }

    /// Once begun it runs to its end, so that the graph never lacks what the keeper has.
    pub async fn edit(
        self: &Arc<Self>,
        turn: Turn<String>,
        id: &str,
        edit: Edit,
        terms: Terms,
    ) -> Result<String> {
        self.graph.lock().check(id, &edit)?;
        let (this, id) = (self.clone(), id.to_owned());
        let editing = self.runtime.spawn(async move {
            let (_turn, tag) = (turn, this.keeper.commit(&this, &id, &edit, &terms).await?);
            this.graph.lock().apply(&id, &edit, &tag);
            if matches!(edit, Edit::Put(_)) {
                this.catch_up(&id);
            }
            Ok(tag)
        });
        editing.await.unwrap_or_else(|_| {
            Err(ErrorKind::Unconfirmed.because("the hub stopped during the change"))
        })
    }

    pub async fn refresh(self: &Arc<Self>, id: &str, max_age: Duration) -> Result<()> {
        if !self.keeper.is_remote() {
            return Ok(());
        }
        // Readers that wait together share the one request that is sent after they came.
        let since = Instant::now().checked_sub(max_age).unwrap_or_else(Instant::now);
        let _turn = self.turn(id).await;
        self.keeper.refresh(self, id, since).await
    }

    /// The warnings stay.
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
            health.warnings.retain(|own| !own.starts_with(&subject));
            health.warnings.extend(fault.map(|fault| format!("{subject}{fault}")));
            health.warnings.sort();
            health.warnings.truncate(MOST_WARNINGS);
            health.warnings != before
        });
    }
}

pub fn map(documents: &[Document]) -> Result<Mapped> {
    Model::parse(documents).map(Mapped::new).map_err(|faults| refusal(&faults))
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
