//! Creating, showing and deleting sessions.

use actix_web::http::header::{CONTENT_TYPE, LOCATION};
use actix_web::{HttpRequest, HttpResponse, web};
use spokewise_core::{Error, ErrorKind, MediaType, Query, Result, excerpt};
use spokewise_payload::{Format, json, text};
use spokewise_sessions::{Command, Put, Session, Spec, View, check_id};

use super::{Answer, Operator, flag, on_behalf_of};

/// List the sessions
#[utoipa::path(get, path = "/sessions", tag = "sessions", operation_id = "listSessions",
    responses((status = 200, description = "The sessions, by id", body = Vec<View>)))]
pub async fn list(api: Operator) -> HttpResponse {
    HttpResponse::Ok()
        .json(api.sessions.list().iter().map(|session| session.view()).collect::<Vec<_>>())
}

/// Create a session
///
/// Waits up to three seconds for the first attempt to connect. A provider that cannot be reached
/// still gives 201, with the state `down`, and is retried.
#[utoipa::path(post, path = "/sessions", tag = "sessions", operation_id = "createSession", request_body = Spec,
    responses((status = 201, description = "It is stored and serving", body = View, headers(("Location" = String)))))]
pub async fn create(api: Operator, request: HttpRequest, body: web::Payload) -> Answer {
    let spec = read_spec(&api, &request, body).await?;
    Ok(created(&on_behalf_of(&request, api.sessions.put(spec, Put::New)).await?.0))
}

/// Show a session
#[utoipa::path(get, path = "/sessions/{id}", tag = "sessions", operation_id = "showSession", params(("id" = String, Path)),
    responses((status = 200, description = "The session", body = View)))]
pub async fn show(api: Operator, id: web::Path<String>) -> Answer {
    Ok(HttpResponse::Ok().json(api.sessions.get(&id)?.view()))
}

/// Create or replace a session under an id of your own
///
/// Sending the same session again changes nothing. If a replacement is refused, the old one stays.
#[utoipa::path(put, path = "/sessions/{id}", tag = "sessions", operation_id = "putSession",
    params(("id" = String, Path, pattern = "^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")), request_body = Spec,
    responses(
        (status = 200, description = "It existed", body = View),
        (status = 201, description = "It is new", body = View, headers(("Location" = String)))))]
pub async fn put(
    api: Operator,
    id: web::Path<String>,
    request: HttpRequest,
    body: web::Payload,
) -> Answer {
    check_id(&id)?;
    let mut spec = read_spec(&api, &request, body).await?;
    if spec.id.replace(id.clone()).is_some_and(|in_body| in_body != *id) {
        return Err(Error::invalid("id: the body's differs from the path's").into());
    }
    let (session, is_new) = on_behalf_of(&request, api.sessions.put(spec, Put::Replace)).await?;
    Ok(if is_new { created(&session) } else { HttpResponse::Ok().json(session.view()) })
}

/// Delete a session
#[utoipa::path(delete, path = "/sessions/{id}", tag = "sessions", operation_id = "deleteSession",
    params(("id" = String, Path), ("force" = Option<bool>, Query, description = "Also if its outbox holds undelivered writes")),
    responses((status = 204, description = "Its port, tasks and connection are free")))]
pub async fn delete(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let query = request.query_string().parse::<Query>()?;
    query.expect_only(&["force"])?;
    let is_forced = flag(&query, "force")?.unwrap_or(false);
    on_behalf_of(
        &request,
        api.sessions.command(Command::Delete { id: id.into_inner(), is_forced }),
    )
    .await?;
    Ok(HttpResponse::NoContent().finish())
}

fn created(session: &Session) -> HttpResponse {
    HttpResponse::Created()
        .insert_header((LOCATION, format!("/sessions/{}", session.id)))
        .json(session.view())
}

async fn read_spec(api: &Operator, request: &HttpRequest, body: web::Payload) -> Result<Spec> {
    let media_type = request
        .headers()
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok())
        .map(MediaType::new);
    let may_be_json = |media: &&MediaType| {
        matches!(Format::of(media), Some(Format::Json | Format::Text))
            || media.is("application/x-www-form-urlencoded")
    };
    if let Some(other) = media_type.as_ref().filter(|media| !may_be_json(media)) {
        return Err(ErrorKind::UnsupportedMedia
            .because(format!("a session is JSON, not {}", excerpt(other.essence()))));
    }
    let bytes = spokewise_http_server::read_body(request, body, api.rules.largest_body).await?;
    let text = text::decode_document(
        &bytes,
        media_type.as_ref().and_then(|media| media.parameter("charset")),
    )?;
    // Our reader refuses a repeated key. serde would silently take the last value.
    json::decode(&text)?;
    Spec::from_document(
        serde_json::from_str(&text)
            .map_err(|fault| Error::invalid(format!("malformed JSON: {fault}")))?,
    )
}
