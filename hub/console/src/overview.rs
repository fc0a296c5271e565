//! All that the console shows of the sessions, in one answer of bounded size.

use std::time::Duration;

use actix_web::{HttpRequest, HttpResponse, web};
use futures_util::future::join_all;
use serde_json::{Value as Json, json};
use spokewise_api::{Answer, Operator};
use spokewise_core::{Query, State};
use spokewise_sessions::{Command, Counts, Session, Spokes};

const MAX_SHOWN: usize = 200;
/// In a cluster, an outbox's counts may have to come from another hub.
const OUTBOX_TIMEOUT: Duration = Duration::from_secs(1);

pub struct CoapOrigin(pub Option<String>);

/// `?id=` asks for one session, and `?search=` for those with that text in their id or addresses.
pub async fn show(api: Operator, request: HttpRequest, coap: web::Data<CoapOrigin>) -> Answer {
    let query = request.query_string().parse::<Query>()?;
    query.expect_only(&["id", "search"])?;
    let mut sessions = match query.get("id") {
        Some(id) => api.sessions.get(id).into_iter().collect(),
        None => api.sessions.list(),
    };
    let total = sessions.len();
    let down = sessions.iter().filter(|session| session.health().state == State::Down).count();
    if let Some(search) = query.get("search").map(str::to_lowercase) {
        sessions.retain(|session| {
            format!("{} {}", session.id, session.summary).to_lowercase().contains(&search)
        });
    }
    let matching = sessions.len();
    if matching > MAX_SHOWN {
        // Sessions that are down come first, so that they are not cut off.
        sessions.sort_by_cached_key(|session| session.health().state != State::Down);
    }
    let shown =
        join_all(sessions.iter().take(MAX_SHOWN).map(|session| describe(&api, session))).await;
    Ok(HttpResponse::Ok().insert_header(("cache-control", "no-store")).json(
        json!({"total": total, "down": down, "matching": matching, "coap": coap.0, "sessions": shown}),
    ))
}

async fn describe(api: &Operator, session: &Session) -> Json {
    let Counts { requests, failures, watchers } = session.counts();
    let mut held = None;
    if session.record.spec.outbox.is_some() {
        let counting = api.sessions.command(Command::Outbox(session.id.clone()));
        held = tokio::time::timeout(OUTBOX_TIMEOUT, counting).await.ok().and_then(Result::ok);
    }
    let connectors = &api.sessions.spokes.connectors;
    let providers: Vec<_> =
        session.shown_providers.iter().map(|side| connectors.identity(side)).collect();
    let addresses: Vec<_> = providers.iter().map(|provider| &provider.label).collect();
    json!({
        "session": session.view(),
        "addresses": addresses,
        "discovers": providers.first().is_some_and(|provider| provider.discovers),
        "copyWarning": providers.first().and_then(|provider| provider.copy_warning),
        "requests": requests,
        "failures": failures,
        "watchers": watchers,
        "held": held,
        "configured": session.record.configured,
        "withheld": withheld(&api.sessions.spokes, session),
        "etag": api.sessions.etag(session),
    })
}

/// Lists where the session has secrets, such as `provider.password`. The form warns before it
/// drops one.
fn withheld(spokes: &Spokes, session: &Session) -> Vec<String> {
    let spec = &session.record.spec;
    let consumer = spokes.faces.secret_keys(&spec.consumer).map(|key| format!("consumer.{key}"));
    let places = (0..).map(|index| format!("fallbacks.{index}"));
    let places = ["provider".to_owned()].into_iter().chain(places);
    let providers = places.zip(spec.providers()).flat_map(|(place, side)| {
        spokes.connectors.secret_keys(side).map(move |key| format!("{place}.{key}"))
    });
    consumer.chain(providers).chain(spec.token.as_ref().map(|_| "token".to_owned())).collect()
}
