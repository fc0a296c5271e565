//! W3C Web of Things: Thing Descriptions of a session's nodes, and the paths that their forms use.
//!
//! All of it goes through the session's gate as ordinary requests, so the session's rules hold.

mod affordances;
mod crawl;
mod forms;
mod plain;
mod schema;
mod security;
mod site;
mod thing;

use std::sync::OnceLock;

use bytes::Bytes;
use site::Face;
pub use site::{Management, SessionFacts, Site};
use spokewise_core::{
    Answer, Body, Changes, Error, ErrorKind, Layer, MediaType, Opaque, Operation, Path, Provider,
    Request, Response, Result, Secret, Turnstile,
};
pub use thing::{Extent, describe};

pub const MEDIA_TYPE: &str = "application/td+json";
const DESCRIPTION: &str = "$td";
const CALL: &str = "$call";
const PLAIN: &str = spokewise_payload::outgoing::PLAIN;

/// The layer that serves these paths.
#[derive(Default)]
pub struct Things {
    /// Known once the face is open.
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
    /// The OPC UA face's requests are `as_declared`, and for it these are ordinary names.
    fn is_addressed(&self, request: &Request) -> bool {
        let is_reserved = |last: &String| [PLAIN, CALL, DESCRIPTION].contains(&last.as_str());
        !request.as_declared
            && (request.path.segments().last().is_some_and(is_reserved) || self.is_asked(request))
    }

    /// A device that can be sent `Accept` may have a description of its own.
    fn is_asked(&self, request: &Request) -> bool {
        request.operation == Operation::Read
            && request.accept.0.first().is_some_and(|wanted| wanted.is(MEDIA_TYPE))
            && self.site.get().is_some_and(|site| !site.passes_accept_on)
    }

    async fn serve(&self, gate: &dyn Provider, request: Request) -> Result<Response> {
        use Operation::{Create, Read, Update};
        let whole = request.path.clone();
        let (above, last) = whole.split_last().unwrap_or_default();
        match (last, request.operation) {
            (PLAIN, Read) => plain::read(gate, inner(request, above)).await,
            (PLAIN, Create | Update) => gate.call(inner(request, above)).await,
            (CALL, Update) => {
                let turn = self.calls.enter([above.clone()]);
                plain::call(gate, inner(request, above), turn).await
            }
            (DESCRIPTION, Read) => self.description(gate, request, above).await,
            (PLAIN | CALL | DESCRIPTION, _) => Err(misused(last)),
            _ => self.description(gate, request, whole.clone()).await,
        }
    }

    async fn description(
        &self,
        gate: &dyn Provider,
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
        let thing = describe(gate, token, site, Extent::new(path, &request.query)?).await?;
        let media_type = Some(MediaType::from_static(MEDIA_TYPE));
        Ok(Body::Opaque(Opaque { bytes: Bytes::from(thing.to_string()), media_type }).into())
    }
}

/// The ordinary request behind one for a reserved path.
fn inner(request: Request, path: Path) -> Request {
    Request { path, spelling: None, as_declared: true, unless_tag: None, ..request }
}

fn misused(reserved: &str) -> Error {
    match reserved {
        PLAIN => ErrorKind::Unsupported.because("$plain can be read, written and observed"),
        CALL => Error::invalid("$call takes only a POST"),
        _ => ErrorKind::Unsupported.because("$td can only be read"),
    }
}
