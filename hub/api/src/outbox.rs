//! A session's outbox: its waiting writes and its dead letters.

use actix_web::{HttpRequest, HttpResponse, web};
use spokewise_core::{Error, Query, Result, excerpt};
use spokewise_outbox::{Action, DeadLetterAction, Handled, LetterPage, Selection, Usage};
use spokewise_sessions::Command;

use super::{Answer, Operator, on_behalf_of};

const SELECTION: [&str; 3] = ["number", "after", "through"];

/// Count what the outbox holds
#[utoipa::path(get, path = "/sessions/{id}/outbox", tag = "outbox", operation_id = "showOutbox", params(("id" = String, Path)),
    responses((status = 200, description = "The counts", body = Usage)))]
pub async fn show(api: Operator, id: web::Path<String>) -> Answer {
    Ok(HttpResponse::Ok().json(api.sessions.command(Command::Outbox(id.into_inner())).await?))
}

/// List the waiting writes
#[utoipa::path(get, path = "/sessions/{id}/outbox/waiting", tag = "outbox", operation_id = "listWaitingWrites",
    params(("id" = String, Path), ("after" = Option<u64>, Query, description = "The last page's `next`")),
    responses((status = 200, description = "Up to 100, oldest first", body = LetterPage)))]
pub async fn list_waiting(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let command = Command::WaitingWrites { id: id.into_inner(), after: page_start(&request)? };
    Ok(HttpResponse::Ok().json(api.sessions.command(command).await?))
}

/// Cancel waiting writes
///
/// Give `number` or `through`. They are not sent any more, and do not become dead letters.
#[utoipa::path(delete, path = "/sessions/{id}/outbox/waiting", tag = "outbox", operation_id = "cancelWaitingWrites",
    params(("id" = String, Path), ("number" = Option<u64>, Query, description = "Only this one"),
        ("through" = Option<u64>, Query, description = "Only those up to this number, such as a listing's `last`"),
        ("after" = Option<u64>, Query, description = "With `through`: only those above this number")),
    responses((status = 200, description = "They are gone", body = Handled)))]
pub async fn cancel(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let which = selection(&query_of(&request, &SELECTION)?)?;
    if which == Selection::All {
        Err(Error::invalid("say which writes to cancel, with number or through"))?;
    }
    let command = Command::HandleLetters(id.into_inner(), Action::Cancel, which);
    Ok(HttpResponse::Ok().json(on_behalf_of(&request, api.sessions.command(command)).await?))
}

/// List the dead letters
#[utoipa::path(get, path = "/sessions/{id}/outbox/dead", tag = "outbox", operation_id = "listDeadLetters",
    params(("id" = String, Path), ("after" = Option<u64>, Query, description = "The last page's `next`")),
    responses((status = 200, description = "Up to 100, oldest first", body = LetterPage)))]
pub async fn list(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let command = Command::DeadLetters { id: id.into_inner(), after: page_start(&request)? };
    Ok(HttpResponse::Ok().json(api.sessions.command(command).await?))
}

/// Send dead letters again
///
/// They join the end of the queue, and so come after writes that are newer than they. None is
/// retried if the session now refuses one of them, or if one was meant for another device.
#[utoipa::path(post, path = "/sessions/{id}/outbox/dead/retry", tag = "outbox", operation_id = "retryDeadLetters",
    params(("id" = String, Path), ("number" = Option<u64>, Query, description = "Only this one"),
        ("through" = Option<u64>, Query, description = "Only those up to this number, such as a listing's `last`"),
        ("after" = Option<u64>, Query, description = "With `through`: only those above this number"),
        ("to" = Option<String>, Query, description = "A listing's `destination`, to send there even what was meant for another device")),
    responses((status = 200, description = "With `through`: they are waiting again", body = Handled),
        (status = 204, description = "They are waiting again")))]
pub async fn retry(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let query = query_of(&request, &[&SELECTION[..], &["to"]].concat())?;
    let action = Action::Retry { to: query.get("to").map(str::to_owned) };
    handle_dead_letters(&api, &request, id.into_inner(), action, selection(&query)?).await
}

/// Discard dead letters
#[utoipa::path(delete, path = "/sessions/{id}/outbox/dead", tag = "outbox", operation_id = "discardDeadLetters",
    params(("id" = String, Path), ("number" = Option<u64>, Query, description = "Only this one"),
        ("through" = Option<u64>, Query, description = "Only those up to this number, such as a listing's `last`"),
        ("after" = Option<u64>, Query, description = "With `through`: only those above this number")),
    responses((status = 200, description = "With `through`: they are gone", body = Handled),
        (status = 204, description = "They are gone")))]
pub async fn discard(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let which = selection(&query_of(&request, &SELECTION)?)?;
    handle_dead_letters(&api, &request, id.into_inner(), Action::Discard, which).await
}

async fn handle_dead_letters(
    api: &Operator,
    request: &HttpRequest,
    id: String,
    action: Action,
    which: Selection,
) -> Answer {
    let only = if let Selection::One(number) = which { Some(number) } else { None };
    let is_range = matches!(which, Selection::Range { .. });
    // The hub that owns the sessions may be of the first release, which knows only the first two.
    let command = match action {
        Action::Retry { to: None } if !is_range => {
            Command::HandleDeadLetters(id, DeadLetterAction::Retry(only))
        }
        Action::Discard if !is_range => {
            Command::HandleDeadLetters(id, DeadLetterAction::Discard(only))
        }
        action => Command::HandleLetters(id, action, which),
    };
    let handled = on_behalf_of(request, api.sessions.command(command)).await?;
    Ok(if is_range { HttpResponse::Ok().json(handled) } else { HttpResponse::NoContent().finish() })
}

fn selection(query: &Query) -> Result<Selection> {
    let [only, after, through] = SELECTION.map(|key| number(query, key));
    match (only?, after?, through?) {
        (None, None, None) => Ok(Selection::All),
        (Some(number), None, None) => Ok(Selection::One(number)),
        (None, after, Some(through)) => Ok(Selection::Range { after: after.unwrap_or(0), through }),
        _ => Err(Error::invalid("give either number, or through with or without after")),
    }
}

fn page_start(request: &HttpRequest) -> Result<u64> {
    Ok(number(&query_of(request, &["after"])?, "after")?.unwrap_or(0))
}

fn query_of(request: &HttpRequest, keys: &[&str]) -> Result<Query> {
    let query = request.query_string().parse::<Query>()?;
    query.expect_only(keys).map(|()| query)
}

fn number(query: &Query, key: &str) -> Result<Option<u64>> {
    let read = |text: &str| {
        text.parse()
            .map_err(|_| Error::invalid(format!("{key}: {} is not a whole number", excerpt(text))))
    };
    query.get(key).map(read).transpose()
}
