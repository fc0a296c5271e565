//! Plug and produce: sends hellos, asks each device that answers to announce itself, and serves it.

mod hello;
mod known;
mod roster;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use hello::Destination;
use hello::{HelloSender, SearchArea};
use parking_lot::Mutex;
use roster::Roster;
use spokewise_core::{Candidate, Result, Storage};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::identity::{Hint, Prober};
use crate::link::WriteFunctions;
use crate::plant::Plant;

/// The limit on senders that are being asked or were refused.
const MAX_UNSERVED: usize = 2048;
const REFUSAL_SHOWN_FOR: Duration = Duration::from_secs(600);

pub struct Search {
    pub destinations: Vec<Destination>,
    /// With `None`, hellos are sent only on request.
    pub interval: Option<Duration>,
    pub timeout: Duration,
    pub functions: WriteFunctions,
}

impl Search {
    /// Fails for an address outside the allow-list, and sends nothing.
    pub async fn check(&self, host: &dyn spokewise_core::Host) -> Result<()> {
        SearchArea::of(&self.destinations, host).await.map(drop)
    }
}

pub struct Discovery {
    pub roster: Roster,
    pub is_periodic: bool,
    unserved: Mutex<BTreeMap<SocketAddr, Unserved>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Unserved {
    Asked,
    Refused(Instant),
}

impl Discovery {
    /// Serves the stored devices at once. Discovery lasts as long as `tasks`.
    pub async fn start(
        search: Search,
        plant: &Arc<Plant>,
        storage: Option<Arc<dyn Storage>>,
        tasks: &mut JoinSet<()>,
    ) -> Result<Arc<Self>> {
        let area = SearchArea::of(&search.destinations, &*plant.links.host).await?;
        let ((hints, received), (hellos, requests)) = (mpsc::channel(256), watch::channel(()));
        let prober = Prober::new(plant.links.host.clone(), search.timeout, hints.clone(), hellos);
        let roster = Roster::load(plant.clone(), prober, storage, search.functions, &area).await?;
        let is_periodic = search.interval.is_some();
        let discovery = Arc::new(Self { roster, is_periodic, unserved: Mutex::default() });
        tasks.spawn_on(discovery.clone().handle_hints(received), &plant.links.runtime);
        let sender = HelloSender { interval: search.interval, requests, hints };
        for destination in search.destinations {
            let (sender, shared) = (sender.clone(), plant.clone());
            tasks.spawn_on(
                async move { sender.run(destination, &shared).await },
                &plant.links.runtime,
            );
        }
        Ok(discovery)
    }

    pub fn candidates(&self) -> Vec<Candidate> {
        let served = self.roster.plant.devices(|_| true).into_iter();
        let served =
            served.map(|device| Candidate { path: device.config.name.clone(), is_exposed: true });
        let unserved = self.unserved.lock();
        let refused = unserved.iter().filter(|(_, state)| **state != Unserved::Asked);
        served
            .chain(refused.map(|(at, _)| Candidate { path: at.to_string(), is_exposed: false }))
            .collect()
    }

    /// Each sender has a task of its own, so that a slow one delays no other.
    async fn handle_hints(self: Arc<Self>, mut hints: mpsc::Receiver<Hint>) {
        let (mut asking, mut cleanup) =
            (JoinSet::new(), tokio::time::interval(REFUSAL_SHOWN_FOR / 10));
        loop {
            tokio::select! {
                Some(hint) = hints.recv() => if let Some(source) = self.handle_hint(hint) {
                    let discovery = self.clone();
                    asking.spawn(async move { discovery.record_outcome(source, discovery.roster.discover(source).await) });
                },
                Some(_) = asking.join_next() => {}
                _ = cleanup.tick() => self.drop_old_refusals(),
            }
        }
    }

    /// Returns the sender, if it must be asked for its announcement.
    fn handle_hint(&self, hint: Hint) -> Option<SocketAddr> {
        let (Hint::Answer(source, _) | Hint::Mismatch(source)) = hint;
        {
            let mut unserved = self.unserved.lock();
            let is_full = unserved.len() >= MAX_UNSERVED && !unserved.contains_key(&source);
            if is_full || unserved.insert(source, Unserved::Asked) == Some(Unserved::Asked) {
                return None;
            }
        }
        match hint {
            Hint::Answer(_, Err(error)) => {
                self.record_outcome(source, Err(error.at("its answer to a hello")))
            }
            Hint::Answer(_, Ok(greeting)) if self.roster.is_up_to_date(source, &greeting) => {
                self.record_outcome(source, Ok(()));
            }
            _ => return Some(source),
        }
        None
    }

    fn record_outcome(&self, source: SocketAddr, outcome: Result<()>) {
        let refusal = outcome.err().map(|error| format!("the announcement is refused: {error}"));
        let mut unserved = self.unserved.lock();
        match refusal {
            Some(_) => unserved.insert(source, Unserved::Refused(Instant::now())),
            None => unserved.remove(&source),
        };
        self.roster.plant.set_warning(&source.to_string(), refusal);
    }

    fn drop_old_refusals(&self) {
        let is_old = |state: &Unserved| matches!(state, Unserved::Refused(at) if at.elapsed() > REFUSAL_SHOWN_FOR);
        for (source, _) in self.unserved.lock().extract_if(.., |_, state| is_old(state)) {
            self.roster.plant.set_warning(&source.to_string(), None);
        }
    }
}
