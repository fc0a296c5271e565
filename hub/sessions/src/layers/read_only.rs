//! A session's `readOnly`.

use spokewise_core::{Answer, ErrorKind, Layer, Node, Provider, Request, Response};

use super::refuse;

pub struct ReadOnly;

impl Layer for ReadOnly {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        if request.operation.changes_something() {
            return refuse(ErrorKind::Denied.because("this session is read-only"));
        }
        inner.call(request)
    }

    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Node> {
        Box::pin(async move {
            let mut node = inner.browse(request).await?;
            node.variable.iter_mut().for_each(|variable| variable.access.write = false);
            node.is_manageable = false;
            Ok(node)
        })
    }
}
