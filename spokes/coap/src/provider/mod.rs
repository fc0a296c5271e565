//! Any CoAP device as a provider.

mod discovery;
mod mapping;

use std::sync::Arc;
use std::time::Duration;

use coap_lite::CoapOption;
use discovery::Discovery;
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_adapt::{Dial, Listed, Resources};
use spokewise_core::{
    Body, Change, Changes, Ending, Error, ErrorKind, FormField, Health, Host, Identity, Operation,
    Path, Profile, Provider, Request, Response, Result, Settings, Shape, Span, Target, async_trait,
    parse_settings,
};
use spokewise_net::ClientTls;
use spokewise_payload::fields;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::client::Client;
use crate::dtls::{Context, Keys, require_keys};
use crate::message::Options;
use crate::registry::{CREATED, DELETED};

const KEEP_ALIVE: Span = Span(Duration::from_secs(10));

pub struct CoapDial {
    pub host: Arc<dyn Host>,
    pub largest_body: usize,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct ProviderSettings {
    /// Paths and queries pass through beneath it.
    #[schemars(pattern("^coaps?://"))]
    url: String,
    /// After this much silence the device is pinged, and observations are registered again.
    #[schemars(extend("default" = KEEP_ALIVE))]
    keep_alive: Option<Span>,
    /// For `coaps`, one identity and its pre-shared key, as text or as `hex:0a1b`.
    #[serde(default)]
    #[schemars(skip_serializing_if = "Keys::is_empty")]
    psk: Keys,
}

impl CoapDial {
    /// A client that is not running yet, and the path that it starts from.
    async fn prepare(&self, mut settings: Settings) -> Result<(Arc<Client>, Path)> {
        require_keys(&settings)?;
        let tls = ClientTls::take(&mut settings)?;
        let settings: ProviderSettings = parse_settings(&settings)?;
        let target = Target::parse(&settings.url, &[("coap", 5683), ("coaps", 5684)])
            .map_err(|error| error.at("url"))?;
        let dtls = match tls.credentials(target.scheme == "coaps")? {
            None if !settings.psk.is_empty() => {
                return Err(Error::invalid("psk: needs a coaps URL"));
            }
            credentials => credentials
                .map(|credentials| Context::client(&target.host, &settings.psk, &credentials))
                .transpose()?,
        };
        let base: Path = target.path.parse()?;
        self.host.permit_target(&target).await.map_err(|error| error.at("url"))?;
        let client = Arc::new(Client {
            host: self.host.clone(),
            target,
            dtls,
            keep_alive: settings.keep_alive.unwrap_or(KEEP_ALIVE).0.max(Duration::from_millis(100)),
            largest_body: self.largest_body,
            health: watch::Sender::default(),
            socket: watch::Sender::default(),
        });
        Ok((client, base))
    }
}

#[async_trait]
impl Dial for CoapDial {
    async fn dial(&self, settings: Settings, runtime: &Handle) -> Result<Arc<dyn Resources>> {
        let (client, base) = self.prepare(settings).await?;
        let running = AbortOnDropHandle::new(runtime.spawn(client.clone().run()));
        let discovery = Arc::new(Discovery::new(client.clone(), base.clone()));
        Ok(Arc::new(CoapProvider { client, base, discovery, running }))
    }

    async fn check(&self, settings: Settings) -> Result<()> {
        self.prepare(settings).await.map(drop)
    }

    fn shape(&self) -> Shape {
        Shape::from_type::<ProviderSettings>().and(Shape::from_type::<ClientTls>())
    }

    fn secrets(&self) -> &'static [&'static str] {
        &["psk"]
    }

    fn profile(&self) -> Profile {
        Profile::new("CoAP", "Small sensors")
            .forwarding_accept()
            .schemes(&["coap", "coaps"])
            .secret_members(&["psk.*"])
            .fields([FormField::address("coap", "sensor:5683")])
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["url"]).on_every_hub(true)
    }
}

struct CoapProvider {
    client: Arc<Client>,
    base: Path,
    discovery: Arc<Discovery>,
    running: AbortOnDropHandle<()>,
}

#[async_trait]
impl Resources for CoapProvider {
    async fn list(&self, under: &Path) -> Result<Vec<Listed>> {
        let all = self.discovery.resources().await?;
        Ok(all.iter().filter(|listed| listed.path.starts_with(under)).cloned().collect())
    }

    fn has(&self, path: &Path) -> bool {
        self.discovery.has(path)
    }
}

#[async_trait]
impl Provider for CoapProvider {
    async fn call(&self, request: Request) -> Result<Response> {
        let packet = mapping::request(&self.client.target, &self.base, &request)?;
        let response = self.client.socket().await?.transfer(packet).await?;
        if matches!(response.code(), CREATED | DELETED) {
            self.discovery.forget();
        }
        mapping::response(response, &self.base, request.operation)
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let packet = mapping::request(&self.client.target, &self.base, &request)?;
        let mut observation =
            self.client.socket().await?.observation(packet, self.client.keep_alive);
        let (base, path) = (self.base.clone(), Arc::new(request.path));
        let mut next = async move || {
            let response = observation.next().await?;
            let is_observed = response.number(CoapOption::Observe).is_some();
            match mapping::response(response, &base, Operation::Read)?.body {
                Some(Body::Opaque(content)) if is_observed => {
                    Ok(Change::value(path.clone(), fields::reading(content)))
                }
                _ => Err(ErrorKind::Unsupported
                    .because("the device does not let this resource be observed")),
            }
        };
        let (feed, changes) = Changes::channel();
        feed.send(next().await?, 0);
        Ok(changes.holding(AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                match next().await {
                    Ok(change) => feed.send(change, 0),
                    Err(reason) => return feed.end(reason),
                }
            }
        }))))
    }

    async fn model_changes(&self) -> Result<Changes> {
        let (feed, changes) = Changes::channel();
        Ok(changes
            .holding(AbortOnDropHandle::new(tokio::spawn(self.discovery.clone().follow(feed)))))
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.client.health.subscribe()
    }

    async fn close(&self, _: Ending) {
        self.running.abort();
        self.client.health.send_replace(Health::down("the session has ended"));
        self.client.socket.send_replace(None);
    }
}
