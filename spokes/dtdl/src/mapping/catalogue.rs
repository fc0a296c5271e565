//! A model with no twins, as a provider from which a NodeSet can be made.

use spokewise_core::{Body, Path, Provider, Reference, Request, Response, Result, async_trait};

use super::{MODELS, Mapped, Space};
use crate::language::{Class, Element, Model, Primitive, Role};
use crate::twins::Graph;

pub struct Catalogue(Graph);

impl Catalogue {
    pub fn new(model: Model) -> Self {
        Self(Graph::new(Mapped::new(model)))
    }

    /// What the nodes do not say, a line for each element.
    pub fn losses(&self) -> Vec<String> {
        let (mapped, model) = (&self.0.mapped, &self.0.mapped.model);
        let has_texts = |own: &Element| {
            own.comment.is_some() || !own.display_name.is_empty() || !own.description.is_empty()
        };
        let describe = |id| {
            let own: &Element = &model[id];
            let is_content = matches!(own.class, Class::Property | Class::Telemetry);
            let is_schema =
                matches!(own.class, Class::Array | Class::Enum | Class::Map | Class::Object);
            let parts = || {
                [Role::Fields, Role::EnumValues, Role::MapKey, Role::MapValue]
                    .into_iter()
                    .flat_map(|role| own.all(role))
            };
            let is_payload = matches!(own.parent, Some((_, Role::Request | Role::Response)));
            let has_own_texts =
                own.comment.is_some() || !own.display_name.is_empty() || own.description.len() > 1;
            let lost = [
                (own.is_historized, "Historized"),
                (own.annotates.is_some(), "what it annotates or overrides"),
                (own.is_nullable, "nullable"),
                (own.unit.is_some() && !is_content, "its unit"),
                (own.central_type.is_some() || own.is_informal, "its co-type"),
                (
                    (is_schema || is_payload) && has_own_texts,
                    "its display name, comment or translations",
                ),
                (parts().any(|part| has_texts(&model[part])), "the texts of its members"),
                (
                    own.class == Class::Enum && own.schema() == Primitive::String.id(),
                    "its strings, which are numbered by position",
                ),
                (
                    mapped.is_text(id),
                    "its fields, which are too many for a structure and travel as JSON text",
                ),
            ];
            let lost: Vec<_> = lost.into_iter().filter(|own| own.0).map(|own| own.1).collect();
            (!lost.is_empty())
                .then(|| format!("{}: not expressed: {}", model.dtmi(id), lost.join("; ")))
        };
        model.ids().filter_map(describe).collect()
    }
}

#[async_trait]
impl Provider for Catalogue {
    async fn call(&self, request: Request) -> Result<Response> {
        let space = Space { graph: &self.0, language: "en", is_feed: false };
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
