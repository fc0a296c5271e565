//! What is learned about a server's nodes and cached: types, units, children and supertypes. Values
//! are never cached.

mod browse;
mod evidence;
mod learn;
mod link;
mod pages;
mod properties;
mod values;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

pub use browse::{browse_description, is_hierarchical};
use indexmap::IndexMap;
pub use link::{Link, SharedLink};
pub use opcua::types::BrowseDirection as Direction;
use opcua::types::{
    AttributeId, NodeClass, NodeId, QualifiedName, ReferenceDescription, ReferenceTypeId,
    StatusCode, Variant,
};
pub use pages::Pages;
use spokewise_core::{Error, ErrorKind, Rank, Result, Unit, excerpt};

use crate::cache::NodeCache;
use crate::ids;
use crate::namespaces::Namespaces;
use crate::status::ErrorCode;
use crate::types::{Shape, Slot};
use crate::wire::readable;

const MAX_SUPERTYPES: usize = 32;

pub struct Model {
    pub declared: NodeCache<Slot>,
    pub children: NodeCache<Arc<Children>>,
    pub pages: Pages,
    /// The EngineeringUnits property of each variable, and the unit in it.
    unit_properties: NodeCache<Option<NodeId>>,
    units: NodeCache<Option<Unit>>,
    lacks_translation: AtomicBool,
    lineages: NodeCache<Arc<[NodeId]>>,
    names: NodeCache<String>,
}

impl Default for Model {
    fn default() -> Self {
        let (briefly, a_while) = (Duration::from_secs(10), Duration::from_secs(300));
        Self {
            declared: NodeCache::new(a_while, 100_000),
            children: NodeCache::new(briefly, 20_000),
            pages: Pages::default(),
            unit_properties: NodeCache::new(Duration::from_secs(60), 100_000),
            units: NodeCache::new(Duration::from_secs(60), 100_000),
            lacks_translation: false.into(),
            lineages: NodeCache::new(a_while, 10_000),
            names: NodeCache::new(a_while, 10_000),
        }
    }
}

impl Model {
    /// Clears the caches, after the address space has changed.
    pub fn forget(&self) {
        self.declared.clear();
        self.children.clear();
        self.unit_properties.clear();
        self.units.clear();
        self.lineages.clear();
        self.names.clear();
    }

    /// Forgets a variable whose structure or meaning has changed.
    pub fn forget_variable(&self, variable: &NodeId) {
        self.declared.forget(variable);
        self.unit_properties.forget(variable);
        self.units.forget(variable);
    }
}

#[derive(Debug, Clone)]
pub struct Child {
    pub id: NodeId,
    pub name: QualifiedName,
    pub class: NodeClass,
    pub is_property: bool,
}

/// A node's children by their bare browse names, in the server's order.
#[derive(Default)]
pub struct Children(IndexMap<String, Vec<Child>>);

impl Children {
    /// Finds the child called `name`, or `2:name` to tell namespaces apart.
    pub fn find(&self, name: &str, namespaces: &Namespaces) -> Result<Option<&Child>> {
        let (namespace, bare) = match ids::split_index(name) {
            Some((namespace, bare)) if !self.0.contains_key(name) => (Some(namespace), bare),
            _ => (None, name),
        };
        let namesakes = self.0.get(bare).into_iter().flatten();
        let mut found = namesakes.filter(|child| {
            namespace.is_none_or(|index| {
                namespaces.server_index(index) == Ok(child.name.namespace_index)
            })
        });
        match (found.next(), found.next()) {
            (Some(one), Some(other)) => Err(Error::invalid(format!(
                "{} is ambiguous: both {} and {} have that name",
                excerpt(name),
                namespaces.path(&one.id),
                namespaces.path(&other.id)
            ))),
            (only, _) => Ok(only),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Child> {
        self.0.values().flatten()
    }
}

impl Link {
    /// Returns the type and rank that a variable is declared with. A server refuses a value of the
    /// wrong built-in type, but cannot tell one enumeration's number from another's. So for any
    /// other type, the answer is no older than `age`.
    pub async fn declared(&self, node: &NodeId, age: Duration) -> Result<Slot> {
        let learn = || async {
            let wanted = [AttributeId::NodeClass, AttributeId::DataType, AttributeId::ValueRank];
            let [class, data_type, rank] = self.attributes(node, wanted).await?;
            if ![NodeClass::Variable, NodeClass::VariableType]
                .iter()
                .any(|allowed| class == Variant::Int32(*allowed as i32))
            {
                let detail = format!("{} is not a variable, so it has no value", self.path(node));
                return Err(Error::invalid(detail).with_code(StatusCode::BadAttributeIdInvalid));
            }
            let rank = if let Variant::Int32(rank) = rank { rank } else { Rank::ANY };
            Ok(match data_type {
                Variant::NodeId(id) if !id.is_null() => {
                    Slot { data_type: self.data_type(&id).await?, rank }
                }
                _ => Slot::of(opcua::types::VariantScalarTypeId::Variant, rank),
            })
        };
        let asked = tokio::time::Instant::now();
        let slot = self.model.declared.get(node, learn).await?;
        if matches!(slot.data_type.shape, Shape::Plain | Shape::Any(_)) {
            return Ok(slot);
        }
        self.model.declared.get_within(age + asked.elapsed(), node, learn).await
    }

    pub async fn children(&self, node: &NodeId) -> Result<Arc<Children>> {
        let learn = || async {
            let references = self
                .browse(browse_description(
                    node,
                    ReferenceTypeId::HierarchicalReferences,
                    Direction::Forward,
                ))
                .await;
            match references {
                Ok(references) => Ok(Arc::new(self.index_children(references))),
                // Servers differ in how Browse refuses an absent node; Read is the same everywhere.
                Err(error) => {
                    Err(self.attribute(node, AttributeId::NodeClass).await.err().unwrap_or(error))
                }
            }
        };
        self.model.children.get(node, learn).await
    }

    pub fn index_children(&self, references: Vec<ReferenceDescription>) -> Children {
        let (namespaces, mut children) = (&self.namespaces, Children::default());
        for reference in references {
            let Some(id) = namespaces.local(&reference.node_id) else { continue };
            let namesakes =
                children.0.entry(reference.browse_name.name.as_ref().to_owned()).or_default();
            if namesakes.iter().take(8).all(|known| known.id != id) {
                let is_property = reference.reference_type_id == ReferenceTypeId::HasProperty;
                namesakes.push(Child {
                    id,
                    name: reference.browse_name,
                    class: reference.node_class,
                    is_property,
                });
            }
        }
        children
    }

    /// Returns the nodes that one type of reference leads to, with their names.
    pub async fn follow(
        &self,
        node: &NodeId,
        kind: ReferenceTypeId,
        direction: Direction,
    ) -> Result<Vec<(NodeId, String)>> {
        let references = match self.browse(browse_description(node, kind, direction)).await {
            // A server's failure may be temporary, and must not be cached as its answer.
            Err(error) if error.kind == ErrorKind::Failed => return Err(error),
            answer => unless_absent(answer)?,
        };
        let namespaces = &self.namespaces;
        let named = |r: ReferenceDescription| {
            Some((namespaces.local(&r.node_id)?, r.browse_name.name.as_ref().to_owned()))
        };
        Ok(references.into_iter().flatten().filter_map(named).collect())
    }

    /// Returns a type and its supertypes, nearest first.
    pub async fn lineage(&self, node: &NodeId) -> Result<Arc<[NodeId]>> {
        let learn = || async {
            let mut lineage = vec![node.clone()];
            while lineage.len() < MAX_SUPERTYPES
                && let Some((parent, _)) = self
                    .follow(
                        &lineage[lineage.len() - 1],
                        ReferenceTypeId::HasSubtype,
                        Direction::Inverse,
                    )
                    .await?
                    .pop()
            {
                lineage.push(parent);
            }
            Ok(lineage.into())
        };
        self.model.lineages.get(node, learn).await
    }

    /// Returns a type's browse name, or its identifier if the server does not show the type.
    pub async fn name_of(&self, node: &NodeId) -> Result<String> {
        let learn = || async {
            Ok(match unless_absent(self.attribute(node, AttributeId::BrowseName).await)? {
                Some(Variant::QualifiedName(name)) => readable(&name.name),
                _ => self.namespaces.text_by_uri(node),
            })
        };
        self.model.names.get(node, learn).await
    }
}

/// Tells "the server has no such thing" from "it could not be asked", which must not be cached.
fn unless_absent<T>(answer: Result<T>) -> Result<Option<T>> {
    match answer {
        Err(error) if error.kind.is_outage() => Err(error),
        other => Ok(other.ok()),
    }
}
