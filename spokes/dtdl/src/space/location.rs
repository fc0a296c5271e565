//! Finds what a path leads to.
//!
//! A base that is inherited in several ways has one location in a twin, and the other ways lead to
//! it.
//! `/<twin>/<name>` and `/<twin>/<component>/<name>` are short for the paths through the folders.

use spokewise_core::{ErrorKind, Named, Path, Result, Scalar, Value};

use super::MODELS;
use crate::graph::{Graph, Key, Twin};
use crate::language::{Class, Id, Model, Role};
use crate::mapping::object_types::node_id_type;
use crate::mapping::short_name;

pub const FOLDERS: [(Class, &str); 5] = [
    (Class::Property, "Properties"),
    (Class::Telemetry, "Telemetries"),
    (Class::Command, "Commands"),
    (Class::Relationship, "Relationships"),
    (Class::Component, "Components"),
];

/// A graph as one session sees it.
#[derive(Clone, Copy)]
pub struct AddressSpace<'a> {
    pub graph: &'a Graph,
    pub language: &'a str,
    /// The session acts as the device, so it may write what is not `writable`.
    pub is_feed: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Kind {
    Root,
    Models,
    /// A twin, a model, a base or a component's schema.
    Interface,
    Contents,
    Folder(Class),
    Extends,
    Schemas,
    /// An element of `contents`.
    Content,
    /// A Telemetry's latest value.
    TelemetryValue,
    Method,
    /// The folder with the instances of a Relationship.
    Links,
    Link,
    LinkProperties,
    LinkProperty,
    Fixed(Named, Value),
}

#[derive(Debug, Clone)]
pub struct Location {
    pub path: Path,
    pub kind: Kind,
    /// The element of the model that it belongs to.
    pub element: Id,
    /// `None` under `$models`.
    pub twin: Option<String>,
    pub component: Option<String>,
    pub link: Option<String>,
    /// The Interface of the twin or the component, and its path.
    top: (Id, Path),
}

impl Location {
    fn join(&self, name: &str, kind: Kind, element: Id) -> Self {
        Self { path: self.path.join(name), kind, element, ..self.clone() }
    }

    fn part(&self, name: &str, kind: Kind) -> Self {
        self.join(name, kind, self.element)
    }

    pub fn is_twin(&self) -> bool {
        self.twin.is_some() && self.path.segments().len() == 1
    }
}

impl<'a> AddressSpace<'a> {
    /// The view of a session with the default settings.
    pub fn new(graph: &'a Graph) -> Self {
        Self { graph, language: "en", is_feed: false }
    }

    pub fn model(&self) -> &'a Model {
        &self.graph.mapped.model
    }

    pub fn twin(&self, location: &Location) -> Option<&'a Twin> {
        self.graph.twins.get(location.twin.as_ref()?)
    }

    pub fn key(&self, location: &Location) -> Key {
        Key {
            component: location.component.clone(),
            name: self.model()[location.element].name.clone(),
        }
    }

    pub fn is(&self, location: &Location, class: Class) -> bool {
        location.kind == Kind::Content && self.model()[location.element].class == class
    }

    /// Whether a twin's Property or Telemetry has its value here.
    pub fn is_live(&self, location: &Location) -> bool {
        location.twin.is_some()
            && (location.kind == Kind::TelemetryValue || self.is(location, Class::Property))
    }

    pub fn find(&self, path: &Path) -> Result<Location> {
        let root = top(Path::default(), Kind::Root, Id::default(), None);
        path.segments()
            .iter()
            .try_fold(root, |location, name| self.child(&location, name))
            .ok_or_else(|| {
                let first = path.segments().first().map_or("", String::as_str);
                ErrorKind::NotFound.because(
                    match self.graph.twins.contains_key(first) || first == MODELS {
                        true => format!("there is no {path}"),
                        false => format!("there is no twin {}", spokewise_core::excerpt(first)),
                    },
                )
            })
    }

    /// Where a twin's content is: for a Telemetry its value, and for a Command its method.
    pub fn locate(&self, twin: &str, key: &Key) -> Option<Location> {
        let location = self.twin_location(twin)?;
        let holder = key
            .component
            .as_ref()
            .map_or(Some(location.clone()), |name| self.content(&location, name))?;
        self.content(&holder, &key.name).filter(|found| found.component == key.component)
    }

    pub fn twin_location(&self, id: &str) -> Option<Location> {
        let interface = self.model().interface(&self.graph.twins.get(id)?.model)?;
        Some(top(Path::new([id]), Kind::Interface, interface, Some(id.to_owned())))
    }

    pub fn model_location(&self, dtmi: &str) -> Option<Location> {
        Some(top(Path::new([MODELS, dtmi]), Kind::Interface, self.model().interface(dtmi)?, None))
    }

    fn child(&self, location: &Location, name: &str) -> Option<Location> {
        match &location.kind {
            Kind::Root if name == MODELS => Some(location.part(MODELS, Kind::Models)),
            Kind::Root => self.twin_location(name),
            Kind::Models => self.model_location(name),
            Kind::Folder(class) => {
                let content = self.model().named(location.element, Role::Contents, name)?;
                (self.model()[content].class == *class)
                    .then(|| location.join(name, Kind::Content, content))
            }
            Kind::Links => {
                let link = self.twin(location)?.links.get(name)?;
                (link.name == self.model()[location.element].name)
                    .then(|| link_location(location, name))
            }
            Kind::Extends => {
                let mut bases = self.model()[location.element].all(Role::Extends);
                Some(self.base(
                    location,
                    bases.find(|base| self.base_name(location.element, *base) == name)?,
                ))
            }
            kind => {
                let is_match = |child: &Location| {
                    child.path.segments().last().is_some_and(|last| last == name)
                };
                let child = self.children(location).into_iter().find(is_match);
                child.or_else(|| self.content(location, name).filter(|_| *kind == Kind::Interface))
            }
        }
    }

    /// Finds a content of an Interface by its name alone. The content may be inherited.
    pub fn content(&self, location: &Location, name: &str) -> Option<Location> {
        let model = self.model();
        let lineage =
            (location.kind == Kind::Interface).then(|| model.lineage(location.element))?;
        let (owner, content) = lineage
            .into_iter()
            .find_map(|base| Some((base, model.named(base, Role::Contents, name)?)))?;
        let (class, folder) =
            FOLDERS.into_iter().find(|folder| folder.0 == model[content].class)?;
        let folder = self
            .base(location, owner)
            .part("Contents", Kind::Contents)
            .part(folder, Kind::Folder(class));
        let found = folder.join(name, Kind::Content, content);
        Some(match class {
            Class::Telemetry => found.part("Value", Kind::TelemetryValue),
            Class::Command => found.part("Command", Kind::Method),
            Class::Component => self.component_schema(&found),
            _ => found,
        })
    }

    fn component_schema(&self, location: &Location) -> Location {
        let component = &self.model()[location.element];
        let inner = location.join("ComponentSchema", Kind::Interface, component.schema());
        Location {
            component: Some(component.name.clone()),
            top: (inner.element, inner.path.clone()),
            ..inner
        }
    }

    /// The location of the top Interface, or of one of its ancestors.
    fn base(&self, location: &Location, base: Id) -> Location {
        let (model, (interface, path)) = (self.model(), &location.top);
        if location.twin.is_none() && base != *interface {
            return self.model_location(&model.dtmi(base)).unwrap_or_else(|| location.clone());
        }
        let (lineage, mut segments, mut current) = (model.lineage(*interface), Vec::new(), base);
        while let Some(heir) =
            lineage.iter().find(|heir| model[**heir].all(Role::Extends).any(|base| base == current))
        {
            segments.extend([self.base_name(*heir, current), "Extends".to_owned()]);
            current = *heir;
        }
        let path = Path::new(path.segments().iter().cloned().chain(segments.into_iter().rev()));
        Location { path, kind: Kind::Interface, element: base, ..location.clone() }
    }

    /// The last segment of the base's DTMI. It is the whole DTMI if another base of `heir` ends the
    /// same.
    fn base_name(&self, heir: Id, base: Id) -> String {
        let (model, dtmi) = (self.model(), self.model().dtmi(base));
        let is_taken = model[heir]
            .all(Role::Extends)
            .any(|other| other != base && short_name(&model.dtmi(other)) == short_name(&dtmi));
        if is_taken { dtmi } else { short_name(&dtmi).to_owned() }
    }

    pub fn children(&self, location: &Location) -> Vec<Location> {
        let (model, element) = (self.model(), &self.model()[location.element]);
        let fixed = |name: &str, value: Option<Value>| {
            let data_type = Named::scalar(value.as_ref()?.scalar().unwrap_or(Scalar::String));
            Some(location.part(name, Kind::Fixed(data_type, value?)))
        };
        let data_type = |name: &str, schema: Id| {
            let Named { path, standard, .. } = self.graph.mapped.slot(schema).0;
            let id = standard.map_or_else(|| path.to_string(), |number| format!("i={number}"));
            location.part(name, Kind::Fixed(node_id_type(), id.into()))
        };
        let comment = || fixed("Comment", element.comment.as_deref().map(Value::from));
        let named = |role, kind: Kind| {
            element.all(role).map(move |id| location.join(&model[id].name, kind.clone(), id))
        };
        let listed = |all: Vec<Option<Location>>| all.into_iter().flatten().collect();
        match &location.kind {
            Kind::Root => self.graph.twins.keys().filter_map(|id| self.twin_location(id)).collect(),
            Kind::Models => {
                model.interfaces().filter_map(|id| self.model_location(&model.dtmi(id))).collect()
            }
            Kind::Interface => listed(vec![
                fixed("ModelId", element.dtmi.as_deref().map(Value::from)),
                comment(),
                Some(location.part("Contents", Kind::Contents)),
                Some(location.part("Extends", Kind::Extends)),
                Some(location.part("Schemas", Kind::Schemas)),
            ]),
            Kind::Contents => {
                FOLDERS.map(|(class, name)| location.part(name, Kind::Folder(class))).into()
            }
            Kind::Folder(class) => named(Role::Contents, Kind::Content)
                .filter(|content| self.is(content, *class))
                .collect(),
            Kind::Extends => {
                element.all(Role::Extends).map(|base| self.base(location, base)).collect()
            }
            Kind::Schemas => {
                let all: Vec<_> =
                    element.all(Role::Schemas).map(|id| (id, model.dtmi(id))).collect();
                let is_alone = |dtmi: &str| {
                    all.iter().filter(|(_, other)| short_name(other) == short_name(dtmi)).count()
                        == 1
                };
                all.iter()
                    .map(|(schema, dtmi)| {
                        data_type(if is_alone(dtmi) { short_name(dtmi) } else { dtmi }, *schema)
                    })
                    .collect()
            }
            Kind::Content | Kind::LinkProperty => {
                let mut all = match element.class {
                    Class::Telemetry => vec![
                        Some(data_type("Schema", element.schema())),
                        Some(location.part("Value", Kind::TelemetryValue)),
                    ],
                    Class::Command => vec![Some(location.part("Command", Kind::Method))],
                    Class::Component => vec![Some(self.component_schema(location))],
                    Class::Relationship => vec![
                        Some(location.part("Properties", Kind::LinkProperties)),
                        self.has_links(location).then(|| location.part("Links", Kind::Links)),
                        fixed("Target", element.target.as_deref().map(Value::from)),
                        fixed("MinMultiplicity", element.min_multiplicity.map(Value::from)),
                        fixed("MaxMultiplicity", element.max_multiplicity.map(Value::from)),
                        fixed("Writable", element.is_writable.then_some(true.into())),
                    ],
                    _ => Vec::new(),
                };
                all.push(fixed("Unit", self.unit(location).map(|unit| unit.name.into())));
                all.extend([
                    fixed("SemanticType", element.semantic_type.map(|(name, _)| name.into())),
                    comment(),
                ]);
                listed(all)
            }
            Kind::Links => self.links(location).map(|id| link_location(location, id)).collect(),
            Kind::Link => vec![location.part("Properties", Kind::LinkProperties)],
            Kind::LinkProperties => named(Role::Properties, Kind::LinkProperty).collect(),
            Kind::TelemetryValue | Kind::Method | Kind::Fixed(..) => Vec::new(),
        }
    }

    /// Whether relationships can start here. They start at a twin, and never at its components.
    pub fn has_links(&self, location: &Location) -> bool {
        location.twin.is_some() && location.component.is_none()
    }

    /// The ids of the instances of the Relationship at `location`.
    pub fn links(&self, location: &Location) -> impl Iterator<Item = &'a String> + use<'a> {
        let (name, twin) = (
            &self.model()[location.element].name,
            self.twin(location).filter(|_| self.has_links(location)),
        );
        twin.into_iter()
            .flat_map(|twin| twin.links.iter())
            .filter(move |(_, link)| link.name == *name)
            .map(|(id, _)| id)
    }

    /// The locations at and under `top` whose values can change.
    pub fn live_locations(&self, top: Location) -> Vec<Location> {
        let (mut open, mut found) = (vec![top], Vec::new());
        while let Some(location) = open.pop() {
            if self.is_live(&location)
                || location.kind == Kind::LinkProperty && location.link.is_some()
            {
                found.push(location);
            } else if location.kind == Kind::Root || location.twin.is_some() {
                open.extend(
                    self.children(&location)
                        .into_iter()
                        .rev()
                        .filter(|child| child.path.starts_with(&location.path)),
                );
            }
        }
        found
    }
}

fn top(path: Path, kind: Kind, element: Id, twin: Option<String>) -> Location {
    Location {
        top: (element, path.clone()),
        path,
        kind,
        element,
        twin,
        component: None,
        link: None,
    }
}

fn link_location(links: &Location, id: &str) -> Location {
    Location { link: Some(id.to_owned()), ..links.part(id, Kind::Link) }
}
