//! A valid model: elements, which hold each other in roles.

use std::collections::{HashMap, HashSet};
use std::ops::Index;

use spokewise_core::Value;

use super::{Fault, Primitive, Quantity, Unit};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id(pub(super) usize);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Class {
    #[default]
    Interface,
    Property,
    Telemetry,
    Command,
    Relationship,
    Component,
    Array,
    Enum,
    Map,
    Object,
    Field,
    EnumValue,
    MapKey,
    MapValue,
    CommandRequest,
    CommandResponse,
    /// Version 2's request and response.
    CommandPayload,
    Primitive(Primitive),
}

/// A member whose values are elements.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Contents,
    Extends,
    Schemas,
    Schema,
    ElementSchema,
    ValueSchema,
    EnumValues,
    Fields,
    MapKey,
    MapValue,
    Request,
    Response,
    Properties,
}

/// A text in each of its languages, as pairs of language code and text.
pub type Texts = Vec<(String, String)>;

#[derive(Debug, Clone, Default)]
pub struct Element {
    pub class: Class,
    /// The version of DTDL that it is written in.
    pub version: u8,
    /// Its own `@id`.
    pub dtmi: Option<String>,
    pub name: String,
    pub display_name: Texts,
    pub description: Texts,
    pub comment: Option<String>,
    pub is_writable: bool,
    pub is_nullable: bool,
    pub is_required: bool,
    pub is_historized: bool,
    pub target: Option<String>,
    pub min_multiplicity: Option<i32>,
    pub max_multiplicity: Option<i32>,
    /// An EnumValue's Int32 or String.
    pub enum_value: Value,
    pub semantic_type: Option<(&'static str, &'static Quantity)>,
    pub unit: Option<&'static Unit>,
    /// The name of the sibling that this one annotates, and whether it overrides that one's unit.
    pub annotates: Option<String>,
    pub overrides_unit: bool,
    /// The element that it is written inside, and as what. A standard schema has none.
    pub parent: Option<(Id, Role)>,
    pub(super) links: Vec<(Role, Id)>,
    /// A co-type of IoT Central, which narrows the schema.
    pub central_type: Option<&'static str>,
    /// It has a co-type that nothing known defines, and so may have any members.
    pub is_informal: bool,
    pub(super) has_raised_limits: bool,
    pub(super) file: usize,
}

#[derive(Debug, Clone)]
pub struct Model {
    pub(super) elements: Vec<Element>,
    pub(super) by_dtmi: HashMap<String, Id>,
    pub(super) files: Vec<String>,
}

impl Primitive {
    pub fn id(self) -> Id {
        Id(self as usize)
    }
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Contents => "contents",
            Self::Extends => "extends",
            Self::Schemas => "schemas",
            Self::Schema => "schema",
            Self::ElementSchema => "elementSchema",
            Self::ValueSchema => "valueSchema",
            Self::EnumValues => "enumValues",
            Self::Fields => "fields",
            Self::MapKey => "mapKey",
            Self::MapValue => "mapValue",
            Self::Request => "request",
            Self::Response => "response",
            Self::Properties => "properties",
        }
    }
}

impl Element {
    pub fn all(&self, role: Role) -> impl Iterator<Item = Id> + Clone {
        self.links.iter().filter(move |link| link.0 == role).map(|link| link.1)
    }

    pub fn one(&self, role: Role) -> Option<Id> {
        self.all(role).next()
    }

    /// The schema of an element whose class must have one: an Array's is that of its elements.
    pub fn schema(&self) -> Id {
        let role = match self.class {
            Class::Array => Role::ElementSchema,
            Class::Enum => Role::ValueSchema,
            _ => Role::Schema,
        };
        self.one(role).unwrap_or_default()
    }
}

impl Index<Id> for Model {
    type Output = Element;

    fn index(&self, id: Id) -> &Element {
        &self.elements[id.0]
    }
}

impl Model {
    pub fn find(&self, dtmi: &str) -> Option<Id> {
        self.by_dtmi.get(dtmi).copied()
    }

    pub fn interface(&self, dtmi: &str) -> Option<Id> {
        self.find(dtmi).filter(|id| self[*id].class == Class::Interface)
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> + use<> {
        (0..self.elements.len()).map(Id)
    }

    pub fn interfaces(&self) -> impl Iterator<Item = Id> {
        self.ids().filter(|id| self[*id].class == Class::Interface)
    }

    /// An Interface and all that it inherits from, each once, the nearest first.
    pub fn lineage(&self, interface: Id) -> Vec<Id> {
        let (mut all, mut seen, mut next) = (vec![interface], HashSet::from([interface]), 0);
        while let Some(heir) = all.get(next).copied() {
            all.extend(self[heir].all(Role::Extends).filter(|base| seen.insert(*base)));
            next += 1;
        }
        all
    }

    /// An Interface's contents, including the inherited ones.
    pub fn contents(&self, interface: Id) -> impl Iterator<Item = Id> {
        self.lineage(interface).into_iter().flat_map(|base| self[base].all(Role::Contents))
    }

    pub fn content(&self, interface: Id, name: &str) -> Option<Id> {
        self.contents(interface).find(|id| self[*id].name == name)
    }

    /// The element of this name among those that `holder` has in `role`.
    pub fn named(&self, holder: Id, role: Role, name: &str) -> Option<Id> {
        self[holder].all(role).find(|id| self[*id].name == name)
    }

    /// The schema of a Map's values.
    pub fn map_values(&self, map: Id) -> Id {
        self[map].one(Role::MapValue).map(|id| self[id].schema()).unwrap_or_default()
    }

    /// The element's `@id`, or else the one that the language generates for it.
    pub fn dtmi(&self, id: Id) -> String {
        let element = &self[id];
        let (None, Some((parent, role))) = (&element.dtmi, element.parent) else {
            return element.dtmi.clone().unwrap_or_default();
        };
        let above = self.dtmi(parent);
        let (stem, version) = above.split_at(above.find(';').unwrap_or(above.len()));
        let is_one_of_many =
            matches!(role, Role::Contents | Role::Fields | Role::EnumValues | Role::Properties);
        let name = if is_one_of_many { format!(":__{}", element.name) } else { String::new() };
        format!("{stem}:_{}{name}{version}", role.name())
    }

    /// The Interface that an element is written in.
    pub(super) fn partition(&self, mut id: Id) -> Id {
        while let Some((parent, _)) = self[id].parent.filter(|_| self[id].class != Class::Interface)
        {
            id = parent;
        }
        id
    }

    pub(super) fn add(&mut self, element: Element) -> Id {
        let id = Id(self.elements.len());
        self.by_dtmi.extend(element.dtmi.clone().map(|dtmi| (dtmi, id)));
        self.elements.push(element);
        id
    }

    pub(super) fn fault(&self, id: Id, rule: String) -> Fault {
        Fault { file: self.files[self[id].file].clone(), element: self.describe_position(id), rule }
    }

    fn describe_position(&self, id: Id) -> String {
        let element = &self[id];
        match (&element.dtmi, element.parent) {
            (Some(dtmi), _) => dtmi.clone(),
            (None, None) => "a top-level element".to_owned(),
            (None, Some((parent, role))) => {
                let siblings = self[parent].all(role);
                let which = match &*element.name {
                    "" if role == Role::Contents || siblings.clone().count() > 1 => {
                        let before = siblings.take_while(|sibling| *sibling != id).count();
                        format!("[{before}]")
                    }
                    "" => String::new(),
                    name => format!(" {}", spokewise_core::excerpt(name)),
                };
                format!("{} > {}{which}", self.describe_position(parent), role.name())
            }
        }
    }
}
