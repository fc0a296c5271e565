//! Plug and produce: call out, ask whoever answers to announce itself, and serve it.

mod announcement;
mod hello;
mod inquirer;
mod known;
mod roster;
mod voucher;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use announcement::Greeting;
pub use announcement::{Announcement, parse_announcement};
pub use hello::Destination;
use hello::{Caller, Reach};
use inquirer::Inquirer;
use parking_lot::Mutex;
use roster::Roster;
use spokewise_core::{Candidate, Result, Storage};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;
pub use voucher::{Verdict, Voucher};

use crate::link::WriteFunctions;
use crate::plant::Plant;

/// Of the senders that are being dealt with or were refused.
const MOST_STRANGERS: usize = 2048;
const REFUSAL_SHOWN_FOR: Duration = Duration::from_secs(600);

pub struct Search {
    pub destinations: Vec<Destination>,
    /// `None` to send hellos only on request.
    pub interval: Option<Duration>,
    pub timeout: Duration,
    pub functions: WriteFunctions,
}

impl Search {
    /// Fails for an address outside the allow-list, and sends nothing.
    pub async fn check(&self, host: &dyn spokewise_core::Host) -> Result<()> {
        Reach::of(&self.destinations, host).await.map(drop)
    }
}

pub struct Discovery {
    pub roster: Roster,
    pub is_periodic: bool,
    strangers: Mutex<BTreeMap<SocketAddr, Stranger>>,
}

/// A reason to ask for an announcement.
pub enum Hint {
    Answer(SocketAddr, Result<Greeting>),
    Doubt(SocketAddr),
}

#[derive(Clone, Copy, PartialEq)]
enum Stranger {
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
        let reach = Reach::of(&search.destinations, &*plant.links.host).await?;
        let ((hints, heard), (hellos, requests)) = (mpsc::channel(256), watch::channel(()));
        let inquirer =
            Inquirer::new(plant.links.host.clone(), search.timeout, hints.clone(), hellos);
        let roster =
            Roster::load(plant.clone(), inquirer, storage, search.functions, &reach).await?;
        let is_periodic = search.interval.is_some();
        let discovery = Arc::new(Self { roster, is_periodic, strangers: Mutex::default() });
        tasks.spawn_on(discovery.clone().follow(heard), &plant.links.runtime);
        let caller = Caller { interval: search.interval, requests, hints };
        for destination in search.destinations {
            let (caller, own) = (caller.clone(), plant.clone());
            tasks.spawn_on(
                async move { caller.call(destination, &own).await },
                &plant.links.runtime,
            );
        }
        Ok(discovery)
    }

    pub fn candidates(&self) -> Vec<Candidate> {
        let served = self.roster.plant.devices(|_| true).into_iter();
        let served =
            served.map(|own| Candidate { path: own.profile.name.clone(), is_exposed: true });
        let strangers = self.strangers.lock();
        let refused = strangers.iter().filter(|(_, own)| **own != Stranger::Asked);
        served
            .chain(refused.map(|(at, _)| Candidate { path: at.to_string(), is_exposed: false }))
            .collect()
    }

    /// Each sender has a task of its own, so that a slow one delays no other.
    async fn follow(self: Arc<Self>, mut hints: mpsc::Receiver<Hint>) {
        let (mut asking, mut tidying) =
            (JoinSet::new(), tokio::time::interval(REFUSAL_SHOWN_FOR / 10));
        loop {
            tokio::select! {
                Some(hint) = hints.recv() => if let Some(source) = self.heed(hint) {
                    let own = self.clone();
                    asking.spawn(async move { own.conclude(source, own.roster.meet(source).await) });
                },
                Some(_) = asking.join_next() => {}
                _ = tidying.tick() => self.drop_old_refusals(),
            }
        }
    }

    /// The sender, if it is to be asked.
    fn heed(&self, hint: Hint) -> Option<SocketAddr> {
        let (Hint::Answer(source, _) | Hint::Doubt(source)) = hint;
        {
            let mut strangers = self.strangers.lock();
            let is_full = strangers.len() >= MOST_STRANGERS && !strangers.contains_key(&source);
            if is_full || strangers.insert(source, Stranger::Asked) == Some(Stranger::Asked) {
                return None;
            }
        }
        match hint {
            Hint::Answer(_, Err(error)) => {
                self.conclude(source, Err(error.at("its answer to a hello")))
            }
            Hint::Answer(_, Ok(greeting)) if self.roster.is_up_to_date(source, &greeting) => {
                self.conclude(source, Ok(()));
            }
            _ => return Some(source),
        }
        None
    }

    fn conclude(&self, source: SocketAddr, outcome: Result<()>) {
        let refusal = outcome.err().map(|error| format!("the announcement is refused: {error}"));
        let mut strangers = self.strangers.lock();
        match refusal {
            Some(_) => strangers.insert(source, Stranger::Refused(Instant::now())),
            None => strangers.remove(&source),
        };
        self.roster.plant.remark(&source.to_string(), refusal);
    }

    fn drop_old_refusals(&self) {
        let is_old = |own: &Stranger| matches!(own, Stranger::Refused(at) if at.elapsed() > REFUSAL_SHOWN_FOR);
        for (source, _) in self.strangers.lock().extract_if(.., |_, own| is_old(own)) {
            self.roster.plant.remark(&source.to_string(), None);
        }
    }
}
