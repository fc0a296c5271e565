//! Keeps the hub's services registered. It waits for the registry to appear, registers again if the
//! registry forgets them, and revokes them when the hub stops.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::Value;
use spokewise_core::{Error, Result};
use spokewise_sessions::Sessions;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use super::offers::Offers;
use super::registry::Registry;
use super::settings::Generation;
use super::{Cloud, v4, v5};

const RETRY_DELAY: Duration = Duration::from_secs(2);
const REVOKE_TIMEOUT: Duration = Duration::from_secs(5);

/// How the hub stands with its registry.
#[derive(Clone, Default, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = ArrowheadStanding)]
pub struct RegistrationStatus {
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

struct Reconciler {
    registry: Box<dyn Registry>,
    offers: Offers,
    /// Every entry that may be in the registry, and whether the registry confirmed it.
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
        let reconciler = Reconciler { registry, offers, sent: BTreeMap::new() };
        Ok(Self { task: Some(tokio::spawn(reconciler.run(cloud.clone(), stop.clone()))), stop })
    }

    /// Revokes the services. It gives up if the registry does not answer in time.
    pub async fn stop(self) {
        self.stop.cancel();
        if let Some(task) = self.task {
            let _ = task.await;
        }
    }
}

impl Reconciler {
    async fn run(mut self, cloud: Arc<Cloud>, stop: CancellationToken) {
        let every = cloud.settings.check_every;
        let reconciling = async {
            loop {
                let before = cloud.registration.lock().clone();
                let outcome = self.reconcile(!before.registered).await;
                let asked_pause = outcome.as_ref().err().and_then(Error::retry_after);
                let now = outcome.unwrap_or_else(|error| RegistrationStatus {
                    problems: vec![error.to_string()],
                    ..RegistrationStatus::default()
                });
                for problem in
                    now.problems.iter().filter(|problem| !before.problems.contains(problem))
                {
                    tracing::warn!(problem, "not registered with Arrowhead");
                }
                if now.registered && now.services != before.services {
                    tracing::info!(services = now.services.len(), "registered with Arrowhead");
                }
                let pause = if now.registered { every } else { every.min(RETRY_DELAY) };
                *cloud.registration.lock() = now;
                tokio::time::sleep(pause.max(asked_pause.unwrap_or_default())).await;
            }
        };
        stop.run_until_cancelled(reconciling).await;
        let leaving = async {
            let mut outcome = Ok(());
            for (entry, _) in self.sent.values() {
                outcome = outcome.and(self.registry.revoke(entry).await);
            }
            self.registry.leave().await;
            outcome
        };
        if !matches!(timeout(REVOKE_TIMEOUT, leaving).await, Ok(Ok(()))) {
            tracing::warn!("the Arrowhead registry did not confirm that the services are revoked");
        }
    }

    async fn check_in(&mut self, was_unreachable: bool) -> Result<()> {
        if !self.registry.check_in(was_unreachable).await? || was_unreachable {
            self.sent.values_mut().for_each(|(_, is_confirmed)| *is_confirmed = false);
        }
        Ok(())
    }

    /// Describes one service's failure, so that the others can go on. It fails only if the registry
    /// itself no longer answers, or asks for a pause.
    async fn problem_with(&mut self, name: &str, error: Error) -> Result<String> {
        if error.retry_after().is_some() {
            return Err(error.at(name));
        }
        if error.kind.is_outage() {
            self.check_in(false).await?;
        }
        Ok(error.at(name).to_string())
    }

    async fn reconcile(&mut self, was_unreachable: bool) -> Result<RegistrationStatus> {
        self.check_in(was_unreachable).await?;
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
        Ok(RegistrationStatus { registered: true, services, problems })
    }
}
