//! Observes by polling what the provider cannot observe by itself.

use std::sync::Arc;

use spokewise_adapt::{POLL_INTERVAL, Streams};
use spokewise_core::{Answer, Changes, ErrorKind, Layer, Provider, Request};
use tokio::runtime::Handle;

pub struct Polling(Streams);

impl Polling {
    pub fn new(provider: Arc<dyn Provider>, runtime: Handle) -> Self {
        Self(Streams::new(provider, POLL_INTERVAL, runtime))
    }
}

impl Layer for Polling {
    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        Box::pin(async move {
            match inner.observe(request.clone()).await {
                Err(error) if error.kind == ErrorKind::Unsupported => self.0.observe(request).await,
                started => started,
            }
        })
    }
}
