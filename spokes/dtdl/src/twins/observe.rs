//! Starts and ends the watching of values and of the model.

use std::sync::Arc;

use spokewise_adapt::Ticket;
use spokewise_core::{Change, Changes, Path, Result};

use super::Twins;
use super::watchers::Watcher;
use crate::space::Kind;

/// Removes a watcher when it is dropped.
struct Registration {
    twins: Arc<Twins>,
    ticket: Ticket,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.twins.graph.lock().watchers.remove(&self.ticket);
    }
}

impl Twins {
    pub fn watch(self: &Arc<Self>, path: &Path, as_declared: bool) -> Result<Changes> {
        let (mut graph, (feed, changes)) = (self.graph.lock(), Changes::channel());
        let location = graph.space().find(path)?;
        let is_value = graph.space().is_live(&location)
            || matches!(location.kind, Kind::Fixed(..) | Kind::LinkProperty);
        let spelling = is_value.then(|| Arc::new(path.clone()));
        let all = if is_value {
            vec![location.clone()]
        } else {
            graph.space().live_locations(location.clone())
        };
        feed.expect_sources(all.len());
        for source in all {
            let reading = graph.space().reading(&source, as_declared);
            feed.send(
                Change::value(spelling.clone().unwrap_or_else(|| source.path.into()), reading),
                0,
            );
        }
        let ticket =
            graph.watchers.add(Some(location.path), Watcher { feed, as_declared, spelling });
        Ok(changes.holding(Registration { twins: self.clone(), ticket }))
    }

    pub fn watch_shape(self: &Arc<Self>) -> Changes {
        let (feed, changes) = Changes::channel();
        let watcher = Watcher { feed, as_declared: false, spelling: None };
        let ticket = self.graph.lock().watchers.add(None, watcher);
        changes.holding(Registration { twins: self.clone(), ticket })
    }
}
