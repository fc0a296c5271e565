//! Any provider's model as DTDL.

use actix_web::{HttpRequest, HttpResponse, web};
use spokewise_api::{Answer, Operator};
use spokewise_core::Query;
use spokewise_dtdl::generate::Generator;

/// Generate DTDL from the provider's objects
///
/// The answer has `models`, `twins` and `relationships` as a DTDL provider's settings take them, and `warnings` for what could not be expressed.
#[utoipa::path(get, path = "/sessions/{id}/dtdl", tag = "sessions", operation_id = "generateDtdl",
    params(("id" = String, Path), ("path" = Option<String>, Query, description = "Where to start. The root, if absent")),
    responses((status = 200, description = "Models of DTDL v3", body = Object)))]
pub async fn generate(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let (session, query) = (api.sessions.get(&id)?, request.query_string().parse::<Query>()?);
    query.expect_only(&["path"])?;
    let generator = Generator::new(session.provider()?, session.token(), 3);
    let paths = [Query::split(query.get("path").unwrap_or("/"))?];
    Ok(HttpResponse::Ok().json(generator.of_instances(&paths, &id, false).await?.document()))
}
