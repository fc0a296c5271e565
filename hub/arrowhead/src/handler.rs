//! What the HTTP handlers of both versions share: state, access checks, bodies and errors.

use actix_web::http::StatusCode;
use actix_web::{FromRequest, HttpRequest, HttpResponse, web};
use serde::Serialize;
use serde::de::DeserializeOwned;
use spokewise_api::{Api, Operator};
use spokewise_core::{Error, ErrorKind, Result, parse_settings};
use spokewise_payload::{json, text};
use utoipa::ToSchema;

use super::Cloud;

pub fn state(request: &HttpRequest) -> Result<(&Api, &Cloud)> {
    let (api, cloud) =
        (request.app_data::<web::Data<Api>>(), request.app_data::<web::Data<Cloud>>());
    let both = api.zip(cloud).map(|(api, cloud)| (api.get_ref(), cloud.get_ref()));
    both.ok_or_else(|| ErrorKind::Internal.because("the API is not set up"))
}

/// Applies the same access check as `/sessions`.
pub async fn admit_operator(request: &HttpRequest) -> Result<()> {
    Operator::extract(request).await.map(drop).map_err(|refusal| refusal.0)
}

pub async fn read_json<T: DeserializeOwned>(
    request: &HttpRequest,
    body: web::Payload,
    max_size: usize,
) -> Result<T> {
    let bytes = spokewise_http_server::read_body(request, body, max_size).await?;
    let text = text::decode_document(&bytes, None)?;
    match json::tree(&text, spokewise_payload::max_depth())? {
        serde_json::Value::Object(members) => parse_settings(&members),
        _ => Err(Error::invalid("the body must be a JSON object")),
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = ArrowheadRefusal)]
pub struct Refusal {
    error_message: String,
    error_code: u16,
    exception_type: String,
    origin: String,
}

pub fn refusal(request: &HttpRequest, status: u16, exception: &str, error: &Error) -> HttpResponse {
    // The pattern is shown because the path may hold a bridge's id, which is a token.
    let origin = format!("{} {}", request.method(), request.match_pattern().unwrap_or_default());
    HttpResponse::build(status_code(status)).json(Refusal {
        error_message: error.to_string(),
        error_code: status,
        exception_type: exception.to_owned(),
        origin,
    })
}

pub fn status_code(number: u16) -> StatusCode {
    StatusCode::from_u16(number).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}
