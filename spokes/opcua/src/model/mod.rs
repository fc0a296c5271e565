//! What is learned about nodes and kept for a while: types, units, children and ancestry. Values
//! are never kept.

mod browse;
mod memo;
mod pages;

use std::sync::Arc;
use std::time::Duration;

pub use browse::question;
use indexmap::IndexMap;
pub use memo::Memo;
pub use opcua::types::BrowseDirection as Direction;
use opcua::types::{
    AttributeId, BrowsePath, EUInformation, NodeClass, NodeId, QualifiedName, ReferenceDescription,
    ReferenceTypeId, RelativePath, RelativePathElement, Variant,
};
pub use pages::Pages;
use spokewise_core::{Error, Result, Unit, excerpt};

use crate::client::Link;
use crate::ids;
use crate::types::Slot;

pub const UNECE: &str = "http://www.opcfoundation.org/UA/units/un/cefact";
const LONGEST_LINEAGE: usize = 32;

pub struct Model {
    pub declared: Memo<Slot>,
    pub children: Memo<Arc<Children>>,
    pub pages: Pages,
    units: Memo<Option<Unit>>,
    lineages: Memo<Arc<[NodeId]>>,
    names: Memo<String>,
}

impl Default for Model {
    fn default() -> Self {
        let (briefly, a_while) = (Duration::from_secs(10), Duration::from_secs(300));
        Self {
            declared: Memo::new(a_while, 100_000),
            children: Memo::new(briefly, 20_000),
            pages: Pages::default(),
            units: Memo::new(Duration::from_secs(60), 100_000),
            lineages: Memo::new(a_while, 10_000),
            names: Memo::new(a_while, 10_000),
        }
    }
}

impl Model {
    /// The hub itself has changed the address space.
    pub fn forget_structure(&self) {
        self.declared.clear();
        self.children.clear();
        self.units.clear();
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
    /// The child called `name`, or `2:name` to tell namespaces apart.
    pub fn find(&self, name: &str) -> Result<Option<&Child>> {
        let (namespace, bare) = match ids::split_index(name) {
            Some((namespace, bare)) if !self.0.contains_key(name) => (Some(namespace), bare),
            _ => (None, name),
        };
        let namesakes = self.0.get(bare).into_iter().flatten();
        let mut found = namesakes
            .filter(|child| namespace.is_none_or(|index| index == child.name.namespace_index));
        match (found.next(), found.next()) {
            (Some(one), Some(other)) => Err(Error::invalid(format!(
                "{} is ambiguous: both {} and {} have that name",
                excerpt(name),
                ids::path(&one.id),
                ids::path(&other.id)
            ))),
            (only, _) => Ok(only),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Child> {
        self.0.values().flatten()
    }
}

impl Link {
    /// The type and rank that a variable is declared with.
    pub async fn declared(&self, node: &NodeId) -> Result<Slot> {
        let learn = || async {
            let wanted = [AttributeId::NodeClass, AttributeId::DataType, AttributeId::ValueRank];
            let [class, data_type, rank] = self.attributes(node, wanted).await?;
            if ![NodeClass::Variable, NodeClass::VariableType]
                .iter()
                .any(|own| class == Variant::Int32(*own as i32))
            {
                let detail = format!("{} is not a variable, so it has no value", ids::path(node));
                return Err(Error::invalid(detail).with_native("BadAttributeIdInvalid"));
            }
            let rank = if let Variant::Int32(rank) = rank { rank } else { -2 };
            Ok(match data_type {
                Variant::NodeId(id) if !id.is_null() => {
                    Slot { data_type: self.data_type(&id).await?, rank }
                }
                _ => Slot::of(opcua::types::VariantScalarTypeId::Variant, rank),
            })
        };
        self.model.declared.get(node, learn).await
    }

    pub async fn children(&self, node: &NodeId) -> Result<Arc<Children>> {
        let learn = || async {
            let references = self
                .browse(question(node, ReferenceTypeId::HierarchicalReferences, Direction::Forward))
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
        let (namespaces, mut children) = (self.namespaces(), Children::default());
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

    pub async fn unit(&self, variable: &NodeId) -> Result<Option<Unit>> {
        let learn = || async {
            let Variant::ExtensionObject(object) =
                self.property(variable, "EngineeringUnits").await?
            else {
                return Ok(None);
            };
            Ok(object.inner_as::<EUInformation>().and_then(unit))
        };
        self.model.units.get(variable, learn).await
    }

    /// The value of a standard property; empty if the node has none that can be read.
    pub async fn property(&self, node: &NodeId, name: &str) -> Result<Variant> {
        let step = RelativePathElement {
            reference_type_id: ReferenceTypeId::HierarchicalReferences.into(),
            is_inverse: false,
            include_subtypes: true,
            target_name: QualifiedName::new(0, name),
        };
        let path = BrowsePath {
            starting_node: node.clone(),
            relative_path: RelativePath { elements: Some(vec![step]) },
        };
        let targets =
            unless_absent(self.translations.one(path).await)?.and_then(|result| result.targets);
        match targets
            .into_iter()
            .flatten()
            .find_map(|target| self.namespaces().local(&target.target_id))
        {
            Some(property) => {
                Ok(unless_absent(self.attribute(&property, AttributeId::Value).await)?
                    .unwrap_or_default())
            }
            None => Ok(Variant::Empty),
        }
    }

    /// The nodes that one kind of reference leads to, with their names.
    pub async fn follow(
        &self,
        node: &NodeId,
        kind: ReferenceTypeId,
        direction: Direction,
    ) -> Result<Vec<(NodeId, String)>> {
        let references = unless_absent(self.browse(question(node, kind, direction)).await)?;
        let namespaces = self.namespaces();
        let named = |r: ReferenceDescription| {
            Some((namespaces.local(&r.node_id)?, r.browse_name.name.as_ref().to_owned()))
        };
        Ok(references.into_iter().flatten().filter_map(named).collect())
    }

    /// A type and its supertypes, nearest first.
    pub async fn lineage(&self, node: &NodeId) -> Result<Arc<[NodeId]>> {
        let learn = || async {
            let mut lineage = vec![node.clone()];
            while lineage.len() < LONGEST_LINEAGE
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

    /// A type's browse name, or its identifier if the server does not show the type.
    pub async fn name_of(&self, node: &NodeId) -> Result<String> {
        let learn = || async {
            Ok(match unless_absent(self.attribute(node, AttributeId::BrowseName).await)? {
                Some(Variant::QualifiedName(name)) => name.name.as_ref().to_owned(),
                _ => ids::text(node),
            })
        };
        self.model.names.get(node, learn).await
    }
}

/// Tells "the server has no such thing" from "it could not be asked", which must not be remembered.
fn unless_absent<T>(answer: Result<T>) -> Result<Option<T>> {
    match answer {
        Err(error) if error.kind.is_outage() => Err(error),
        other => Ok(other.ok()),
    }
}

pub fn unit(information: &EUInformation) -> Option<Unit> {
    // A UNECE unit's id is its code's letters as a big-endian number.
    let letters: String = information
        .unit_id
        .to_be_bytes()
        .into_iter()
        .skip_while(|byte| *byte == 0)
        .map(char::from)
        .collect();
    let is_unece = ["", UNECE].contains(&information.namespace_uri.as_ref())
        && letters.len() > 1
        && letters.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
    let text = |text: &str| (!text.is_empty()).then(|| text.to_owned());
    let code = is_unece.then_some(letters);
    let symbol = text(information.display_name.text.as_ref()).or_else(|| code.clone())?;
    Some(Unit { symbol, description: text(information.description.text.as_ref()), code })
}
