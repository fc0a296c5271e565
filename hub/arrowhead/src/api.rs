//! The list of all routes, and the routes that belong to neither version of Arrowhead.

use actix_web::{HttpRequest, HttpResponse, web};
use serde_json::{Value, json};
use spokewise_api::{Answer, Operator};
use spokewise_core::{Error, Query};
use utoipa::OpenApi;

use super::handler::Refusal;
use super::registrar::RegistrationStatus;
use super::{Cloud, v4, v5};

#[derive(OpenApi)]
#[openapi(
    paths(
        registration_status,
        opcua_servers,
        v4::api::identify,
        v4::api::echo,
        v4::api::create,
        v4::api::list,
        v4::api::show,
        v4::api::delete,
        v5::api::check_targets,
        v5::api::initialize,
        v5::api::abort,
        v5::api::cross,
    ),
    components(schemas(Refusal))
)]
pub struct Description;

/// Returns the error response for an operation of the OpenAPI document, if it uses Arrowhead's
/// format for errors.
pub fn refusal_of(operation: &Value) -> Option<Value> {
    let content = match operation["tags"][0].as_str()? {
        _ if operation["operationId"] == "crossBridge" => json!({"*/*": {}}),
        "arrowhead 4" | "arrowhead 5" => {
            json!({"application/json": {"schema": {"$ref": "#/components/schemas/ArrowheadRefusal"}}})
        }
        _ => return None,
    };
    Some(json!({"description": "Why it failed", "content": content}))
}

pub fn routes(app: &mut web::ServiceConfig) {
    app.service(web::resource("/arrowhead").get(registration_status))
        .service(web::resource("/discovery/opcua").get(opcua_servers))
        .configure(v4::api::routes)
        .configure(v5::api::routes);
}

/// How the hub stands with its Arrowhead registry
#[utoipa::path(get, path = "/arrowhead", tag = "arrowhead", operation_id = "arrowheadStanding",
    responses((status = 200, description = "As of the last check", body = RegistrationStatus)))]
async fn registration_status(_: Operator, cloud: web::Data<Cloud>) -> HttpResponse {
    HttpResponse::Ok().json(&*cloud.registration.lock())
}

/// List the servers that an OPC UA discovery endpoint knows
#[utoipa::path(get, path = "/discovery/opcua", tag = "arrowhead", operation_id = "findOpcUaServers",
    params(("url" = String, Query, description = "A discovery server, or any other OPC UA server")),
    responses((status = 200, description = "Each with its discovery URLs, as it states them", body = Object)))]
async fn opcua_servers(_: Operator, cloud: web::Data<Cloud>, request: HttpRequest) -> Answer {
    let query: Query = request.query_string().parse()?;
    query.expect_only(&["url"])?;
    let url = query.get("url").ok_or_else(|| Error::invalid("give ?url=opc.tcp://host:4840"))?;
    let servers = spokewise_opcua::find_servers(&*cloud.host, url, cloud.request_timeout).await?;
    Ok(HttpResponse::Ok().json(json!({"servers": servers})))
}
