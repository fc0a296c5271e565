//! A model without twins, as a provider from which a NodeSet can be made.

use spokewise_core::{Body, Path, Provider, Reference, Request, Response, Result, async_trait};

use super::{AddressSpace, MODELS};
use crate::graph::Graph;
use crate::language::{Class, Element, Model, Primitive, Role};
use crate::mapping::MappedModel;

pub struct Catalogue(Graph);

impl Catalogue {
    pub fn new(model: Model) -> Self {
        Self(Graph::new(MappedModel::new(model)))
    }

    /// What the nodes cannot express, with one line for each element.
    pub fn losses(&self) -> Vec<String> {
        let (mapped, model) = (&self.0.mapped, &self.0.mapped.model);
        let has_texts = |element: &Element| {
            element.comment.is_some()
                || !element.display_name.is_empty()
                || !element.description.is_empty()
        };
        let describe = |id| {
            let element: &Element = &model[id];
            let is_content = matches!(element.class, Class::Property | Class::Telemetry);
            let is_schema =
                matches!(element.class, Class::Array | Class::Enum | Class::Map | Class::Object);
            let parts = || {
                [Role::Fields, Role::EnumValues, Role::MapKey, Role::MapValue]
                    .into_iter()
                    .flat_map(|role| element.all(role))
            };
            let is_payload = matches!(element.parent, Some((_, Role::Request | Role::Response)));
            let has_own_texts = element.comment.is_some()
                || !element.display_name.is_empty()
                || element.description.len() > 1;
            let lost = [
                (element.is_historized, "Historized"),
                (element.annotates.is_some(), "what it annotates or overrides"),
                (element.is_nullable, "nullable"),
                (element.unit.is_some() && !is_content, "its unit"),
                (element.central_type.is_some() || element.is_informal, "its co-type"),
                (
                    (is_schema || is_payload) && has_own_texts,
                    "its display name, comment or translations",
                ),
                (parts().any(|part| has_texts(&model[part])), "the texts of its members"),
                (
                    element.class == Class::Enum && element.schema() == Primitive::String.id(),
                    "its strings, which are numbered by position",
                ),
                (
                    mapped.is_text(id),
                    "its fields, which are too many for a structure and travel as JSON text",
                ),
            ];
            let lost: Vec<_> =
                lost.into_iter().filter(|(is_lost, _)| *is_lost).map(|(_, what)| what).collect();
            (!lost.is_empty())
                .then(|| format!("{}: not expressed: {}", model.dtmi(id), lost.join("; ")))
        };
        model.ids().filter_map(describe).collect()
    }
}

#[async_trait]
impl Provider for Catalogue {
    async fn call(&self, request: Request) -> Result<Response> {
        let space = AddressSpace::new(&self.0);
        let mut node = space.node_at(&request.path)?;
        if request.path == Path::default() {
            node.references.push(space.node_at(&Path::new([MODELS]))?.as_child());
        }
        Ok(Body::Node(Box::new(node)).into())
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        Ok(self.0.mapped.subtypes(standard))
    }
}
