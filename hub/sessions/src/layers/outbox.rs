//! Sends changes through the session's outbox, which stores those that cannot be delivered now.

use std::sync::Arc;

use spokewise_core::{Answer, Layer, Provider, Request, Response};
use spokewise_outbox::Outbox;

/// The outbox calls the provider itself, since it also does so when no consumer is waiting. So no
/// layer that must see changes can stand below this one.
pub struct StoreWrites(pub Arc<Outbox>);

impl Layer for StoreWrites {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        if request.operation.changes_something() {
            return Box::pin(self.0.deliver(request));
        }
        inner.call(request)
    }
}
