//! The watchers of a set of twins, and how they are notified.

use std::sync::Arc;

use spokewise_adapt::Ticket;
use spokewise_core::{Change, Changed, Error, Feed, Path, Reading, Reshaped, Value};

/// The watchers, by the canonical path that each one watches.
#[derive(Default)]
pub struct Watchers(spokewise_adapt::Watchers<Watcher>);

pub(super) struct Watcher {
    pub feed: Feed,
    pub as_declared: bool,
    /// The path as the watcher of a single value spelt it.
    pub spelling: Option<Arc<Path>>,
}

impl Watchers {
    pub fn end_values(&self, reason: &Error) {
        self.0.of_values().for_each(|watcher| watcher.feed.end(reason.clone()));
    }

    /// Notifies the watchers of the model. `None` says only that something has changed.
    pub(super) fn reshape(&self, what: Option<(Reshaped, &Path)>) {
        let unspecific =
            || Arc::new(Change { path: Arc::default(), what: Changed::Event(Value::Null) });
        for watcher in self.0.of_model() {
            watcher.feed.send(what.map_or_else(unspecific, |(how, path)| how.at(path.clone())), 0);
        }
    }

    pub(super) fn notify(&self, path: &Path, reading: impl Fn(bool) -> Reading) {
        for watcher in self.0.at_and_above(path) {
            let path = watcher.spelling.clone().unwrap_or_else(|| path.clone().into());
            watcher.feed.send(Change::value(path, reading(watcher.as_declared)), 0);
        }
    }

    pub(super) fn add(&mut self, watched: Option<Path>, watcher: Watcher) -> Ticket {
        self.0.add(watched, watcher)
    }

    pub(super) fn remove(&mut self, ticket: &Ticket) {
        self.0.remove(ticket);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
