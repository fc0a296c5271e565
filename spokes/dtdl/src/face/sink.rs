//! The pump's sink: writes changes to the Properties that their paths are bound to.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use spokewise_adapt::pump::Sink;
use spokewise_core::{Changed, Delivery, Path, Reading, Result};

use crate::graph::Binding;
use crate::twins::Twins;

/// The bindings of each of the provider's paths.
pub type Routes = HashMap<Path, Vec<Arc<Binding>>>;

pub struct TwinSink<'a> {
    pub twins: &'a Arc<Twins>,
    pub routes: &'a Routes,
    /// The last reading that was sent for each path. It outlives a change of the routes.
    pub last_sent: &'a mut BTreeMap<Path, Reading>,
}

impl TwinSink<'_> {
    /// Sends the last readings again, because a binding that has been replaced knows no value yet.
    pub async fn resend(&mut self) {
        self.last_sent.retain(|path, _| self.routes.contains_key(path));
        let readings = self.last_sent.iter().flat_map(|(path, reading)| self.route(path, reading));
        self.twins.deliver(readings.collect()).await;
    }

    fn route(
        &self,
        path: &Path,
        reading: &Reading,
    ) -> impl Iterator<Item = (Arc<Binding>, Reading)> {
        self.routes
            .get(path)
            .into_iter()
            .flatten()
            .map(|binding| (binding.clone(), reading.clone()))
    }
}

impl Sink for TwinSink<'_> {
    /// Stops before the second change of any path, which would hide the first in the same patch.
    async fn send(&mut self, batch: &[Delivery]) -> Result<usize> {
        let (mut paths, mut readings) = (HashSet::new(), Vec::new());
        for Delivery { change, .. } in batch {
            if !paths.insert(&change.path) {
                break;
            }
            if let Changed::Value(reading) = &change.what {
                readings.extend(self.route(&change.path, reading));
                self.last_sent.insert((*change.path).clone(), reading.clone());
            }
        }
        self.twins.deliver(readings).await;
        Ok(paths.len())
    }
}
