//! Describes locations as nodes.

use spokewise_core::{
    Argument, ErrorKind, Method, Node, NodeClass, Path, Reference, Result, Translation, Value,
};

use super::{AddressSpace, Kind, Location};
use crate::graph::Key;
use crate::language::{self, Class, Element, Role, Texts};
use crate::mapping::object_types::*;
use crate::mapping::{TYPES, short_name, unit_of};

impl AddressSpace<'_> {
    /// The node at a path, with all its references.
    pub fn node_at(&self, path: &Path) -> Result<Node> {
        if let Some((first, names)) = path.segments().split_first()
            && first == TYPES
        {
            let absent = || ErrorKind::NotFound.because(format!("there is no {path}"));
            return self.graph.mapped.type_node(names).ok_or_else(absent);
        }
        let location = self.find(path)?;
        let mut node = self.outline(&location);
        if let Some((above, _)) = location.path.split_last() {
            add_parent(&mut node, &self.outline(&self.find(&above)?));
        }
        self.children(&location)
            .iter()
            .for_each(|child| add_child(&mut node, &self.outline(child)));
        let link = |forward, other: Location| Reference {
            kind: named(HAS_TARGET),
            forward,
            hierarchical: false,
            ..self.outline(&other).as_child()
        };
        node.references
            .extend(self.targets(&location).into_iter().map(|target| link(true, target)));
        node.references
            .extend(self.sources(&location).into_iter().map(|source| link(false, source)));
        Ok(node)
    }

    fn targets(&self, location: &Location) -> Vec<Location> {
        let is_relationship = self.is(location, Class::Relationship);
        let Some(twin) =
            self.twin(location).filter(|_| is_relationship || location.kind == Kind::Link)
        else {
            let target = self.model()[location.element].target.as_ref().filter(|_| is_relationship);
            return target.and_then(|dtmi| self.model_location(dtmi)).into_iter().collect();
        };
        let ids = self
            .links(location)
            .filter(|id| location.link.as_ref().is_none_or(|link_id| link_id == *id));
        let targets: std::collections::BTreeSet<_> = ids.map(|id| &twin.links[id].target).collect();
        targets.into_iter().filter_map(|target| self.twin_location(target)).collect()
    }

    /// The Relationships that lead to a twin.
    fn sources(&self, location: &Location) -> Vec<Location> {
        let incoming = location
            .twin
            .iter()
            .filter(|_| location.is_twin())
            .flat_map(|id| self.graph.incoming(id));
        let all: std::collections::BTreeSet<_> =
            incoming.map(|(source, link)| (source, &link.name)).collect();
        all.into_iter().filter_map(|(source, name)| self.locate(source, &Key::new(name))).collect()
    }

    /// The model's unit, unless the twin overrides it.
    pub fn unit(&self, location: &Location) -> Option<&'static language::Unit> {
        let (model, element) = (self.model(), &self.model()[location.element]);
        let unit = element.unit?;
        let overriding = || {
            let (twin, (_, quantity)) = (self.twin(location)?, element.semantic_type?);
            let mut holder = model.interface(&twin.model)?;
            if let Some(name) = &location.component {
                holder = model[model.content(holder, name)?].schema();
            }
            let is_match = |content: &&Element| {
                content.overrides_unit && content.annotates.as_ref() == Some(&element.name)
            };
            let name = model.contents(holder).map(|id| &model[id]).find(is_match)?.name.clone();
            quantity.unit(twin.values.get(&Key { name, ..self.key(location) })?.value.as_str()?)
        };
        Some(location.link.is_none().then(overriding).flatten().unwrap_or(unit))
    }

    /// Whether this session may write here. Anyone may write a Telemetry that is not bound to a
    /// device.
    pub fn is_writable(&self, location: &Location) -> bool {
        let is_allowed = self.model()[location.element].is_writable || self.is_feed;
        let binding =
            location.twin.as_ref().and_then(|twin| self.graph.binding(twin, &self.key(location)));
        match location.kind {
            Kind::TelemetryValue => location.twin.is_some() && binding.is_none(),
            Kind::LinkProperty => {
                is_allowed && (location.link.is_some() || location.twin.is_none())
            }
            _ => is_allowed,
        }
    }

    /// The node without its references.
    fn outline(&self, location: &Location) -> Node {
        let (path, element, mapped) =
            (location.path.clone(), &self.model()[location.element], &self.graph.mapped);
        let holding = |type_definition| {
            let mut node =
                variable(location.path.clone(), mapped.slot(element.schema()), type_definition);
            if let Some(variable) = &mut node.variable {
                (variable.access.write, variable.unit) =
                    (self.is_writable(location), self.unit(location).map(unit_of));
                variable.heeds_max_age = true;
            }
            node
        };
        let mut node = match (&location.kind, element.class) {
            (Kind::Interface, _) => instance(path, INTERFACE_TYPE),
            (Kind::Contents, _) => instance(path, CONTENTS_TYPE),
            (Kind::Content, Class::Property) | (Kind::LinkProperty, _) => {
                holding(Some(named(PROPERTY_TYPE)))
            }
            (Kind::Content, Class::Telemetry) => instance(path, TELEMETRY_TYPE),
            (Kind::Content, Class::Command) => instance(path, COMMAND_TYPE),
            (Kind::Content, Class::Component) => instance(path, COMPONENT_TYPE),
            (Kind::Content | Kind::Link, _) => instance(path, RELATIONSHIP_TYPE),
            (Kind::TelemetryValue, _) => holding(None),
            (Kind::Method, _) => {
                let method = Method {
                    inputs: self.arguments(element, Role::Request),
                    outputs: self.arguments(element, Role::Response),
                };
                Node { method: Some(method), ..Node::new(path, NodeClass::Method) }
            }
            (Kind::Fixed(data_type, value), _) => fixed(path, data_type, value),
            _ => folder(path),
        };
        if location.kind == Kind::Interface
            && location.twin.is_none()
            && location.component.is_none()
        {
            node.name = short_name(&node.name).to_owned();
            node.display_name.clone_from(&node.name);
        }
        if matches!(location.kind, Kind::Interface | Kind::Content | Kind::LinkProperty) {
            // A twin does not take its model's display name, or all twins of a model would look the
            // same.
            let names = if location.is_twin() { &Texts::new() } else { &element.display_name };
            self.add_texts(&mut node, names, &element.description);
        }
        node.is_manageable = location.kind == Kind::Root
            || location.is_twin()
            || self.is(location, Class::Relationship)
            || location.kind == Kind::Link;
        node
    }

    fn arguments(&self, command: &Element, role: Role) -> Vec<Argument> {
        let argument = |payload: &Element| {
            let (data_type, rank) = self.graph.mapped.slot(payload.schema());
            let description =
                self.by_preference(&payload.description).first().map(|(_, text)| text.clone());
            Argument { name: payload.name.clone(), data_type, rank, description }
        };
        command.all(role).map(|id| argument(&self.model()[id])).collect()
    }

    fn add_texts(&self, node: &mut Node, names: &Texts, descriptions: &Texts) {
        let both: Texts = [&names[..], descriptions].concat();
        for (locale, _) in self.by_preference(&both) {
            let text = |texts: &Texts| {
                texts.iter().find(|(code, _)| code == locale).map(|(_, text)| text.clone())
            };
            if node.translations.iter().all(|known| known.locale != *locale) {
                node.translations.push(Translation {
                    locale: locale.clone(),
                    display_name: text(names),
                    description: text(descriptions),
                });
            }
        }
        node.description =
            node.translations.iter().find_map(|translation| translation.description.clone());
        let name =
            node.translations.iter().find_map(|translation| translation.display_name.clone());
        node.display_name = name.unwrap_or_else(|| node.name.clone());
    }

    /// Sorts texts: the session's language, its other regions, English, and then the rest.
    fn by_preference<'t>(&self, texts: &'t Texts) -> Vec<&'t (String, String)> {
        let language_of =
            |code: &str| code.split('-').next().unwrap_or_default().to_ascii_lowercase();
        let mut all: Vec<_> = texts.iter().collect();
        all.sort_by_key(|(code, _)| {
            (
                !code.eq_ignore_ascii_case(self.language),
                language_of(code) != language_of(self.language),
                language_of(code) != "en",
            )
        });
        all
    }
}

fn fixed(path: Path, data_type: &spokewise_core::Named, value: &Value) -> Node {
    let mut node = property(path, data_type.clone());
    node.variable.iter_mut().for_each(|variable| variable.fixed = Some(value.clone()));
    node
}
