//! Any session's nodes over HTTP, for those who manage the hub.

use std::sync::Arc;

use actix_web::{HttpRequest, web};
use futures_util::{FutureExt, TryFutureExt};
use spokewise_core::{
    Answer as LayerAnswer, Changes, Error, ErrorKind, Layer, Node, Provider, Request, Response,
    Result, Secret,
};

use super::{Answer, Operator};
use spokewise_sessions::Session;

pub const SCOPE: &str = "/sessions/{id}/nodes";

pub async fn serve(api: Operator, request: HttpRequest, body: web::Payload) -> Answer {
    let session = api.sessions.get(request.match_info().query("id"))?;
    // The router has decoded its copy of the path, and a provider needs the client's own spelling.
    let whole = request.uri().path();
    let slash = whole.match_indices('/').nth(SCOPE.matches('/').count());
    let paths = whole.split_at(slash.map_or(whole.len(), |(index, _)| index));
    Ok(spokewise_http_server::serve(&request, body, &*as_operator(&session)?, &api.rules, paths)
        .await?)
}

/// A session's provider, with the session's token shown on the operator's behalf.
pub fn as_operator(session: &Session) -> Result<Arc<dyn Provider>> {
    Ok(session.provider()?.behind(Arc::new(WithToken(session.token()))))
}

struct WithToken(Option<Secret>);

impl WithToken {
    fn add_token(&self, mut request: Request) -> Request {
        if self.0.is_some() {
            request.query.0.retain(|(name, _)| name != "token");
        }
        Request { token: self.0.clone(), ..request }
    }
}

/// An expired session must not look like a wrong management token.
fn not_the_operators_fault(error: Error) -> Error {
    match error.kind {
        ErrorKind::Unauthenticated => Error { kind: ErrorKind::Denied, ..error },
        _ => error,
    }
}

impl Layer for WithToken {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> LayerAnswer<'a, Response> {
        inner.call(self.add_token(request)).map_err(not_the_operators_fault).boxed()
    }

    fn observe<'a>(
        &'a self,
        inner: &'a dyn Provider,
        request: Request,
    ) -> LayerAnswer<'a, Changes> {
        inner.observe(self.add_token(request)).map_err(not_the_operators_fault).boxed()
    }

    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> LayerAnswer<'a, Node> {
        inner.browse(self.add_token(request)).map_err(not_the_operators_fault).boxed()
    }
}
