use serde::{Deserialize, Serialize};

use crate::{Path, Rank, Scalar, StandardType, Unit, Value};

/// Creating a node at the path with this one segment lets the provider choose its path.
pub const NEW_NODE: &str = "$new";

/// What reading a container yields: one node of a provider's information model.
///
/// Types are nodes too, reached through [`Named::path`], so a model of any depth can be stated.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub path: Path,
    /// The identifier in the provider's own notation.
    pub id: String,
    /// The URI of the model that the identifier belongs to.
    pub namespace: Option<String>,
    pub name: String,
    /// The name is one that OPC UA defines, such as `EURange`.
    pub has_standard_name: bool,
    pub display_name: String,
    pub description: Option<String>,
    /// The texts in each language. `display_name` and `description` repeat the first that is given.
    pub translations: Vec<Translation>,
    pub class: NodeClass,
    pub type_definition: Option<Named>,
    pub variable: Option<Variable>,
    pub method: Option<Method>,
    /// The node is a type that has no instances of its own.
    pub is_abstract: bool,
    pub definition: Option<Definition>,
    /// The node is a reference type that means the same in both directions.
    pub is_symmetric: bool,
    /// The name of a reference type when it is followed backwards.
    pub inverse_name: Option<String>,
    /// The provider adds and deletes nodes and references here, on request.
    pub is_manageable: bool,
    /// What the provider's own roles may do here. Their names contain a colon.
    pub permissions: Option<Vec<Grant>>,
    pub references: Vec<Reference>,
    /// A link to the further references, when these are not all.
    pub next: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum NodeClass {
    #[default]
    Unspecified,
    Object,
    Variable,
    Method,
    ObjectType,
    VariableType,
    ReferenceType,
    DataType,
    View,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Translation {
    pub locale: String,
    pub display_name: Option<String>,
    pub description: Option<String>,
}

/// A type, by name and by the address at which it can be read.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Named {
    pub name: String,
    pub path: Path,
    /// Its number, if OPC UA defines it. All providers share that vocabulary, and need not serve
    /// it.
    pub standard: Option<u32>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// A `*` stands for any run of characters.
    pub role: String,
    pub browse: bool,
    pub read: bool,
    pub write: bool,
}

impl Grant {
    pub fn covers(&self, role: &str) -> bool {
        let mut parts = self.role.split('*');
        let (first, last) = (parts.next().unwrap_or_default(), parts.next_back());
        let rest =
            parts.fold(role.strip_prefix(first), |rest, part| Some(rest?.split_once(part)?.1));
        rest.is_some_and(|rest| last.map_or(rest.is_empty(), |last| rest.ends_with(last)))
    }
}

/// What a data type's values are made of.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Definition {
    Enumeration(Vec<(i64, String)>),
    /// The inherited members come first. A union holds one of them.
    Structure {
        members: Vec<Member>,
        is_union: bool,
    },
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub data_type: Named,
    pub rank: i32,
    pub is_optional: bool,
    pub allows_subtypes: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Variable {
    /// Where the value is read and written.
    pub value_path: Path,
    pub data_type: Named,
    /// The number of dimensions, or one of the constants of [`Rank`].
    pub rank: i32,
    pub access: Access,
    pub unit: Option<Unit>,
    /// The provider decides by [`Request::max_age`](crate::Request::max_age), so a face keeps no
    /// copy.
    pub heeds_max_age: bool,
    /// The value, if it is part of the model. A NodeId may be one of the provider's paths.
    pub fixed: Option<Value>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    pub read: bool,
    pub write: bool,
    pub history: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Method {
    pub inputs: Vec<Argument>,
    pub outputs: Vec<Argument>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Argument {
    pub name: String,
    pub data_type: Named,
    pub rank: i32,
    pub description: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Reference {
    pub kind: Named,
    pub forward: bool,
    /// The reference orders nodes into a tree: forward to a child, backward to a parent.
    pub hierarchical: bool,
    /// This is `None` when the target lies outside this provider.
    pub path: Option<Path>,
    /// The target's number, if OPC UA defines it, as it does the modelling rules.
    pub standard: Option<u32>,
    pub id: String,
    pub name: String,
    pub has_standard_name: bool,
    pub display_name: String,
    pub class: NodeClass,
    pub type_definition: Option<Named>,
    pub unit: Option<Box<Unit>>,
}

impl Named {
    pub fn standard(name: &str, number: u32) -> Self {
        Self { name: name.to_owned(), path: Path::default(), standard: Some(number) }
    }

    pub fn scalar(scalar: Scalar) -> Self {
        Self::standard(&format!("{scalar:?}"), scalar as u32 + 1)
    }

    /// The data type that takes any value.
    pub fn any() -> Self {
        StandardType::BaseDataType.into()
    }

    /// Returns `None` for a provider's own type, and for a standard one that has no variant.
    pub fn standard_type(&self) -> Option<StandardType> {
        self.standard.and_then(StandardType::from_number)
    }

    pub fn is(&self, standard: StandardType) -> bool {
        self.standard == Some(standard.number())
    }
}

impl From<StandardType> for Named {
    fn from(standard: StandardType) -> Self {
        Self::standard(standard.name(), standard.number())
    }
}

impl Node {
    /// A node that is named after the last segment of its path.
    pub fn new(path: Path, class: NodeClass) -> Self {
        let name = path.segments().last().cloned().unwrap_or_else(|| "Objects".to_owned());
        let id = path.to_string();
        Self { id, display_name: name.clone(), name, class, path, ..Self::default() }
    }

    /// A variable whose value is at its own path, with the type that `example` has.
    pub fn variable(path: Path, example: &Value, access: Access) -> Self {
        let (element, rank) = match example {
            Value::Array(items) => (items.first(), Rank::ONE_DIMENSION),
            single => (Some(single), Rank::SCALAR),
        };
        let (data_type, rank) = match element.and_then(Value::scalar) {
            Some(scalar) => (Named::scalar(scalar), rank),
            None => (Named::any(), Rank::ANY),
        };
        let variable =
            Variable { value_path: path.clone(), data_type, rank, access, ..Variable::default() };
        Self { variable: Some(variable), ..Self::new(path, NodeClass::Variable) }
    }

    /// The reference from this node's parent to it.
    pub fn as_child(&self) -> Reference {
        let kind = match self.class {
            NodeClass::Object => StandardType::Organizes.into(),
            _ => StandardType::HasComponent.into(),
        };
        Reference {
            kind,
            forward: true,
            hierarchical: true,
            path: Some(self.path.clone()),
            standard: None,
            id: self.id.clone(),
            name: self.name.clone(),
            has_standard_name: self.has_standard_name,
            display_name: self.display_name.clone(),
            class: self.class,
            type_definition: self.type_definition.clone(),
            unit: self.variable.as_ref().and_then(|variable| variable.unit.clone().map(Box::new)),
        }
    }

    pub fn add_parent(&mut self, parent: &Node) {
        self.references.push(Reference {
            forward: false,
            kind: self.as_child().kind,
            ..parent.as_child()
        });
    }

    /// The reference to what this type descends from.
    pub fn supertype(&self) -> Option<&Reference> {
        self.references
            .iter()
            .find(|reference| !reference.forward && reference.kind.is(StandardType::HasSubtype))
    }

    pub fn children(&self) -> impl Iterator<Item = &Reference> + Clone {
        self.references.iter().filter(|reference| reference.forward && reference.hierarchical)
    }
}

impl Reference {
    /// A reference from a declaration in a type to one of the standard's modelling rules.
    pub fn modelling_rule(name: &str, number: u32) -> Self {
        Self {
            kind: StandardType::HasModellingRule.into(),
            hierarchical: false,
            ..Self::to_standard(name, number, NodeClass::Object)
        }
    }

    /// A reference from a type to the standard type that it descends from.
    pub fn standard_supertype(name: &str, number: u32, class: NodeClass) -> Self {
        Self { forward: false, ..Self::to_standard(name, number, class).as_subtype() }
    }

    /// Like [`Self::modelling_rule`], for a rule that has a variant.
    pub fn to_rule(rule: StandardType) -> Self {
        Self::modelling_rule(rule.name(), rule.number())
    }

    /// Like [`Self::standard_supertype`], for a type that has a variant.
    pub fn to_supertype(supertype: StandardType, class: NodeClass) -> Self {
        Self::standard_supertype(supertype.name(), supertype.number(), class)
    }

    pub fn as_subtype(self) -> Self {
        Self { kind: StandardType::HasSubtype.into(), ..self }
    }

    fn to_standard(name: &str, number: u32, class: NodeClass) -> Self {
        Self {
            standard: Some(number),
            path: None,
            ..Node::new(Path::new([name]), class).as_child()
        }
    }
}

impl NodeClass {
    pub fn is_type(self) -> bool {
        matches!(self, Self::ObjectType | Self::VariableType | Self::ReferenceType | Self::DataType)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_in_a_grant_matches_any_characters_and_the_rest_must_match_exactly() {
        let covers =
            |role: &str, other| Grant { role: role.into(), ..Grant::default() }.covers(other);
        assert!(covers("acp:*", "acp:admin") && covers("a*c*e", "abcde") && covers("*", ""));
        assert!(!covers("acp:a", "acp:ab") && !covers("ab*ba", "aba"));
    }
}
