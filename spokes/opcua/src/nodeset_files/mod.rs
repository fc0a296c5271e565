//! NodeSet2 files as a provider that can be browsed. Its root lists their object types, and the
//! objects that hang from the standard's nodes.

mod read;

use std::collections::{HashMap, HashSet};

use opcua::types::{NodeId, ObjectTypeId, ReferenceTypeId};
use spokewise_core::{
    Body, Definition, ErrorKind, Member, Named, Node, NodeClass, Path, Provider, Reference,
    Request, Response, Result, async_trait,
};

use crate::ids;
use crate::namespaces::Namespaces;
use crate::types::{Shape, standard};

const LONGEST_LINEAGE: usize = 64;
/// The standard's hierarchical reference types that models use, since its own file is not needed.
const HIERARCHICAL: &[ReferenceTypeId] = {
    use ReferenceTypeId::*;
    &[
        HierarchicalReferences,
        HasChild,
        Aggregates,
        Organizes,
        HasComponent,
        HasOrderedComponent,
        HasProperty,
        HasSubtype,
        HasAddIn,
        HasNotifier,
        HasEventSource,
    ]
};

pub struct NodeSetFiles {
    namespaces: Vec<String>,
    nodes: HashMap<NodeId, Node>,
    order: Vec<NodeId>,
    /// Each node's references in both directions, whichever end the file states them at.
    edges: HashMap<NodeId, Vec<Edge>>,
    known_edges: HashSet<(NodeId, Edge)>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Edge {
    kind: NodeId,
    is_forward: bool,
    target: NodeId,
}

impl Default for NodeSetFiles {
    fn default() -> Self {
        Self {
            namespaces: vec!["http://opcfoundation.org/UA/".to_owned()],
            nodes: HashMap::new(),
            order: Vec::new(),
            edges: HashMap::new(),
            known_edges: HashSet::new(),
        }
    }
}

impl NodeSetFiles {
    fn edges(&self, id: &NodeId) -> impl Iterator<Item = &Edge> {
        self.edges.get(id).into_iter().flatten()
    }

    fn follow(&self, id: &NodeId, kind: ReferenceTypeId, is_forward: bool) -> Option<&NodeId> {
        self.edges(id)
            .find(|own| own.kind == kind && own.is_forward == is_forward)
            .map(|own| &own.target)
    }

    fn is_hierarchical(&self, kind: &NodeId) -> bool {
        std::iter::successors(Some(kind), |own| {
            self.follow(own, ReferenceTypeId::HasSubtype, false)
        })
        .take(LONGEST_LINEAGE)
        .any(|own| HIERARCHICAL.iter().any(|known| own == known))
    }

    fn name(&self, id: &NodeId) -> String {
        let own = self.nodes.get(id).map(|node| node.name.clone());
        own.or_else(|| Some(standard::data_type(id)?.name.clone()))
            .or_else(|| Some(format!("{:?}", id.as_reference_type_id().ok()?)))
            .or_else(|| Some(format!("{:?}", ObjectTypeId::try_from(ids::standard(id)?).ok()?)))
            .unwrap_or_else(|| {
                match self.namespaces.get(usize::from(id.namespace)).filter(|_| id.namespace > 0) {
                    Some(uri) => format!("{} of {uri}", ids::name(id)),
                    None => ids::text(id),
                }
            })
    }

    fn named(&self, id: &NodeId) -> Named {
        ids::named(self.name(id), id)
    }

    fn reference(&self, Edge { kind, is_forward, target }: &Edge) -> Reference {
        let absent = Node { name: self.name(target), path: ids::path(target), ..Node::default() };
        Reference {
            kind: self.named(kind),
            forward: *is_forward,
            hierarchical: self.is_hierarchical(kind),
            standard: ids::standard(target),
            ..self.nodes.get(target).unwrap_or(&absent).as_child()
        }
    }

    fn root(&self) -> Node {
        let is_listed = |id: &&NodeId| {
            let mut parents =
                self.edges(id).filter(|own| !own.is_forward && self.is_hierarchical(&own.kind));
            match self.nodes[*id].class {
                _ if id.namespace == 0 => false,
                NodeClass::ObjectType => true,
                // Those beneath the Server object describe the file, not the plant.
                NodeClass::Object => parents.any(|own| ids::standard(&own.target) == Some(85)),
                _ => false,
            }
        };
        let references =
            self.order.iter().filter(is_listed).map(|id| self.nodes[id].as_child()).collect();
        Node { references, ..Node::new(Path::default(), NodeClass::Object) }
    }

    fn standard_data_type(&self, id: &NodeId) -> Option<Node> {
        let own = standard::data_type(id)?;
        let definition = match &own.shape {
            Shape::Enumeration(names) => Some(Definition::Enumeration(names.clone())),
            Shape::Structure(structure) => {
                let members = structure.fields.iter().map(|field| Member {
                    name: field.name.clone(),
                    data_type: self.named(&field.data_type),
                    rank: field.rank,
                    ..Member::default()
                });
                Some(Definition::Structure {
                    members: members.collect(),
                    is_union: structure.is_union,
                })
            }
            _ => None,
        };
        let above = standard::of(own.builtin);
        let references = vec![Reference::standard_supertype(
            &above.name,
            above.id.as_u32()?,
            NodeClass::DataType,
        )];
        Some(Node {
            name: own.name.clone(),
            definition,
            references,
            ..Node::new(ids::path(id), NodeClass::DataType)
        })
    }

    fn node(&self, id: &NodeId) -> Option<Node> {
        let Some(mut node) = self.nodes.get(id).filter(|_| id.namespace > 0).cloned() else {
            return self.standard_data_type(id);
        };
        node.references = self.edges(id).map(|own| self.reference(own)).collect();
        node.type_definition =
            self.follow(id, ReferenceTypeId::HasTypeDefinition, true).map(|own| self.named(own));
        // What the standard keeps in properties, the intermediate format has in the node.
        let properties =
            self.edges(id).filter(|own| own.is_forward && own.kind == ReferenceTypeId::HasProperty);
        for property in properties.filter_map(|own| self.nodes.get(&own.target)) {
            let arguments = property.method.iter().flat_map(|own| own.inputs.clone());
            match (&*property.name, &mut node.method, &mut node.variable) {
                ("InputArguments", Some(method), _) => method.inputs.extend(arguments),
                ("OutputArguments", Some(method), _) => method.outputs.extend(arguments),
                ("EngineeringUnits", _, Some(own)) => {
                    own.unit = property.variable.as_ref().and_then(|own| own.unit.clone())
                }
                _ => {}
            }
        }
        // A file lists only the fields that a structure adds to its supertype's.
        if let Some(Definition::Structure { members, .. }) = &mut node.definition {
            let above = |own: &&NodeId| self.follow(own, ReferenceTypeId::HasSubtype, false);
            for ancestor in std::iter::successors(above(&id), above).take(LONGEST_LINEAGE) {
                let own =
                    self.nodes.get(ancestor).cloned().or_else(|| self.standard_data_type(ancestor));
                if let Some(Definition::Structure { members: mut inherited, .. }) =
                    own.and_then(|own| own.definition)
                {
                    inherited.retain(|own| members.iter().all(|other| other.name != own.name));
                    members.splice(..0, inherited);
                }
            }
        }
        Some(node)
    }
}

#[async_trait]
impl Provider for NodeSetFiles {
    async fn call(&self, request: Request) -> Result<Response> {
        if request.path == Path::default() {
            return Ok(Body::Node(Box::new(self.root())).into());
        }
        let id = Namespaces::new(self.namespaces[..].into()).node_id(&request.path.to_string())?;
        let absent =
            || ErrorKind::NotFound.because(format!("{} is in none of the files", self.name(&id)));
        Ok(Body::Node(Box::new(self.node(&id).ok_or_else(absent)?)).into())
    }
}
