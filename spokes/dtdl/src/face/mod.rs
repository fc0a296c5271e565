//! Any provider as twins in Azure: models, twins and relationships are generated, and each
//! Property is tied to its variable.

mod publisher;
mod spooled;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use publisher::Publisher;
use serde::Deserialize;
use spokewise_core::{
    Binding, Claim, Draft, Ending, Endpoint, Error, ErrorKind, Face, Health, Host, Path, Query,
    Result, Shape, async_trait, parse_settings,
};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use utoipa::ToSchema;

use crate::azure::{self, Client, Following, Mirror, Updates};
use crate::twins::{Graph, Twins};

const MOST_PATHS: usize = 10_000;
const CLEAN_UP_WITHIN: Duration = Duration::from_secs(30);
const PAUSE_WITHIN: Duration = Duration::from_secs(3);

pub struct DtdlFace {
    host: Arc<dyn Host>,
    /// Two sessions with the same twins would each take the other's values for writes.
    claims: Arc<Mutex<HashSet<String>>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ConsumerSettings {
    /// The paths whose objects become twins, each with any query.
    #[schema(min_items = 1)]
    publish: Vec<String>,
}

struct DtdlEndpoint {
    url: String,
    publisher: Arc<Publisher>,
    running: Mutex<Option<(AbortOnDropHandle<()>, Following)>>,
    claims: Arc<Mutex<HashSet<String>>>,
}

struct Plan {
    client: Client,
    updates: Updates,
    paths: Vec<(Path, Query)>,
    prefix: String,
    url: String,
}

impl DtdlFace {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self { host, claims: Arc::default() }
    }

    async fn plan(&self, draft: Draft<'_>) -> Result<Plan> {
        let mut settings = draft.settings.clone();
        let (client, updates) =
            (Client::take(&self.host, &mut settings).await?, Updates::take(&mut settings)?);
        let ConsumerSettings { publish } = parse_settings(&settings)?;
        if !(1..=MOST_PATHS).contains(&publish.len()) {
            return Err(Error::invalid(format!("publish: takes 1 to {MOST_PATHS} paths")));
        }
        let paths = publish
            .iter()
            .map(|link| Query::split(link))
            .collect::<Result<_>>()
            .map_err(|error| error.at("publish"))?;
        let prefix = updates.prefix.clone().unwrap_or_else(|| draft.session.to_owned());
        let url =
            format!("{}/digitaltwins/{prefix}", client.target.to_string().trim_end_matches('/'));
        Ok(Plan { client, updates, paths, prefix, url })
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
        let Plan { client, updates, paths, prefix, url } = self.plan(binding.draft()).await?;
        let mirror = Mirror::new(client, prefix.clone());
        let twins = Twins::new(Graph::default(), mirror.clone(), Health::default());
        let following = updates.follow(&*self.host, &mirror, &twins)?;
        self.claim(&url)?;
        let publisher = Arc::new(Publisher {
            twins,
            provider: binding.provider,
            token: binding.token,
            paths,
            spooled: binding.spool.map(spooled::Spooled::new),
            prefix,
            ties: Mutex::default(),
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
        let Plan { updates, url, .. } = self.plan(draft).await?;
        updates.check(&*self.host)?;
        self.claim(&url).map(|()| Claim::Nothing)
    }

    fn shape(&self) -> Shape {
        Shape::of::<ConsumerSettings>().and(azure::shape())
    }

    fn secrets(&self) -> &'static [&'static str] {
        azure::SECRETS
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
        publisher.ties.lock().clear();
        let left = match ending {
            Ending::Deleted => tokio::time::timeout(CLEAN_UP_WITHIN, publisher.withdraw()).await,
            Ending::Lost => Ok(Ok(())),
            Ending::Paused => tokio::time::timeout(PAUSE_WITHIN, publisher.mark_unattended()).await,
        };
        if !matches!(left, Ok(Ok(()))) {
            tracing::warn!(twins = self.url, "Azure could not be told that the session has ended");
        }
        self.claims.lock().remove(&self.url);
    }
}
