//! Creating, showing and deleting sessions.

use actix_web::http::header::{CONTENT_TYPE, ETAG, HeaderName, IF_MATCH, IF_NONE_MATCH, LOCATION};
use actix_web::{HttpRequest, HttpResponse, web};
use spokewise_core::{Error, ErrorKind, MediaType, Query, Result, excerpt};
use spokewise_outbox::Allowance;
use spokewise_payload::{Format, json, text};
use spokewise_sessions::{Put, Session, Spec, Terms, View, check_id};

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
    responses((status = 201, description = "It is stored and serving", body = View, headers(("Location" = String), ("ETag" = String)))))]
pub async fn create(api: Operator, request: HttpRequest, body: web::Payload) -> Answer {
    let spec = read_spec(&api, &request, body).await?;
    Ok(created(&api, &on_behalf_of(&request, api.sessions.put(spec, Put::New)).await?.0))
}

/// Show a session
#[utoipa::path(get, path = "/sessions/{id}", tag = "sessions", operation_id = "showSession", params(("id" = String, Path)),
    responses((status = 200, description = "The session", body = View,
        headers(("ETag" = String, description = "Changes with its settings, and not with its state")))))]
pub async fn show(api: Operator, id: web::Path<String>) -> Answer {
    Ok(shown(&api, &*api.sessions.get(&id)?))
}

/// Create or replace a session under an id of your own
///
/// Sending the same session again changes nothing. If a replacement is refused, the old one stays.
/// What `GET` shows can be sent back: `{"$keep": true}` keeps a secret.
#[utoipa::path(put, path = "/sessions/{id}", tag = "sessions", operation_id = "putSession",
    params(("id" = String, Path, pattern = "^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"),
        ("If-Match" = Option<String>, Header, nullable = false, description = "Only if the session has this ETag; else 412"),
        ("If-None-Match" = Option<String>, Header, nullable = false, description = "`*`: only if there is no such session; else 412"),
        ("force" = Option<bool>, Query, description = "Removes its outbox even if that holds changes to publish"),
        ("maxPublishBytes" = Option<u64>, Query, description = "With `force`: only if they are no more than this")),
    request_body = Spec,
    responses(
        (status = 200, description = "It existed", body = View, headers(("ETag" = String))),
        (status = 201, description = "It is new", body = View, headers(("Location" = String), ("ETag" = String)))))]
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
    let query = request.query_string().parse::<Query>()?;
    // A mistyped bound would leave the loss unbounded.
    if query.get("force").is_some() {
        query.expect_only(&["force", "maxPublishBytes"])?;
    }
    let terms = terms(&request, &query)?;
    let putting = api.sessions.put_on_terms(spec, Put::Replace, terms);
    let (session, is_new) = on_behalf_of(&request, putting).await?;
    Ok(if is_new { created(&api, &session) } else { shown(&api, &session) })
}

/// Delete a session
#[utoipa::path(delete, path = "/sessions/{id}", tag = "sessions", operation_id = "deleteSession",
    params(("id" = String, Path),
        ("If-Match" = Option<String>, Header, nullable = false, description = "Only if the session has this ETag; else 412"),
        ("force" = Option<bool>, Query, description = "Also if its outbox holds undelivered writes"),
        ("maxWrites" = Option<u64>, Query, description = "With `force`: only if its waiting writes and dead letters are no more than this"),
        ("maxPublishBytes" = Option<u64>, Query, description = "With `force`: only if its changes to publish are no more than this")),
    responses((status = 204, description = "Its port, tasks and connection are free", headers(
        ("Discarded-Writes" = u64, description = "The waiting writes and dead letters that were lost"),
        ("Discarded-Publish-Bytes" = u64, description = "Of the changes to publish that were lost")))))]
pub async fn delete(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let query = request.query_string().parse::<Query>()?;
    query.expect_only(&["force", "maxWrites", "maxPublishBytes"])?;
    let deleting = api.sessions.delete_on_terms(id.into_inner(), terms(&request, &query)?);
    let mut answer = HttpResponse::NoContent();
    if let Some(held) = on_behalf_of(&request, deleting).await? {
        answer.insert_header(("discarded-writes", held.waiting + held.dead_letters));
        answer.insert_header(("discarded-publish-bytes", held.publish_bytes));
    }
    Ok(answer.finish())
}

fn terms(request: &HttpRequest, query: &Query) -> Result<Terms> {
    let condition = |name: HeaderName| {
        let lines = request.headers().get_all(name);
        let lines = lines.map(|line| String::from_utf8_lossy(line.as_bytes()).into_owned());
        lines.reduce(|earlier, line| format!("{earlier}, {line}"))
    };
    let is_forced = flag(query, "force")?.unwrap_or(false);
    let bound = |key: &str| match query.get(key) {
        None => Ok(u64::MAX),
        Some(_) if !is_forced => Err(Error::invalid(format!("{key}: needs force=true"))),
        Some(text) => text
            .parse()
            .map_err(|_| Error::invalid(format!("{key}: {} is not a whole number", excerpt(text)))),
    };
    let allowance =
        Allowance { writes: bound("maxWrites")?, publish_bytes: bound("maxPublishBytes")? };
    Ok(Terms {
        if_match: condition(IF_MATCH),
        if_none_match: condition(IF_NONE_MATCH),
        allowance: is_forced.then_some(allowance),
    })
}

fn shown(api: &Operator, session: &Session) -> HttpResponse {
    HttpResponse::Ok().insert_header((ETAG, api.sessions.etag(session))).json(session.view())
}

fn created(api: &Operator, session: &Session) -> HttpResponse {
    HttpResponse::Created()
        .insert_header((LOCATION, format!("/sessions/{}", session.id)))
        .insert_header((ETAG, api.sessions.etag(session)))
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
    let mut document = json::tree(&text, spokewise_payload::max_depth())?;
    View::strip(&mut document)?;
    Spec::from_document(document)
}
