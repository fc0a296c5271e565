//! What a path leads to.
//!
//! A base that is inherited by several ways has one place in a twin, which the other ways lead to.
//! `/<twin>/<name>` and `/<twin>/<component>/<name>` are short for the paths through the folders.

use spokewise_core::{ErrorKind, Named, Path, Result, Scalar, Value};

use super::object_types::node_id_type;
use super::{MODELS, short_name};
use crate::language::{Class, Id, Model, Role};
use crate::twins::{Graph, Key, Twin};

pub const FOLDERS: [(Class, &str); 5] = [
    (Class::Property, "Properties"),
    (Class::Telemetry, "Telemetries"),
    (Class::Command, "Commands"),
    (Class::Relationship, "Relationships"),
    (Class::Component, "Components"),
];

/// A graph as one session sees it.
#[derive(Clone, Copy)]
pub struct Space<'a> {
    pub graph: &'a Graph,
    pub language: &'a str,
    /// The session speaks for the device, and so may write what is not `writable`.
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
    Signal,
    Method,
    /// The instances of a Relationship, and one of them.
    Links,
    Link,
    LinkProperties,
    LinkProperty,
    Fixed(Named, Value),
}

#[derive(Debug, Clone)]
pub struct Place {
    pub path: Path,
    pub kind: Kind,
    /// The element of the model that it belongs to.
    pub element: Id,
    /// `None` among the models.
    pub twin: Option<String>,
    pub component: Option<String>,
    pub link: Option<String>,
    /// The twin's or the component's own Interface, and its path.
    top: (Id, Path),
}

impl Place {
    fn beneath(&self, name: &str, kind: Kind, element: Id) -> Self {
        Self { path: self.path.join(name), kind, element, ..self.clone() }
    }

    fn part(&self, name: &str, kind: Kind) -> Self {
        self.beneath(name, kind, self.element)
    }

    pub fn is_twin(&self) -> bool {
        self.twin.is_some() && self.path.segments().len() == 1
    }
}

impl<'a> Space<'a> {
    pub fn model(&self) -> &'a Model {
        &self.graph.mapped.model
    }

    pub fn twin(&self, place: &Place) -> Option<&'a Twin> {
        self.graph.twins.get(place.twin.as_ref()?)
    }

    pub fn key(&self, place: &Place) -> Key {
        Key { component: place.component.clone(), name: self.model()[place.element].name.clone() }
    }

    pub fn is(&self, place: &Place, class: Class) -> bool {
        place.kind == Kind::Content && self.model()[place.element].class == class
    }

    /// Whether a twin's Property or Telemetry has its value here.
    pub fn is_live(&self, place: &Place) -> bool {
        place.twin.is_some() && (place.kind == Kind::Signal || self.is(place, Class::Property))
    }

    pub fn find(&self, path: &Path) -> Result<Place> {
        let root = top(Path::default(), Kind::Root, Id::default(), None);
        path.segments().iter().try_fold(root, |place, name| self.child(&place, name)).ok_or_else(
            || {
                let first = path.segments().first().map_or("", String::as_str);
                ErrorKind::NotFound.because(
                    match self.graph.twins.contains_key(first) || first == MODELS {
                        true => format!("there is no {path}"),
                        false => format!("there is no twin {}", spokewise_core::excerpt(first)),
                    },
                )
            },
        )
    }

    /// Where a twin's content is: for a Telemetry its value, and for a Command its method.
    pub fn place_of(&self, twin: &str, key: &Key) -> Option<Place> {
        let place = self.twin_place(twin)?;
        let holder = key
            .component
            .as_ref()
            .map_or(Some(place.clone()), |name| self.content(&place, name))?;
        self.content(&holder, &key.name).filter(|own| own.component == key.component)
    }

    pub fn twin_place(&self, id: &str) -> Option<Place> {
        let interface = self.model().interface(&self.graph.twins.get(id)?.model)?;
        Some(top(Path::new([id]), Kind::Interface, interface, Some(id.to_owned())))
    }

    pub fn model_place(&self, dtmi: &str) -> Option<Place> {
        Some(top(Path::new([MODELS, dtmi]), Kind::Interface, self.model().interface(dtmi)?, None))
    }

    fn child(&self, place: &Place, name: &str) -> Option<Place> {
        match &place.kind {
            Kind::Root if name == MODELS => Some(place.part(MODELS, Kind::Models)),
            Kind::Root => self.twin_place(name),
            Kind::Models => self.model_place(name),
            Kind::Folder(class) => {
                let own = self.model().named(place.element, Role::Contents, name)?;
                (self.model()[own].class == *class).then(|| place.beneath(name, Kind::Content, own))
            }
            Kind::Links => {
                let link = self.twin(place)?.links.get(name)?;
                (link.name == self.model()[place.element].name).then(|| link_place(place, name))
            }
            Kind::Extends => {
                let mut bases = self.model()[place.element].all(Role::Extends);
                Some(
                    self.base(
                        place,
                        bases.find(|own| self.base_name(place.element, *own) == name)?,
                    ),
                )
            }
            kind => {
                let is_it = |own: &Place| own.path.segments().last().is_some_and(|own| own == name);
                let own = self.children(place).into_iter().find(is_it);
                own.or_else(|| self.content(place, name).filter(|_| *kind == Kind::Interface))
            }
        }
    }

    /// The short way to a content of an Interface, its own or inherited.
    pub fn content(&self, place: &Place, name: &str) -> Option<Place> {
        let model = self.model();
        let lineage = (place.kind == Kind::Interface).then(|| model.lineage(place.element))?;
        let (owner, own) = lineage
            .into_iter()
            .find_map(|own| Some((own, model.named(own, Role::Contents, name)?)))?;
        let (class, folder) = FOLDERS.into_iter().find(|folder| folder.0 == model[own].class)?;
        let folder = self
            .base(place, owner)
            .part("Contents", Kind::Contents)
            .part(folder, Kind::Folder(class));
        let found = folder.beneath(name, Kind::Content, own);
        Some(match class {
            Class::Telemetry => found.part("Value", Kind::Signal),
            Class::Command => found.part("Command", Kind::Method),
            Class::Component => self.component_schema(&found),
            _ => found,
        })
    }

    fn component_schema(&self, place: &Place) -> Place {
        let component = &self.model()[place.element];
        let inner = place.beneath("ComponentSchema", Kind::Interface, component.schema());
        Place {
            component: Some(component.name.clone()),
            top: (inner.element, inner.path.clone()),
            ..inner
        }
    }

    /// The place of one of the top Interface's ancestors, or of itself.
    fn base(&self, place: &Place, base: Id) -> Place {
        let (model, (interface, path)) = (self.model(), &place.top);
        if place.twin.is_none() && base != *interface {
            return self.model_place(&model.dtmi(base)).unwrap_or_else(|| place.clone());
        }
        let (lineage, mut way, mut own) = (model.lineage(*interface), Vec::new(), base);
        while let Some(heir) =
            lineage.iter().find(|heir| model[**heir].all(Role::Extends).any(|base| base == own))
        {
            way.extend([self.base_name(*heir, own), "Extends".to_owned()]);
            own = *heir;
        }
        let path = Path::new(path.segments().iter().cloned().chain(way.into_iter().rev()));
        Place { path, kind: Kind::Interface, element: base, ..place.clone() }
    }

    /// The last segment of its DTMI, unless another base of the same heir has that too.
    fn base_name(&self, heir: Id, base: Id) -> String {
        let (model, dtmi) = (self.model(), self.model().dtmi(base));
        let is_taken = model[heir]
            .all(Role::Extends)
            .any(|own| own != base && short_name(&model.dtmi(own)) == short_name(&dtmi));
        if is_taken { dtmi } else { short_name(&dtmi).to_owned() }
    }

    pub fn children(&self, place: &Place) -> Vec<Place> {
        let (model, element) = (self.model(), &self.model()[place.element]);
        let fixed = |name: &str, value: Option<Value>| {
            let data_type = Named::scalar(value.as_ref()?.scalar().unwrap_or(Scalar::String));
            Some(place.part(name, Kind::Fixed(data_type, value?)))
        };
        let data_type = |name: &str, schema: Id| {
            let Named { path, standard, .. } = self.graph.mapped.slot(schema).0;
            let id = standard.map_or_else(|| path.to_string(), |number| format!("i={number}"));
            place.part(name, Kind::Fixed(node_id_type(), id.into()))
        };
        let comment = || fixed("Comment", element.comment.as_deref().map(Value::from));
        let named = |role, kind: Kind| {
            element.all(role).map(move |own| place.beneath(&model[own].name, kind.clone(), own))
        };
        let listed = |all: Vec<Option<Place>>| all.into_iter().flatten().collect();
        match &place.kind {
            Kind::Root => self.graph.twins.keys().filter_map(|id| self.twin_place(id)).collect(),
            Kind::Models => {
                model.interfaces().filter_map(|own| self.model_place(&model.dtmi(own))).collect()
            }
            Kind::Interface => listed(vec![
                fixed("ModelId", element.dtmi.as_deref().map(Value::from)),
                comment(),
                Some(place.part("Contents", Kind::Contents)),
                Some(place.part("Extends", Kind::Extends)),
                Some(place.part("Schemas", Kind::Schemas)),
            ]),
            Kind::Contents => {
                FOLDERS.map(|(class, name)| place.part(name, Kind::Folder(class))).into()
            }
            Kind::Folder(class) => {
                named(Role::Contents, Kind::Content).filter(|own| self.is(own, *class)).collect()
            }
            Kind::Extends => element.all(Role::Extends).map(|own| self.base(place, own)).collect(),
            Kind::Schemas => {
                let all: Vec<_> =
                    element.all(Role::Schemas).map(|own| (own, model.dtmi(own))).collect();
                let is_alone = |dtmi: &str| {
                    all.iter().filter(|own| short_name(&own.1) == short_name(dtmi)).count() == 1
                };
                all.iter()
                    .map(|(own, dtmi)| {
                        data_type(if is_alone(dtmi) { short_name(dtmi) } else { dtmi }, *own)
                    })
                    .collect()
            }
            Kind::Content | Kind::LinkProperty => {
                let mut all = match element.class {
                    Class::Telemetry => vec![
                        Some(data_type("Schema", element.schema())),
                        Some(place.part("Value", Kind::Signal)),
                    ],
                    Class::Command => vec![Some(place.part("Command", Kind::Method))],
                    Class::Component => vec![Some(self.component_schema(place))],
                    Class::Relationship => vec![
                        Some(place.part("Properties", Kind::LinkProperties)),
                        self.has_links(place).then(|| place.part("Links", Kind::Links)),
                        fixed("Target", element.target.as_deref().map(Value::from)),
                        fixed("MinMultiplicity", element.min_multiplicity.map(Value::from)),
                        fixed("MaxMultiplicity", element.max_multiplicity.map(Value::from)),
                        fixed("Writable", element.is_writable.then_some(true.into())),
                    ],
                    _ => Vec::new(),
                };
                all.push(fixed("Unit", self.unit(place).map(|own| own.name.into())));
                all.extend([
                    fixed("SemanticType", element.semantic_type.map(|own| own.0.into())),
                    comment(),
                ]);
                listed(all)
            }
            Kind::Links => self.links(place).map(|id| link_place(place, id)).collect(),
            Kind::Link => vec![place.part("Properties", Kind::LinkProperties)],
            Kind::LinkProperties => named(Role::Properties, Kind::LinkProperty).collect(),
            Kind::Signal | Kind::Method | Kind::Fixed(..) => Vec::new(),
        }
    }

    /// Only a twin is the source of relationships, and not its components.
    pub fn has_links(&self, place: &Place) -> bool {
        place.twin.is_some() && place.component.is_none()
    }

    /// The ids of the instances of the Relationship at `place`.
    pub fn links(&self, place: &Place) -> impl Iterator<Item = &'a String> + use<'a> {
        let (name, twin) =
            (&self.model()[place.element].name, self.twin(place).filter(|_| self.has_links(place)));
        twin.into_iter()
            .flat_map(|own| own.links.iter())
            .filter(move |own| own.1.name == *name)
            .map(|own| own.0)
    }

    /// The places at and beneath `top` that hold a value which can change.
    pub fn live_places(&self, top: Place) -> Vec<Place> {
        let (mut open, mut found) = (vec![top], Vec::new());
        while let Some(place) = open.pop() {
            if self.is_live(&place) || place.kind == Kind::LinkProperty && place.link.is_some() {
                found.push(place);
            } else if place.kind == Kind::Root || place.twin.is_some() {
                open.extend(
                    self.children(&place)
                        .into_iter()
                        .rev()
                        .filter(|own| own.path.starts_with(&place.path)),
                );
            }
        }
        found
    }
}

fn top(path: Path, kind: Kind, element: Id, twin: Option<String>) -> Place {
    Place { top: (element, path.clone()), path, kind, element, twin, component: None, link: None }
}

fn link_place(links: &Place, id: &str) -> Place {
    Place { link: Some(id.to_owned()), ..links.part(id, Kind::Link) }
}
