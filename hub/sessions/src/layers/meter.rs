//! Counts and times what is asked of the provider, and logs each failure.

use std::sync::Arc;

use spokewise_core::{
    Answer, Changes, Layer, Node, Operation, Path, Provider, Reference, Request, Response,
};
use tokio::time::Instant;

use crate::metrics::Meter;

pub struct Metered(pub Arc<Meter>);

impl Metered {
    fn measure<'a, T: 'a>(&'a self, operation: Operation, work: Answer<'a, T>) -> Answer<'a, T> {
        let began = Instant::now();
        Box::pin(async move {
            let outcome = work.await;
            let failure = outcome.as_ref().err();
            self.0.record(operation, failure.map(|error| error.kind), began.elapsed());
            if let Some(error) = failure {
                let (kind, detail) = (error.kind.name(), &error.detail);
                tracing::debug!(?operation, kind, detail, "a request failed");
            }
            outcome
        })
    }
}

impl Layer for Metered {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        self.measure(request.operation, inner.call(request))
    }

    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        self.measure(Operation::Observe, inner.observe(request))
    }

    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Node> {
        self.measure(Operation::Read, inner.browse(request))
    }

    fn subtypes<'a>(&'a self, inner: &'a dyn Provider, of: u32) -> Answer<'a, Vec<Reference>> {
        self.measure(Operation::Read, inner.subtypes(of))
    }

    fn canonical<'a>(&'a self, inner: &'a dyn Provider, path: &'a Path) -> Answer<'a, Path> {
        self.measure(Operation::Read, inner.canonical(path))
    }
}
