//! Changes which candidates a provider exposes, and nothing else.

use actix_web::{HttpRequest, HttpResponse, web};
use spokewise_api::{Answer, Operator, on_behalf_of};
use spokewise_core::{Error, ErrorKind};
use spokewise_sessions::{Put, Spec, Terms};

/// The body is the new `expose`, or `null` for all.
pub async fn replace(
    api: Operator,
    id: web::Path<String>,
    request: HttpRequest,
    body: web::Payload,
) -> Answer {
    let body = spokewise_http_server::read_body(&request, body, api.rules.largest_body).await?;
    let paths: Option<Vec<String>> = serde_json::from_slice(&body)
        .map_err(|_| Error::invalid("expose: must be a list of paths, or null for all"))?;
    let session = api.sessions.get(&id)?;
    let connector = api.sessions.spokes.connectors.find(&session.record.spec.provider.protocol);
    let key = connector.ok().and_then(|(_, connector)| connector.profile().exposes_by);
    let key = key.ok_or_else(|| Error::invalid("only a oneM2M provider has expose"))?;
    if session.record.configured {
        let detail = "this session comes from the configuration file; change expose there";
        return Err(ErrorKind::Conflict.because(detail).into());
    }
    let mut spec = Spec { id: Some(id.into_inner()), ..session.record.spec.clone() };
    match paths {
        Some(paths) => spec.provider.settings.insert(key.to_owned(), paths.into()),
        None => spec.provider.settings.shift_remove(key),
    };
    let terms = Terms { if_match: Some(api.sessions.etag(&session)), ..Terms::default() };
    on_behalf_of(&request, api.sessions.put_on_terms(spec, Put::Replace, terms)).await?;
    Ok(HttpResponse::NoContent().finish())
}
