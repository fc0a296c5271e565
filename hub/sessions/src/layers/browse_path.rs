//! A read of `<path>/$browse` is a browse, for the faces that have no such operation.

use spokewise_adapt::BROWSE;
use spokewise_core::{Answer, Body, Layer, Operation, Provider, Request, Response};

pub struct BrowsePath;

impl Layer for BrowsePath {
    fn call<'a>(&'a self, inner: &'a dyn Provider, mut request: Request) -> Answer<'a, Response> {
        let is_browse = request.path.segments().last().is_some_and(|last| last == BROWSE);
        if !is_browse || request.operation != Operation::Read {
            return inner.call(request);
        }
        request.path = request.path.split_last().map(|(parent, _)| parent).unwrap_or_default();
        Box::pin(async move { Ok(Body::Node(Box::new(inner.browse(request).await?)).into()) })
    }
}
