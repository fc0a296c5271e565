//! The peers that have shaken hands, and where each of them is now.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::association::Association;
use super::record::Record;
use crate::udp::{Route, Udp};

const MAX_PEERS: usize = 20_000;
/// This bounds the work that strangers' records can cause.
const TRIALS_PER_SECOND: usize = 8192;
/// Looking through this many peers counts as one trial.
const PEERS_PER_TRIAL: usize = 64;

/// Names a peer, whatever its address.
pub type Id = u64;

#[derive(Default)]
pub struct Peers {
    by_id: HashMap<Id, Association>,
    by_route: HashMap<Route, Id>,
    last_id: Id,
    /// When the present second of searching began, and its trials so far.
    effort: Option<(Instant, usize)>,
}

impl Peers {
    pub fn get(&mut self, id: Id) -> Option<&mut Association> {
        self.by_id.get_mut(&id)
    }

    pub fn at(&mut self, route: Route) -> Option<(Id, &mut Association)> {
        let id = *self.by_route.get(&route)?;
        Some((id, self.get(id)?))
    }

    /// A peer that shakes hands again keeps its name. Another one at its address must not, since it
    /// would get the first one's notifications.
    pub fn insert(&mut self, new: Association) -> Id {
        let same = self.at(new.route).filter(|(_, old)| old.has_identity_of(&new));
        let id = same.map(|(id, _)| id).unwrap_or_else(|| {
            self.last_id += 1;
            self.last_id
        });
        self.by_route.insert(new.route, id);
        self.by_id.insert(id, new);
        if self.by_id.len() > MAX_PEERS
            && let Some((&longest_silent, _)) =
                self.by_id.iter().min_by_key(|(_, association)| association.last_used)
        {
            self.remove(longest_silent);
        }
        id
    }

    pub fn remove(&mut self, id: Id) {
        if let Some(association) = self.by_id.remove(&id) {
            self.vacate(association.route, id);
        }
    }

    /// Finds the peer whose keys open a record from an address that is not its own, as after a NAT
    /// has given it another port, and moves it there. Returns it with the record's message.
    pub fn follow(
        &mut self,
        udp: &Udp,
        record: &Record<'_>,
        route: Route,
        scratch: &mut [u8],
    ) -> Option<(Id, Vec<Vec<u8>>)> {
        self.spend(1 + self.by_id.len() / PEERS_PER_TRIAL)?;
        let others = self.by_id.iter().filter(|(id, _)| self.by_route.get(&route) != Some(id));
        let mut likeliest: Vec<_> = others
            .filter_map(|(id, peer)| {
                Some((peer.route.remote.ip() != route.remote.ip(), peer.gap_to(record)?, *id))
            })
            .collect();
        likeliest.sort_unstable();
        for (.., id) in likeliest {
            self.spend(1)?;
            let peer = self.get(id)?;
            let (messages, _) = peer.read(udp, Some(record.bytes), scratch);
            if !messages.is_empty() {
                let earlier = std::mem::replace(&mut peer.route, route);
                tracing::debug!(from = %earlier.remote, to = %route.remote, "a DTLS peer has moved");
                self.vacate(earlier, id);
                self.by_route.insert(route, id);
                return Some((id, messages));
            }
        }
        None
    }

    pub fn close(&mut self, udp: &Udp) {
        std::mem::take(self).by_id.into_values().for_each(|association| association.close(udp));
    }

    /// The route may be another peer's by now.
    fn vacate(&mut self, route: Route, id: Id) {
        if self.by_route.get(&route) == Some(&id) {
            self.by_route.remove(&route);
        }
    }

    fn spend(&mut self, trials: usize) -> Option<()> {
        self.effort.take_if(|(began, _)| began.elapsed() >= Duration::from_secs(1));
        let (_, spent) = self.effort.get_or_insert_with(|| (Instant::now(), 0));
        *spent += trials;
        (*spent <= TRIALS_PER_SECOND).then_some(())
    }
}
