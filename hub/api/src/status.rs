//! The hub's health, its metrics and its description.

use actix_web::{HttpResponse, web};
use serde_json::json;

use super::{Answer, Api, Operator};

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", tag = "status", security(()), responses((status = 200, description = "It is", body = Object)))]
pub async fn health() -> HttpResponse {
    HttpResponse::Ok().json(json!({"status": "ok"}))
}

/// Whether the hub takes requests
///
/// A provider that is down does not count: the other sessions still serve.
#[utoipa::path(get, path = "/readyz", tag = "status", security(()), responses((status = 200, description = "It does", body = Object)))]
pub async fn readiness(api: web::Data<Api>) -> Answer {
    api.sessions.require_ready()?;
    Ok(health().await)
}

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", tag = "status",
    responses((status = 200, description = "The metrics", body = String, content_type = "text/plain")))]
pub async fn metrics(api: Operator) -> HttpResponse {
    HttpResponse::Ok()
        .content_type("text/plain; version=0.0.4; charset=utf-8")
        .body(api.sessions.metrics())
}

/// This description
#[utoipa::path(get, path = "/openapi.json", tag = "status", security(()), responses((status = 200, description = "OpenAPI 3.1", body = Object)))]
pub async fn openapi(api: web::Data<Api>) -> HttpResponse {
    HttpResponse::Ok().content_type("application/json").body((api.description)())
}
