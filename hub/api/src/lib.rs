//! The management API.

mod model;
mod nodes;
mod openapi;
mod outbox;
mod sessions;
mod status;

use std::sync::Arc;

use actix_web::dev::Payload;
use actix_web::http::header::{ALLOW, HOST, HeaderValue};
use actix_web::{FromRequest, HttpRequest, HttpResponse, Resource, ResponseError, web};
pub use openapi::{MoreRoutes, describe};
use spokewise_core::{Error, ErrorKind, Query, Secret, excerpt};
use spokewise_http_server::{Rules, bearer_token, client_certificate, problem};
use spokewise_sessions::{Sessions, audit};
use url::Url;

pub struct Api {
    pub sessions: Arc<Sessions>,
    pub rules: Arc<Rules>,
    pub token: parking_lot::RwLock<Option<Secret>>,
    /// Returns the text of `/openapi.json`.
    pub description: fn() -> String,
}

impl Api {
    /// Returns the hub's origin, as this client names it.
    fn origin(&self, request: &HttpRequest) -> Result<String, Error> {
        let host = request.headers().get(HOST).and_then(|value| value.to_str().ok());
        let host = host.or(request.uri().authority().map(|authority| authority.as_str()));
        let url =
            host.and_then(|host| Url::parse(&format!("{}://{host}", self.rules.scheme())).ok());
        let url =
            url.ok_or_else(|| Error::invalid("this needs a Host header that names the hub"))?;
        Ok(url.origin().ascii_serialization())
    }
}

/// Returns a route that refuses all methods but the `allowed` ones, which the caller adds.
pub fn resource(paths: &[&'static str], allowed: &'static str) -> Resource {
    web::resource(paths.to_vec()).default_service(web::to(move |_: Operator| async move {
        let mut refusal = problem(&ErrorKind::Unsupported.because(format!("this takes {allowed}")));
        refusal.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
        refusal
    }))
}

/// Adds the management routes. They must come last, since they answer every path that no other route has.
pub fn routes(app: &mut web::ServiceConfig) {
    let readable = |path| resource(&[path], "GET");
    app.service(
        resource(&["/sessions", "/sessions/"], "GET, POST")
            .get(sessions::list)
            .post(sessions::create),
    )
    .service(
        resource(&["/sessions/{id}", "/sessions/{id}/"], "GET, PUT, DELETE")
            .get(sessions::show)
            .put(sessions::put)
            .delete(sessions::delete),
    )
    .service(web::scope(nodes::SCOPE).default_service(web::to(nodes::serve)))
    .service(readable("/sessions/{id}/candidates").get(model::candidates))
    .service(readable("/sessions/{id}/td").get(model::thing))
    .service(readable("/sessions/{id}/outbox").get(outbox::show))
    .service(
        resource(&["/sessions/{id}/outbox/waiting"], "GET, DELETE")
            .get(outbox::list_waiting)
            .delete(outbox::cancel),
    )
    .service(
        resource(&["/sessions/{id}/outbox/dead"], "GET, DELETE")
            .get(outbox::list)
            .delete(outbox::discard),
    )
    .service(resource(&["/sessions/{id}/outbox/dead/retry"], "POST").post(outbox::retry))
    .service(readable("/healthz").get(status::health).head(status::health))
    .service(readable("/readyz").get(status::readiness).head(status::readiness))
    .service(readable("/metrics").get(status::metrics))
    .service(readable("/openapi.json").get(status::openapi))
    .default_service(web::to(|request: HttpRequest| async move {
        problem(&ErrorKind::NotFound.because(format!(
            "there is no {}; /openapi.json lists the routes",
            excerpt(request.path())
        )))
    }));
}

/// A caller that may manage the hub. It is the only way for a handler to reach the sessions.
pub struct Operator(web::Data<Api>);

impl std::ops::Deref for Operator {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.0
    }
}

impl FromRequest for Operator {
    type Error = Refusal;
    type Future = std::future::Ready<Answer<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let admit = || {
            let api = request
                .app_data::<web::Data<Api>>()
                .ok_or_else(|| ErrorKind::Internal.because("the API is not set up"))?;
            match &*api.token.read() {
                None => api.rules.admit(request)?,
                // A foreign web page cannot know the token, so any host name is accepted with it.
                Some(token) if bearer_token(request).as_ref() == Some(token) => {
                    api.rules.admit_by_any_name(request)?
                }
                Some(_) => Err(ErrorKind::Unauthenticated
                    .because("this needs the management token, as a bearer token"))?,
            }
            Ok(Self(api.clone()))
        };
        std::future::ready(admit())
    }
}

/// Runs `work` in the name of whoever sent this request, for the audit log.
pub async fn on_behalf_of<T>(request: &HttpRequest, work: impl Future<Output = T>) -> T {
    let address = request.peer_addr().map(|peer| peer.ip().to_string()).unwrap_or_default();
    let name = client_certificate(request).and_then(|certificate| certificate.common_name);
    audit::as_actor(name.map_or(address.clone(), |name| format!("{name} at {address}")), work).await
}

/// Reads a query parameter that is `true` or `false`.
pub fn flag(query: &Query, key: &str) -> Result<Option<bool>, Error> {
    let given = query.get(key).map(str::parse).transpose();
    given.map_err(|_| Error::invalid(format!("{key}: must be true or false")))
}

pub type Answer<T = HttpResponse> = Result<T, Refusal>;

#[derive(Debug)]
pub struct Refusal(pub Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl ResponseError for Refusal {
    fn error_response(&self) -> HttpResponse {
        problem(&self.0)
    }
}
