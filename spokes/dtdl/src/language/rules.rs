//! The rules between elements: references, inheritance, uniqueness and limits.

use std::collections::{HashMap, HashSet};

use spokewise_core::{Value, excerpt};

use super::element::{Reference, classes};
use super::standard::unit_enum;
use super::{Checked, Class, Element, Fault, Id, Model, Primitive, Role, require};

const MAX_BASES: usize = 1024;
const MAX_CONTENTS_IN_V2: usize = 300;
const MAX_ELEMENTS_PER_INTERFACE: usize = 100_000;
const MAX_DEPTH: usize = 24;

pub fn check(mut model: Model, references: Vec<Reference>) -> Result<Model, Vec<Fault>> {
    let mut faults = Vec::new();
    for (holder, index, dtmi) in references {
        let role = model[holder].links[index].0;
        match resolve(&model, holder, role, &dtmi) {
            Ok(target) => model.elements[holder.0].links[index].1 = target,
            Err(rule) => faults.push(model.fault(holder, format!("{}: {rule}", role.name()))),
        }
    }
    // Each stage relies on what the one before it has established.
    let mut depths = Depths { model: &model, known: HashMap::new(), open: Vec::new() };
    let is_large = model.elements.iter().map(|element| element.links.len()).sum::<usize>()
        > MAX_ELEMENTS_PER_INTERFACE;
    let stages: [&mut dyn FnMut(Id) -> Checked; 2] =
        [&mut |id| depths.check(id), &mut |id| check_element(&model, id, is_large)];
    for stage in stages {
        if faults.is_empty() {
            let written =
                model.ids().filter(|id| model[model.partition(*id)].class == Class::Interface);
            faults.extend(written.filter_map(|id| Some(model.fault(id, stage(id).err()?))));
        }
    }
    if faults.is_empty() { Ok(model) } else { Err(faults) }
}

fn resolve(model: &Model, holder: Id, role: Role, dtmi: &str) -> Checked<Id> {
    let target = model
        .find(dtmi)
        .ok_or_else(|| format!("{dtmi} is not defined; the model is incomplete"))?;
    let class = model[target].class;
    require(classes(&model[holder], role).contains(&class), || {
        format!("{dtmi} is a {class:?}, which cannot stand here")
    })?;
    require(
        class == Class::Interface || model.partition(target) == model.partition(holder),
        || format!("{dtmi} is visible only inside the Interface that defines it"),
    )?;
    Ok(target)
}

/// How deeply Interfaces inherit and schemas nest.
struct Depths<'a> {
    model: &'a Model,
    known: HashMap<Id, usize>,
    open: Vec<Id>,
}

impl Depths<'_> {
    fn check(&mut self, id: Id) -> Checked {
        let element = &self.model[id];
        let (what, deepest) = match (element.class, element.version) {
            (Class::Interface, 4) => ("inherit", 12),
            (Class::Interface, _) => ("inherit", 10),
            (Class::Array | Class::Map | Class::Object, 4) if element.has_raised_limits => {
                ("nest", MAX_DEPTH)
            }
            (Class::Array | Class::Map | Class::Object, 4) => ("nest", 8),
            (Class::Array | Class::Map | Class::Object, _) => ("nest", 5),
            _ => return Ok(()),
        };
        self.open.clear();
        require(self.depth(id)? <= deepest, || {
            format!("must not {what} more than {deepest} levels deep")
        })
    }

    fn depth(&mut self, id: Id) -> Checked<usize> {
        let model = self.model;
        let element = &model[id];
        if let Some(depth) = self.known.get(&id) {
            return Ok(*depth);
        }
        if self.open.contains(&id) {
            let may_recur = element.version > 3 && element.class != Class::Interface;
            return require(may_recur, || {
                format!("{} must not lead back to itself", model.dtmi(id))
            })
            .map(|()| 0);
        }
        require(self.open.len() <= MAX_DEPTH, || "is nested too deeply".to_owned())?;
        let parts: Vec<_> = match element.class {
            Class::Interface => element.all(Role::Extends).collect(),
            Class::Array => vec![element.schema()],
            Class::Map => vec![model.map_values(id)],
            Class::Object => element.all(Role::Fields).map(|field| model[field].schema()).collect(),
            _ => return Ok(0),
        };
        self.open.push(id);
        let mut deepest = 0;
        for inner in parts {
            deepest = deepest.max(1 + self.depth(inner)?);
        }
        self.open.pop();
        self.known.insert(id, deepest);
        Ok(deepest)
    }
}

fn check_element(model: &Model, id: Id, is_large: bool) -> Checked {
    let element = &model[id];
    for (role, inner) in &element.links {
        let may_be_older = matches!(
            role,
            Role::Contents
                | Role::Extends
                | Role::Schema
                | Role::ElementSchema
                | Role::ValueSchema
                | Role::Properties
        );
        let version = model[*inner].version;
        require(version == element.version || may_be_older && version < element.version, || {
            format!(
                "{}: {} is of DTDL v{version}, which cannot stand here",
                role.name(),
                model.dtmi(*inner)
            )
        })?;
    }
    check_cotyped(model, element)?;
    match element.class {
        Class::Interface => check_interface(model, id, is_large),
        Class::Component => require(
            model
                .contents(element.schema())
                .all(|content| model[content].class != Class::Component),
            || "schema: a Component must not hold another Component".to_owned(),
        ),
        Class::Property if element.version == 2 => {
            require(descendants(model, id).all(|part| model[part].class != Class::Array), || {
                "schema: a Property of DTDL v2 must not hold an Array".to_owned()
            })
        }
        Class::Relationship => unique_names(model, element.all(Role::Properties)),
        Class::Object => unique_names(model, element.all(Role::Fields)),
        Class::Enum => {
            let (mut seen, is_text) = (HashSet::new(), element.schema() == Primitive::String.id());
            for choice in element.all(Role::EnumValues).map(|id| &model[id]) {
                require(matches!(choice.enum_value, Value::String(_)) == is_text, || {
                    format!("the enumValue of {} must be of the valueSchema", choice.name)
                })?;
                require(seen.insert(format!("{:?}", choice.enum_value)), || {
                    format!("the enumValue of {} is given twice", choice.name)
                })?;
            }
            unique_names(model, element.all(Role::EnumValues))
        }
        _ => Ok(()),
    }
}

/// Checks what co-types require of the schema.
fn check_cotyped(model: &Model, element: &Element) -> Checked {
    let Some(cotype) = element.semantic_type.map(|(name, _)| name).or(element.central_type) else {
        return Ok(());
    };
    let schema = &model[element.schema()];
    let dtmi = schema.dtmi.as_deref().unwrap_or_default();
    let is_number = matches!(schema.class, Class::Primitive(primitive) if primitive.is_numeric());
    let (fits, wanted) = match element.central_type {
        None => (is_number, "numeric"),
        Some("State") => (schema.class == Class::Enum, "an Enum"),
        Some("Event") => {
            (is_number || element.schema() == Primitive::String.id(), "numeric or string")
        }
        Some("Location") => (
            dtmi.starts_with("dtmi:standard:schema:geospatial:")
                || dtmi == "dtmi:iotcentral:schema:geopoint;2",
            "geospatial",
        ),
        Some(_) => (dtmi == "dtmi:iotcentral:schema:vector;2", "vector"),
    };
    require(fits, || format!("schema: must be {wanted} with the co-type {cotype}"))
}

fn check_interface(model: &Model, id: Id, is_large: bool) -> Checked {
    let (element, lineage) = (&model[id], model.lineage(id));
    let bases: usize = lineage.iter().map(|base| model[*base].all(Role::Extends).count()).sum();
    require(bases <= MAX_BASES, || format!("extends: at most {MAX_BASES} in all"))?;
    let contents: Vec<_> =
        lineage.iter().flat_map(|base| model[*base].all(Role::Contents)).collect();
    require(element.version > 2 || contents.len() <= MAX_CONTENTS_IN_V2, || {
        format!("contents: at most {MAX_CONTENTS_IN_V2} in DTDL v2, with the inherited ones")
    })?;
    let counts = || {
        descendants(model, id)
            .map(|part| model[part].links.iter().filter(|(role, _)| is_counted(*role)).count())
    };
    require(
        !is_large || element.version == 2 || counts().sum::<usize>() <= MAX_ELEMENTS_PER_INTERFACE,
        || format!("must not hold more than {MAX_ELEMENTS_PER_INTERFACE} elements in all"),
    )?;
    unique_names(model, contents.iter().copied())?;
    let mut overridden = HashSet::new();
    for content in contents.iter().map(|id| &model[*id]) {
        let Some(name) = &content.annotates else { continue };
        let sibling = contents.iter().map(|id| &model[*id]).find(|other| other.name == *name);
        let rule =
            |what: &str| format!("{} annotates {}, which {what}", content.name, excerpt(name));
        require(
            sibling
                .is_none_or(|sibling| matches!(sibling.class, Class::Property | Class::Telemetry)),
            || rule("must be a Property or a Telemetry"),
        )?;
        if let Some(sibling) = sibling.filter(|_| content.overrides_unit) {
            let (_, quantity) =
                sibling.semantic_type.ok_or_else(|| rule("has no unit to override"))?;
            require(model[content.schema()].dtmi == Some(unit_enum(quantity)), || {
                rule(&format!("needs an override of the schema {}", quantity.unit_type))
            })?;
            require(overridden.insert(name), || rule("has its unit overridden twice"))?;
        }
    }
    Ok(())
}

fn is_counted(role: Role) -> bool {
    !matches!(role, Role::Extends | Role::Schemas | Role::ValueSchema | Role::MapKey)
}

/// An element and all that it holds or inherits, each once.
fn descendants(model: &Model, top: Id) -> impl Iterator<Item = Id> {
    let (mut open, mut seen) = (vec![top], HashSet::from([top]));
    std::iter::from_fn(move || {
        let next = open.pop()?;
        let links = model[next].links.iter().filter(|(role, _)| *role != Role::Schemas);
        open.extend(links.map(|(_, id)| *id).filter(|id| seen.insert(*id)));
        Some(next)
    })
}

/// Refuses two elements of one name. Reaching the same element twice is allowed.
fn unique_names(model: &Model, all: impl Iterator<Item = Id>) -> Checked {
    let mut seen = HashMap::new();
    for id in all {
        let name = &model[id].name;
        require(*seen.entry(name).or_insert(id) == id, || {
            format!("the name {name} is used twice, counting what is inherited")
        })?;
    }
    Ok(())
}
