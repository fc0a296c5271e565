//! Counts the requests under way, so that a session that closes can wait for them.

use std::sync::Arc;

use spokewise_core::{Answer, Layer, Provider, Request, Response};

use crate::activity::Activity;

pub struct InFlight(pub Arc<Activity>);

impl Layer for InFlight {
    /// A request arrives when its future is first polled. The layers below do their checks as soon
    /// as they are called, so this one must not call them any earlier.
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        Box::pin(async move {
            let _in_flight = self.0.begin_request();
            inner.call(request).await
        })
    }
}
