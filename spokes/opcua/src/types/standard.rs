//! The data types of namespace 0, which many servers do not describe.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use opcua::core_namespace::CoreNamespace;
use opcua::nodes::{NodeBase, NodeSetImport, NodeSetNamespaceMapper, NodeType};
use opcua::types::{DataTypeDefinition, NamespaceMap, NodeId, ReferenceTypeId};

use super::{Builtin, DataType, Shape, TypeTable, inherit};

const NUMBERS: [Builtin; 10] = {
    use Builtin::*;
    [SByte, Int16, Int32, Int64, Byte, UInt16, UInt32, UInt64, Float, Double]
};

/// Types 1 to 29, from which all others descend.
static ROOTS: LazyLock<Vec<Arc<DataType>>> = LazyLock::new(|| {
    let root = |number: u8| {
        let any = |name: &str, family| (name.to_owned(), Builtin::Variant, Shape::Any(family));
        let (name, builtin, shape) = match number {
            22 => ("Structure".to_owned(), Builtin::ExtensionObject, Shape::AnyStructure),
            24 => any("BaseDataType", &[]),
            26 => any("Number", &NUMBERS),
            27 => any("Integer", &NUMBERS[..4]),
            28 => any("UInteger", &NUMBERS[4..8]),
            29 => ("Enumeration".to_owned(), Builtin::Int32, Shape::Enumeration(Vec::new())),
            _ => {
                let builtin = Builtin::from_encoding_mask(number)?;
                (format!("{builtin:?}"), builtin, Shape::Plain)
            }
        };
        Some(Arc::new(DataType { id: NodeId::new(0, u32::from(number)), name, builtin, shape }))
    };
    (1..=29).filter_map(root).collect()
});

/// The other types, taken from the library's copy of the standard NodeSet when first needed.
static DERIVED: LazyLock<TypeTable> = LazyLock::new(load);

pub fn of(builtin: Builtin) -> &'static Arc<DataType> {
    &ROOTS[usize::from(builtin.encoding_mask()) - 1]
}

pub fn data_type(id: &NodeId) -> Option<&'static Arc<DataType>> {
    (id.namespace == 0).then(|| root(id).or_else(|| DERIVED.types.get(id)))?
}

pub fn encoded_as(encoding: &NodeId) -> Option<&'static Option<NodeId>> {
    (encoding.namespace == 0).then(|| DERIVED.encodings.get(encoding))?
}

pub fn builtin_named(name: &str) -> Option<&'static Arc<DataType>> {
    match name {
        "Variant" => Some(of(Builtin::Variant)),
        "ExtensionObject" => Some(of(Builtin::ExtensionObject)),
        _ => ROOTS.iter().find(|root| root.name.eq_ignore_ascii_case(name)),
    }
}

pub fn named(name: &str) -> Option<&'static Arc<DataType>> {
    builtin_named(name).or_else(|| DERIVED.types.values().find(|known| known.name == name))
}

fn root(id: &NodeId) -> Option<&'static Arc<DataType>> {
    ROOTS.get(usize::try_from(id.as_u32()?.checked_sub(1)?).ok()?)
}

fn load() -> TypeTable {
    let mut namespaces = NamespaceMap::new();
    let mapper = NodeSetNamespaceMapper::new(&mut namespaces);
    let (mut nodes, mut children) = (HashMap::new(), HashMap::<NodeId, Vec<NodeId>>::new());
    let mut binary_encodings = HashMap::new();
    for item in CoreNamespace.load(&mapper) {
        let parents = |kind: ReferenceTypeId| {
            let inverse =
                item.references.iter().filter(move |r| !r.is_forward && r.type_id == kind);
            inverse.map(|reference| reference.target_id.clone())
        };
        match &item.node {
            NodeType::DataType(node) => {
                for parent in parents(ReferenceTypeId::HasSubtype) {
                    children.entry(parent).or_default().push(node.node_id().clone());
                }
                let (name, definition) =
                    (node.browse_name().name.to_string(), node.data_type_definition());
                nodes.insert(
                    node.node_id().clone(),
                    (name, node.is_abstract(), definition.cloned()),
                );
            }
            NodeType::Object(node) if node.browse_name().name.as_ref() == "Default Binary" => {
                binary_encodings.extend(
                    parents(ReferenceTypeId::HasEncoding).map(|of| (of, node.node_id().clone())),
                );
            }
            _ => {}
        }
    }
    let mut table = TypeTable::default();
    let mut parents: Vec<_> = ROOTS.iter().map(|root| (DataType::clone(root), None)).collect();
    while let Some((parent, inherited)) = parents.pop() {
        for id in children.remove(&parent.id).into_iter().flatten().filter(|id| root(id).is_none())
        {
            let Some((name, is_abstract, mut definition)) = nodes.remove(&id) else { continue };
            if let Some(definition) = &mut definition {
                inherit(definition, inherited.as_ref());
                if let (DataTypeDefinition::Structure(structure), Some(binary)) =
                    (definition, binary_encodings.get(&id))
                {
                    structure.default_encoding_id = binary.clone();
                }
            }
            let derived = DataType::derive(id, name, &parent, is_abstract, definition.clone());
            parents.push((derived.clone(), definition));
            table.insert(derived);
        }
    }
    table
}
