//! Node classes on the wire and in the intermediate format.

use opcua::types::{NodeClass as WireClass, Variant};
use spokewise_core::NodeClass;

pub const ALL: [(WireClass, NodeClass); 8] = [
    (WireClass::Object, NodeClass::Object),
    (WireClass::Variable, NodeClass::Variable),
    (WireClass::Method, NodeClass::Method),
    (WireClass::ObjectType, NodeClass::ObjectType),
    (WireClass::VariableType, NodeClass::VariableType),
    (WireClass::ReferenceType, NodeClass::ReferenceType),
    (WireClass::DataType, NodeClass::DataType),
    (WireClass::View, NodeClass::View),
];

pub fn to_wire(class: NodeClass) -> WireClass {
    ALL.iter()
        .find(|(_, listed)| *listed == class)
        .map_or(WireClass::Unspecified, |(wire, _)| *wire)
}

pub fn from_wire(class: WireClass) -> NodeClass {
    ALL.iter().find(|(wire, _)| *wire == class).map_or(NodeClass::Unspecified, |(_, known)| *known)
}

/// Returns the class that the value of a NodeClass attribute names.
pub fn of_attribute(value: &Variant) -> WireClass {
    let is_it = |wire: &WireClass| *value == Variant::Int32(*wire as i32);
    ALL.iter().map(|(wire, _)| *wire).find(is_it).unwrap_or(WireClass::Unspecified)
}
