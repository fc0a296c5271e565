//! Keeps the hub's services in the registry: from when it appears, after it has forgotten them,
//! and until the hub stops.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::Value;
use spokewise_core::{Error, Result, async_trait};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use super::offers::{Offer, Offers};
use super::settings::Generation;
use super::{Cloud, v4, v5};
use crate::sessions::Sessions;

const RETRY_AFTER: Duration = Duration::from_secs(2);
const FAREWELL: Duration = Duration::from_secs(5);

/// Services as their registry takes them, each under the name by which it is shown.
pub type Entries = BTreeMap<String, Value>;

#[async_trait]
pub trait Registry: Send + Sync {
    fn entries(&self, offers: &[Offer]) -> Entries;

    /// Makes ready for registering, and says whether the registry still knows the hub.
    async fn greet(&mut self, was_away: bool) -> Result<bool>;

    /// Replaces any entry of the same name.
    async fn register(&self, entry: &Value) -> Result<()>;

    async fn revoke(&self, entry: &Value) -> Result<()>;

    /// Whatever else the core has to be told before the hub stops.
    async fn leave(&self) {}
}

/// How the hub stands with its registry.
#[derive(Clone, Default, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = ArrowheadStanding)]
pub struct Standing {
    /// Whether the registry answered when it was last asked.
    registered: bool,
    /// What it holds for the hub.
    services: Vec<String>,
    /// Why the rest is not there.
    problems: Vec<String>,
}

pub struct Registrar {
    stop: CancellationToken,
    task: Option<JoinHandle<()>>,
}

struct Keeper {
    registry: Box<dyn Registry>,
    offers: Offers,
    /// All that may be in the registry, and whether that was confirmed.
    sent: BTreeMap<String, (Value, bool)>,
}

impl Registrar {
    pub fn start(cloud: &Arc<Cloud>, sessions: &Arc<Sessions>) -> Result<Self> {
        let stop = CancellationToken::new();
        let Some(target) = &cloud.settings.registry else { return Ok(Self { stop, task: None }) };
        let registry: Box<dyn Registry> = match cloud.settings.generation {
            Generation::V4 => Box::new(v4::ServiceRegistry::new(cloud, target)?),
            Generation::V5 => Box::new(v5::ServiceRegistry::start(cloud, target)?),
        };
        let offers = Offers::new(sessions.clone(), &cloud.settings.services);
        let keeper = Keeper { registry, offers, sent: BTreeMap::new() };
        Ok(Self { task: Some(tokio::spawn(keeper.run(cloud.clone(), stop.clone()))), stop })
    }

    /// Revokes the services, unless the registry keeps the hub waiting.
    pub async fn stop(self) {
        self.stop.cancel();
        if let Some(task) = self.task {
            let _ = task.await;
        }
    }
}

impl Keeper {
    async fn run(mut self, cloud: Arc<Cloud>, stop: CancellationToken) {
        let every = cloud.settings.check_every;
        let keeping = async {
            loop {
                let before = cloud.standing.lock().clone();
                let now = self.round(!before.registered).await.unwrap_or_else(|error| Standing {
                    problems: vec![error.to_string()],
                    ..Standing::default()
                });
                for problem in now.problems.iter().filter(|own| !before.problems.contains(own)) {
                    tracing::warn!(problem, "not registered with Arrowhead");
                }
                if now.registered && now.services != before.services {
                    tracing::info!(services = now.services.len(), "registered with Arrowhead");
                }
                let pause = if now.registered { every } else { every.min(RETRY_AFTER) };
                *cloud.standing.lock() = now;
                tokio::time::sleep(pause).await;
            }
        };
        stop.run_until_cancelled(keeping).await;
        let leaving = async {
            let mut outcome = Ok(());
            for (entry, _) in self.sent.values() {
                outcome = outcome.and(self.registry.revoke(entry).await);
            }
            self.registry.leave().await;
            outcome
        };
        if !matches!(timeout(FAREWELL, leaving).await, Ok(Ok(()))) {
            tracing::warn!("the Arrowhead registry did not confirm that the services are revoked");
        }
    }

    async fn greet(&mut self, was_away: bool) -> Result<()> {
        if !self.registry.greet(was_away).await? || was_away {
            self.sent.values_mut().for_each(|(_, is_confirmed)| *is_confirmed = false);
        }
        Ok(())
    }

    /// One service that fails keeps no other out, as long as the registry still answers a greeting.
    async fn problem_with(&mut self, name: &str, error: Error) -> Result<String> {
        if error.kind.is_outage() {
            self.greet(false).await?;
        }
        Ok(error.at(name).to_string())
    }

    async fn round(&mut self, was_away: bool) -> Result<Standing> {
        self.greet(was_away).await?;
        let (offers, mut problems) = self.offers.current().await;
        let wanted = self.registry.entries(&offers);
        let gone: Vec<_> =
            self.sent.keys().filter(|name| !wanted.contains_key(*name)).cloned().collect();
        for name in gone {
            match self.registry.revoke(&self.sent[&name].0).await {
                Ok(()) => drop(self.sent.remove(&name)),
                Err(error) => problems.push(self.problem_with(&name, error).await?),
            }
        }
        let mut services = Vec::new();
        for (name, entry) in wanted {
            if !self
                .sent
                .get(&name)
                .is_some_and(|(sent, is_confirmed)| *is_confirmed && *sent == entry)
            {
                self.sent.insert(name.clone(), (entry.clone(), false));
                if let Err(error) = self.registry.register(&entry).await {
                    problems.push(self.problem_with(&name, error).await?);
                    continue;
                }
                self.sent.insert(name.clone(), (entry, true));
            }
            services.push(name);
        }
        Ok(Standing { registered: true, services, problems })
    }
}
