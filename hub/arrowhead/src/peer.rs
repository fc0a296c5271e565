//! An HTTP client that exchanges JSON with another system of the cloud.

use reqwest::{Method, header};
use serde_json::Value;
use spokewise_core::{ErrorKind, Result, Secret, Span, Target, excerpt};
use spokewise_net::ClientTls;
use spokewise_net::http::{self, Answer};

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
    let kind =
        if answer.status.is_server_error() { ErrorKind::Unavailable } else { ErrorKind::Failed };
    Err(kind.because(format!("it answered {} {}", answer.status.as_u16(), excerpt(message))))
}

pub fn document(answer: &Answer) -> Result<Value> {
    serde_json::from_slice(&answer.body)
        .map_err(|_| ErrorKind::Failed.because("its answer is not JSON"))
}
