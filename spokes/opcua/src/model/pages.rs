//! The references of large nodes, kept so that each further page costs the server nothing.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use opcua::types::{NodeId, ReferenceDescription};
use parking_lot::Mutex;
use tokio::time::Instant;

const LIFETIME: Duration = Duration::from_secs(60);
const MAX_REFERENCES: usize = 200_000;

/// All references of one node at one moment.
pub struct Listing {
    pub node: NodeId,
    pub references: Vec<ReferenceDescription>,
    /// Equal listings have equal fingerprints, so a link to a page outlives the listing that made
    /// it.
    pub fingerprint: u32,
    made: Instant,
}

#[derive(Default)]
pub struct Pages(Mutex<VecDeque<Arc<Listing>>>);

impl Pages {
    pub fn listing(node: &NodeId, references: Vec<ReferenceDescription>) -> Arc<Listing> {
        let mut hasher = DefaultHasher::new();
        for reference in &references {
            (&reference.node_id.node_id, &reference.reference_type_id, reference.is_forward)
                .hash(&mut hasher);
        }
        Arc::new(Listing {
            node: node.clone(),
            references,
            fingerprint: hasher.finish() as u32,
            made: Instant::now(),
        })
    }

    pub fn find(&self, node: &NodeId, fingerprint: u32) -> Option<Arc<Listing>> {
        self.0
            .lock()
            .iter()
            .find(|kept| kept.node == *node && kept.fingerprint == fingerprint)
            .cloned()
    }

    /// The newest listing is kept whatever its size.
    pub fn keep(&self, listing: &Arc<Listing>) {
        let mut kept = self.0.lock();
        kept.retain(|older| older.node != listing.node || older.fingerprint != listing.fingerprint);
        let mut total = listing.references.len()
            + kept.iter().map(|older| older.references.len()).sum::<usize>();
        while (total > MAX_REFERENCES || kept.len() >= 256)
            && let Some(oldest) = kept.pop_front()
        {
            total -= oldest.references.len();
        }
        kept.push_back(listing.clone());
    }

    pub fn expire(&self) {
        self.0.lock().retain(|kept| kept.made.elapsed() < LIFETIME);
    }
}
