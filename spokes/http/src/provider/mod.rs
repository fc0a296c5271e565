//! Any REST API as a provider: method, path, query, media type, body and status pass through.

mod answer;
mod client;
mod events;
mod link;
mod listening;
mod login;
mod redirect;
mod settings;
mod sse;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use client::{Client, Outgoing};
use login::Likeness;
use redirect::Follower;
use reqwest::Method;
use reqwest::header::{self, HeaderMap, HeaderValue};
use settings::{Observing, ProviderSettings};
use spokewise_adapt::{Dial, Resources};
use spokewise_core::{
    Body, Changes, Ending, Error, ErrorKind, FieldKind, FormField, Health, Host, Identity,
    MediaType, Operation, Path, Payload, Profile, Provider, Request, Response, Result, Settings,
    Shape, async_trait,
};
use spokewise_net::Reconnect;
use sse::Interrupted;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

const PROBE_INTERVAL: Duration = Duration::from_secs(10);

pub struct HttpDial {
    pub host: Arc<dyn Host>,
    pub largest_body: usize,
}

impl HttpDial {
    async fn validate(&self, settings: Settings) -> Result<ProviderSettings> {
        let settings = ProviderSettings::parse(settings)?;
        self.host.permit_target(&settings.target).await.map_err(|error| error.at("url"))?;
        Ok(settings)
    }
}

#[async_trait]
impl Dial for HttpDial {
    async fn dial(&self, settings: Settings, runtime: &Handle) -> Result<Arc<dyn Resources>> {
        let settings = self.validate(settings).await?;
        let observing = settings.observing;
        let client =
            Arc::new(Client::new(self.host.clone(), settings, self.largest_body, runtime.clone())?);
        let probing = AbortOnDropHandle::new(runtime.spawn(keep_probing(client.clone())));
        Ok(Arc::new(HttpProvider {
            follower: Follower { client, allowed: None },
            observing,
            interrupted: Interrupted::default(),
            probing: Arc::new(probing),
        }))
    }

    async fn check(&self, settings: Settings) -> Result<()> {
        self.validate(settings).await.map(drop)
    }

    fn shape(&self) -> Shape {
        ProviderSettings::shape()
    }

    fn secrets(&self) -> &'static [&'static str] {
        settings::SECRETS
    }

    fn profile(&self) -> Profile {
        let resources = FormField::new("resources", "Paths to show")
            .kind(FieldKind::Paths)
            .example("/temperature")
            .help("One on each line, since HTTP cannot list them. They are read-only until the JSON says writable.");
        Profile::new("HTTP", "A device's REST API")
            .forwarding_accept()
            .schemes(&["http", "https"])
            .secret_members(&["headers.*"])
            .fields([FormField::address("http", "meter/api")])
            .fields(FormField::login())
            .fields([
                FormField::new("bearerToken", "Or a bearer token").kind(FieldKind::Secret),
                resources,
            ])
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["url"]).on_every_hub(true)
    }
}

/// HTTP keeps no connection open that could show an outage, so the port is probed regularly.
async fn keep_probing(client: Arc<Client>) {
    let (mut reconnect, mut health) = (Reconnect::new(&client.health), client.health.subscribe());
    loop {
        reconnect.next_attempt().await;
        if client.probe().await {
            let _ = tokio::time::timeout(
                PROBE_INTERVAL,
                health.wait_for(|health| health.error.is_some()),
            )
            .await;
        }
    }
}

struct HttpProvider {
    follower: Follower,
    observing: Observing,
    interrupted: Interrupted,
    probing: Arc<AbortOnDropHandle<()>>,
}

impl Resources for HttpProvider {
    fn streams_messages(&self) -> bool {
        true
    }

    fn confined(&self, allowed: &[Path]) -> Option<Arc<dyn Resources>> {
        if allowed.contains(&Path::default()) {
            return None;
        }
        Some(Arc::new(Self {
            follower: Follower { allowed: Some(allowed.into()), ..self.follower.clone() },
            observing: self.observing,
            interrupted: Interrupted::default(),
            probing: self.probing.clone(),
        }))
    }
}

impl HttpProvider {
    /// Sends a request, and makes sure that a login page has not answered in the resource's place.
    async fn exchange(&self, request: &Request, outgoing: Outgoing) -> Result<Response> {
        let asked = outgoing.url.clone();
        let response = self.follower.send(outgoing).await?;
        let (reached, status) = (response.url().clone(), response.status());
        let answer = answer::read(&self.follower.client, response, request.operation).await?;
        let is_redirected = asked != reached && !redirect::is_same_resource(&asked, &reached);
        let is_change = request.operation.changes_something();
        // Nobody sees the answer to a write from an outbox.
        let wanted = if request.redelivered { &[][..] } else { &request.accept.0 };
        // A browser shows the page to a person.
        let is_shown = wanted.iter().any(|range| range.is("text/html"));
        if !is_redirected && !is_change || is_shown || self.follower.is_login(&asked) {
            return Ok(answer);
        }
        // A consumer that asks for a media type gets the page as well, and can judge it.
        let is_unseen = is_redirected || wanted.iter().all(|range| range.is("*/*"));
        let least = if is_unseen { Likeness::Some } else { Likeness::Strong };
        let is_login = self.follower.is_login(&reached)
            || matches!(&answer.body, Some(Body::Opaque(page)) if login::likeness(page) >= least);
        match (is_login, is_change) {
            (false, _) => Ok(answer),
            (true, false) => Err(redirect::sent_to_login()),
            (true, true) => {
                Err(redirect::in_doubt("the device answered with its login page", status))
            }
        }
    }
}

#[async_trait]
impl Provider for HttpProvider {
    async fn call(&self, request: Request) -> Result<Response> {
        let method = match request.operation {
            Operation::Read | Operation::Observe => Method::GET,
            Operation::Create => Method::PUT,
            Operation::Update | Operation::Invoke => Method::POST,
            Operation::Patch => Method::PATCH,
            Operation::Delete => Method::DELETE,
        };
        let body = match &request.payload {
            Some(Payload::Opaque(opaque)) => Some(opaque),
            Some(Payload::Value(_)) => return Err(Error::invalid("HTTP carries only payloads")),
            None => None,
        };
        let ranges: Vec<_> = request.accept.0.iter().map(MediaType::as_str).collect();
        let unless = request.unless_tag.as_deref();
        // A resource without an ETag is identified by its Last-Modified date.
        let is_date = |tag: Option<&str>| tag.is_some_and(|tag| tag.ends_with("GMT"));
        let stated = [
            (
                header::ACCEPT,
                Some(&*ranges.join(", ")).filter(|ranges| !ranges.is_empty()).map(str::to_owned),
            ),
            (
                header::CONTENT_TYPE,
                body.and_then(|body| Some(body.media_type.as_ref()?.to_string())),
            ),
            (
                if is_date(request.if_tag.as_deref()) {
                    header::IF_UNMODIFIED_SINCE
                } else {
                    header::IF_MATCH
                },
                request.if_tag.clone(),
            ),
            (
                if is_date(unless) && method == Method::GET {
                    header::IF_MODIFIED_SINCE
                } else {
                    header::IF_NONE_MATCH
                },
                unless.map(str::to_owned),
            ),
        ];
        let mut headers = HeaderMap::new();
        for (name, text) in stated.into_iter().filter_map(|(name, text)| Some((name, text?))) {
            let value = HeaderValue::try_from(text).map_err(|_| {
                Error::invalid(format!("{name} has characters that a header cannot"))
            })?;
            headers.insert(name, value);
        }
        let url = link::url_under(&self.follower.client.base, &request)?;
        let outgoing = Outgoing { method, url, headers, body: body.map(|body| body.bytes.clone()) };
        self.exchange(&request, outgoing).await
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let url = link::url_under(&self.follower.client.base, &request)?;
        let tries = |way| self.observing == Observing::Auto || self.observing == way;
        if tries(Observing::Sse)
            && let Some(changes) =
                events::server_sent(&self.follower, &self.interrupted, url.clone(), &request.path)
                    .await?
        {
            return Ok(changes);
        }
        if tries(Observing::WebSocket)
            && let Some(changes) = events::websocket(&self.follower, url, &request.path).await?
        {
            return Ok(changes);
        }
        let kind = if tries(Observing::Poll) { ErrorKind::Unsupported } else { ErrorKind::Failed };
        Err(kind.because(format!(
            "{} does not offer the kind of stream that \"observe\" names",
            request.path
        )))
    }

    /// They go to the device, which alone can compare and write in one step.
    fn checks_preconditions(&self) -> bool {
        true
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.follower.client.health.subscribe()
    }

    async fn close(&self, _: Ending) {
        self.probing.abort();
        self.follower.client.close();
    }
}
