//! The provider's nodes as OPC UA shows them, cached for a short while.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use opcua::types::{
    Argument, DataTypeId, EnumValueType, ExtensionObject, NodeId, ObjectTypeId, QualifiedName,
    ReferenceDescription, ReferenceTypeId, Variant,
};
use parking_lot::Mutex;
use spokewise_core::{
    Access as Use, Definition, ErrorKind, Health, Named, Node, NodeClass, Operation, Path,
    Provider, Query, Rank, Reference, Request, Result, Secret, StandardType, Variable,
};
use tokio::sync::{Notify, watch};

use super::access::Access;
use super::address::{NAMESPACE, NodeAddress, Part, type_id};
use super::recent::Recent;
use super::revisions::Revisions;
use crate::cache::NodeCache;
use crate::classes;
use crate::namespaces::Namespaces;
use crate::types::TypeCache;
use crate::units;

const LIFETIME: Duration = Duration::from_secs(30);
const RECENT: Duration = Duration::from_secs(1);
const MAX_REFERENCES: usize = 200_000;

pub struct Space {
    pub(super) provider: Arc<dyn Provider>,
    pub(super) access: Arc<Access>,
    pub(super) ruled: NodeCache<Arc<[Path]>>,
    pub(super) recent: Recent,
    pub(super) health: watch::Sender<Health>,
    /// This is notified when a definition that had been served has changed.
    pub(super) revised: Notify,
    pub types: TypeCache,
    /// This is empty, so that identifiers in values pass as the provider spells them.
    pub namespaces: Namespaces,
    revisions: Mutex<Revisions>,
    /// The warnings, by their subject.
    warnings: Mutex<BTreeMap<String, Vec<String>>>,
    has_outbox: bool,
    token: Option<Secret>,
    nodes: NodeCache<Arc<ServedNode>>,
}

pub struct ServedNode {
    /// The node without its references, which are converted and kept in the next field.
    pub node: Node,
    pub references: Vec<ReferenceDescription>,
    pub parents: Vec<Path>,
    /// The value of a [`Part`].
    pub constant: Option<Variant>,
    /// The revision of a structure's definition.
    pub revision: u32,
}

impl Space {
    pub(super) fn new(
        provider: Arc<dyn Provider>,
        token: Option<Secret>,
        access: Arc<Access>,
        has_outbox: bool,
    ) -> Self {
        let (ruled, nodes) = (NodeCache::new(LIFETIME, 1), NodeCache::new(LIFETIME, 100_000));
        Self {
            provider,
            access,
            ruled,
            recent: Recent::default(),
            health: watch::Sender::new(Health::connected()),
            revised: Notify::new(),
            types: TypeCache::default(),
            namespaces: Namespaces::default(),
            revisions: Mutex::default(),
            warnings: Mutex::default(),
            has_outbox,
            token,
            nodes,
        }
    }

    /// The face has checked the user, and so presents the session's token for them.
    pub(super) fn request(&self, operation: Operation, path: Path) -> Request {
        Request { token: self.token.clone(), as_declared: true, ..Request::new(operation, path) }
    }

    pub(super) fn warn(&self, about: &str, warnings: Vec<String>) {
        let mut all = self.warnings.lock();
        all.insert(about.to_owned(), warnings);
        let all: Vec<_> = all.values().flatten().cloned().collect();
        self.health.send_if_modified(|health| {
            std::mem::replace(&mut health.warnings, all) != health.warnings
        });
    }

    /// How often a definition that had been served has changed.
    pub(super) fn revisions(&self) -> u32 {
        self.revisions.lock().changes
    }

    pub async fn served(&self, address: &NodeAddress) -> Result<Arc<ServedNode>> {
        self.served_within(LIFETIME, address).await
    }

    pub async fn recently_served(&self, address: &NodeAddress) -> Result<Arc<ServedNode>> {
        self.served_within(RECENT, address).await
    }

    async fn served_within(&self, age: Duration, address: &NodeAddress) -> Result<Arc<ServedNode>> {
        let whole = NodeAddress::whole(address.path.clone());
        let owner = self
            .nodes
            .get_within(age, &whole.id(), || async { self.fetch(&whole.path).await.map(Arc::new) })
            .await?;
        let Some(part) = address.part else { return Ok(owner) };
        part_of(&owner.node, part)
            .filter(|_| Part::all(owner.revision).contains(&part))
            .map(Arc::new)
            .ok_or_else(|| ErrorKind::NotFound.because("there is no such node"))
    }

    pub async fn subtypes(&self, standard: u32) -> Result<Vec<ReferenceDescription>> {
        Ok(self.provider.subtypes(standard).await?.iter().filter_map(described).collect())
    }

    pub(super) async fn refreshed(&self, address: &NodeAddress) -> Result<Arc<ServedNode>> {
        if self.has_outbox {
            Health::require(self.provider.health()).await?;
        }
        self.forget(&address.path);
        self.served(address).await
    }

    pub(super) fn forget(&self, path: &Path) {
        self.nodes.forget(&NodeAddress::whole(path.clone()).id());
    }

    /// An outbox takes writes during an outage, and those need their variables' types and access.
    pub(super) fn note_outage(&self, is_down: bool) {
        self.nodes.freeze(is_down && self.has_outbox);
        self.ruled.freeze(is_down && self.has_outbox);
    }

    pub(super) fn forget_all(&self) {
        self.nodes.clear();
        self.ruled.clear();
        self.types.clear();
    }

    async fn fetch(&self, path: &Path) -> Result<ServedNode> {
        let page = |query| {
            self.provider.browse(Request { query, ..self.request(Operation::Read, path.clone()) })
        };
        let mut node = page(Query::default()).await?;
        let is_root = *path == Path::default();
        // Another spelling would be a second node, without the permissions of the first.
        if node.path != *path && !is_root {
            return Err(ErrorKind::NotFound.because("there is no such node"));
        }
        let revision =
            node.definition.as_mut().map_or(0, |definition| self.serve(path, definition));
        let mut all = std::mem::take(&mut node.references);
        while let Some(next) = node.next.take() {
            let more = page(Query::split(&next)?.1).await?;
            all.extend(more.references);
            node.next = more.next;
            if all.len() > MAX_REFERENCES {
                return Err(ErrorKind::TooLarge
                    .because(format!("the node has more than {MAX_REFERENCES} references")));
            }
        }
        let parents = all.iter().filter(|reference| {
            reference.hierarchical && !reference.forward && reference.standard.is_none()
        });
        let parents = parents.filter_map(|parent| parent.path.clone()).collect();
        let parts: Vec<_> = Part::all(revision)
            .into_iter()
            .filter_map(|part| Some((part, part_of(&node, part)?)))
            .collect();
        all.retain(|reference| {
            // Our own properties replace the provider's, because they hold identifiers of this
            // server.
            let is_replaced = reference.forward
                && reference.has_standard_name
                && parts.iter().any(|(part, _)| part.name() == reference.name);
            let is_about_wire = [ReferenceTypeId::HasEncoding, ReferenceTypeId::HasTypeDefinition]
                .iter()
                .any(|kind| type_id(&reference.kind) == *kind);
            !is_replaced
                && !is_about_wire
                && (!is_root || reference.forward && reference.standard.is_none())
        });
        let mut references: Vec<_> = all.iter().filter_map(described).collect();
        references.extend(parts.iter().map(|(part, served)| {
            part_reference(*part, &served.node.as_child(), Some(*part), true)
        }));
        references.extend(type_reference(&node).filter(|_| !is_root));
        Ok(ServedNode { node, references, parents, constant: None, revision })
    }

    fn serve(&self, path: &Path, definition: &mut Definition) -> u32 {
        let mut revisions = self.revisions.lock();
        let before = revisions.changes;
        let revision = revisions.serve(path, definition);
        if revisions.changes != before {
            self.forget_all();
            self.revised.notify_one();
        }
        revision
    }
}

impl ServedNode {
    pub fn supertype(&self) -> Option<NodeId> {
        let is_it = |reference: &&ReferenceDescription| {
            !reference.is_forward && reference.reference_type_id == ReferenceTypeId::HasSubtype
        };
        self.references.iter().find(is_it).map(|reference| reference.node_id.node_id.clone())
    }
}

pub fn browse_name(name: &str, is_standard: bool) -> QualifiedName {
    QualifiedName::new(if is_standard { 0 } else { NAMESPACE }, name)
}

/// Returns `None` for a reference that leads outside the provider.
fn described(reference: &Reference) -> Option<ReferenceDescription> {
    let target = match reference.standard {
        Some(number) => NodeId::new(0, number),
        None => NodeAddress::whole(reference.path.clone()?).id(),
    };
    let definition = reference.type_definition.clone().or_else(|| default_type(reference.class));
    Some(ReferenceDescription {
        reference_type_id: type_id(&reference.kind),
        is_forward: reference.forward,
        browse_name: browse_name(
            &reference.name,
            reference.has_standard_name || target.namespace == 0,
        ),
        node_id: target.into(),
        display_name: reference.display_name.as_str().into(),
        node_class: classes::to_wire(reference.class),
        type_definition: definition.as_ref().map(type_id).unwrap_or_default().into(),
    })
}

fn default_type(class: NodeClass) -> Option<Named> {
    match class {
        NodeClass::Object => Some(StandardType::BaseObjectType.into()),
        NodeClass::Variable => Some(StandardType::BaseDataVariableType.into()),
        _ => None,
    }
}

fn type_reference(node: &Node) -> Option<ReferenceDescription> {
    let Named { name, path, standard } =
        node.type_definition.clone().or_else(|| default_type(node.class))?;
    described(&Reference {
        kind: StandardType::HasTypeDefinition.into(),
        forward: true,
        path: Some(path),
        standard,
        display_name: name.clone(),
        name,
        class: if node.class == NodeClass::Variable {
            NodeClass::VariableType
        } else {
            NodeClass::ObjectType
        },
        ..Reference::default()
    })
}

/// Returns a reference between a node and one of its parts. `to` is the part at the far end, if
/// any.
fn part_reference(
    part: Part,
    target: &Reference,
    to: Option<Part>,
    is_forward: bool,
) -> ReferenceDescription {
    let kind = if let Part::Binary(_) = part {
        ReferenceTypeId::HasEncoding
    } else {
        ReferenceTypeId::HasProperty
    };
    let node_id =
        NodeAddress { path: target.path.clone().unwrap_or_default(), part: to }.id().into();
    ReferenceDescription {
        reference_type_id: kind.into(),
        is_forward,
        node_id,
        ..described(target).unwrap_or_default()
    }
}

fn part_of(owner: &Node, part: Part) -> Option<ServedNode> {
    let arguments = |declared: &Vec<spokewise_core::Argument>| {
        let all: Vec<_> = declared.iter().map(argument).map(ExtensionObject::new).collect();
        (!all.is_empty()).then(|| (DataTypeId::Argument, Variant::from(all)))
    };
    let held = match (part, &owner.definition) {
        (Part::EngineeringUnits, _) => Some((
            DataTypeId::EUInformation,
            ExtensionObject::new(units::to_wire(owner.variable.as_ref()?.unit.as_ref()?)).into(),
        )),
        (Part::InputArguments, _) => Some(arguments(&owner.method.as_ref()?.inputs)?),
        (Part::OutputArguments, _) => Some(arguments(&owner.method.as_ref()?.outputs)?),
        (Part::EnumValues, Some(Definition::Enumeration(names))) => {
            let entry = |(value, name): &(i64, String)| {
                ExtensionObject::new(EnumValueType {
                    value: *value,
                    display_name: name.as_str().into(),
                    ..Default::default()
                })
            };
            Some((DataTypeId::EnumValueType, names.iter().map(entry).collect::<Vec<_>>().into()))
        }
        (Part::Binary(_), Some(Definition::Structure { .. })) => None,
        _ => return None,
    };
    let mut node = Node {
        path: owner.path.clone(),
        has_standard_name: true,
        ..Node::new(Path::new([part.name()]), NodeClass::Object)
    };
    node.type_definition =
        Some(Named::standard("DataTypeEncodingType", ObjectTypeId::DataTypeEncodingType as u32));
    if let Some((data_type, value)) = &held {
        node.class = NodeClass::Variable;
        node.type_definition = Some(StandardType::PropertyType.into());
        node.variable = Some(Variable {
            data_type: Named::standard("", *data_type as u32),
            rank: if value.is_array() { Rank::ONE_DIMENSION } else { Rank::SCALAR },
            access: Use { read: true, ..Use::default() },
            ..Variable::default()
        });
    }
    let references =
        [Some(part_reference(part, &owner.as_child(), None, false)), type_reference(&node)];
    Some(ServedNode {
        node,
        references: references.into_iter().flatten().collect(),
        parents: Vec::new(),
        constant: held.map(|(_, value)| value),
        revision: 0,
    })
}

fn argument(declared: &spokewise_core::Argument) -> Argument {
    Argument {
        name: declared.name.as_str().into(),
        data_type: type_id(&declared.data_type),
        value_rank: declared.rank,
        array_dimensions: dimensions(declared.rank),
        description: declared.description.as_deref().map(Into::into).unwrap_or_default(),
    }
}

/// Returns as many dimensions as the rank says, each of any length.
pub fn dimensions(rank: i32) -> Option<Vec<u32>> {
    (1..=32).contains(&rank).then(|| vec![0; rank as usize])
}
