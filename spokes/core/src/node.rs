use crate::Path;

/// What reading a container yields: one node of a provider's information model.
///
/// Types are nodes too, reached through [`Named::path`], so a model of any depth can be stated.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Node {
    pub path: Path,
    /// The identifier in the provider's own notation.
    pub id: String,
    /// The URI of the model that the identifier belongs to.
    pub namespace: Option<String>,
    pub name: String,
    pub display_name: String,
    pub description: Option<String>,
    pub class: NodeClass,
    pub type_definition: Option<Named>,
    pub variable: Option<Variable>,
    pub method: Option<Method>,
    pub references: Vec<Reference>,
    /// A link to the further references, when these are not all.
    pub next: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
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

/// A type, by name and by the address at which it can be read.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Named {
    pub name: String,
    pub path: Path,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Variable {
    /// Where the value is read and written.
    pub value_path: Path,
    pub data_type: Named,
    /// -1 for a single value, else the number of dimensions; 0, -2 and -3 leave that open.
    pub rank: i32,
    pub access: Access,
    pub unit: Option<Unit>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Access {
    pub read: bool,
    pub write: bool,
    pub history: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Unit {
    /// As people write it: `°C`.
    pub symbol: String,
    pub description: Option<String>,
    /// The UNECE Recommendation 20 code: `CEL`.
    pub code: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Method {
    pub inputs: Vec<Argument>,
    pub outputs: Vec<Argument>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Argument {
    pub name: String,
    pub data_type: Named,
    pub rank: i32,
    pub description: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Reference {
    pub kind: Named,
    pub forward: bool,
    /// The reference orders nodes into a tree: forward to a child, backward to a parent.
    pub hierarchical: bool,
    /// Absent when the target lies outside this provider.
    pub path: Option<Path>,
    pub id: String,
    pub name: String,
    pub display_name: String,
    pub class: NodeClass,
    pub unit: Option<Box<Unit>>,
}
