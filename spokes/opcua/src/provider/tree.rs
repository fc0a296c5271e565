//! The variables under an object, for a watch of all of them.

use std::collections::HashSet;

use opcua::types::{NodeClass, NodeId, ReferenceTypeId};
use spokewise_core::{Error, ErrorKind, Path, Result};

use super::address::{Address, VALUE};
use crate::ids::{self, Namespace};
use crate::model::Link;
use crate::model::{Direction, browse_description};

const MAX_VARIABLES: usize = 100_000;
const MAX_DEPTH: usize = 32;

#[derive(Default)]
pub struct Tree {
    pub variables: Vec<(Path, NodeId)>,
    /// The branches that could not be listed.
    pub faults: Vec<(Path, Error)>,
}

/// Finds each variable with its path, spelt in the way that the watcher spelt the object's.
pub async fn search(link: &Link, address: &Address, path: &Path, top: NodeId) -> Result<Tree> {
    let spelt = path.segments().first();
    let by_names = matches!(address, Address::Names { .. }) && spelt.is_some();
    let by_uri = !by_names
        && spelt.is_some_and(|first| matches!(Namespace::parse(first), Ok(Namespace::Uri(_))));
    let namespaces = &link.namespaces;
    let id_path = |id: &NodeId| match namespaces.uri(id.namespace).filter(|_| by_uri) {
        Some(uri) => Path::new([uri.to_owned(), ids::name(id)]),
        None => link.path(id),
    };
    // The server's diagnostics are many and change all the time; they are followed only on request.
    let mut seen = HashSet::from([top.clone(), opcua::types::ObjectId::Server.into()]);
    let (mut level, mut found) =
        (vec![(top, by_names.then(|| path.clone()), false)], Tree::default());
    for depth in 0..MAX_DEPTH {
        let descriptions = level.iter().map(|(node, ..)| {
            browse_description(node, ReferenceTypeId::HierarchicalReferences, Direction::Forward)
        });
        let answers = link.browse_many(descriptions.collect()).await?;
        for ((parent, named, is_variable), answer) in
            std::mem::take(&mut level).into_iter().zip(answers)
        {
            let children = match answer {
                // A branch that is denied to us, or has just been deleted, does not make the rest
                // fail.
                Err(error)
                    if depth > 0
                        && matches!(error.kind, ErrorKind::Denied | ErrorKind::NotFound) =>
                {
                    continue;
                }
                Err(error) if depth > 0 && !error.kind.is_outage() => {
                    found.faults.push((named.unwrap_or_else(|| id_path(&parent)), error));
                    continue;
                }
                answer => {
                    link.index_children(answer.map_err(|error| error.at(link.path(&parent)))?)
                }
            };
            // A variable's properties describe it, and are not values of the plant.
            for child in children.iter().filter(|child| !(is_variable && child.is_property)) {
                let is_variable = child.class == NodeClass::Variable;
                if !(is_variable || child.class == NodeClass::Object)
                    || !seen.insert(child.id.clone())
                {
                    continue;
                }
                let name = child.name.name.as_ref();
                let named = named
                    .as_ref()
                    .filter(|_| !name.is_empty() && children.find(name, namespaces).is_ok())
                    .map(|path| path.join(name));
                if is_variable {
                    let path = named.clone().unwrap_or_else(|| id_path(&child.id));
                    found.variables.push((path.join(VALUE.to_string()), child.id.clone()));
                }
                if !child.is_property {
                    level.push((child.id.clone(), named, is_variable));
                }
            }
        }
        if seen.len() > MAX_VARIABLES {
            break;
        }
        if level.is_empty() {
            return Ok(found);
        }
    }
    Err(ErrorKind::TooLarge.because(format!(
        "{} has more than {MAX_VARIABLES} nodes or {MAX_DEPTH} levels beneath it; observe its parts",
        path
    )))
}
