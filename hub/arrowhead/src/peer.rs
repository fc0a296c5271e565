//! An HTTP client that exchanges JSON with another system of the cloud.

use reqwest::{Method, StatusCode, header};
use serde_json::Value;
use spokewise_core::{Error, ErrorKind, MediaType, Relayed, Result, Secret, Span, Target, excerpt};
use spokewise_net::ClientTls;
use spokewise_net::http::{self, Answer};
use spokewise_payload::document::status_of;

use super::Cloud;

#[derive(Clone)]
pub struct Peer {
    pub target: Target,
    client: reqwest::Client,
}

pub struct Call<'a> {
    pub method: Method,
    /// The encoded path from the root, with any query.
    pub link: &'a str,
    pub body: Option<&'a Value>,
}

impl<'a> Call<'a> {
    pub fn post(link: &'a str, body: &'a Value) -> Self {
        Self { method: Method::POST, link, body: Some(body) }
    }

    pub fn delete(link: &'a str) -> Self {
        Self { method: Method::DELETE, link, body: None }
    }
}

impl Peer {
    pub fn new(cloud: &Cloud, target: &Target) -> Result<Self> {
        let target = Target { path: String::new(), ..target.clone() };
        let tls = match &cloud.certificate {
            Some(certificate) => Some(certificate.client.clone()),
            None => ClientTls::take(&mut Default::default())?.config(target.scheme == "https")?,
        };
        Ok(Self { client: http::client(&cloud.host, &target, tls.as_deref())?, target })
    }

    /// Sends a call. An answer with an error status is still `Ok`.
    pub async fn send(
        &self,
        cloud: &Cloud,
        call: &Call<'_>,
        bearer: Option<&Secret>,
    ) -> Result<Answer> {
        let url = format!("{}{}", self.target, call.link);
        let mut request = self.client.request(call.method.clone(), url);
        if let Some(bearer) = bearer {
            request = request.bearer_auth(bearer.reveal());
        }
        if let Some(body) = call.body {
            request =
                request.header(header::CONTENT_TYPE, "application/json").body(body.to_string());
        }
        let exchange = async {
            // The client checks only the names that it resolves, so an IP address is checked here.
            cloud.host.resolve(&self.target).await?;
            // Base64 makes the largest payload a third larger.
            http::send(&cloud.runtime, request, false, 2 * cloud.largest_body).await
        };
        let timed_out = |_| {
            ErrorKind::Unavailable
                .because(format!("no answer within {}", Span(cloud.request_timeout)))
        };
        let answer = tokio::time::timeout(cloud.request_timeout, exchange)
            .await
            .map_err(timed_out)
            .flatten();
        answer.map_err(|error| error.at(&self.target))
    }
}

/// Turns an answer with an error status into an error.
pub fn require_success(answer: Answer) -> Result<Answer> {
    if answer.status.is_success() {
        return Ok(answer);
    }
    let message = document(&answer).ok();
    let message =
        message.as_ref().and_then(|body| body["errorMessage"].as_str()).unwrap_or_default();
    let kind = if may_pass(&answer) { ErrorKind::Unavailable } else { ErrorKind::Failed };
    let error =
        kind.because(format!("it answered {} {}", answer.status.as_u16(), excerpt(message)));
    Err(with_retry_after(error, &answer))
}

/// Like [`require_success`], for a change at a core system. A proxy's login page and a 202 confirm
/// nothing.
pub fn require_done(answer: Answer) -> Result<Answer> {
    let answer = require_success(answer)?;
    let media_type = answer.headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let is_html = media_type.is_some_and(|stated| MediaType::new(stated).is("text/html"));
    let is_page = answer.body.trim_ascii().starts_with(b"<")
        || is_html && !answer.body.is_empty() && document(&answer).is_err();
    let fault = match answer.status {
        _ if is_page => "it answered with a web page, which may be a login page",
        StatusCode::ACCEPTED => "it answered 202, which does not confirm the change",
        _ => return Ok(answer),
    };
    Err(with_retry_after(ErrorKind::Unavailable.because(fault), &answer))
}

/// Whether the same call may succeed later.
pub fn may_pass(answer: &Answer) -> bool {
    matches!(answer.status.as_u16(), 408 | 429 | 500..)
}

/// Adds the answer's Retry-After to an error, and keeps the error's status.
pub fn with_retry_after(error: Error, answer: &Answer) -> Error {
    let retry_after = http::retry_after(&answer.headers);
    let relayed = Relayed { status: status_of(&error), retry_after, ..Relayed::default() };
    Error { relayed: retry_after.map(|_| Box::new(relayed)), ..error }
}

pub fn document(answer: &Answer) -> Result<Value> {
    serde_json::from_slice(&answer.body)
        .map_err(|_| ErrorKind::Failed.because("its answer is not JSON"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::answer;

    #[test]
    fn neither_a_page_nor_a_202_confirms_a_change() {
        let is_done = |status, media_type, body| {
            require_done(answer(status, ("content-type", media_type), body)).is_ok()
        };
        assert!(is_done(201, "application/json", "{}") && is_done(200, "text/html", ""));
        assert!(!is_done(200, "text/html", "Log in") && !is_done(200, "text/plain", "<html>"));
        assert!(!is_done(202, "application/json", "{}"));
    }

    #[test]
    fn a_429_is_an_outage_with_its_retry_after() {
        let error = require_success(answer(429, ("retry-after", "30"), "")).err().unwrap();
        assert_eq!((error.kind, status_of(&error)), (ErrorKind::Unavailable, 503));
        assert_eq!(error.retry_after().map(|pause| pause.as_secs()), Some(30));
    }
}
