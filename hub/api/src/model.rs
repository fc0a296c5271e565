//! What a session's provider has found, and its information model.

use actix_web::{HttpRequest, HttpResponse, web};
use serde::Serialize;
use spokewise_core::Query;
use utoipa::ToSchema;

use super::nodes::as_operator;
use super::{Answer, Operator};
use spokewise_sessions::Command;
use spokewise_wot::{self as wot, Extent, Management, Site};

/// Something that a provider has discovered.
#[derive(Serialize, ToSchema)]
pub struct Candidate {
    /// As `expose` takes it.
    path: String,
    exposed: bool,
}

/// List what the provider has discovered
///
/// To expose a oneM2M resource, PUT the session with it in `expose`. A Modbus sender that is not exposed
/// was refused. Providers that show everything list nothing.
#[utoipa::path(get, path = "/sessions/{id}/candidates", tag = "sessions", operation_id = "listCandidates", params(("id" = String, Path)),
    responses((status = 200, description = "As of the last discovery", body = Vec<Candidate>)))]
pub async fn candidates(api: Operator, id: web::Path<String>) -> Answer {
    let found = api.sessions.command(Command::Candidates(id.into_inner())).await?;
    let found = serde_json::from_value::<Vec<spokewise_core::Candidate>>(found)
        .unwrap_or_default()
        .into_iter();
    Ok(HttpResponse::Ok().json(
        found
            .map(|found| Candidate { path: found.path, exposed: found.is_exposed })
            .collect::<Vec<_>>(),
    ))
}

/// Describe a node as a W3C Web of Things Thing
///
/// Its variables are properties, its methods actions, and its objects links to further descriptions.
#[utoipa::path(get, path = "/sessions/{id}/td", tag = "sessions", operation_id = "describeThing",
    params(("id" = String, Path), ("path" = Option<String>, Query, description = "The node. The root, if absent"),
        ("depth" = Option<u32>, Query, minimum = 1, maximum = 8, description = "How many levels to flatten into one description"),
        ("skip" = Option<u32>, Query, maximum = 1_000_000, description = "As the link `next` gives it")),
    responses((status = 200, description = "A Thing Description 1.1", body = Object, content_type = "application/td+json")))]
pub async fn thing(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let (session, query) = (api.sessions.get(&id)?, request.query_string().parse::<Query>()?);
    query.expect_only(&["path", "depth", "skip"])?;
    let extent = Extent::new(query.get("path").unwrap_or("/").parse()?, &query)?;
    let needs_certificate = api.rules.needs_certificate;
    let url = format!("{}/sessions/{}", api.origin(&request)?, session.id);
    let site = Site {
        management: Some(Management::new(url, api.token.read().is_some(), needs_certificate)),
        ..api.sessions.site(&session.id, &session.record)
    };
    let thing = wot::describe(&*as_operator(&session)?, None, &site, extent).await?;
    Ok(HttpResponse::Ok().content_type(wot::MEDIA_TYPE).json(thing))
}
