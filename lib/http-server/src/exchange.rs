//! Translates one HTTP request into the intermediate format, and the answer back into HTTP.

use std::borrow::Cow;

use actix_web::http::header::{self, HeaderName, HeaderValue};
use actix_web::http::{Method, StatusCode};
use actix_web::{HttpRequest, HttpResponse, HttpResponseBuilder, web};
use spokewise_core::{
    Accept, Body, Error, ErrorKind, MediaType, Opaque, Operation, Payload, Provider, Request,
    Response, Result, Secret, excerpt,
};
use spokewise_payload::outgoing::Presenter;
use spokewise_payload::{document, json};

use crate::connections::Connections;
use crate::{Rules, body, stream};

/// `base` is the endpoint's own path, and `path` what follows it, both still encoded.
pub async fn serve(
    http: &HttpRequest,
    body: web::Payload,
    provider: &dyn Provider,
    rules: &Rules,
    (base, path): (&str, &str),
) -> Result<HttpResponse> {
    let Some(operation) = operation(http) else { return Ok(unknown_method(http)) };
    let session = std::ptr::from_ref(provider).addr();
    let busy = Connections::occupy((session, http.peer_addr().map(|peer| peer.ip())))?;
    let mut request = Request::new(operation, path.parse()?);
    request.query = http.query_string().parse()?;
    request.token = bearer_token(http);
    request.spelling = Some([path, "?", http.query_string()].concat().into());
    // RFC 9110 lets a date count only where no ETag is given.
    request.if_tag = condition(http, header::IF_MATCH).or_else(|| {
        condition(http, header::IF_UNMODIFIED_SINCE).filter(|_| operation.changes_something())
    });
    request.unless_tag = condition(http, header::IF_NONE_MATCH);
    let ranges = http.headers().get_all(header::ACCEPT).filter_map(|value| value.to_str().ok());
    request.accept = Accept(ranges.flat_map(|ranges| Accept::parse(ranges).0).collect());
    if http.method() == Method::GET && stream::is_wanted(http, &request.accept) {
        return Box::pin(stream::serve(http, body, provider, request, busy)).await;
    }
    if request.operation.changes_something() {
        if http.headers().contains_key(header::CONTENT_RANGE) {
            return Err(Error::invalid("Content-Range is not supported; send the whole value"));
        }
        let media_type =
            http.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        request.payload = Payload::received(
            body::CONSUMERS.read(http, body, rules.largest_body).await?,
            media_type.map(MediaType::new),
        );
    }
    let presenter = Presenter::new(&request);
    answer(provider.call(request).await?, &presenter, base)
}

/// Joins all lines of the header. One that cannot be read must fail to match, and not vanish.
fn condition(http: &HttpRequest, name: HeaderName) -> Option<String> {
    let lines = http.headers().get_all(name).map(|line| String::from_utf8_lossy(line.as_bytes()));
    lines.map(Cow::into_owned).reduce(|earlier, line| format!("{earlier}, {line}"))
}

fn operation(http: &HttpRequest) -> Option<Operation> {
    match *http.method() {
        Method::GET | Method::HEAD => Some(Operation::Read),
        Method::PUT => Some(Operation::Create),
        Method::POST => Some(Operation::Update),
        Method::PATCH => Some(Operation::Patch),
        Method::DELETE => Some(Operation::Delete),
        _ => None,
    }
}

fn unknown_method(http: &HttpRequest) -> HttpResponse {
    let method = excerpt(http.method().as_str());
    let detail = format!("{method} is not used here; use GET, POST, PUT, PATCH or DELETE");
    let mut refusal = problem(&ErrorKind::Unsupported.because(detail));
    let known = HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE");
    refusal.headers_mut().insert(header::ALLOW, known);
    refusal
}

fn answer(
    Response { outcome, body, location, tag, relayed }: Response,
    presenter: &Presenter,
    base: &str,
) -> Result<HttpResponse> {
    let usual = document::outcome_status(outcome, body.is_some());
    let mut http = HttpResponse::build(status(relayed.map_or(usual, |relayed| relayed.status)));
    if let Some(tag) =
        tag.filter(|tag| tag.ends_with('"')).and_then(|tag| HeaderValue::from_str(&tag).ok())
    {
        http.insert_header((header::ETAG, tag));
    }
    if let Some(location) = location {
        http.insert_header((header::LOCATION, format!("{base}{location}")));
    }
    let Some(body) = body else { return Ok(http.finish()) };
    let is_foreign = matches!(body, Body::Opaque(_));
    Ok(content(http, presenter.body(body, base)?, is_foreign))
}

fn content(mut http: HttpResponseBuilder, payload: Opaque, is_foreign: bool) -> HttpResponse {
    // A device's own page must not run with the hub's origin.
    if is_foreign {
        http.insert_header((header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox")));
    }
    if let Some(media_type) =
        payload.media_type.and_then(|media| HeaderValue::from_str(media.as_str()).ok())
    {
        http.insert_header((header::CONTENT_TYPE, media_type));
    }
    http.insert_header((header::CACHE_CONTROL, HeaderValue::from_static("no-store")));
    http.insert_header((header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")));
    http.body(payload.bytes)
}

pub fn bearer_token(http: &HttpRequest) -> Option<Secret> {
    let (scheme, token) = str::from_utf8(http.headers().get(header::AUTHORIZATION)?.as_bytes())
        .ok()?
        .split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| Secret::new(token.trim()))
}

/// Answers with `application/problem+json`, or with the device's own answer if the error has one.
pub fn problem(error: &Error) -> HttpResponse {
    let mut http = HttpResponse::build(status(document::status_of(error)));
    match error.kind {
        ErrorKind::Unauthenticated => http.insert_header((header::WWW_AUTHENTICATE, "Bearer")),
        ErrorKind::Overloaded | ErrorKind::Unavailable => {
            http.insert_header((header::RETRY_AFTER, "1"))
        }
        ErrorKind::Unsupported => http.insert_header((header::ALLOW, "GET, HEAD")),
        _ => &mut http,
    };
    if let Some(relayed) = &error.relayed {
        relayed.retry_after.map(|pause| http.insert_header((header::RETRY_AFTER, pause.as_secs())));
        if let Some(body) = &relayed.body {
            return content(http, body.clone(), true);
        }
    }
    http.insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .content_type("application/problem+json")
        .body(json::encode(&document::problem(error)))
}

fn status(number: u16) -> StatusCode {
    StatusCode::from_u16(number).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

#[cfg(test)]
mod tests {
    use actix_web::FromRequest;
    use actix_web::test::TestRequest;
    use spokewise_core::{Relayed, Value};
    use spokewise_testkit::Scripted;

    use super::*;

    async fn send(device: &Scripted, request: TestRequest) -> HttpResponse {
        let rules =
            Rules { largest_body: 8, hosts: Vec::new(), tls: None, needs_certificate: false };
        let (http, mut body) = request.to_http_parts();
        let body = web::Payload::from_request(&http, &mut body).await.unwrap();
        let served = serve(&http, body, device, &rules, ("", http.path())).await;
        served.unwrap_or_else(|error| problem(&error))
    }

    #[tokio::test]
    async fn a_put_reaches_the_provider_with_its_body_token_and_condition() {
        let device = Scripted::new([("/speed", 1)]);
        let put = TestRequest::put()
            .uri("/speed")
            .insert_header(("authorization", "bearer abc"))
            .insert_header(("if-match", "\"1\""));
        assert_eq!(send(&device, put.set_payload("7")).await.status(), 204);
        assert_eq!(device.value("/speed"), Some(Value::ByteString("7".into())));
        let request = device.requests().remove(0);
        assert_eq!(request.token, Some(Secret::new("abc")));
        assert_eq!(request.if_tag.as_deref(), Some("\"1\""));
    }

    #[tokio::test]
    async fn no_line_of_a_precondition_is_lost() {
        let (device, put) = (Scripted::new([("/speed", 1)]), || TestRequest::put().uri("/speed"));
        let odd = HeaderValue::from_bytes(b"\"\xe9\"").unwrap();
        let date = "Thu, 01 Jan 1970 00:00:00 GMT";
        let two = put().append_header(("if-match", "\"1\"")).append_header(("if-match", odd));
        send(&device, two.set_payload("7")).await;
        send(&device, put().insert_header(("if-unmodified-since", date)).set_payload("7")).await;
        let tags: Vec<_> = device.requests().into_iter().filter_map(|sent| sent.if_tag).collect();
        assert_eq!(tags, ["\"1\", \"\u{fffd}\"", date]);
    }

    #[tokio::test]
    async fn an_oversized_or_compressed_body_never_reaches_the_provider() {
        let (device, put) = (Scripted::new([("/speed", 1)]), || TestRequest::put().uri("/speed"));
        assert_eq!(send(&device, put().set_payload("123456789")).await.status(), 413);
        assert_eq!(
            send(&device, put().insert_header(("content-encoding", "gzip"))).await.status(),
            415
        );
        assert!(device.requests().is_empty());
    }

    #[test]
    fn a_relayed_refusal_keeps_its_status_and_its_body_is_sandboxed() {
        let body = Some(Opaque { bytes: "<p>".into(), media_type: None });
        let relayed = Some(Box::new(Relayed { status: 418, body, ..Relayed::default() }));
        let response = problem(&Error { relayed, ..Error::invalid("refused") });
        assert_eq!(response.status(), 418);
        assert_eq!(response.headers().get(header::CONTENT_SECURITY_POLICY).unwrap(), "sandbox");
    }
}
