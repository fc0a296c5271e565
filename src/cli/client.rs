//! A running hub: found as `serve` would place it, and asked through its API.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use reqwest::Method;
use reqwest::header::{CONTENT_TYPE, HeaderValue};
use serde::de::DeserializeOwned;
use serde_json::{Value as Json, json};
use spokewise_core::{Error, ErrorKind, Host, Secret, Span, Target};
use spokewise_net::http;

use super::arguments::{Identity, Place};
use super::failure::{Done, Failure};
use super::output::Output;
use super::trust::{self, Trust};
use spokewise_settings::Flags;
use spokewise_settings::{Gathered, Settings, variable};

const LARGEST_ANSWER: usize = 1 << 30;
const PROBE_WITHIN: Duration = Duration::from_secs(3);
/// Deleting a session may take 30 s for each side to clean up.
const ANSWER_WITHIN: Duration = Duration::from_secs(75);

pub struct Client {
    http: reqwest::Client,
    url: String,
    token: Option<Secret>,
    patience: Duration,
}

pub async fn health(place: &Place, output: &Output) -> Done {
    let hub = Client::new(place, None)?;
    let answer: Json = hub.ask(Method::GET, "/readyz", None).await?;
    if answer["status"] != "ok" {
        return Err(hub.is_no_hub(200).into());
    }
    output.report(&json!({"status": "ok", "hub": hub.url}), &format!("{} is ready", hub.url))
}

impl Client {
    /// With no `operator` it shows neither a token nor a certificate.
    pub fn new(place: &Place, operator: Option<&Identity>) -> Done<Self> {
        let flags = Flags { config: place.config.clone(), ..Flags::default() };
        let stated = place.hub.clone().or_else(|| variable("SPOKEWISE_HUB"));
        // A fault in another setting is no reason not to reach a hub that is running.
        let settings = Gathered::from(&flags)?.relying_on(|key| match key {
            "listen" | "tlsCertificate" => stated.is_none(),
            "token" | "tokenFile" => operator.is_some(),
            _ => false,
        })?;
        let url = stated.clone().map_or_else(|| own_url(&settings), Ok)?;
        let target = Target::parse(&url, http::SCHEMES)
            .map_err(|error| Failure::usage(error.at("--hub").detail))?;
        let authority = place.ca_certificate.clone();
        let authority =
            authority.or_else(|| variable("SPOKEWISE_CA_CERTIFICATE").map(PathBuf::from));
        let trust = match (authority, settings.tls_certificate.clone()) {
            (Some(file), _) => Trust::Authority(file),
            (None, _) if operator.is_none() && stated.is_none() => Trust::Anyone,
            (None, Some(file)) => Trust::Own(file),
            (None, None) => Trust::System,
        };
        let tls = (target.scheme == "https").then(|| trust::config(trust, operator, &settings));
        // The hub's `allowProviders` says nothing about where the hub is.
        let host: Arc<dyn Host> = Arc::new(Settings::default().network());
        let usual = if operator.is_some() { ANSWER_WITHIN } else { PROBE_WITHIN };
        Ok(Self {
            http: http::client(&host, &target, tls.transpose()?.as_ref())?,
            url: target.to_string().trim_end_matches('/').to_owned(),
            token: settings.token.filter(|_| operator.is_some()),
            patience: place.timeout.map_or(usual, |span| span.0),
        })
    }

    /// An answer with no body reads as null.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<&Json>,
    ) -> Done<T> {
        let is_change = method != Method::GET;
        let mut request = self.http.request(method, format!("{}{path}", self.url));
        if let Some(token) = &self.token {
            HeaderValue::from_bytes(token.reveal().as_bytes())
                .map_err(|_| Error::invalid("token: it cannot be sent in a header"))?;
            request = request.bearer_auth(token.reveal());
        }
        if let Some(body) = body {
            request = request.header(CONTENT_TYPE, "application/json").body(body.to_string());
        }
        let runtime = tokio::runtime::Handle::current();
        let sending = http::send(&runtime, request, is_change, LARGEST_ANSWER);
        let answer = tokio::time::timeout(self.patience, sending).await;
        let answer = answer.unwrap_or_else(|_| Err(silence(self.patience, is_change)));
        let answer = answer.map_err(|error| self.unanswered(error))?;
        let status = answer.status.as_u16();
        let body: &[u8] = if status == 204 { b"null" } else { &answer.body };
        if answer.status.is_success() {
            return Ok(serde_json::from_slice(body).map_err(|_| self.is_no_hub(status))?);
        }
        let problem: Json = serde_json::from_slice(body).unwrap_or_default();
        Err(refusal(&problem).unwrap_or_else(|| self.foreign_refusal(status, is_change)).into())
    }

    fn unanswered(&self, error: Error) -> Error {
        // The HTTP library keeps only the words of a TLS failure.
        let error = if error.detail.starts_with("invalid peer certificate") {
            let cure =
                "give its authority with --ca-certificate, and a name that it has with --hub";
            ErrorKind::Denied.because(format!("it is not trusted ({}); {cure}", error.detail))
        } else if let Some(alert) = error.detail.strip_prefix("received fatal alert: ") {
            let alert = alert.split(';').next().unwrap_or_default();
            ErrorKind::Denied.because(format!("it refused TLS ({alert}); see --client-certificate"))
        } else {
            error
        };
        error.at(format_args!("the hub at {}", self.url))
    }

    fn is_no_hub(&self, status: u16) -> Error {
        ErrorKind::Failed.because(format!("{} answered {status}, and not as a hub does", self.url))
    }

    /// Such as a proxy's. Its 404 does not mean that a session is absent.
    fn foreign_refusal(&self, status: u16, is_change: bool) -> Error {
        let kind = match status {
            401 | 403 | 407 => ErrorKind::Denied,
            502 | 504 if is_change => ErrorKind::Unconfirmed,
            502..=504 => ErrorKind::Unavailable,
            _ => ErrorKind::Failed,
        };
        Error { kind, ..self.is_no_hub(status) }
    }
}

pub fn silence(patience: Duration, is_change: bool) -> Error {
    let detail = format!("no answer within {}", Span(patience));
    match is_change {
        true => ErrorKind::Unconfirmed
            .because(format!("{detail}; the change may or may not have happened")),
        false => ErrorKind::Timeout.because(detail),
    }
}

fn own_url(settings: &Settings) -> Done<String> {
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
fn refusal(problem: &Json) -> Option<Error> {
    let (first, rest) = problem["kind"].as_str()?.split_at_checked(1)?;
    let kind: ErrorKind = serde_json::from_value((first.to_uppercase() + rest).into()).ok()?;
    let mut error = kind.because(problem["detail"].as_str()?);
    error.native = problem["nativeStatus"].as_str().map(|own| own.to_owned().into());
    if kind == ErrorKind::Unauthenticated {
        error.detail.push_str(match error.detail.contains("certificate") {
            true => "; give --client-certificate",
            false => "; set SPOKEWISE_TOKEN, or give the hub's settings with --config",
        });
    }
    Some(error)
}
