//! The management API.

mod authorities;
mod certificates;
mod model;
mod nodes;
mod openapi;
mod outbox;
mod sessions;
mod status;

use std::sync::Arc;

use actix_web::dev::Payload;
use actix_web::http::header::HOST;
use actix_web::{FromRequest, HttpRequest, HttpResponse, ResponseError, web};
use spokewise_core::{Error, ErrorKind, Query, Secret, excerpt};
use spokewise_http::{Rules, bearer_token, problem};
use spokewise_opcua::Pki;
use url::Url;

use crate::sessions::Sessions;

pub struct Api {
    pub sessions: Arc<Sessions>,
    pub pki: Arc<Pki>,
    pub rules: Arc<Rules>,
    pub token: Option<Secret>,
}

impl Api {
    /// The hub's address, as this client knows it.
    fn origin(&self, request: &HttpRequest) -> Result<String, Error> {
        let host = request.headers().get(HOST).and_then(|own| own.to_str().ok());
        let host = host.or(request.uri().authority().map(|own| own.as_str()));
        let url = host.and_then(|own| Url::parse(&format!("{}://{own}", self.rules.scheme())).ok());
        let url =
            url.ok_or_else(|| Error::invalid("this needs a Host header that names the hub"))?;
        Ok(url.origin().ascii_serialization())
    }
}

pub fn routes(app: &mut web::ServiceConfig) {
    let resource = |path, allowed: &'static str| {
        web::resource(path).default_service(web::to(move |_: Operator| async move {
            let mut refusal =
                problem(&ErrorKind::Unsupported.because(format!("this takes {allowed}")));
            refusal.headers_mut().insert(
                actix_web::http::header::ALLOW,
                actix_web::http::header::HeaderValue::from_static(allowed),
            );
            refusal
        }))
    };
    let readable = |path| resource(vec![path], "GET");
    app.service(
        resource(vec!["/sessions", "/sessions/"], "GET, POST")
            .get(sessions::list)
            .post(sessions::create),
    )
    .service(
        resource(vec!["/sessions/{id}", "/sessions/{id}/"], "GET, PUT, DELETE")
            .get(sessions::show)
            .put(sessions::put)
            .delete(sessions::delete),
    )
    .service(web::scope(nodes::SCOPE).default_service(web::to(nodes::serve)))
    .service(readable("/sessions/{id}/candidates").get(model::candidates))
    .service(readable("/sessions/{id}/nodeset").get(model::nodeset))
    .service(readable("/sessions/{id}/dtdl").get(model::dtdl))
    .service(readable("/sessions/{id}/td").get(model::thing))
    .service(readable("/sessions/{id}/outbox").get(outbox::show))
    .service(
        resource(vec!["/sessions/{id}/outbox/dead"], "GET, DELETE")
            .get(outbox::list)
            .delete(outbox::discard),
    )
    .service(resource(vec!["/sessions/{id}/outbox/dead/retry"], "POST").post(outbox::retry))
    .service(readable("/certificates").get(certificates::list))
    .service(readable("/certificates/own").get(certificates::own))
    .service(
        resource(vec!["/certificates/authorities"], "GET, POST")
            .get(authorities::list)
            .post(authorities::add),
    )
    .service(resource(vec!["/certificates/{thumbprint}"], "DELETE").delete(certificates::forget))
    .service(resource(vec!["/certificates/{thumbprint}/trust"], "POST").post(certificates::trust))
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
            match &api.token {
                None => api.rules.admit(request)?,
                // No page knows the token, so its bearer may use any name for the hub.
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

/// A query parameter that is `true` or `false`.
fn flag(query: &Query, key: &str) -> Result<Option<bool>, Error> {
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
