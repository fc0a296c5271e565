//! The types of the published mapping, which every model shares.

use spokewise_core::{Access, Method, Named, Node, NodeClass, Path, Reference, Scalar, Variable};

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

type Rule = (&'static str, u32);
const MANDATORY: Rule = ("Mandatory", 78);
const OPTIONAL: Rule = ("Optional", 80);
const ANY_NUMBER: Rule = ("OptionalPlaceholder", 11508);

enum MemberKind {
    Fixed(Scalar),
    DataTypeId,
    TelemetryValue,
    Call,
    Folder(&'static [Declaration]),
    Instance(&'static str),
}

type Declaration = (&'static str, MemberKind, Rule);

const fn text(name: &'static str) -> Declaration {
    (name, Fixed(Scalar::String), OPTIONAL)
}

const PROPERTIES: Declaration =
    ("Properties", Folder(&[("<Property>", Instance(PROPERTY_TYPE), ANY_NUMBER)]), MANDATORY);

/// Each type with its class, its standard supertype and its members.
const ALL: [(&str, NodeClass, Rule, &[Declaration]); 9] = {
    use NodeClass::{ObjectType, ReferenceType, VariableType};
    const BASE: Rule = ("BaseObjectType", 58);
    [
        (
            INTERFACE_TYPE,
            ObjectType,
            BASE,
            &[
                text("ModelId"),
                text("Comment"),
                ("Contents", Instance(CONTENTS_TYPE), MANDATORY),
                (
                    "Extends",
                    Folder(&[("<AddInInterface>", Instance(INTERFACE_TYPE), ANY_NUMBER)]),
                    MANDATORY,
                ),
                ("Schemas", Folder(&[("<Schema>", DataTypeId, ANY_NUMBER)]), MANDATORY),
            ],
        ),
        (
            CONTENTS_TYPE,
            ObjectType,
            ("FolderType", 61),
            &[
                PROPERTIES,
                (
                    "Telemetries",
                    Folder(&[("<Telemetry>", Instance(TELEMETRY_TYPE), ANY_NUMBER)]),
                    MANDATORY,
                ),
                (
                    "Commands",
                    Folder(&[("<Command>", Instance(COMMAND_TYPE), ANY_NUMBER)]),
                    MANDATORY,
                ),
                (
                    "Relationships",
                    Folder(&[("<Relationship>", Instance(RELATIONSHIP_TYPE), ANY_NUMBER)]),
                    MANDATORY,
                ),
                (
                    "Components",
                    Folder(&[("<Component>", Instance(COMPONENT_TYPE), ANY_NUMBER)]),
                    MANDATORY,
                ),
            ],
        ),
        (
            PROPERTY_TYPE,
            VariableType,
            ("BaseDataVariableType", 63),
            &[text("Comment"), text("Unit"), text("SemanticType")],
        ),
        (
            TELEMETRY_TYPE,
            ObjectType,
            BASE,
            &[
                ("Schema", DataTypeId, MANDATORY),
                ("Value", TelemetryValue, MANDATORY),
                text("Comment"),
                text("Unit"),
                text("SemanticType"),
            ],
        ),
        (COMMAND_TYPE, ObjectType, BASE, &[("Command", Call, OPTIONAL), text("Comment")]),
        (
            RELATIONSHIP_TYPE,
            ObjectType,
            BASE,
            &[
                PROPERTIES,
                ("Links", Folder(&[("<Link>", Instance(RELATIONSHIP_TYPE), ANY_NUMBER)]), OPTIONAL),
                text("Target"),
                ("MinMultiplicity", Fixed(Scalar::Int32), OPTIONAL),
                ("MaxMultiplicity", Fixed(Scalar::Int32), OPTIONAL),
                ("Writable", Fixed(Scalar::Boolean), OPTIONAL),
                text("Comment"),
            ],
        ),
        (
            COMPONENT_TYPE,
            ObjectType,
            BASE,
            &[("ComponentSchema", Instance(INTERFACE_TYPE), MANDATORY), text("Comment")],
        ),
        // The published mapping puts this under HasChild, but that forbids the loops which twin
        // graphs have.
        (HAS_TARGET, ReferenceType, ("NonHierarchicalReferences", 32), &[]),
        (HAS_SCHEMA, ReferenceType, ("HasComponent", 47), &[]),
    ]
};

pub fn named(name: &str) -> Named {
    Named { name: name.to_owned(), path: Path::new([TYPES, name]), standard: None }
}

pub fn node_id_type() -> Named {
    Named::standard("NodeId", 17)
}

pub fn folder(path: Path) -> Node {
    Node {
        type_definition: Some(Named::standard("FolderType", 61)),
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
    variable(path, (data_type, -1), Some(Named::standard("PropertyType", 68)))
}

/// The types of the references from `parent` to `child`.
pub fn reference_types(parent: &Node, child: &Node) -> Vec<Named> {
    let is = |node: &Node, name: &str| {
        node.type_definition.as_ref().is_some_and(|definition| definition.name == name)
            || node.class.is_type() && node.name == name
    };
    let organizes = Named::standard("Organizes", 35);
    match () {
        _ if is(parent, "FolderType") && parent.name == "Extends" => {
            vec![Named::standard("HasAddIn", 17604), organizes]
        }
        _ if is(parent, "FolderType") || is(parent, CONTENTS_TYPE) => vec![organizes],
        _ if is(child, "PropertyType") => vec![Named::standard("HasProperty", 46)],
        _ if is(child, INTERFACE_TYPE) => vec![named(HAS_SCHEMA)],
        _ => vec![Named::standard("HasComponent", 47)],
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
    let types = ALL.iter().filter(move |(_, _, (_, supertype), _)| *supertype == standard);
    types.map(|(name, class, ..)| Node::new(named(name).path, *class).as_child().as_subtype())
}

/// A type, or one of its members, by its path under [`TYPES`].
pub fn node(names: &[String]) -> Option<Node> {
    let (name, rest) = names.split_first()?;
    let &(_, class, (above, number), mut members) = ALL.iter().find(|(known, ..)| known == name)?;
    let mut node = Node::new(named(name).path, class);
    node.references.push(Reference::standard_supertype(above, number, class));
    node.inverse_name = name.strip_prefix("DTDLHas").map(|what| format!("DTDL{what}Of"));
    node.variable = (class == NodeClass::VariableType).then(|| Variable {
        data_type: Named::any(),
        rank: -2,
        ..Variable::default()
    });
    for name in rest {
        let (_, kind, (rule, number)) = members.iter().find(|(known, ..)| known == name)?;
        let mut member = declared(node.path.join(name), kind);
        add_parent(&mut member, &node);
        member.references.push(Reference::modelling_rule(rule, *number));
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
        TelemetryValue => variable(path, (Named::any(), -2), None),
        Call => Node { method: Some(Method::default()), ..Node::new(path, NodeClass::Method) },
        Folder(_) => folder(path),
        Instance(PROPERTY_TYPE) => variable(path, (Named::any(), -2), Some(named(PROPERTY_TYPE))),
        Instance(of) => instance(path, of),
    }
}
