//! Logs each change with its outcome, also one that a layer below refuses.

use spokewise_core::{Answer, Layer, Provider, Request, Response};

/// It holds the session's id.
pub struct Audit(pub String);

impl Layer for Audit {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        if !request.operation.changes_something() {
            return inner.call(request);
        }
        Box::pin(async move {
            let (operation, path) = (request.operation, request.path.clone());
            let outcome = inner.call(request).await;
            crate::audit::write(&self.0, operation, &path, &outcome);
            outcome
        })
    }
}
