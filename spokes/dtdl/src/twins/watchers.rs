//! Who watches what, and the telling of them.

use std::sync::Arc;

use spokewise_adapt::Ticket;
use spokewise_core::{
    Change, Changed, Changes, Error, Feed, Path, Reading, Reshaped, Result, Status, Value,
};

use super::{Graph, Key, Twins};
use crate::mapping::{Kind, Place};

/// By the path of the place that each watches.
#[derive(Default)]
pub struct Watchers(spokewise_adapt::Watchers<Watcher>);

struct Watcher {
    feed: Feed,
    as_declared: bool,
    /// How the watcher of a single value has spelt its path.
    spelling: Option<Arc<Path>>,
}

/// Keeps a watcher listed.
struct Seat {
    twins: Arc<Twins>,
    ticket: Ticket,
}

impl Watchers {
    pub fn end_values(&self, reason: &Error) {
        self.0.of_values().for_each(|own| own.feed.end(reason.clone()));
    }

    /// `None` says only that something is different.
    pub(super) fn reshape(&self, what: Option<(Reshaped, &Path)>) {
        let unspecific =
            || Arc::new(Change { path: Arc::default(), what: Changed::Event(Value::Null) });
        for watcher in self.0.of_model() {
            watcher.feed.send(what.map_or_else(unspecific, |(how, path)| how.at(path.clone())), 0);
        }
    }

    fn tell(&self, path: &Path, reading: impl Fn(bool) -> Reading) {
        for watcher in self.0.at_and_above(path) {
            let path = watcher.spelling.clone().unwrap_or_else(|| path.clone().into());
            watcher.feed.send(Change::value(path, reading(watcher.as_declared)), 0);
        }
    }

    fn seat(&mut self, twins: &Arc<Twins>, watched: Option<Path>, watcher: Watcher) -> Seat {
        Seat { twins: twins.clone(), ticket: self.0.add(watched, watcher) }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.twins.graph.lock().watchers.0.remove(&self.ticket);
    }
}

impl Twins {
    pub fn watch(self: &Arc<Self>, path: &Path, as_declared: bool) -> Result<Changes> {
        let (mut graph, (feed, changes)) = (self.graph.lock(), Changes::channel());
        let place = graph.space().find(path)?;
        let is_value = graph.space().is_live(&place)
            || matches!(place.kind, Kind::Fixed(..) | Kind::LinkProperty);
        let spelling = is_value.then(|| Arc::new(path.clone()));
        let all =
            if is_value { vec![place.clone()] } else { graph.space().live_places(place.clone()) };
        feed.expect_sources(all.len());
        for own in all {
            let reading = graph.reading(&own, as_declared);
            feed.send(
                Change::value(spelling.clone().unwrap_or_else(|| own.path.into()), reading),
                0,
            );
        }
        Ok(changes.holding(graph.watchers.seat(
            self,
            Some(place.path),
            Watcher { feed, as_declared, spelling },
        )))
    }

    pub fn watch_shape(self: &Arc<Self>) -> Changes {
        let (feed, changes) = Changes::channel();
        let watcher = Watcher { feed, as_declared: false, spelling: None };
        changes.holding(self.graph.lock().watchers.seat(self, None, watcher))
    }
}

impl Graph {
    pub(super) fn announce(&self, id: &str, key: &Key) {
        if !self.watchers.0.is_empty()
            && let Some(place) = self.space().place_of(id, key)
        {
            self.watchers.tell(&place.path, |as_declared| self.reading(&place, as_declared));
            if self.mapped.model[place.element].overrides_unit {
                self.watchers.reshape(None);
            }
        }
    }

    /// What is tied to a device shows the device's value, whatever the twin holds.
    pub(super) fn announce_stored(&self, id: &str, key: &Key) {
        if self.tie(id, key).is_none() {
            self.announce(id, key);
        }
    }

    /// A twin or a relationship has come, or is about to go.
    pub(super) fn announce_all(&self, top: Place, how: Reshaped) {
        if self.watchers.0.is_empty() {
            return;
        }
        self.watchers.reshape(Some((how, &top.path)));
        for place in self.space().live_places(top) {
            self.watchers.tell(&place.path, |as_declared| match how {
                Reshaped::Added => self.reading(&place, as_declared),
                Reshaped::Deleted => Reading::empty(Status::GONE),
            });
        }
    }
}
