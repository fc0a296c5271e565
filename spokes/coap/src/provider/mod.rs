//! Any CoAP device as a provider.

mod conditions;
mod device;
mod discovery;
mod mapping;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use device::CoapProvider;
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_adapt::{Dial, Resources};
use spokewise_core::{
    Error, FormField, Host, Identity, Path, Profile, Result, Settings, Shape, Span, Target,
    async_trait, parse_settings,
};
use spokewise_net::ClientTls;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::client::{Client, Sizes};
use crate::dtls::{Context, Keys, require_keys};
use crate::message::Block;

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
    /// A larger body is sent in blocks of this many bytes: 16, 32, 64, 128, 256, 512 or 1024.
    #[schemars(extend("default" = 1024))]
    block_size: Option<usize>,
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
        let block = settings.block_size.map_or(Some(Block::FIRST), Block::first_of);
        let block = block.ok_or_else(|| {
            Error::invalid("blockSize: must be 16, 32, 64, 128, 256, 512 or 1024")
        })?;
        let base: Path = target.path.parse()?;
        self.host.permit_target(&target).await.map_err(|error| error.at("url"))?;
        let client = Arc::new(Client {
            host: self.host.clone(),
            target,
            dtls,
            keep_alive: settings.keep_alive.unwrap_or(KEEP_ALIVE).0.max(Duration::from_millis(100)),
            sizes: Sizes { largest_body: self.largest_body, block },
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
        Ok(Arc::new(CoapProvider::new(client, base, running)))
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
