//! DTDL made from any provider's nodes.
//!
//! A variable becomes a Property, a method a Command, and an object the target of a Relationship.
//! Whatever has no counterpart is named in a warning.

mod contents;
mod instances;
mod names;
mod reverse;
mod schema;
mod types;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

pub use instances::{PlannedLink, PlannedTwin, PlannedValue};
pub use names::digest;
pub use schema::unit_for;
use serde_json::Value as Json;
use spokewise_core::{ErrorKind, Node, Operation, Path, Provider, Query, Request, Result, Secret};

const MOST_NODES: usize = 500_000;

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
    /// Of DTDL: 3, or 4 with its exact integer widths.
    version: u8,
    nodes: HashMap<Path, Arc<Node>>,
    made: Generated,
}

impl Generator {
    pub fn new(provider: Arc<dyn Provider>, token: Option<Secret>, version: u8) -> Self {
        Self { provider, token, version, nodes: HashMap::new(), made: Generated::default() }
    }

    fn request(&self, path: &Path, query: Query) -> Request {
        Request { query, token: self.token.clone(), ..Request::new(Operation::Read, path.clone()) }
    }

    fn warn(&mut self, subject: impl std::fmt::Display, loss: impl std::fmt::Display) {
        self.made.warnings.insert(format!("{subject}: {loss}"));
    }

    /// With all its references. One that cannot be read is left out with a warning.
    async fn node(&mut self, path: &Path) -> Result<Option<Arc<Node>>> {
        if let Some(known) = self.nodes.get(path) {
            return Ok(Some(known.clone()));
        }
        let too_large =
            || ErrorKind::TooLarge.because(format!("there are more than {MOST_NODES} nodes"));
        if self.nodes.len() >= MOST_NODES {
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
            if node.references.len() > MOST_NODES {
                return Err(too_large());
            }
        }
        Ok(Some(self.nodes.entry(path.clone()).or_insert(Arc::new(node)).clone()))
    }

    /// Each once, and without subtypes or the standard's own nodes.
    async fn children(&mut self, node: &Node) -> Result<Vec<Arc<Node>>> {
        let own = node.children().filter(|own| own.standard.is_none() && !own.class.is_type());
        let (mut all, mut seen) = (Vec::new(), BTreeSet::new());
        for path in own
            .filter_map(|own| own.path.as_ref())
            .filter(|own| seen.insert(*own))
            .collect::<Vec<_>>()
        {
            all.extend(self.node(path).await?);
        }
        Ok(all)
    }

    fn interface(&self, id: &str, contents: Vec<Json>) -> Json {
        let mut context = vec![format!("dtmi:dtdl:context;{}", self.version)];
        if contents.iter().any(|own| own.get("unit").is_some()) {
            context.push(format!("dtmi:dtdl:extension:quantitativeTypes;{}", self.version - 2));
        }
        serde_json::json!({"@context": context, "@id": id, "@type": "Interface", "contents": contents})
    }
}
