//! The types of the published mapping, which every model shares.

use spokewise_core::StandardType::{
    self, BaseObjectType, Mandatory, Optional, OptionalPlaceholder,
};
use spokewise_core::{
    Access, Method, Named, Node, NodeClass, Path, Rank, Reference, Scalar, Variable,
};

use self::MemberKind::*;
use super::TYPES;

pub const INTERFACE_TYPE: &str = "DTDLInterfaceType";
pub const CONTENTS_TYPE: &str = "DTDLContents";
pub const PROPERTY_TYPE: &str = "DTDLPropertyType";
pub const TELEMETRY_TYPE: &str = "DTDLTelemetryType";
pub const COMMAND_TYPE: &str = "DTDLCommandType";
pub const RELATIONSHIP_TYPE: &str = "DTDLRelationshipType";
pub const COMPONENT_TYPE: &str = "DTDLComponentType";
pub const HAS_TARGET: &str = "DTDLHasTarget";
pub const HAS_SCHEMA: &str = "DTDLHasSchema";

enum MemberKind {
    Fixed(Scalar),
    DataTypeId,
    TelemetryValue,
    Call,
    Folder(&'static [Declaration]),
    Instance(&'static str),
}

/// A member's name, its kind and its modelling rule.
type Declaration = (&'static str, MemberKind, StandardType);

const fn text(name: &'static str) -> Declaration {
    (name, Fixed(Scalar::String), Optional)
}

const PROPERTIES: Declaration = (
    "Properties",
    Folder(&[("<Property>", Instance(PROPERTY_TYPE), OptionalPlaceholder)]),
    Mandatory,
);

/// Each type with its class, its standard supertype and its members.
const ALL: [(&str, NodeClass, StandardType, &[Declaration]); 9] = {
    use NodeClass::{ObjectType, ReferenceType, VariableType};
    [
        (
            INTERFACE_TYPE,
            ObjectType,
            BaseObjectType,
            &[
                text("ModelId"),
                text("Comment"),
                ("Contents", Instance(CONTENTS_TYPE), Mandatory),
                (
                    "Extends",
                    Folder(&[("<AddInInterface>", Instance(INTERFACE_TYPE), OptionalPlaceholder)]),
                    Mandatory,
                ),
                ("Schemas", Folder(&[("<Schema>", DataTypeId, OptionalPlaceholder)]), Mandatory),
            ],
        ),
        (
            CONTENTS_TYPE,
            ObjectType,
            StandardType::FolderType,
            &[
                PROPERTIES,
                (
                    "Telemetries",
                    Folder(&[("<Telemetry>", Instance(TELEMETRY_TYPE), OptionalPlaceholder)]),
                    Mandatory,
                ),
                (
                    "Commands",
                    Folder(&[("<Command>", Instance(COMMAND_TYPE), OptionalPlaceholder)]),
                    Mandatory,
                ),
                (
                    "Relationships",
                    Folder(&[("<Relationship>", Instance(RELATIONSHIP_TYPE), OptionalPlaceholder)]),
                    Mandatory,
                ),
                (
                    "Components",
                    Folder(&[("<Component>", Instance(COMPONENT_TYPE), OptionalPlaceholder)]),
                    Mandatory,
                ),
            ],
        ),
        (
            PROPERTY_TYPE,
            VariableType,
            StandardType::BaseDataVariableType,
            &[text("Comment"), text("Unit"), text("SemanticType")],
        ),
        (
            TELEMETRY_TYPE,
            ObjectType,
            BaseObjectType,
            &[
                ("Schema", DataTypeId, Mandatory),
                ("Value", TelemetryValue, Mandatory),
                text("Comment"),
                text("Unit"),
                text("SemanticType"),
            ],
        ),
        (COMMAND_TYPE, ObjectType, BaseObjectType, &[("Command", Call, Optional), text("Comment")]),
        (
            RELATIONSHIP_TYPE,
            ObjectType,
            BaseObjectType,
            &[
                PROPERTIES,
                (
                    "Links",
                    Folder(&[("<Link>", Instance(RELATIONSHIP_TYPE), OptionalPlaceholder)]),
                    Optional,
                ),
                text("Target"),
                ("MinMultiplicity", Fixed(Scalar::Int32), Optional),
                ("MaxMultiplicity", Fixed(Scalar::Int32), Optional),
                ("Writable", Fixed(Scalar::Boolean), Optional),
                text("Comment"),
            ],
        ),
        (
            COMPONENT_TYPE,
            ObjectType,
            BaseObjectType,
            &[("ComponentSchema", Instance(INTERFACE_TYPE), Mandatory), text("Comment")],
        ),
        // The published mapping puts this under HasChild, but that forbids the loops which twin
        // graphs have.
        (HAS_TARGET, ReferenceType, StandardType::NonHierarchicalReferences, &[]),
        (HAS_SCHEMA, ReferenceType, StandardType::HasComponent, &[]),
    ]
};

pub fn named(name: &str) -> Named {
    Named { name: name.to_owned(), path: Path::new([TYPES, name]), standard: None }
}

pub fn node_id_type() -> Named {
    Named::from(StandardType::NodeId)
}

pub fn folder(path: Path) -> Node {
    Node {
        type_definition: Some(Named::from(StandardType::FolderType)),
        ..Node::new(path, NodeClass::Object)
    }
}

pub fn instance(path: Path, of: &str) -> Node {
    Node { type_definition: Some(named(of)), ..Node::new(path, NodeClass::Object) }
}

pub fn variable(
    path: Path,
    (data_type, rank): (Named, i32),
    type_definition: Option<Named>,
) -> Node {
    let access = Access { read: true, ..Access::default() };
    let variable =
        Variable { value_path: path.clone(), data_type, rank, access, ..Variable::default() };
    Node { variable: Some(variable), type_definition, ..Node::new(path, NodeClass::Variable) }
}

pub fn property(path: Path, data_type: Named) -> Node {
    variable(path, (data_type, Rank::SCALAR), Some(Named::from(StandardType::PropertyType)))
}

/// The types of the references from `parent` to `child`.
pub fn reference_types(parent: &Node, child: &Node) -> Vec<Named> {
    let is = |node: &Node, name: &str| {
        node.type_definition.as_ref().is_some_and(|definition| definition.name == name)
            || node.class.is_type() && node.name == name
    };
    let organizes = Named::from(StandardType::Organizes);
    match () {
        _ if is(parent, "FolderType") && parent.name == "Extends" => {
            vec![Named::from(StandardType::HasAddIn), organizes]
        }
        _ if is(parent, "FolderType") || is(parent, CONTENTS_TYPE) => vec![organizes],
        _ if is(child, "PropertyType") => vec![Named::from(StandardType::HasProperty)],
        _ if is(child, INTERFACE_TYPE) => vec![named(HAS_SCHEMA)],
        _ => vec![Named::from(StandardType::HasComponent)],
    }
}

pub fn add_child(node: &mut Node, child: &Node) {
    let kinds = reference_types(node, child).into_iter();
    node.references.extend(kinds.map(|kind| Reference { kind, ..child.as_child() }));
}

pub fn add_parent(node: &mut Node, parent: &Node) {
    let kinds = reference_types(parent, node).into_iter();
    node.references.extend(kinds.map(|kind| Reference {
        kind,
        forward: false,
        ..parent.as_child()
    }));
}

pub fn subtypes(standard: u32) -> impl Iterator<Item = Reference> {
    let types = ALL.iter().filter(move |(_, _, supertype, _)| supertype.number() == standard);
    types.map(|(name, class, ..)| Node::new(named(name).path, *class).as_child().as_subtype())
}

/// A type, or one of its members, by its path under [`TYPES`].
pub fn node(names: &[String]) -> Option<Node> {
    let (name, rest) = names.split_first()?;
    let &(_, class, supertype, mut members) = ALL.iter().find(|(known, ..)| known == name)?;
    let mut node = Node::new(named(name).path, class);
    node.references.push(Reference::to_supertype(supertype, class));
    node.inverse_name = name.strip_prefix("DTDLHas").map(|what| format!("DTDL{what}Of"));
    node.variable = (class == NodeClass::VariableType).then(|| Variable {
        data_type: Named::any(),
        rank: Rank::ANY,
        ..Variable::default()
    });
    for name in rest {
        let (_, kind, rule) = members.iter().find(|(known, ..)| known == name)?;
        let mut member = declared(node.path.join(name), kind);
        add_parent(&mut member, &node);
        member.references.push(Reference::to_rule(*rule));
        (node, members) = (member, if let Folder(inner) = kind { *inner } else { &[] });
    }
    for (name, kind, _) in members {
        let member = declared(node.path.join(*name), kind);
        add_child(&mut node, &member);
    }
    Some(node)
}

fn declared(path: Path, kind: &MemberKind) -> Node {
    match kind {
        Fixed(scalar) => property(path, Named::scalar(*scalar)),
        DataTypeId => property(path, node_id_type()),
        TelemetryValue => variable(path, (Named::any(), Rank::ANY), None),
        Call => Node { method: Some(Method::default()), ..Node::new(path, NodeClass::Method) },
        Folder(_) => folder(path),
        Instance(PROPERTY_TYPE) => {
            variable(path, (Named::any(), Rank::ANY), Some(named(PROPERTY_TYPE)))
        }
        Instance(of) => instance(path, of),
    }
}
