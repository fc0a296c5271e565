//! A tree of typed variables over a protocol that has only resources with payloads.
//!
//! Plain paths pass through untouched. `<resource>/$value` is the payload as a typed value, and
//! its fields lie under that.

mod address;
mod call;
mod conform;
mod declared;
mod encode;
mod field;
mod link;
mod memory;
mod pending;
mod present;
mod read;
mod splice;
#[cfg(test)]
mod tests;
mod tracks;
mod tree;
mod typed_write;
mod write;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use address::Address;
pub use declared::Declarations;
use parking_lot::Mutex;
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

    /// Returns whether [`Provider::observe`] gives messages. A message may hold only some fields.
    /// Otherwise each payload is the whole state, and a field that it lacks has gone.
    fn streams_messages(&self) -> bool {
        self.is_bus()
    }

    /// Answers a read as [`Provider::call`] does. A provider that answers with a payload that it
    /// has kept also returns when that arrived.
    async fn read_with_time(&self, request: Request) -> Result<(Response, Option<Timestamp>)> {
        Ok((self.call(request).await?, None))
    }

    /// Returns a view on which a device cannot send a request on to a path outside `allowed`, or
    /// `None` if no device can. The view is never closed by itself.
    fn confined(&self, _allowed: &[Path]) -> Option<Arc<dyn Resources>> {
        None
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
    state: Arc<DeviceState>,
    runtime: Handle,
    /// The confined views that sessions use, by the paths that they allow.
    views: Mutex<HashMap<Vec<Path>, Weak<Shared>>>,
}

/// What all the views of one device have in common.
#[derive(Default)]
struct DeviceState {
    /// Each resource gets one change at a time, since requests on the wire could overtake each
    /// other.
    changes: Turnstile<Path>,
    memory: memory::Memory,
    pending: pending::PendingWrites,
    tracks: tracks::Tracks,
}

impl Shared {
    pub fn new(resources: Arc<dyn Resources>, declarations: Declarations, runtime: Handle) -> Self {
        Self::view(resources, declarations.into(), Arc::default(), runtime)
    }

    fn view(
        resources: Arc<dyn Resources>,
        declarations: Arc<Declarations>,
        state: Arc<DeviceState>,
        runtime: Handle,
    ) -> Self {
        let streams = Streams::new(resources.clone(), declarations.poll_interval, runtime.clone());
        Self { resources, declarations, streams, state, runtime, views: Mutex::default() }
    }

    fn confined(&self, allowed: &[Path]) -> Option<Arc<Self>> {
        let mut views = self.views.lock();
        if let Some(view) = views.get(allowed).and_then(Weak::upgrade) {
            return Some(view);
        }
        let resources = self.resources.confined(&self.declarations.with_commands(allowed))?;
        let (declarations, state) = (self.declarations.clone(), self.state.clone());
        let view = Arc::new(Self::view(resources, declarations, state, self.runtime.clone()));
        views.retain(|_, view| view.strong_count() > 0);
        views.insert(allowed.to_vec(), Arc::downgrade(&view));
        Some(view)
    }

    /// Returns the request to a resource that the hub makes for a consumer's.
    fn request(&self, operation: Operation, resource: &Path, consumers: &Request) -> Request {
        let declared = self.declarations.resources.get(resource);
        let has_slash = declared.is_some_and(|declared| declared.has_slash);
        link::onward(operation, resource, has_slash, consumers)
    }
}

/// One session's share in the provider.
pub struct Modelled {
    /// The pool's key is the text of the settings.
    lease: Lease<String, Shared>,
    view: Arc<Shared>,
}

impl Modelled {
    pub fn new(lease: Lease<String, Shared>) -> Self {
        Self { view: Arc::clone(&lease), lease }
    }

    pub fn within(lease: Lease<String, Shared>, allowed: &[Path]) -> Self {
        Self { view: lease.confined(allowed).unwrap_or_else(|| Arc::clone(&lease)), lease }
    }
}

#[async_trait]
impl Provider for Modelled {
    async fn places(&self, request: &Request) -> Result<Vec<Path>> {
        let Address { resource, fields } = Address::of(&request.path);
        let command = self.view.declarations.command_path(&resource, &fields.unwrap_or_default());
        Ok(command.map(|command| command.path.clone()).into_iter().chain([resource]).collect())
    }

    async fn call(&self, request: Request) -> Result<Response> {
        let address = Address::of(&request.path);
        if address.fields.is_some() {
            link::check_query(&request)?;
        }
        // The boxes keep the larger futures out of a plain read's.
        if request.operation.changes_something() {
            Box::pin(self.view.change(address, request)).await
        } else if let Some(fields) = &address.fields {
            Box::pin(self.view.read_typed(&address.resource, fields, &request)).await
        } else if request.if_tag.is_some() || request.unless_tag.is_some() {
            Box::pin(self.view.read_conditionally(address.resource, request)).await
        } else {
            self.view.read(address.resource, request).await
        }
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let address = Address::of(&request.path);
        if address.fields.is_some() {
            link::check_query(&request)?;
        }
        self.view.observe(address, request).await
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.view.describe(Address::of(&request.path), &request.query).await
    }

    async fn model_changes(&self) -> Result<Changes> {
        self.view.resources.model_changes().await
    }

    fn checks_preconditions(&self) -> bool {
        true
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.lease.resources.health()
    }

    async fn close(&self, ending: Ending) {
        if self.lease.release() {
            self.lease.resources.close(ending).await;
        }
    }
}
