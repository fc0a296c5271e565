//! Changes a graph, and notifies its watchers of each change.

use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use spokewise_core::{Path, Reading, Reshaped, Status};

use super::watchers::Watchers;
use crate::graph::{Edit, Graph, Key, Link, StoredValue, Twin};
use crate::mapping::MappedModel;
use crate::space::{AddressSpace, Location};

#[derive(Default)]
pub struct WatchedGraph {
    graph: Graph,
    pub watchers: Watchers,
}

impl Deref for WatchedGraph {
    type Target = Graph;

    fn deref(&self) -> &Graph {
        &self.graph
    }
}

impl DerefMut for WatchedGraph {
    fn deref_mut(&mut self) -> &mut Graph {
        &mut self.graph
    }
}

impl WatchedGraph {
    pub fn new(mapped: impl Into<Arc<MappedModel>>) -> Self {
        Self { graph: Graph::new(mapped), watchers: Watchers::default() }
    }

    /// A copy without watchers or bindings, to try changes on.
    pub fn draft(&self) -> Self {
        let mut draft = Self::new(self.mapped.clone());
        draft.twins = self.twins.clone();
        draft.incoming = self.incoming.clone();
        draft
    }

    pub fn space(&self) -> AddressSpace<'_> {
        AddressSpace::new(self)
    }

    /// Applies an edit that the backend has committed, and notifies the watchers.
    pub fn apply(&mut self, id: &str, edit: &Edit, tag: &str) {
        match edit {
            Edit::Put(twin) => drop(self.replace(id, Some(twin.clone()))),
            Edit::Delete => drop(self.replace(id, None)),
            Edit::Link(link_id, link) => return self.set_link(id, link_id, link.clone()),
            Edit::Set { values, telemetry } => {
                for (key, stored) in values {
                    self.twins.get_mut(id).into_iter().for_each(|twin| twin.set(key, stored));
                    self.announce_stored(id, key);
                }
                telemetry
                    .iter()
                    .for_each(|(key, stored)| self.set_telemetry(id, key, stored.clone()));
            }
        }
        self.twins.get_mut(id).into_iter().for_each(|twin| tag.clone_into(&mut twin.tag));
    }

    pub fn set_telemetry(&mut self, id: &str, key: &Key, stored: StoredValue) {
        self.telemetry.entry(id.to_owned()).or_default().insert(key.clone(), stored);
        self.announce_stored(id, key);
    }

    /// Replaces or removes a twin. A replaced twin keeps its relationships. If the model stays the
    /// same, returns the keys whose values differ.
    pub fn replace(&mut self, id: &str, new: Option<Twin>) -> Vec<Key> {
        let links = self.twins.get(id).map(|old| old.links.clone()).unwrap_or_default();
        let new = new.map(|twin| Twin { links: links.clone(), ..twin });
        if let Some((old, new)) =
            self.twins.get_mut(id).zip(new.clone()).filter(|(old, new)| old.model == new.model)
        {
            let differs = |key: &&Key| {
                old.values.get(key).map(|stored| &stored.value)
                    != new.values.get(key).map(|stored| &stored.value)
            };
            let keys: BTreeSet<_> =
                old.values.keys().chain(new.values.keys()).filter(differs).cloned().collect();
            *old = new;
            keys.iter().for_each(|key| self.announce_stored(id, key));
            return keys.into_iter().collect();
        }
        if new.is_none() {
            links.keys().for_each(|link| self.set_link(id, link, None));
        }
        if let Some(location) = self.space().twin_location(id) {
            self.announce_all(location, Reshaped::Deleted);
        }
        self.telemetry.remove(id);
        match new {
            Some(twin) => self.twins.insert(id.to_owned(), twin),
            None => self.twins.remove(id),
        };
        if let Some(location) = self.space().twin_location(id) {
            self.announce_all(location, Reshaped::Added);
        }
        Vec::new()
    }

    pub fn set_link(&mut self, source: &str, id: &str, new: Option<Link>) {
        let Some(old) = self
            .twins
            .get(source)
            .map(|twin| twin.links.get(id).cloned())
            .filter(|old| *old != new)
        else {
            return;
        };
        let location = |graph: &Self, link: &Link| {
            graph.space().find(&Path::new([source, &link.name, "Links", id])).ok()
        };
        let is_same_link =
            old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| old.name == new.name);
        let pair = (source.to_owned(), id.to_owned());
        if let Some(old) = &old {
            location(self, old)
                .filter(|_| !is_same_link)
                .into_iter()
                .for_each(|location| self.announce_all(location, Reshaped::Deleted));
            if self
                .incoming
                .get_mut(&old.target)
                .is_some_and(|all| all.remove(&pair) && all.is_empty())
            {
                self.incoming.remove(&old.target);
            }
        }
        let Some(links) = self.twins.get_mut(source).map(|twin| Arc::make_mut(&mut twin.links))
        else {
            return;
        };
        let Some(new) = new else { return drop(links.remove(id)) };
        links.insert(id.to_owned(), new.clone());
        self.incoming.entry(new.target.clone()).or_default().insert(pair);
        location(self, &new)
            .into_iter()
            .for_each(|location| self.announce_all(location, Reshaped::Added));
    }

    pub fn set_models(&mut self, mapped: Arc<MappedModel>) {
        self.mapped = mapped;
        self.watchers.reshape(None);
    }

    pub(super) fn announce(&self, id: &str, key: &Key) {
        if !self.watchers.is_empty()
            && let Some(location) = self.space().locate(id, key)
        {
            self.watchers
                .notify(&location.path, |as_declared| self.space().reading(&location, as_declared));
            if self.mapped.model[location.element].overrides_unit {
                self.watchers.reshape(None);
            }
        }
    }

    /// Announces a stored value, unless it is bound: a bound content always shows the device's
    /// value.
    fn announce_stored(&self, id: &str, key: &Key) {
        if self.binding(id, key).is_none() {
            self.announce(id, key);
        }
    }

    /// Announces a twin or a relationship that has been added, or is about to be deleted.
    fn announce_all(&self, top: Location, how: Reshaped) {
        if self.watchers.is_empty() {
            return;
        }
        self.watchers.reshape(Some((how, &top.path)));
        for location in self.space().live_locations(top) {
            self.watchers.notify(&location.path, |as_declared| match how {
                Reshaped::Added => self.space().reading(&location, as_declared),
                Reshaped::Deleted => Reading::empty(Status::GONE),
            });
        }
    }
}
