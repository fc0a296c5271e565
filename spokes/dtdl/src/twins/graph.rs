//! The twins as they are at present, and what may be done to them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use spokewise_core::{
    Error, ErrorKind, Path, Reading, Reshaped, Result, Status, Timestamp, Value, excerpt,
};

use super::ties::Tied;
use super::twin::check_id;
use super::watchers::Watchers;
use super::{Edit, Held, Key, Link, Tie, Twin};
use crate::language::Id;
use crate::mapping::values::Sender;
use crate::mapping::{Kind, Mapped, Place, Space};

pub const MOST_TWINS: usize = 200_000;
const MOST_LINKS_OF_ONE: usize = 50_000;

#[derive(Default)]
pub struct Graph {
    pub mapped: Arc<Mapped>,
    pub twins: BTreeMap<String, Twin>,
    /// For each target, the sources and ids of the relationships that end there.
    incoming: HashMap<String, BTreeSet<(String, String)>>,
    /// The latest value of each Telemetry. It is never stored.
    signals: HashMap<String, BTreeMap<Key, Held>>,
    pub(super) ties: HashMap<String, BTreeMap<Key, Tied>>,
    pub watchers: Watchers,
}

impl Graph {
    pub fn new(mapped: impl Into<Arc<Mapped>>) -> Self {
        Self { mapped: mapped.into(), ..Self::default() }
    }

    /// A copy to try changes on, which nobody watches.
    pub fn draft(&self) -> Self {
        Self {
            twins: self.twins.clone(),
            incoming: self.incoming.clone(),
            ..Self::new(self.mapped.clone())
        }
    }

    pub fn space(&self) -> Space<'_> {
        Space { graph: self, language: "en", is_feed: false }
    }

    pub fn twin(&self, id: &str) -> Result<&Twin> {
        self.twins
            .get(id)
            .ok_or_else(|| ErrorKind::NotFound.because(format!("there is no twin {}", excerpt(id))))
    }

    /// The element that a twin's model has for this key.
    pub fn content(&self, id: &str, key: &Key) -> Result<Id> {
        let (model, twin) = (&self.mapped.model, self.twin(id)?);
        let find = || {
            let mut holder = model.interface(&twin.model)?;
            if let Some(name) = &key.component {
                holder = model[model.content(holder, name)?].schema();
            }
            model.content(holder, &key.name)
        };
        find().ok_or_else(|| {
            ErrorKind::NotFound.because(format!(
                "{} has no {}",
                twin.model,
                excerpt(&key.to_string())
            ))
        })
    }

    pub fn tie(&self, id: &str, key: &Key) -> Option<&Arc<Tie>> {
        self.ties.get(id)?.get(key).map(|own| &own.tie)
    }

    pub fn has_ties(&self, id: &str) -> bool {
        self.ties.contains_key(id)
    }

    pub fn signal_time(&self, id: &str, key: &Key) -> Option<Timestamp> {
        self.signals.get(id)?.get(key)?.source_time
    }

    pub fn incoming(&self, id: &str) -> impl Iterator<Item = (&String, &Link)> {
        let all = self.incoming.get(id).into_iter().flatten();
        all.filter_map(|(source, link)| Some((source, self.twins.get(source)?.links.get(link)?)))
    }

    /// For what was stored or is Azure's: a value that does not fit is kept, and reads as bad.
    pub fn as_it_is(&self) -> impl Fn(Id, &Value) -> Result<Value> + use<> {
        let mapped = self.mapped.clone();
        move |schema, value| {
            Ok(mapped.conform(schema, value, Sender::Consumer).unwrap_or_else(|_| value.clone()))
        }
    }

    pub fn reading(&self, place: &Place, as_declared: bool) -> Reading {
        let (space, id) = (self.space(), place.twin.as_deref().unwrap_or_default());
        let (twin, key) = (space.twin(place), space.key(place));
        let held = match &place.kind {
            Kind::Fixed(data_type, value) => {
                return Reading {
                    data_type: data_type.name.clone().into(),
                    ..Reading::good(value.clone())
                };
            }
            Kind::LinkProperty => {
                let link =
                    twin.zip(place.link.as_ref()).and_then(|(twin, link)| twin.links.get(link));
                link.and_then(|own| own.values.get(&key.name)).cloned().map(Reading::good)
            }
            _ if let Some(tied) = self.ties.get(id).and_then(|all| all.get(&key)) => {
                Some(tied.shown.clone())
            }
            Kind::Signal => self.signals.get(id).and_then(|all| all.get(&key)).map(Held::reading),
            _ => twin.and_then(|own| own.values.get(&key)).map(Held::reading),
        };
        let held = held.unwrap_or_else(|| Reading::empty(Status::NO_VALUE));
        let unit = space.unit(place).map(|own| Box::new(crate::mapping::unit_of(own)));
        Reading {
            unit,
            ..self.mapped.reading(self.mapped.model[place.element].schema(), held, as_declared)
        }
    }

    /// Refuses a change that would break the graph. Its values have been checked.
    pub fn check(&self, id: &str, edit: &Edit) -> Result<()> {
        let full =
            |what: String| Err(ErrorKind::Overloaded.because(format!("there are at most {what}")));
        match edit {
            Edit::Put(_) if self.twins.len() >= MOST_TWINS => {
                full(format!("{MOST_TWINS} twins in a set"))
            }
            Edit::Put(_) => check_id(id),
            Edit::Delete
                if !self.twin(id)?.links.is_empty() || self.incoming(id).next().is_some() =>
            {
                Err(ErrorKind::Conflict
                    .because("relationships start or end at this twin; delete those first"))
            }
            Edit::Link(_, Some(_)) if self.twin(id)?.links.len() >= MOST_LINKS_OF_ONE => {
                full(format!("{MOST_LINKS_OF_ONE} relationships from one twin"))
            }
            Edit::Link(link_id, Some(link)) => {
                check_id(link_id).and(self.check_link(id, link_id, link))
            }
            _ => self.twin(id).map(drop),
        }
    }

    fn check_link(&self, source: &str, id: &str, link: &Link) -> Result<()> {
        let model = &self.mapped.model;
        let (declared, target) =
            (&model[self.content(source, &Key::own(&link.name))?], self.twin(&link.target)?);
        if let Some(wanted) = &declared.target {
            let lineage =
                model.interface(&target.model).map(|own| model.lineage(own)).unwrap_or_default();
            if !lineage.iter().any(|own| model[*own].dtmi.as_ref() == Some(wanted)) {
                return Err(Error::invalid(format!(
                    "{} leads to a {wanted}, and {} is a {}",
                    link.name,
                    excerpt(&link.target),
                    target.model
                )));
            }
        }
        let others = || {
            Ok::<_, Error>(
                self.twin(source)?
                    .links
                    .iter()
                    .filter(|own| own.0 != id && own.1.name == link.name)
                    .count(),
            )
        };
        match declared.max_multiplicity {
            Some(most) if others()? >= most as usize => Err(ErrorKind::Conflict
                .because(format!("{} has a maxMultiplicity of {most}", link.name))),
            _ => Ok(()),
        }
    }

    /// Takes in a change that the keeper has made, and tells the watchers.
    pub fn apply(&mut self, id: &str, edit: &Edit, tag: &str) {
        match edit {
            Edit::Put(twin) => drop(self.replace(id, Some(twin.clone()))),
            Edit::Delete => drop(self.replace(id, None)),
            Edit::Link(link_id, link) => return self.set_link(id, link_id, link.clone()),
            Edit::Set { values, signals } => {
                for (key, held) in values {
                    self.twins.get_mut(id).into_iter().for_each(|twin| twin.set(key, held));
                    self.announce_stored(id, key);
                }
                signals.iter().for_each(|(key, held)| self.signal(id, key, held.clone()));
            }
        }
        self.twins.get_mut(id).into_iter().for_each(|twin| tag.clone_into(&mut twin.tag));
    }

    pub fn signal(&mut self, id: &str, key: &Key, held: Held) {
        self.signals.entry(id.to_owned()).or_default().insert(key.clone(), held);
        self.announce_stored(id, key);
    }

    /// Puts a twin in another's place, but for the relationships. If both have one model, gives
    /// the keys whose values differ.
    pub fn replace(&mut self, id: &str, new: Option<Twin>) -> Vec<Key> {
        let links = self.twins.get(id).map(|old| old.links.clone()).unwrap_or_default();
        let new = new.map(|twin| Twin { links: links.clone(), ..twin });
        if let Some((old, new)) =
            self.twins.get_mut(id).zip(new.clone()).filter(|(old, new)| old.model == new.model)
        {
            let differs = |key: &&Key| {
                old.values.get(key).map(|own| &own.value)
                    != new.values.get(key).map(|own| &own.value)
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
        if let Some(place) = self.space().twin_place(id) {
            self.announce_all(place, Reshaped::Deleted);
        }
        self.signals.remove(id);
        match new {
            Some(twin) => self.twins.insert(id.to_owned(), twin),
            None => self.twins.remove(id),
        };
        if let Some(place) = self.space().twin_place(id) {
            self.announce_all(place, Reshaped::Added);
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
        let place = |graph: &Self, link: &Link| {
            graph.space().find(&Path::new([source, &link.name, "Links", id])).ok()
        };
        let is_same_link =
            old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| old.name == new.name);
        let pair = (source.to_owned(), id.to_owned());
        if let Some(old) = &old {
            place(self, old)
                .filter(|_| !is_same_link)
                .into_iter()
                .for_each(|own| self.announce_all(own, Reshaped::Deleted));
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
        place(self, &new).into_iter().for_each(|own| self.announce_all(own, Reshaped::Added));
    }

    pub fn set_models(&mut self, mapped: Arc<Mapped>) {
        self.mapped = mapped;
        self.watchers.reshape(None);
    }
}
