//! A tree of typed variables over a protocol that has only resources with payloads.
//!
//! Plain paths pass through untouched. `<resource>/$value` is the payload as a typed value, and
//! its fields lie beneath that.

mod address;
mod declared;
mod memory;
mod read;
mod spell;
mod tree;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use address::Address;
pub use address::BROWSE;
pub use declared::Declarations;
use spokewise_core::{
    Changes, Ending, Health, Node, Operation, Path, Provider, Request, Response, Result, Turnstile,
    async_trait,
};
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::Streams;

/// A provider whose reads give payloads. Its streams may end at any fault, and are started again.
#[async_trait]
pub trait Resources: Provider {
    /// The resources at and beneath a path, as far as the protocol can tell.
    async fn list(&self, _beneath: &Path) -> Result<Vec<Listed>> {
        Ok(Vec::new())
    }

    /// Whether the last listing had a resource at this very path.
    fn has(&self, _path: &Path) -> bool {
        false
    }

    /// A stream of one path covers all that is beneath it, and any path may answer a call.
    fn is_bus(&self) -> bool {
        false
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
    /// One change at a time to each resource, since requests on the wire could overtake each other.
    changes: Turnstile<Path>,
    memory: memory::Memory,
    sessions: AtomicUsize,
}

impl Shared {
    /// A request of the hub's own, with the resource's path as it was declared.
    fn request(&self, operation: Operation, resource: &Path) -> Request {
        let spelling = self.declarations.resources.get(resource).map(|own| own.spelling.clone());
        Request { spelling, ..Request::new(operation, resource.clone()) }
    }
}

/// One session's hold on the provider.
pub struct Modelled(pub Arc<Shared>);

impl Modelled {
    pub fn first(
        resources: Arc<dyn Resources>,
        declarations: Declarations,
        runtime: Handle,
    ) -> Self {
        Self(Arc::new(Shared {
            streams: Streams::new(resources.clone(), declarations.poll_interval, runtime),
            resources,
            declarations: declarations.into(),
            changes: Turnstile::default(),
            memory: Default::default(),
            sessions: 1.into(),
        }))
    }

    /// `None` if the last session has already left.
    pub fn join(shared: Arc<Shared>) -> Option<Self> {
        let joined =
            shared.sessions.try_update(SeqCst, SeqCst, |count| (count > 0).then_some(count + 1));
        joined.ok().map(|_| Self(shared))
    }
}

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
        if self.0.sessions.fetch_sub(1, SeqCst) == 1 {
            self.0.resources.close(ending).await;
        }
    }
}
