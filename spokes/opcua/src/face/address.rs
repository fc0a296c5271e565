//! Node identifiers made from paths: `ns=2;s=/line/pump`.

use opcua::types::{Identifier, NodeId, ObjectId};
use spokewise_core::{ErrorKind, Named, Path, Result};

/// The provider's namespace follows the standard's and the server's own.
pub const NAMESPACE: u16 = 2;
pub const NAMESPACE_URI: &str = "urn:spokewise:provider";

/// A node that OPC UA needs for what is only a field in the intermediate format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    EngineeringUnits,
    InputArguments,
    OutputArguments,
    EnumValues,
    /// A structure's encoding, with the revision of its definition.
    Binary(u32),
}

#[derive(Debug, Clone, PartialEq)]
pub struct NodeAddress {
    pub path: Path,
    pub part: Option<Part>,
}

impl Part {
    pub fn all(revision: u32) -> [Self; 5] {
        use Part::*;
        [EngineeringUnits, InputArguments, OutputArguments, EnumValues, Binary(revision)]
    }

    fn suffix(self) -> String {
        match self {
            Self::Binary(0) => "Binary".to_owned(),
            Self::Binary(revision) => format!("Binary{revision}"),
            other => format!("{other:?}"),
        }
    }

    pub fn name(self) -> String {
        if let Self::Binary(_) = self { "Default Binary".to_owned() } else { format!("{self:?}") }
    }
}

impl NodeAddress {
    pub fn whole(path: Path) -> Self {
        Self { path, part: None }
    }

    /// Accepts only the spelling that [`Self::id`] gives, so that a node has one identifier.
    pub fn of(id: &NodeId) -> Result<Self> {
        let parse = || {
            if *id == ObjectId::ObjectsFolder {
                return Some(Self::whole(Path::default()));
            }
            let Identifier::String(text) = &id.identifier else { return None };
            // A path's own text has no `#`.
            let (path, suffix) = text.as_ref().split_once('#').unwrap_or((text.as_ref(), ""));
            let revision = suffix.strip_prefix("Binary").and_then(|digits| digits.parse().ok());
            let mut parts =
                Part::all(revision.unwrap_or(0)).into_iter().filter(|_| !suffix.is_empty());
            let part = parts.find(|part| part.suffix() == suffix);
            Some(Self { path: path.parse().ok()?, part })
        };
        parse()
            .filter(|address| address.id() == *id)
            .ok_or_else(|| ErrorKind::NotFound.because("there is no such node"))
    }

    pub fn id(&self) -> NodeId {
        match self.part {
            Some(part) => NodeId::new(NAMESPACE, format!("{}#{}", self.path, part.suffix())),
            None if self.path == Path::default() => ObjectId::ObjectsFolder.into(),
            None => NodeId::new(NAMESPACE, self.path.to_string()),
        }
    }
}

pub fn type_id(named: &Named) -> NodeId {
    named.standard.map_or_else(
        || NodeAddress::whole(named.path.clone()).id(),
        |number| NodeId::new(0, number),
    )
}
