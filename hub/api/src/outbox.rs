//! A session's outbox and its dead letters.

use actix_web::{HttpRequest, HttpResponse, web};
use spokewise_core::{Error, Query, Result, excerpt};
use spokewise_outbox::{DeadLetterAction, DeadLetterPage, Usage};
use spokewise_sessions::Command;

use super::{Answer, Operator, on_behalf_of};

/// Count what the outbox holds
#[utoipa::path(get, path = "/sessions/{id}/outbox", tag = "outbox", operation_id = "showOutbox", params(("id" = String, Path)),
    responses((status = 200, description = "The counts", body = Usage)))]
pub async fn show(api: Operator, id: web::Path<String>) -> Answer {
    Ok(HttpResponse::Ok().json(api.sessions.command(Command::Outbox(id.into_inner())).await?))
}

/// List the dead letters
#[utoipa::path(get, path = "/sessions/{id}/outbox/dead", tag = "outbox", operation_id = "listDeadLetters",
    params(("id" = String, Path), ("after" = Option<u64>, Query, description = "The last page's `next`")),
    responses((status = 200, description = "Up to 100, oldest first", body = DeadLetterPage)))]
pub async fn list(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let command = Command::DeadLetters {
        id: id.into_inner(),
        after: number(&request, "after")?.unwrap_or(0),
    };
    Ok(HttpResponse::Ok().json(api.sessions.command(command).await?))
}

/// Send dead letters again
///
/// They join the end of the queue, and so come after writes that are newer than they.
#[utoipa::path(post, path = "/sessions/{id}/outbox/dead/retry", tag = "outbox", operation_id = "retryDeadLetters",
    params(("id" = String, Path), ("number" = Option<u64>, Query, description = "Only this one")),
    responses((status = 204, description = "They are waiting again")))]
pub async fn retry(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    handle_dead_letters(&api, &request, id.into_inner(), DeadLetterAction::Retry).await
}

/// Discard dead letters
#[utoipa::path(delete, path = "/sessions/{id}/outbox/dead", tag = "outbox", operation_id = "discardDeadLetters",
    params(("id" = String, Path), ("number" = Option<u64>, Query, description = "Only this one")),
    responses((status = 204, description = "They are gone")))]
pub async fn discard(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    handle_dead_letters(&api, &request, id.into_inner(), DeadLetterAction::Discard).await
}

async fn handle_dead_letters(
    api: &Operator,
    request: &HttpRequest,
    id: String,
    action: fn(Option<u64>) -> DeadLetterAction,
) -> Answer {
    let command = Command::HandleDeadLetters(id, action(number(request, "number")?));
    on_behalf_of(request, api.sessions.command(command)).await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Reads the only parameter that the query may have.
fn number(request: &HttpRequest, key: &str) -> Result<Option<u64>> {
    let query = request.query_string().parse::<Query>()?;
    query.expect_only(&[key])?;
    query
        .get(key)
        .map(|text| {
            text.parse().map_err(|_| {
                Error::invalid(format!("{key}: {} is not a whole number", excerpt(text)))
            })
        })
        .transpose()
}
