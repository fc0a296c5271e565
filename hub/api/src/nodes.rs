//! Any session's nodes over HTTP, for those who manage the hub.

use std::sync::Arc;

use actix_web::{HttpRequest, web};
use futures_util::{FutureExt, TryFutureExt};
use spokewise_core::{
    Answer as LayerAnswer, Changes, Error, ErrorKind, Layer, Node, Provider, Request, Response,
    Result, Secret,
};
use spokewise_sessions::Session;

use super::{Answer, Operator};

pub const SCOPE: &str = "/sessions/{id}/nodes";

pub async fn serve(api: Operator, request: HttpRequest, body: web::Payload) -> Answer {
    let session = api.sessions.get(request.match_info().query("id"))?;
    // The router has decoded its copy of the path, but a provider needs the client's spelling.
    let whole = request.uri().path();
    let slash = whole.match_indices('/').nth(SCOPE.matches('/').count());
    let paths = whole.split_at(slash.map_or(whole.len(), |(index, _)| index));
    Ok(spokewise_http_server::serve(&request, body, &*as_operator(&session)?, &api.rules, paths)
        .await?)
}

/// Returns a session's provider, which adds the session's token to the operator's requests.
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
fn unauthenticated_as_denied(error: Error) -> Error {
    match error.kind {
        ErrorKind::Unauthenticated => Error { kind: ErrorKind::Denied, ..error },
        _ => error,
    }
}

impl Layer for WithToken {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> LayerAnswer<'a, Response> {
        inner.call(self.add_token(request)).map_err(unauthenticated_as_denied).boxed()
    }

    fn observe<'a>(
        &'a self,
        inner: &'a dyn Provider,
        request: Request,
    ) -> LayerAnswer<'a, Changes> {
        inner.observe(self.add_token(request)).map_err(unauthenticated_as_denied).boxed()
    }

    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> LayerAnswer<'a, Node> {
        inner.browse(self.add_token(request)).map_err(unauthenticated_as_denied).boxed()
    }
}

#[cfg(test)]
mod tests {
    use spokewise_testkit::{Scripted, assert_forwards, read};

    use super::*;

    fn with_token(inner: Arc<dyn Provider>, token: Option<&str>) -> Arc<dyn Provider> {
        inner.behind(Arc::new(WithToken(token.map(Secret::new))))
    }

    #[tokio::test(start_paused = true)]
    async fn it_forwards_every_method() {
        assert_forwards(async |inner| with_token(inner, Some("key")), &[]).await;
    }

    #[tokio::test]
    async fn the_sessions_token_replaces_one_in_the_query() {
        let device = Scripted::new([("/speed", 1)]);
        with_token(device.provider(), Some("key")).call(read("/speed?token=old")).await.unwrap();
        let request = &device.requests()[0];
        assert_eq!(request.token, Some(Secret::new("key")));
        assert_eq!(request.query.get("token"), None);
    }

    #[tokio::test]
    async fn without_a_session_token_the_query_is_kept_and_the_management_token_is_not() {
        let device = Scripted::new([("/speed", 1)]);
        let request = Request { token: Some(Secret::new("management")), ..read("/speed?token=x") };
        with_token(device.provider(), None).call(request).await.unwrap();
        let request = &device.requests()[0];
        assert_eq!((&request.token, request.query.get("token")), (&None, Some("x")));
    }

    #[tokio::test]
    async fn an_expired_session_does_not_look_like_a_wrong_management_token() {
        let device = Scripted::new([("/speed", 1)]);
        device.fail_next(ErrorKind::Unauthenticated);
        let answer = with_token(device.provider(), Some("key")).call(read("/speed")).await;
        assert_eq!(answer.unwrap_err().kind, ErrorKind::Denied);
    }
}
