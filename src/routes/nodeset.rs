//! Any provider's model in OPC UA's file format.

use actix_web::{HttpRequest, HttpResponse, web};
use spokewise_api::{Answer, Operator, flag};
use spokewise_core::Query;

/// Export the provider's information model as NodeSet2
///
/// Nodes, references and the values that are part of the model.
#[utoipa::path(get, path = "/sessions/{id}/nodeset", tag = "sessions", operation_id = "exportNodeSet",
    params(("id" = String, Path), ("instances" = Option<bool>, Query, description = "With false, the types alone")),
    responses((status = 200, description = "The model", content_type = "application/xml")))]
pub async fn export(api: Operator, request: HttpRequest, id: web::Path<String>) -> Answer {
    let (session, query) = (api.sessions.get(&id)?, request.query_string().parse::<Query>()?);
    query.expect_only(&["instances"])?;
    let (token, with_instances) = (session.token(), flag(&query, "instances")?.unwrap_or(true));
    let xml = spokewise_opcua::nodeset::export(session.provider()?, token, with_instances).await?;
    Ok(HttpResponse::Ok().content_type("application/xml").body(xml))
}
