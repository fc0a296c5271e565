//! A provider's values as containers under our AE, and other AEs' instances as writes.

mod containers;
mod health;
mod policies;
mod publisher;
mod sink;
#[cfg(test)]
mod tests;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use containers::Containers;
use parking_lot::Mutex;
use publisher::Publisher;
use schemars::JsonSchema;
use serde::Deserialize;
use sink::MAX_CONTAINERS;
use spokewise_adapt::pump::{Pump, link};
use spokewise_core::{
    Binding, Claim, Draft, Ending, Endpoint, Error, Face, FormField, Health, Host, Identity, Path,
    Profile, Query, Result, Settings, Shape, async_trait, parse_settings,
};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::cse::{self, Cse, Inbox, Registry};

const MAX_PATHS: usize = 10_000;
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(30);

pub struct OneM2mFace {
    pub host: Arc<dyn Host>,
    pub registry: Arc<Registry>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ConsumerSettings {
    /// The paths that become containers, each with any query.
    #[schemars(length(min = 1))]
    publish: Vec<String>,
    /// Each container's `mni`.
    #[serde(default = "default_max_instances")]
    #[schemars(range(min = 1))]
    max_instances: u32,
    /// The originators that may read, discover and subscribe.
    #[serde(default = "everyone")]
    readers: Vec<String>,
    /// The originators that may write.
    #[serde(default = "everyone")]
    writers: Vec<String>,
}

fn default_max_instances() -> u32 {
    100
}

fn everyone() -> Vec<String> {
    vec!["all".to_owned()]
}

type Paths = Vec<(Path, Query)>;

impl OneM2mFace {
    async fn parse(&self, settings: &Settings) -> Result<(Arc<Cse>, ConsumerSettings, Paths)> {
        let mut settings = settings.clone();
        let cse = Cse::take(&self.host, &mut settings).await?;
        let settings: ConsumerSettings = parse_settings(&settings)?;
        if !(1..=MAX_PATHS).contains(&settings.publish.len()) || settings.max_instances == 0 {
            return Err(Error::invalid(format!(
                "publish takes 1 to {MAX_PATHS} paths, and maxInstances is at least 1"
            )));
        }
        let paths = settings
            .publish
            .iter()
            .map(|entry| Query::split(entry))
            .collect::<Result<_>>()
            .map_err(|error| error.at("publish"))?;
        Ok((cse, settings, paths))
    }
}

#[async_trait]
impl Face for OneM2mFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let (cse, settings, paths) = self.parse(binding.settings).await?;
        let claim = self.registry.claim(&cse)?;
        let (inbox, notices) = Inbox::open(&*self.host, &cse)?;
        let url = format!("{}/{}", cse.target.to_string().trim_end_matches('/'), cse.ae_name());
        let Binding { provider, token, spool, .. } = binding;
        let health = watch::Sender::default();
        let (reported, remembered) = (health.clone(), spool.as_ref().map_or(0, |_| MAX_CONTAINERS));
        let pump = Pump::new(provider.clone(), spool)
            .remembering(remembered)
            .reporting_to(move |path, fault| health::warn(&reported, path, fault));
        let publisher = Arc::new(Publisher {
            membership: self.registry.join(cse.clone()),
            containers: Containers::new(cse.clone(), inbox, settings.max_instances),
            links: paths
                .into_iter()
                .map(|(path, query)| link(path, query, token.clone()))
                .collect(),
            cse,
            provider,
            token,
            pump,
            settings,
            rebuild: Default::default(),
            health,
        });
        let shared = publisher.clone();
        let running = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::join!(shared.run(), shared.take_notices(notices));
        }));
        Ok(Box::new(OneM2mEndpoint { url, publisher, running, claim: Mutex::new(Some(claim)) }))
    }

    async fn check(&self, draft: Draft<'_>) -> Result<Claim> {
        let (cse, ..) = self.parse(draft.settings).await?;
        Ok(Claim::Held(Box::new(self.registry.claim(&cse)?)))
    }

    fn shape(&self) -> Shape {
        Cse::shape().and(Shape::from_type::<ConsumerSettings>())
    }

    fn secrets(&self) -> &'static [&'static str] {
        cse::SECRETS
    }

    fn profile(&self) -> Profile {
        Profile::new("oneM2M", "Into a CSE")
            .fields(Cse::form_fields())
            .fields([FormField::publish()])
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["url", "originator"])
    }
}

struct OneM2mEndpoint {
    url: String,
    publisher: Arc<Publisher>,
    running: AbortOnDropHandle<()>,
    claim: Mutex<Option<Arc<()>>>,
}

#[async_trait]
impl Endpoint for OneM2mEndpoint {
    fn url(&self) -> String {
        self.url.clone()
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.publisher.health.subscribe()
    }

    async fn close(&self, ending: Ending) {
        self.running.abort();
        let limit =
            if ending == Ending::Deleted { CLEANUP_TIMEOUT } else { Duration::from_secs(3) };
        if !matches!(tokio::time::timeout(limit, self.publisher.leave(ending)).await, Ok(Ok(()))) {
            tracing::warn!(cse = %self.publisher.cse.target, "the CSE could not be told that the session has ended");
        }
        self.claim.lock().take();
    }
}
