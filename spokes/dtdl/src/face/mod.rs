//! Any provider as twins in Azure. The face generates models, twins and relationships, and binds
//! each Property to its variable.

mod publisher;
mod sink;
mod spooled;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use publisher::Publisher;
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{
    Binding, Claim, Draft, Ending, Endpoint, Error, ErrorKind, Face, FormField, Health, Host,
    Identity, Path, Profile, Query, Result, Settings, Shape, async_trait, parse_settings,
};
use spooled::Spooled;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::azure::{self, Client, Following, Mirror, UpdateSettings};
use crate::twins::{Twins, WatchedGraph};

const MAX_PATHS: usize = 10_000;
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(30);
const PAUSE_TIMEOUT: Duration = Duration::from_secs(3);

pub struct DtdlFace {
    host: Arc<dyn Host>,
    /// The twins' URLs that are in use. Two sessions with the same twins would each mistake the
    /// other's values for writes.
    claims: Arc<Mutex<HashSet<String>>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ConsumerSettings {
    /// The paths whose objects become twins, each with any query.
    #[schemars(length(min = 1))]
    publish: Vec<String>,
}

struct DtdlEndpoint {
    url: String,
    publisher: Arc<Publisher>,
    running: Mutex<Option<(AbortOnDropHandle<()>, Following)>>,
    claims: Arc<Mutex<HashSet<String>>>,
}

struct FaceConfig {
    client: Client,
    updates: UpdateSettings,
    paths: Vec<(Path, Query)>,
    prefix: String,
    url: String,
}

impl DtdlFace {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self { host, claims: Arc::default() }
    }

    async fn configure(&self, draft: Draft<'_>) -> Result<FaceConfig> {
        let mut settings = draft.settings.clone();
        let (client, updates) =
            (Client::take(&self.host, &mut settings).await?, UpdateSettings::take(&mut settings)?);
        let ConsumerSettings { publish } = parse_settings(&settings)?;
        if !(1..=MAX_PATHS).contains(&publish.len()) {
            return Err(Error::invalid(format!("publish: takes 1 to {MAX_PATHS} paths")));
        }
        let paths = publish
            .iter()
            .map(|link| Query::split(link))
            .collect::<Result<_>>()
            .map_err(|error| error.at("publish"))?;
        let prefix = updates.prefix.clone().unwrap_or_else(|| draft.session.to_owned());
        let url =
            format!("{}/digitaltwins/{prefix}", client.target.to_string().trim_end_matches('/'));
        Ok(FaceConfig { client, updates, paths, prefix, url })
    }

    fn claim(&self, url: &str) -> Result<()> {
        if !self.claims.lock().insert(url.to_owned()) {
            return Err(ErrorKind::Conflict.because("prefix: another session publishes under it"));
        }
        Ok(())
    }
}

#[async_trait]
impl Face for DtdlFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let FaceConfig { client, updates, paths, prefix, url } =
            self.configure(binding.draft()).await?;
        let mirror = Mirror::new(client, prefix.clone());
        let twins = Twins::new(WatchedGraph::default(), mirror.clone(), Health::default());
        let following = updates.follow(&*self.host, &mirror, &twins)?;
        self.claim(&url)?;
        let publisher = Arc::new(Publisher {
            twins,
            spooled: binding.spool.map(|spool| Spooled::new(binding.provider.clone(), spool)),
            provider: binding.provider,
            token: binding.token,
            paths,
            prefix,
            bindings: Mutex::default(),
        });
        let running = AbortOnDropHandle::new(tokio::spawn(publisher.clone().run()));
        Ok(Box::new(DtdlEndpoint {
            url,
            publisher,
            running: Mutex::new(Some((running, following))),
            claims: self.claims.clone(),
        }))
    }

    async fn check(&self, draft: Draft<'_>) -> Result<Claim> {
        let FaceConfig { updates, url, .. } = self.configure(draft).await?;
        updates.check(&*self.host)?;
        self.claim(&url).map(|()| Claim::Nothing)
    }

    fn shape(&self) -> Shape {
        Shape::from_type::<ConsumerSettings>().and(azure::shape())
    }

    fn secrets(&self) -> &'static [&'static str] {
        azure::SECRETS
    }

    fn profile(&self) -> Profile {
        Profile::new("DTDL", "Azure Digital Twins")
            .fields([azure::address_field()])
            .fields(azure::credential_fields())
            .fields([FormField::publish()])
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["url", "prefix", "clientId"])
            .sending_secrets_to(settings, azure::DESTINATIONS)
    }
}

#[async_trait]
impl Endpoint for DtdlEndpoint {
    fn url(&self) -> String {
        self.url.clone()
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.publisher.twins.health.subscribe()
    }

    async fn close(&self, ending: Ending) {
        let (publisher, Some(_)) = (&self.publisher, self.running.lock().take()) else { return };
        publisher.bindings.lock().clear();
        let ended = match ending {
            Ending::Deleted => tokio::time::timeout(CLEANUP_TIMEOUT, publisher.withdraw()).await,
            Ending::Lost => Ok(Ok(())),
            Ending::Paused => {
                tokio::time::timeout(PAUSE_TIMEOUT, publisher.mark_unattended()).await
            }
        };
        if !matches!(ended, Ok(Ok(()))) {
            tracing::warn!(twins = self.url, "Azure could not be told that the session has ended");
        }
        self.claims.lock().remove(&self.url);
    }
}
