//! The layers that only look at a consumer's request, and let it in or refuse it.

use spokewise_core::{Answer, Changes, Layer, Node, Provider, Request, Response, Result};

use super::refuse;

pub trait Guard: Send + Sync + 'static {
    fn check(&self, request: &mut Request) -> Result<()>;
}

/// Applies a guard to every method that takes a consumer's request.
pub struct Guarded<G>(pub G);

impl<G: Guard> Layer for Guarded<G> {
    fn call<'a>(&'a self, inner: &'a dyn Provider, mut request: Request) -> Answer<'a, Response> {
        self.0.check(&mut request).map_or_else(refuse, |()| inner.call(request))
    }

    fn observe<'a>(&'a self, inner: &'a dyn Provider, mut request: Request) -> Answer<'a, Changes> {
        self.0.check(&mut request).map_or_else(refuse, |()| inner.observe(request))
    }

    fn browse<'a>(&'a self, inner: &'a dyn Provider, mut request: Request) -> Answer<'a, Node> {
        self.0.check(&mut request).map_or_else(refuse, |()| inner.browse(request))
    }
}
