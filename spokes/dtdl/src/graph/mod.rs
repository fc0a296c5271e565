//! The present state of a set of twins, and the rules for changing it.

mod binding;
mod twin;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

pub use binding::{Binding, BindingState, check_units};
use spokewise_core::{Error, ErrorKind, Result, Timestamp, Value, excerpt};
pub use twin::{Edit, Key, Link, StoredValue, Twin, check_id};

use crate::language::Id;
use crate::mapping::{MappedModel, Sender};

pub const MAX_TWINS: usize = 200_000;
const MAX_LINKS_PER_TWIN: usize = 50_000;

#[derive(Default)]
pub struct Graph {
    pub mapped: Arc<MappedModel>,
    pub twins: BTreeMap<String, Twin>,
    /// For each target, the sources and ids of the relationships that end there.
    pub incoming: HashMap<String, BTreeSet<(String, String)>>,
    /// The latest value of each Telemetry. It is never stored.
    pub telemetry: HashMap<String, BTreeMap<Key, StoredValue>>,
    pub bindings: HashMap<String, BTreeMap<Key, BindingState>>,
}

impl Graph {
    pub fn new(mapped: impl Into<Arc<MappedModel>>) -> Self {
        Self { mapped: mapped.into(), ..Self::default() }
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

    pub fn binding(&self, id: &str, key: &Key) -> Option<&Arc<Binding>> {
        self.bindings.get(id)?.get(key).map(|state| &state.binding)
    }

    pub fn has_bindings(&self, id: &str) -> bool {
        self.bindings.contains_key(id)
    }

    pub fn telemetry_time(&self, id: &str, key: &Key) -> Option<Timestamp> {
        self.telemetry.get(id)?.get(key)?.source_time
    }

    pub fn incoming(&self, id: &str) -> impl Iterator<Item = (&String, &Link)> {
        let all = self.incoming.get(id).into_iter().flatten();
        all.filter_map(|(source, link)| Some((source, self.twins.get(source)?.links.get(link)?)))
    }

    /// Converts values that come from the store or from Azure. One that does not fit its schema is
    /// kept, and reads as bad.
    pub fn lenient_converter(&self) -> impl Fn(Id, &Value) -> Result<Value> + use<> {
        let mapped = self.mapped.clone();
        move |schema, value| {
            Ok(mapped.conform(schema, value, Sender::Consumer).unwrap_or_else(|_| value.clone()))
        }
    }

    /// Refuses an edit that would break the graph. The caller has already checked its values.
    pub fn check(&self, id: &str, edit: &Edit) -> Result<()> {
        let full =
            |what: String| Err(ErrorKind::Overloaded.because(format!("there are at most {what}")));
        match edit {
            Edit::Put(_) if self.twins.len() >= MAX_TWINS => {
                full(format!("{MAX_TWINS} twins in a set"))
            }
            Edit::Put(_) => check_id(id),
            Edit::Delete
                if !self.twin(id)?.links.is_empty() || self.incoming(id).next().is_some() =>
            {
                Err(ErrorKind::Conflict
                    .because("relationships start or end at this twin; delete those first"))
            }
            Edit::Link(_, Some(_)) if self.twin(id)?.links.len() >= MAX_LINKS_PER_TWIN => {
                full(format!("{MAX_LINKS_PER_TWIN} relationships from one twin"))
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
            (&model[self.content(source, &Key::new(&link.name))?], self.twin(&link.target)?);
        if let Some(wanted) = &declared.target {
            let lineage = model
                .interface(&target.model)
                .map(|interface| model.lineage(interface))
                .unwrap_or_default();
            if !lineage.iter().any(|base| model[*base].dtmi.as_ref() == Some(wanted)) {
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
                    .filter(|(other_id, other)| *other_id != id && other.name == link.name)
                    .count(),
            )
        };
        match declared.max_multiplicity {
            Some(max) if others()? >= max as usize => Err(ErrorKind::Conflict
                .because(format!("{} has a maxMultiplicity of {max}", link.name))),
            _ => Ok(()),
        }
    }
}
