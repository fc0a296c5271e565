//! DTDL made from any provider's nodes.
//!
//! A variable becomes a Property, a method a Command, and an object the target of a Relationship.
//! Whatever DTDL cannot express is named in a warning.

mod contents;
mod instances;
mod names;
mod reverse;
mod schema;
mod types;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

pub use instances::{PlannedLink, PlannedTwin, PlannedValue};
use serde_json::Value as Json;
use spokewise_core::{ErrorKind, Node, Operation, Path, Provider, Query, Request, Result, Secret};

pub use crate::digest::digest;
pub use crate::mapping::unit_for;

const MAX_NODES: usize = 500_000;

#[derive(Default)]
pub struct Generated {
    pub models: Vec<Json>,
    pub twins: Vec<PlannedTwin>,
    pub links: Vec<PlannedLink>,
    pub warnings: BTreeSet<String>,
    /// Some path could not be read, and may yet appear.
    pub is_partial: bool,
}

pub struct Generator {
    provider: Arc<dyn Provider>,
    token: Option<Secret>,
    /// The version of DTDL: 3, or 4 with its exact integer widths.
    version: u8,
    nodes: HashMap<Path, Arc<Node>>,
    output: Generated,
}

impl Generator {
    pub fn new(provider: Arc<dyn Provider>, token: Option<Secret>, version: u8) -> Self {
        Self { provider, token, version, nodes: HashMap::new(), output: Generated::default() }
    }

    fn request(&self, path: &Path, query: Query) -> Request {
        Request { query, token: self.token.clone(), ..Request::new(Operation::Read, path.clone()) }
    }

    fn warn(&mut self, subject: impl std::fmt::Display, loss: impl std::fmt::Display) {
        self.output.warnings.insert(format!("{subject}: {loss}"));
    }

    /// Reads a node with all its references. One that cannot be read is left out with a warning.
    async fn node(&mut self, path: &Path) -> Result<Option<Arc<Node>>> {
        if let Some(known) = self.nodes.get(path) {
            return Ok(Some(known.clone()));
        }
        let too_large =
            || ErrorKind::TooLarge.because(format!("there are more than {MAX_NODES} nodes"));
        if self.nodes.len() >= MAX_NODES {
            return Err(too_large());
        }
        let mut node = match self.provider.browse(self.request(path, Query::default())).await {
            Err(error) if error.kind.is_outage() => return Err(error),
            Err(error) => {
                self.warn("left out", error);
                return Ok(None);
            }
            Ok(node) => node,
        };
        while let Some(next) = node.next.take() {
            let more = self.provider.browse(self.request(path, Query::split(&next)?.1)).await?;
            node.next = more.next;
            node.references.extend(more.references);
            if node.references.len() > MAX_NODES {
                return Err(too_large());
            }
        }
        Ok(Some(self.nodes.entry(path.clone()).or_insert(Arc::new(node)).clone()))
    }

    /// Reads each child once. Subtypes and the standard's own nodes are left out.
    async fn children(&mut self, node: &Node) -> Result<Vec<Arc<Node>>> {
        let children =
            node.children().filter(|child| child.standard.is_none() && !child.class.is_type());
        let (mut all, mut seen) = (Vec::new(), BTreeSet::new());
        for path in children
            .filter_map(|child| child.path.as_ref())
            .filter(|path| seen.insert(*path))
            .collect::<Vec<_>>()
        {
            all.extend(self.node(path).await?);
        }
        Ok(all)
    }

    fn interface(&self, id: &str, contents: Vec<Json>) -> Json {
        let mut context = vec![format!("dtmi:dtdl:context;{}", self.version)];
        if contents.iter().any(|content| content.get("unit").is_some()) {
            context.push(format!("dtmi:dtdl:extension:quantitativeTypes;{}", self.version - 2));
        }
        serde_json::json!({"@context": context, "@id": id, "@type": "Interface", "contents": contents})
    }
}
