//! A client for the REST API of Azure Digital Twins.

use std::sync::Arc;
use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, StatusCode, Url};
use spokewise_core::{Error, ErrorKind, Host, Path, Result, Settings, Target, Value};
use spokewise_net::{ClientTls, http};
use spokewise_payload::json;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::answer::{Reply, accept, asking_to_wait, refusal};
use super::rate_limit::{Limit, RateLimiter};
use super::token::Tokens;

pub const SECRETS: &[&str] =
    &["clientSecret", "accessToken", "clientKey", "webhookKey", "bindTokens"];
const API_VERSION: &str = "2023-10-31";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(9);
/// How long a call without a deadline may wait for its turn.
const MAX_WAIT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: usize = 128 << 20;
const MAX_CONCURRENT: usize = 32;
const MAX_PAGES: usize = 20_000;
const MAX_LISTED_BYTES: usize = 512 << 20;

pub struct Client {
    pub target: Target,
    pub is_secure: bool,
    root: Url,
    client: reqwest::Client,
    tokens: Tokens,
    rate_limiter: RateLimiter,
    slots: Semaphore,
    runtime: Handle,
}

pub struct Call {
    method: Method,
    url: Url,
    limits: Vec<Limit>,
    body: Option<String>,
    pub headers: Vec<(&'static str, String)>,
    pub deadline: Option<std::time::Instant>,
}

impl Call {
    pub fn with(self, body: &Value) -> Self {
        self.with_text(json::encode(body))
    }

    pub fn with_text(self, body: String) -> Self {
        Self { body: Some(body), ..self }
    }
}

impl Client {
    /// Removes the client's keys from `settings`, and builds it from them.
    pub async fn take(host: &Arc<dyn Host>, settings: &mut Settings) -> Result<Self> {
        let url = settings.remove("url");
        let url = url.as_ref().and_then(|url| url.as_str()).ok_or_else(|| {
            Error::invalid("url: must be that of an Azure Digital Twins instance")
        })?;
        let target = Target::parse(url, http::SCHEMES).map_err(|error| error.at("url"))?;
        host.permit_target(&target).await.map_err(|error| error.at("url"))?;
        let trust = ClientTls::take(settings)?;
        let tls = trust.config(target.scheme == "https")?;
        Ok(Self {
            root: target.to_string().parse().map_err(|_| Error::invalid("url: not a URL"))?,
            is_secure: tls.is_some(),
            client: http::client(host, &target, tls.as_deref())?,
            tokens: Tokens::take(host, settings, &trust).await?,
            target,
            rate_limiter: RateLimiter::default(),
            slots: Semaphore::new(MAX_CONCURRENT),
            runtime: Handle::current(),
        })
    }

    pub fn call(&self, method: Method, segments: &[&str]) -> Call {
        let limits = match (&method, segments) {
            (_, ["models", ..]) => vec![Limit::Models],
            (_, ["query"]) => vec![Limit::Queries],
            (&Method::GET, _) => vec![Limit::Reads],
            (&Method::PUT | &Method::DELETE, [_, twin, ..]) => {
                vec![Limit::Creations, Limit::WritesTo((*twin).to_owned())]
            }
            (&Method::PATCH, [_, twin, ..]) => {
                vec![Limit::Patches, Limit::WritesTo((*twin).to_owned())]
            }
            _ => vec![Limit::Patches],
        };
        let mut url = self.root.clone();
        url.set_path(&format!(
            "{}{}",
            self.root.path().trim_end_matches('/'),
            Path::new(segments.iter().copied())
        ));
        Call { method, url, limits, body: None, headers: Vec::new(), deadline: None }
    }

    /// Sends a call. It is sent again if Azure throttles it or refuses a stale token, because then
    /// it was not carried out.
    pub async fn send(&self, call: &Call) -> Result<Reply> {
        let is_change = call.method != Method::GET && call.limits != [Limit::Queries];
        // The margin makes sure that the caller gets our refusal before the hub's own deadline,
        // which would look like a lost answer.
        let deadline = call.deadline.map_or(Instant::now() + MAX_WAIT, |deadline| {
            Instant::from_std(deadline) - Duration::from_millis(500)
        });
        let mut url = call.url.clone();
        if url.query_pairs().all(|(name, _)| name != "api-version") {
            url.query_pairs_mut().append_pair("api-version", API_VERSION);
        }
        let throttled = || {
            let error = ErrorKind::Overloaded
                .because("Azure's rate limits leave no room for this in time; nothing was done");
            asking_to_wait(error, self.rate_limiter.pause_left())
        };
        let mut refused = None;
        loop {
            let due = self.rate_limiter.reserve(&call.limits, deadline).ok_or_else(throttled)?;
            tokio::time::sleep_until(due).await;
            let _slot = tokio::time::timeout_at(deadline, self.slots.acquire())
                .await
                .map_err(|_| throttled())?;
            if self.rate_limiter.pause_left().is_some() {
                continue;
            }
            let token = self.tokens.get(&self.runtime, refused.as_ref()).await?;
            let mut request =
                self.client.request(call.method.clone(), url.clone()).timeout(REQUEST_TIMEOUT);
            request =
                token.iter().fold(request, |request, token| request.bearer_auth(token.reveal()));
            request = call
                .headers
                .iter()
                .fold(request, |request, (name, value)| request.header(*name, value));
            if let Some(body) = &call.body {
                let media_type = if call.method == Method::PATCH {
                    "application/json-patch+json"
                } else {
                    "application/json"
                };
                request = request.header(CONTENT_TYPE, media_type).body(body.clone());
            }
            let answer = http::send(&self.runtime, request, is_change, MAX_ANSWER_BYTES).await;
            let answer = answer.map_err(|error| {
                error.at(format_args!("Azure at {} cannot be reached", self.target))
            })?;
            match answer.status {
                StatusCode::TOO_MANY_REQUESTS => {
                    self.rate_limiter.pause(pause(http::retry_after(&answer.headers)))
                }
                StatusCode::UNAUTHORIZED if refused.is_none() && token.is_some() => refused = token,
                status if status.is_success() => return accept(&answer, is_change),
                _ => return Err(refusal(&answer, is_change)),
            }
        }
    }

    /// The text of every item of a list or a query, over all its pages.
    pub async fn list(&self, mut call: Call) -> Result<Vec<String>> {
        #[derive(serde::Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Page {
            value: Vec<Box<serde_json::value::RawValue>>,
            next_link: Option<String>,
            continuation_token: Option<String>,
        }
        let (mut all, mut bytes) = (Vec::new(), 0);
        for _ in 0..MAX_PAGES {
            let body = self.send(&call).await?.body;
            let page: Page = serde_json::from_str(&body).map_err(|fault| {
                ErrorKind::Failed.because(format!("Azure's answer is no list: {fault}"))
            })?;
            all.extend(page.value.iter().map(|item| item.get().to_owned()));
            bytes += body.len();
            let given = |text: Option<String>| text.filter(|text| !text.is_empty());
            match (given(page.next_link), given(page.continuation_token)) {
                _ if bytes > MAX_LISTED_BYTES => break,
                (Some(link), _) => call.url = same_origin(&self.root, &link)?,
                (_, Some(token)) => {
                    call.body = Some(serde_json::json!({"continuationToken": token}).to_string())
                }
                _ => return Ok(all),
            }
        }
        Err(ErrorKind::TooLarge.because("Azure's list is too long; narrow it with prefix"))
    }

    pub async fn models(&self) -> Result<Vec<String>> {
        let mut call = self.call(Method::GET, &["models"]);
        call.url.set_query(Some("includeModelDefinition=true"));
        self.list(call).await
    }

    pub async fn query(&self, query: &str) -> Result<Vec<String>> {
        self.list(
            self.call(Method::POST, &["query"])
                .with(&Value::record([("query", Some(query.into()))])),
        )
        .await
    }
}

/// Refuses a link to another origin, because the token must go nowhere else.
fn same_origin(root: &Url, link: &str) -> Result<Url> {
    let url = root.join(link).ok().filter(|url| url.origin() == root.origin());
    url.ok_or_else(|| {
        ErrorKind::Failed.because("Azure's link to the next page leads to another host")
    })
}

/// How long all calls stop after a 429.
fn pause(retry_after: Option<Duration>) -> Duration {
    let asked = retry_after.unwrap_or(Duration::from_secs(1));
    asked.clamp(Duration::from_millis(100), Duration::from_secs(1800))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_page_must_be_at_the_same_origin() {
        let root = "https://plant.example/".parse().unwrap();
        assert!(
            same_origin(&root, "/models?page=2").is_ok()
                && same_origin(&root, "https://plant.example:443/x").is_ok()
        );
        for link in [
            "https://other.example/",
            "http://plant.example/",
            "//other.example/",
            "https://plant.example:8443/",
        ] {
            assert!(same_origin(&root, link).is_err(), "{link}");
        }
    }

    #[test]
    fn a_pause_has_a_default_and_a_limit() {
        let pauses = [Some(7), Some(u64::MAX), None]
            .map(|seconds| pause(seconds.map(Duration::from_secs)).as_secs());
        assert_eq!(pauses, [7, 1800, 1]);
    }
}
