//! What both generations have in common on the wire: names, addresses, bodies and errors.

use actix_web::http::StatusCode;
use actix_web::{FromRequest, HttpRequest, HttpResponse, web};
use serde::Serialize;
use serde::de::DeserializeOwned;
use spokewise_core::{Error, ErrorKind, Result, Target, excerpt, parse_settings};
use spokewise_payload::{json, text};
use utoipa::ToSchema;

use super::Cloud;
use crate::api::{Api, Operator};

pub const LONGEST_NAME: usize = 63;
pub const SCHEMES: &[(&str, u16)] = &[
    ("http", 80),
    ("https", 443),
    ("ws", 80),
    ("coap", 5683),
    ("coaps", 5684),
    ("mqtt", 1883),
    ("mqtts", 8883),
    ("opc.tcp", 4840),
];

pub fn is_kebab_case(name: &str) -> bool {
    name.len() <= LONGEST_NAME
        && name.starts_with(|first: char| first.is_ascii_lowercase())
        && !name.ends_with('-')
        && name.chars().all(|letter| matches!(letter, 'a'..='z' | '0'..='9' | '-'))
}

/// A URL from parts that another system gave, none of which can pass for another part.
pub fn url(scheme: &str, address: &str, port: u16, path: &str) -> Result<String> {
    let host = address.trim().trim_matches(['[', ']']).to_owned();
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-._:".contains(letter);
    if host.is_empty() || !host.chars().all(is_plain) {
        return Err(Error::invalid(format!("{} is not an address or a name", excerpt(address))));
    }
    if port == 0 {
        return Err(Error::invalid("the port must be 1 to 65535"));
    }
    let url = Target { scheme: scheme.to_owned(), host, port, path: checked_path(path)? };
    Target::parse(&url.to_string(), SCHEMES).map(|target| target.to_string())
}

pub fn checked_path(path: &str) -> Result<String> {
    if !path.is_empty() && !path.starts_with('/') || path.contains(char::is_control) {
        let path = excerpt(path);
        return Err(Error::invalid(format!("the path {path} must be printable and start with /")));
    }
    Ok(path.to_owned())
}

pub fn state(request: &HttpRequest) -> Result<(&Api, &Cloud)> {
    let (api, cloud) =
        (request.app_data::<web::Data<Api>>(), request.app_data::<web::Data<Cloud>>());
    let both = api.zip(cloud).map(|(api, cloud)| (api.get_ref(), cloud.get_ref()));
    both.ok_or_else(|| ErrorKind::Internal.because("the API is not set up"))
}

/// The protection that `/sessions` has.
pub async fn admit_operator(request: &HttpRequest) -> Result<()> {
    Operator::extract(request).await.map(drop).map_err(|refusal| refusal.0)
}

pub async fn read_json<T: DeserializeOwned>(
    request: &HttpRequest,
    body: web::Payload,
    largest: usize,
) -> Result<T> {
    let bytes = spokewise_http::read_body(request, body, largest).await?;
    let text = text::decode_document(&bytes, None)?;
    // Our own reader refuses a repeated key, of which serde would silently take the last.
    json::decode(&text)?;
    match serde_json::from_str(&text) {
        Ok(serde_json::Value::Object(members)) => parse_settings(&members),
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
    // The path itself may hold a bridge's id, which is its token.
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

#[cfg(test)]
mod tests {
    use super::url;

    #[test]
    fn no_part_of_a_url_can_pass_for_another() {
        assert_eq!(url("coap", "::1", 9, "/a").unwrap(), "coap://[::1]:9/a");
        for address in ["", "a@b", "a/b", "a:80", "a#", "a b"] {
            assert!(url("http", address, 80, "").is_err(), "{address}");
        }
        for path in ["@other", ".other/", "/a?b", "/a\n"] {
            assert!(url("http", "plc", 80, path).is_err(), "{path}");
        }
    }
}
