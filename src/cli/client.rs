//! A client of a running hub's API. By default it connects to where `serve` would listen.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use reqwest::Method;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderValue, IF_MATCH};
use serde::de::DeserializeOwned;
use serde_json::{Value as Json, json};
use spokewise_core::{Error, ErrorKind, Host, Secret, Span, Target};
use spokewise_net::http;
use spokewise_settings::{Flags, Gathered, Settings, variable};

use super::arguments::{HubFlags, Identity};
use super::failure::{Done, Failure};
use super::output::Output;
use super::trust::{self, Trust};

const MAX_ANSWER_BYTES: usize = 1 << 30;
const HEALTH_TIMEOUT: Duration = Duration::from_secs(3);
/// Deleting a session may take 30 s for each side to clean up.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(75);

pub struct Client {
    http: reqwest::Client,
    url: String,
    token: Option<Secret>,
    timeout: Duration,
}

pub async fn health(hub_flags: &HubFlags, output: &Output) -> Done {
    let hub = Client::new(hub_flags, None)?;
    let answer: Json = hub.ask(Method::GET, "/readyz", None).await?;
    if answer["status"] != "ok" {
        return Err(hub.not_a_hub(200).into());
    }
    output.report(&json!({"status": "ok", "hub": hub.url}), &format!("{} is ready", hub.url))
}

impl Client {
    /// Without `operator`, the client presents neither a token nor a certificate.
    pub fn new(hub_flags: &HubFlags, operator: Option<&Identity>) -> Done<Self> {
        let flags = Flags { config: hub_flags.config.clone(), ..Flags::default() };
        let given_url = hub_flags.hub.clone().or_else(|| variable("SPOKEWISE_HUB"));
        // A fault in another setting is no reason not to reach a hub that is running.
        let settings = Gathered::from(&flags)?.relying_on(|key| match key {
            "listen" | "tlsCertificate" => given_url.is_none(),
            "token" | "tokenFile" => operator.is_some(),
            _ => false,
        })?;
        let url = given_url.clone().map_or_else(|| listen_url(&settings), Ok)?;
        let target = Target::parse(&url, http::SCHEMES)
            .map_err(|error| Failure::usage(error.at("--hub").detail))?;
        let authority = hub_flags.ca_certificate.clone();
        let authority =
            authority.or_else(|| variable("SPOKEWISE_CA_CERTIFICATE").map(PathBuf::from));
        let trust = match (authority, settings.tls_certificate.clone()) {
            (Some(file), _) => Trust::Authority(file),
            (None, _) if operator.is_none() && given_url.is_none() => Trust::Anyone,
            (None, Some(file)) => Trust::Pinned(file),
            (None, None) => Trust::System,
        };
        let tls = (target.scheme == "https").then(|| trust::config(trust, operator, &settings));
        // The hub's `allowProviders` says nothing about where the hub is.
        let host: Arc<dyn Host> = Arc::new(Settings::default().network());
        let default_timeout = if operator.is_some() { REQUEST_TIMEOUT } else { HEALTH_TIMEOUT };
        Ok(Self {
            http: http::client(&host, &target, tls.transpose()?.as_ref())?,
            url: target.to_string().trim_end_matches('/').to_owned(),
            token: settings.token.filter(|_| operator.is_some()),
            timeout: hub_flags.timeout.map_or(default_timeout, |span| span.0),
        })
    }

    /// An answer with no body reads as null.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<&Json>,
    ) -> Done<T> {
        Ok(self.ask_if(None, method, path, body).await?.0)
    }

    /// Like [`Self::ask`], with `etag` as `If-Match`. Also returns the answer's headers.
    pub async fn ask_if<T: DeserializeOwned>(
        &self,
        etag: Option<&str>,
        method: Method,
        path: &str,
        body: Option<&Json>,
    ) -> Done<(T, HeaderMap)> {
        let is_change = method != Method::GET;
        let mut request = self.http.request(method, format!("{}{path}", self.url));
        if let Some(token) = &self.token {
            HeaderValue::from_bytes(token.reveal().as_bytes())
                .map_err(|_| Error::invalid("token: it cannot be sent in a header"))?;
            request = request.bearer_auth(token.reveal());
        }
        if let Some(etag) = etag {
            // A shell takes the quotes off.
            let quoted = HeaderValue::from_str(&format!("\"{}\"", etag.trim_matches('"')));
            let quoted = quoted.map_err(|_| Failure::usage("--if-match: it is not an ETag"))?;
            request = request.header(IF_MATCH, quoted);
        }
        if let Some(body) = body {
            request = request.header(CONTENT_TYPE, "application/json").body(body.to_string());
        }
        let runtime = tokio::runtime::Handle::current();
        let sending = http::send(&runtime, request, is_change, MAX_ANSWER_BYTES);
        let answer = tokio::time::timeout(self.timeout, sending).await;
        let answer = answer.unwrap_or_else(|_| Err(timeout_error(self.timeout, is_change)));
        let answer = answer.map_err(|error| self.transport_error(error))?;
        let status = answer.status.as_u16();
        let body: &[u8] = if status == 204 { b"null" } else { &answer.body };
        if answer.status.is_success() {
            let document = serde_json::from_slice(body).map_err(|_| self.not_a_hub(status))?;
            return Ok((document, answer.headers));
        }
        let problem: Json = serde_json::from_slice(body).unwrap_or_default();
        Err(error_of_problem(&problem)
            .unwrap_or_else(|| self.foreign_error(status, is_change))
            .into())
    }

    fn transport_error(&self, error: Error) -> Error {
        // The HTTP library keeps only the text of a TLS failure.
        let error = if error.detail.starts_with("invalid peer certificate") {
            let advice =
                "give its authority with --ca-certificate, and a name that it has with --hub";
            ErrorKind::Denied.because(format!("it is not trusted ({}); {advice}", error.detail))
        } else if let Some(alert) = error.detail.strip_prefix("received fatal alert: ") {
            let alert = alert.split(';').next().unwrap_or_default();
            ErrorKind::Denied.because(format!("it refused TLS ({alert}); see --client-certificate"))
        } else {
            error
        };
        error.at(format_args!("the hub at {}", self.url))
    }

    fn not_a_hub(&self, status: u16) -> Error {
        ErrorKind::Failed.because(format!("{} answered {status}, and not as a hub does", self.url))
    }

    /// An error answer from something else, such as a proxy. Its 404 does not mean that a session
    /// is absent.
    fn foreign_error(&self, status: u16, is_change: bool) -> Error {
        let kind = match status {
            401 | 403 | 407 => ErrorKind::Denied,
            502 | 504 if is_change => ErrorKind::Unconfirmed,
            502..=504 => ErrorKind::Unavailable,
            _ => ErrorKind::Failed,
        };
        Error { kind, ..self.not_a_hub(status) }
    }
}

pub fn timeout_error(timeout: Duration, is_change: bool) -> Error {
    let detail = format!("no answer within {}", Span(timeout));
    match is_change {
        true => ErrorKind::Unconfirmed
            .because(format!("{detail}; the change may or may not have happened")),
        false => ErrorKind::Timeout.because(detail),
    }
}

fn listen_url(settings: &Settings) -> Done<String> {
    let mut address = settings.listen;
    if address.port() == 0 {
        return Err(Failure::usage("the settings leave the hub's port to chance; give --hub"));
    }
    match address.ip() {
        IpAddr::V4(any) if any.is_unspecified() => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(any) if any.is_unspecified() => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    Ok(format!("http{}://{address}", if settings.tls_certificate.is_some() { "s" } else { "" }))
}

/// The error that one of the API's problems stands for.
fn error_of_problem(problem: &Json) -> Option<Error> {
    let (first, rest) = problem["kind"].as_str()?.split_at_checked(1)?;
    let kind: ErrorKind = serde_json::from_value((first.to_uppercase() + rest).into()).ok()?;
    let mut error = kind.because(problem["detail"].as_str()?);
    error.native = problem["nativeStatus"].as_str().map(|status| status.to_owned().into());
    if kind == ErrorKind::Unauthenticated {
        error.detail.push_str(match error.detail.contains("certificate") {
            true => "; give --client-certificate",
            false => "; set SPOKEWISE_TOKEN, or give the hub's settings with --config",
        });
    }
    Some(error)
}
