//! The path and identifier grammars, for the fuzz targets. Each function gives what its input
//! means, and how the hub would write that.

use std::fmt::Debug;

use opcua::types::NodeId;
use spokewise_core::{Path, Result};

use super::{Address, Location};
use crate::ids::{self, Namespace};
use crate::namespaces::Namespaces;

/// Returns `None` for a path that only a server could resolve.
pub fn place(path: &Path) -> Result<Option<(impl Debug + PartialEq + use<>, Path)>> {
    let Address::Id { namespace: Namespace::Index(namespace), name, attribute, range } =
        Address::parse(path)?
    else {
        return Ok(None);
    };
    let node = NodeId { namespace, identifier: ids::identifier(&name, namespace)? };
    let location = Location { node, attribute, range };
    Ok(Some((location.clone(), location.path(&Namespaces::default()))))
}

pub fn node_id(text: &str) -> Result<(impl Debug + PartialEq + use<>, String)> {
    namespaces().expanded_node_id(text).map(|id| (id.clone(), ids::expanded_text(&id)))
}

pub fn qualified_name(text: &str) -> Result<(impl Debug + PartialEq + use<>, String)> {
    namespaces().qualified_name(text, 0).map(|name| (name.clone(), ids::qualified_text(&name)))
}

fn namespaces() -> Namespaces {
    Namespaces::new(["urn:standard".into(), "urn:plant".into()].into())
}
