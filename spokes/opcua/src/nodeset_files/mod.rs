//! NodeSet2 files as a provider that can be browsed. Its root lists their object types, and the
//! objects under the Objects folder.

mod read;

use std::collections::{HashMap, HashSet};

use opcua::types::{NodeId, ObjectId, ObjectTypeId, ReferenceTypeId};
use spokewise_core::{
    Body, Definition, ErrorKind, Member, Named, Node, NodeClass, Path, Provider, Reference,
    Request, Response, Result, async_trait,
};

use crate::ids;
use crate::namespaces::Namespaces;
use crate::types::{Shape, standard};

const MAX_SUPERTYPES: usize = 64;
/// The standard's hierarchical reference types that models use. With this list, the standard's own
/// file is not needed.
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
            .find(|edge| edge.kind == kind && edge.is_forward == is_forward)
            .map(|edge| &edge.target)
    }

    fn is_hierarchical(&self, kind: &NodeId) -> bool {
        std::iter::successors(Some(kind), |kind| {
            self.follow(kind, ReferenceTypeId::HasSubtype, false)
        })
        .take(MAX_SUPERTYPES)
        .any(|kind| HIERARCHICAL.iter().any(|known| kind == known))
    }

    fn name(&self, id: &NodeId) -> String {
        let defined = self.nodes.get(id).map(|node| node.name.clone());
        defined
            .or_else(|| Some(standard::data_type(id)?.name.clone()))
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
                self.edges(id).filter(|edge| !edge.is_forward && self.is_hierarchical(&edge.kind));
            match self.nodes[*id].class {
                _ if id.namespace == 0 => false,
                NodeClass::ObjectType => true,
                // The objects under the Server object describe the file, not the plant.
                NodeClass::Object => parents.any(|edge| edge.target == ObjectId::ObjectsFolder),
                _ => false,
            }
        };
        let references =
            self.order.iter().filter(is_listed).map(|id| self.nodes[id].as_child()).collect();
        Node { references, ..Node::new(Path::default(), NodeClass::Object) }
    }

    fn standard_data_type(&self, id: &NodeId) -> Option<Node> {
        let data_type = standard::data_type(id)?;
        let definition = match &data_type.shape {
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
        let above = standard::of(data_type.builtin);
        let references = vec![Reference::standard_supertype(
            &above.name,
            above.id.as_u32()?,
            NodeClass::DataType,
        )];
        Some(Node {
            name: data_type.name.clone(),
            definition,
            references,
            ..Node::new(ids::path(id), NodeClass::DataType)
        })
    }

    fn node(&self, id: &NodeId) -> Option<Node> {
        let Some(mut node) = self.nodes.get(id).filter(|_| id.namespace > 0).cloned() else {
            return self.standard_data_type(id);
        };
        node.references = self.edges(id).map(|edge| self.reference(edge)).collect();
        node.type_definition = self
            .follow(id, ReferenceTypeId::HasTypeDefinition, true)
            .map(|target| self.named(target));
        // The standard keeps these in properties, and the intermediate format has them in the node.
        let properties = self
            .edges(id)
            .filter(|edge| edge.is_forward && edge.kind == ReferenceTypeId::HasProperty);
        for property in properties.filter_map(|edge| self.nodes.get(&edge.target)) {
            let arguments = property.method.iter().flat_map(|method| method.inputs.clone());
            match (&*property.name, &mut node.method, &mut node.variable) {
                ("InputArguments", Some(method), _) => method.inputs.extend(arguments),
                ("OutputArguments", Some(method), _) => method.outputs.extend(arguments),
                ("EngineeringUnits", _, Some(variable)) => {
                    variable.unit =
                        property.variable.as_ref().and_then(|variable| variable.unit.clone())
                }
                _ => {}
            }
        }
        // A file lists only the fields that a structure adds to its supertype's.
        if let Some(Definition::Structure { members, .. }) = &mut node.definition {
            let above =
                |subtype: &&NodeId| self.follow(subtype, ReferenceTypeId::HasSubtype, false);
            for ancestor in std::iter::successors(above(&id), above).take(MAX_SUPERTYPES) {
                let supertype =
                    self.nodes.get(ancestor).cloned().or_else(|| self.standard_data_type(ancestor));
                if let Some(Definition::Structure { members: mut inherited, .. }) =
                    supertype.and_then(|supertype| supertype.definition)
                {
                    inherited
                        .retain(|member| members.iter().all(|other| other.name != member.name));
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
