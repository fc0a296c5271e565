//! Any session's nodes over HTTP, for those who manage the hub.

use std::sync::Arc;

use actix_web::{HttpRequest, web};
use spokewise_core::{
    Changes, Error, ErrorKind, Node, Provider, Request, Response, Result, Secret, async_trait,
};

use super::{Answer, Operator};
use crate::sessions::Session;

pub const SCOPE: &str = "/sessions/{id}/nodes";

pub async fn serve(api: Operator, request: HttpRequest, body: web::Payload) -> Answer {
    let session = api.sessions.get(request.match_info().query("id"))?;
    // The router has decoded its copy of the path, and a provider needs the client's own spelling.
    let whole = request.uri().path();
    let slash = whole.match_indices('/').nth(SCOPE.matches('/').count());
    let paths = whole.split_at(slash.map_or(whole.len(), |(index, _)| index));
    Ok(spokewise_http::serve(&request, body, &Vouched::new(&session)?, &api.rules, paths).await?)
}

/// A session's gate, with the session's token shown on the operator's behalf.
pub struct Vouched {
    gate: Arc<dyn Provider>,
    token: Option<Secret>,
}

impl Vouched {
    pub fn new(session: &Session) -> Result<Self> {
        Ok(Self { gate: session.provider()?, token: session.token() })
    }

    fn vouch(&self, mut request: Request) -> Request {
        if self.token.is_some() {
            request.query.0.retain(|(name, _)| name != "token");
        }
        Request { token: self.token.clone(), ..request }
    }
}

/// An expired session must not look like a wrong management token.
fn not_the_operators_fault(error: Error) -> Error {
    match error.kind {
        ErrorKind::Unauthenticated => Error { kind: ErrorKind::Denied, ..error },
        _ => error,
    }
}

#[async_trait]
impl Provider for Vouched {
    async fn call(&self, request: Request) -> Result<Response> {
        self.gate.call(self.vouch(request)).await.map_err(not_the_operators_fault)
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        self.gate.observe(self.vouch(request)).await.map_err(not_the_operators_fault)
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.gate.browse(self.vouch(request)).await.map_err(not_the_operators_fault)
    }
}
