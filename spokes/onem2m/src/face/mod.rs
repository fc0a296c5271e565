//! A provider's values as containers under our AE, and other AEs' instances as writes.

mod containers;
mod publisher;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use publisher::Publisher;
use serde::Deserialize;
use spokewise_core::{
    Binding, Claim, Draft, Ending, Endpoint, Error, Face, FormField, Health, Host, Identity, Path,
    Profile, Query, Result, Settings, Shape, async_trait, parse_settings,
};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use utoipa::ToSchema;

use crate::cse::{self, Cse, Inbox, Registry};

const MAX_PATHS: usize = 10_000;
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(30);

pub struct OneM2mFace {
    pub host: Arc<dyn Host>,
    pub registry: Arc<Registry>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ConsumerSettings {
    /// The paths that become containers, each with any query.
    #[schema(min_items = 1)]
    publish: Vec<String>,
    /// Each container's `mni`.
    #[serde(default = "default_max_instances")]
    #[schema(default = default_max_instances, minimum = 1)]
    max_instances: u32,
    /// The originators that may read, discover and subscribe.
    #[serde(default = "everyone")]
    #[schema(default = everyone)]
    readers: Vec<String>,
    /// The originators that may write.
    #[serde(default = "everyone")]
    #[schema(default = everyone)]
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
    async fn plan(&self, settings: &Settings) -> Result<(Arc<Cse>, ConsumerSettings, Paths)> {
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
            .map(|link| Query::split(link))
            .collect::<Result<_>>()
            .map_err(|error| error.at("publish"))?;
        Ok((cse, settings, paths))
    }
}

#[async_trait]
impl Face for OneM2mFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let (cse, settings, paths) = self.plan(binding.settings).await?;
        let claim = self.registry.claim(&cse)?;
        let (inbox, notices) = Inbox::open(&*self.host, &cse)?;
        let url = format!("{}/{}", cse.target.to_string().trim_end_matches('/'), cse.ae_name());
        let publisher = Arc::new(Publisher {
            membership: self.registry.join(cse.clone()),
            cse,
            provider: binding.provider,
            token: binding.token,
            spool: binding.spool,
            rebuilt: watch::Sender::default(),
            paths,
            settings,
            inbox,
            shelves: Mutex::default(),
            own_prefix: format!("spokewise-{:08x}", rand::random::<u32>()),
            rebuild: Default::default(),
            labelling: Default::default(),
            health: watch::Sender::default(),
        });
        let running = AbortOnDropHandle::new(tokio::spawn(publisher.clone().run(notices)));
        Ok(Box::new(OneM2mEndpoint { url, publisher, running, claim: Mutex::new(Some(claim)) }))
    }

    async fn check(&self, draft: Draft<'_>) -> Result<Claim> {
        let (cse, ..) = self.plan(draft.settings).await?;
        Ok(Claim::Held(Box::new(self.registry.claim(&cse)?)))
    }

    fn shape(&self) -> Shape {
        Cse::shape().and(Shape::of::<ConsumerSettings>())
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
