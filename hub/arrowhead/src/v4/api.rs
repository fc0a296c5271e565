//! The routes under `/translator`.

use actix_web::{HttpRequest, HttpResponse, web};
use spokewise_api::Api;
use spokewise_api::on_behalf_of;
use spokewise_core::{Error, ErrorKind, Result, excerpt};
use spokewise_sessions::{Put, Sessions};

use super::hub::{Hub, session_id};
use crate::settings::{Generation, Identity};
use crate::{Cloud, handler};

pub const BASE: &str = "/translator";

pub fn routes(app: &mut web::ServiceConfig) {
    // The Python client puts a slash of its own before the registered URI.
    app.service(web::resource([BASE, "/translator/", "//translator"]).get(identify).post(create))
        .service(web::resource("/translator/echo").get(echo))
        .service(web::resource("/translator/all").get(list))
        .service(web::resource("/translator/{id}").get(show).delete(delete));
}

/// Name the system
#[utoipa::path(get, path = "/translator", tag = "arrowhead 4", operation_id = "identifyTranslator",
    responses((status = 200, description = "A line of text", body = String, content_type = "text/plain")))]
pub async fn identify(request: HttpRequest) -> HttpResponse {
    guarded(&request, async |_, _| {
        Ok(text("This is Spokewise, as the Translator Arrowhead Core System"))
    })
    .await
}

/// Whether the translator answers
#[utoipa::path(get, path = "/translator/echo", tag = "arrowhead 4", operation_id = "echoTranslator",
    responses((status = 200, description = "`Got it!`", body = String, content_type = "text/plain")))]
pub async fn echo(request: HttpRequest) -> HttpResponse {
    guarded(&request, async |_, _| Ok(text("Got it!"))).await
}

/// Create a hub
#[utoipa::path(post, path = "/translator", tag = "arrowhead 4", operation_id = "createTranslatorHub", request_body = Hub,
    responses(
        (status = 201, description = "It is stored, and serves at `in.port`", body = Hub),
        (status = 400, description = "It is invalid", body = handler::Refusal),
        (status = 409, description = "Its id is taken", body = handler::Refusal)))]
pub async fn create(request: HttpRequest, body: web::Payload) -> HttpResponse {
    guarded(&request, async |api, cloud| {
        let hub: Hub = handler::read_json(&request, body, cloud.largest_body).await?;
        let id = hub.derived_id();
        let (session, _) = api.sessions.put(hub.spec(cloud)?, Put::New).await.map_err(|error| {
            match error.kind == ErrorKind::Conflict && api.sessions.get(&session_id(id)).is_ok() {
                true => ErrorKind::Conflict.because(format!("the hub {id} exists already")),
                false => error,
            }
        })?;
        Ok(HttpResponse::Created().json(Hub::of(&session)))
    })
    .await
}

/// List the hubs
#[utoipa::path(get, path = "/translator/all", tag = "arrowhead 4", operation_id = "listTranslatorHubs",
    responses((status = 200, description = "The hubs", body = Vec<Hub>)))]
pub async fn list(request: HttpRequest) -> HttpResponse {
    guarded(&request, async |api, _| {
        let hubs: Vec<_> =
            api.sessions.list().iter().filter_map(|session| Hub::of(session)).collect();
        Ok(HttpResponse::Ok().json(hubs))
    })
    .await
}

/// Show a hub
#[utoipa::path(get, path = "/translator/{id}", tag = "arrowhead 4", operation_id = "showTranslatorHub", params(("id" = i32, Path)),
    responses((status = 200, description = "The hub", body = Hub), (status = 409, description = "There is none", body = handler::Refusal)))]
pub async fn show(request: HttpRequest, id: web::Path<String>) -> HttpResponse {
    guarded(&request, async |api, _| Ok(HttpResponse::Ok().json(find(&api.sessions, &id)?))).await
}

/// Delete a hub
#[utoipa::path(delete, path = "/translator/{id}", tag = "arrowhead 4", operation_id = "deleteTranslatorHub", params(("id" = i32, Path)),
    responses((status = 202, description = "Its port is free"), (status = 409, description = "There is none", body = handler::Refusal)))]
pub async fn delete(request: HttpRequest, id: web::Path<String>) -> HttpResponse {
    guarded(&request, async |api, _| {
        api.sessions.delete(&session_id(find(&api.sessions, &id)?.derived_id())).await?;
        Ok(HttpResponse::Accepted().finish())
    })
    .await
}

fn find(sessions: &Sessions, id: &str) -> Result<Hub> {
    let not_a_number = |_| Error::invalid(format!("{} is not the id of a hub", excerpt(id)));
    let id: i32 = id.parse().map_err(not_a_number)?;
    let hub = sessions.get(&session_id(id)).ok().and_then(|session| Hub::of(&session));
    hub.ok_or_else(|| ErrorKind::NotFound.because(format!("there is no hub {id}")))
}

fn text(line: &'static str) -> HttpResponse {
    HttpResponse::Ok().content_type("text/plain; charset=utf-8").body(line)
}

async fn guarded(
    request: &HttpRequest,
    work: impl AsyncFnOnce(&Api, &Cloud) -> Result<HttpResponse>,
) -> HttpResponse {
    let served = async {
        let (api, cloud) = handler::state(request)?;
        let is_secure = cloud.settings.generation == Generation::V4
            && cloud.settings.identity == Identity::Certificate;
        match cloud.certificate.as_ref().filter(|_| is_secure) {
            Some(certificate) => {
                spokewise_http_server::check_origin(request)?;
                certificate
                    .member(request)
                    .map_err(|error| ErrorKind::Unauthenticated.because(error.detail))?;
            }
            None => handler::admit_operator(request).await?,
        }
        on_behalf_of(request, work(api, cloud)).await
    };
    served.await.unwrap_or_else(|error| {
        let (status, exception) = match error.kind {
            ErrorKind::Unauthenticated => (401, "AUTH"),
            ErrorKind::Denied => (403, "AUTH"),
            // Clients expect 409 for a missing hub too.
            ErrorKind::Conflict | ErrorKind::NotFound => (409, "ARROWHEAD"),
            kind => (spokewise_payload::document::error_status(kind).0, "ARROWHEAD"),
        };
        handler::refusal(request, status, exception, &error)
    })
}
