//! W3C Web of Things: Thing Descriptions of a session's nodes, and the paths that their forms use.
//!
//! Each description is made from ordinary requests, so the session's rules apply to it.

mod affordances;
mod crawl;
mod forms;
mod plain;
mod reserved;
mod schema;
mod security;
mod session;
mod site;
#[cfg(test)]
mod tests;
mod thing;

use std::sync::OnceLock;

use bytes::Bytes;
use reserved::{CALL, DESCRIPTION, PLAIN, misused, redirect};
use session::Face;
pub use session::SessionFacts;
pub use site::{Management, Site};
use spokewise_core::{
    Answer, Body, Changes, Error, ErrorKind, Layer, MediaType, Opaque, Operation, Path, Provider,
    Request, Response, Result, Secret, Turnstile,
};
pub use thing::{Extent, describe};

pub const MEDIA_TYPE: &str = "application/td+json";

/// The layer that serves `$plain`, `$call` and `$td`.
#[derive(Default)]
pub struct Things {
    /// It is set once the face is open.
    pub site: OnceLock<Site>,
    /// Keeps the calls of a method in order while its arguments are looked up.
    calls: Turnstile<Path>,
}

impl Layer for Things {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        if self.is_addressed(&request) {
            Box::pin(self.serve(inner, request))
        } else {
            inner.call(request)
        }
    }

    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        if self.is_addressed(&request) {
            Box::pin(plain::observe(inner, request))
        } else {
            inner.observe(request)
        }
    }
}

impl Things {
    /// Whether this layer answers the request. For the OPC UA face, whose requests are
    /// `as_declared`, the reserved names are ordinary names.
    fn is_addressed(&self, request: &Request) -> bool {
        let is_reserved = |last: &String| [PLAIN, CALL, DESCRIPTION].contains(&last.as_str());
        !request.as_declared
            && (request.path.segments().last().is_some_and(is_reserved)
                || self.accepts_description(request))
    }

    /// Whether `Accept` asks for a description. A device that gets `Accept` may have its own, so
    /// such a request is left to it.
    fn accepts_description(&self, request: &Request) -> bool {
        request.operation == Operation::Read
            && request.accept.0.first().is_some_and(|wanted| wanted.is(MEDIA_TYPE))
            && self.site.get().is_some_and(|site| !site.passes_accept_on)
    }

    async fn serve(&self, inner: &dyn Provider, request: Request) -> Result<Response> {
        use Operation::{Create, Read, Update};
        let whole = request.path.clone();
        let (above, last) = whole.split_last().unwrap_or_default();
        match (last, request.operation) {
            (PLAIN, Read) => plain::read(inner, redirect(request, above)).await,
            (PLAIN, Create | Update) => inner.call(redirect(request, above)).await,
            (CALL, Update) => {
                let turn = self.calls.enter([above.clone()]);
                plain::call(inner, redirect(request, above), turn).await
            }
            (DESCRIPTION, Read) => self.description(inner, request, above).await,
            (PLAIN | CALL | DESCRIPTION, _) => Err(misused(last)),
            _ => self.description(inner, request, whole.clone()).await,
        }
    }

    async fn description(
        &self,
        inner: &dyn Provider,
        mut request: Request,
        path: Path,
    ) -> Result<Response> {
        let site = self.site.get().ok_or_else(Error::handover)?;
        if !matches!(site.face, Face::Http | Face::Coap) {
            return Err(
                ErrorKind::Unsupported.because("this session is described at /sessions/{id}/td")
            );
        }
        let token = request.query.take("token").map(Secret::new).or(request.token);
        request.query.expect_only(&["depth", "skip"])?;
        let thing = describe(inner, token, site, Extent::new(path, &request.query)?).await?;
        let media_type = Some(MediaType::from_static(MEDIA_TYPE));
        Ok(Body::Opaque(Opaque { bytes: Bytes::from(thing.to_string()), media_type }).into())
    }
}
