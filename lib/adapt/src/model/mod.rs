//! A tree of typed variables over a protocol that has only resources with payloads.
//!
//! Plain paths pass through untouched. `<resource>/$value` is the payload as a typed value, and
//! its fields lie under that.

mod address;
mod declared;
mod encode;
mod memory;
mod read;
#[cfg(test)]
mod tests;
mod tree;
mod write;

use std::sync::Arc;

use address::Address;
pub use declared::Declarations;
use spokewise_core::{
    Changes, Ending, Health, Node, Operation, Path, Provider, Request, Response, Result, Timestamp,
    Turnstile, async_trait,
};
use spokewise_net::Lease;
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::Streams;

/// A provider whose reads give payloads. Its streams may end at any fault, and are started again.
#[async_trait]
pub trait Resources: Provider {
    /// Lists the resources at and under a path, as far as the protocol can tell.
    async fn list(&self, _top: &Path) -> Result<Vec<Listed>> {
        Ok(Vec::new())
    }

    /// Returns whether the last listing had a resource at exactly this path.
    fn has(&self, _path: &Path) -> bool {
        false
    }

    /// On a bus, a stream of one path covers all that is under it, and any path may answer a call.
    fn is_bus(&self) -> bool {
        false
    }

    /// Returns whether [`Provider::observe`] gives messages. A message may hold only some fields,
    /// and is an event even if it repeats the last one. Otherwise each payload is the whole state.
    fn streams_messages(&self) -> bool {
        self.is_bus()
    }

    /// Answers a read as [`Provider::call`] does. A provider that answers with a payload that it
    /// has kept also returns when that arrived.
    async fn read_with_time(&self, request: Request) -> Result<(Response, Option<Timestamp>)> {
        Ok((self.call(request).await?, None))
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Listed {
    pub path: Path,
    pub title: Option<String>,
}

pub struct Shared {
    resources: Arc<dyn Resources>,
    declarations: Arc<Declarations>,
    streams: Streams,
    /// Each resource gets one change at a time, since requests on the wire could overtake each
    /// other.
    changes: Turnstile<Path>,
    memory: memory::Memory,
}

impl Shared {
    pub fn new(resources: Arc<dyn Resources>, declarations: Declarations, runtime: Handle) -> Self {
        Self {
            streams: Streams::new(resources.clone(), declarations.poll_interval, runtime),
            resources,
            declarations: declarations.into(),
            changes: Turnstile::default(),
            memory: Default::default(),
        }
    }

    /// Returns a request that the hub itself makes, with the path spelt as it was declared.
    fn request(&self, operation: Operation, resource: &Path) -> Request {
        let spelling =
            self.declarations.resources.get(resource).map(|declared| declared.spelling.clone());
        Request { spelling, ..Request::new(operation, resource.clone()) }
    }
}

/// One session's share in the provider. The pool's key is the text of the settings.
pub struct Modelled(pub Lease<String, Shared>);

#[async_trait]
impl Provider for Modelled {
    async fn call(&self, request: Request) -> Result<Response> {
        let address = Address::of(&request.path);
        if request.operation.changes_something() {
            self.0.change(address, request).await
        } else {
            self.0.read(address, request).await
        }
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        self.0.observe(Address::of(&request.path), request).await
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.0.describe(Address::of(&request.path), &request.query).await
    }

    async fn model_changes(&self) -> Result<Changes> {
        self.0.resources.model_changes().await
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.0.resources.health()
    }

    async fn close(&self, ending: Ending) {
        if self.0.release() {
            self.0.resources.close(ending).await;
        }
    }
}
