//! Places as nodes.

use spokewise_core::{
    Argument, ErrorKind, Method, Node, NodeClass, Path, Reference, Result, Translation, Unit, Value,
};

use super::object_types::*;
use super::{Kind, Place, Space, TYPES, short_name};
use crate::language::{self, Class, Element, Role, Texts};
use crate::twins::Key;

pub fn unit_of(unit: &language::Unit) -> Unit {
    Unit {
        symbol: unit.symbol.to_owned(),
        description: Some(unit.name.to_owned()),
        code: unit.code.map(str::to_owned),
    }
}

impl Space<'_> {
    /// With all its references.
    pub fn node_at(&self, path: &Path) -> Result<Node> {
        if let Some((first, names)) = path.segments().split_first()
            && first == TYPES
        {
            let absent = || ErrorKind::NotFound.because(format!("there is no {path}"));
            return self.graph.mapped.type_node(names).ok_or_else(absent);
        }
        let place = self.find(path)?;
        let mut node = self.outline(&place);
        if let Some((above, _)) = place.path.split_last() {
            add_parent(&mut node, &self.outline(&self.find(&above)?));
        }
        self.children(&place).iter().for_each(|own| add_child(&mut node, &self.outline(own)));
        let link = |forward, own: Place| Reference {
            kind: named(HAS_TARGET),
            forward,
            hierarchical: false,
            ..self.outline(&own).as_child()
        };
        node.references.extend(self.targets(&place).into_iter().map(|own| link(true, own)));
        node.references.extend(self.sources(&place).into_iter().map(|own| link(false, own)));
        Ok(node)
    }

    fn targets(&self, place: &Place) -> Vec<Place> {
        let is_relationship = self.is(place, Class::Relationship);
        let Some(twin) = self.twin(place).filter(|_| is_relationship || place.kind == Kind::Link)
        else {
            let target = self.model()[place.element].target.as_ref().filter(|_| is_relationship);
            return target.and_then(|own| self.model_place(own)).into_iter().collect();
        };
        let ids = self.links(place).filter(|id| place.link.as_ref().is_none_or(|own| own == *id));
        let targets: std::collections::BTreeSet<_> = ids.map(|id| &twin.links[id].target).collect();
        targets.into_iter().filter_map(|own| self.twin_place(own)).collect()
    }

    /// The Relationships that lead to a twin.
    fn sources(&self, place: &Place) -> Vec<Place> {
        let incoming =
            place.twin.iter().filter(|_| place.is_twin()).flat_map(|id| self.graph.incoming(id));
        let all: std::collections::BTreeSet<_> =
            incoming.map(|(source, link)| (source, &link.name)).collect();
        all.into_iter()
            .filter_map(|(source, name)| self.place_of(source, &Key::own(name)))
            .collect()
    }

    /// The model's unit, unless the twin overrides it.
    pub fn unit(&self, place: &Place) -> Option<&'static language::Unit> {
        let (model, element) = (self.model(), &self.model()[place.element]);
        let unit = element.unit?;
        let overriding = || {
            let (twin, (_, quantity)) = (self.twin(place)?, element.semantic_type?);
            let mut holder = model.interface(&twin.model)?;
            if let Some(name) = &place.component {
                holder = model[model.content(holder, name)?].schema();
            }
            let is_it = |own: &&Element| {
                own.overrides_unit && own.annotates.as_ref() == Some(&element.name)
            };
            let name = model.contents(holder).map(|own| &model[own]).find(is_it)?.name.clone();
            quantity.unit(twin.values.get(&Key { name, ..self.key(place) })?.value.as_str()?)
        };
        Some(place.link.is_none().then(overriding).flatten().unwrap_or(unit))
    }

    /// A Telemetry takes values from anyone, unless it is bound to a device.
    pub fn is_writable(&self, place: &Place) -> bool {
        let is_allowed = self.model()[place.element].is_writable || self.is_feed;
        let tie = place.twin.as_ref().and_then(|twin| self.graph.tie(twin, &self.key(place)));
        match place.kind {
            Kind::Signal => place.twin.is_some() && tie.is_none(),
            Kind::LinkProperty => is_allowed && (place.link.is_some() || place.twin.is_none()),
            _ => is_allowed,
        }
    }

    /// Without references.
    fn outline(&self, place: &Place) -> Node {
        let (path, element, mapped) =
            (place.path.clone(), &self.model()[place.element], &self.graph.mapped);
        let holding = |type_definition| {
            let mut node =
                variable(place.path.clone(), mapped.slot(element.schema()), type_definition);
            if let Some(own) = &mut node.variable {
                (own.access.write, own.unit) =
                    (self.is_writable(place), self.unit(place).map(unit_of));
                own.heeds_max_age = true;
            }
            node
        };
        let mut node = match (&place.kind, element.class) {
            (Kind::Interface, _) => instance(path, INTERFACE_TYPE),
            (Kind::Contents, _) => instance(path, CONTENTS_TYPE),
            (Kind::Content, Class::Property) | (Kind::LinkProperty, _) => {
                holding(Some(named(PROPERTY_TYPE)))
            }
            (Kind::Content, Class::Telemetry) => instance(path, TELEMETRY_TYPE),
            (Kind::Content, Class::Command) => instance(path, COMMAND_TYPE),
            (Kind::Content, Class::Component) => instance(path, COMPONENT_TYPE),
            (Kind::Content | Kind::Link, _) => instance(path, RELATIONSHIP_TYPE),
            (Kind::Signal, _) => holding(None),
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
        if place.kind == Kind::Interface && place.twin.is_none() && place.component.is_none() {
            node.name = short_name(&node.name).to_owned();
            node.display_name.clone_from(&node.name);
        }
        if matches!(place.kind, Kind::Interface | Kind::Content | Kind::LinkProperty) {
            // Every twin of a model would otherwise look the same.
            let names = if place.is_twin() { &Texts::new() } else { &element.display_name };
            self.add_texts(&mut node, names, &element.description);
        }
        node.is_manageable = place.kind == Kind::Root
            || place.is_twin()
            || self.is(place, Class::Relationship)
            || place.kind == Kind::Link;
        node
    }

    fn arguments(&self, command: &Element, role: Role) -> Vec<Argument> {
        let argument = |own: &Element| {
            let (data_type, rank) = self.graph.mapped.slot(own.schema());
            let description = self.by_preference(&own.description).first().map(|own| own.1.clone());
            Argument { name: own.name.clone(), data_type, rank, description }
        };
        command.all(role).map(|own| argument(&self.model()[own])).collect()
    }

    fn add_texts(&self, node: &mut Node, names: &Texts, descriptions: &Texts) {
        let both: Texts = [&names[..], descriptions].concat();
        for (locale, _) in self.by_preference(&both) {
            let text =
                |texts: &Texts| texts.iter().find(|own| own.0 == *locale).map(|own| own.1.clone());
            if node.translations.iter().all(|own| own.locale != *locale) {
                node.translations.push(Translation {
                    locale: locale.clone(),
                    display_name: text(names),
                    description: text(descriptions),
                });
            }
        }
        node.description = node.translations.iter().find_map(|own| own.description.clone());
        let name = node.translations.iter().find_map(|own| own.display_name.clone());
        node.display_name = name.unwrap_or_else(|| node.name.clone());
    }

    /// The session's language, then its other regions, then English, then the rest.
    fn by_preference<'t>(&self, texts: &'t Texts) -> Vec<&'t (String, String)> {
        let tongue = |code: &str| code.split('-').next().unwrap_or_default().to_ascii_lowercase();
        let mut all: Vec<_> = texts.iter().collect();
        all.sort_by_key(|(code, _)| {
            (
                !code.eq_ignore_ascii_case(self.language),
                tongue(code) != tongue(self.language),
                tongue(code) != "en",
            )
        });
        all
    }
}

fn fixed(path: Path, data_type: &spokewise_core::Named, value: &Value) -> Node {
    let mut node = property(path, data_type.clone());
    node.variable.iter_mut().for_each(|own| own.fixed = Some(value.clone()));
    node
}
