//! The hub's `requestTimeout`.

use std::time::Duration;

use spokewise_core::{
    Answer, Changes, Error, ErrorKind, Layer, Node, Operation, Path, Provider, Reference, Request,
    Response, Span,
};

pub struct Deadline(pub Duration);

impl Deadline {
    fn limit<'a, T: 'a>(&'a self, operation: Operation, work: Answer<'a, T>) -> Answer<'a, T> {
        Box::pin(async move {
            let outcome = tokio::time::timeout(self.0, work).await;
            outcome.unwrap_or_else(|_| Err(self.missed(operation)))
        })
    }

    fn missed(&self, operation: Operation) -> Error {
        let detail = format!("the provider did not answer within {}", Span(self.0));
        if operation.changes_something() {
            ErrorKind::Unconfirmed.because(detail + "; the change may or may not have happened")
        } else {
            ErrorKind::Timeout.because(detail)
        }
    }
}

impl Layer for Deadline {
    fn call<'a>(&'a self, inner: &'a dyn Provider, mut request: Request) -> Answer<'a, Response> {
        request.deadline = Some(std::time::Instant::now() + self.0);
        self.limit(request.operation, inner.call(request))
    }

    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        self.limit(Operation::Observe, inner.observe(request))
    }

    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Node> {
        self.limit(Operation::Read, inner.browse(request))
    }

    fn subtypes<'a>(&'a self, inner: &'a dyn Provider, of: u32) -> Answer<'a, Vec<Reference>> {
        self.limit(Operation::Read, inner.subtypes(of))
    }

    fn canonical<'a>(&'a self, inner: &'a dyn Provider, path: &'a Path) -> Answer<'a, Path> {
        self.limit(Operation::Read, inner.canonical(path))
    }
}
