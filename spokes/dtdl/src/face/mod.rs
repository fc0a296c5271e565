//! Any provider as twins in Azure: models, twins and relationships are generated, and each
//! Property is tied to its variable.

mod spooled;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::Deserialize;
use spokewise_core::{
    Binding, Claim, Draft, Ending, Endpoint, Error, ErrorKind, Face, Health, Host, Path, Provider,
    Query, Result, Secret, Shape, State, Status, async_trait, parse_settings,
};
use spokewise_net::Backoff;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use utoipa::ToSchema;

use crate::azure::{self, Client, Following, Mirror, Updates};
use crate::generate::{Generated, Generator, PlannedTwin, PlannedValue};
use crate::language::Document;
use crate::twins::{Edit, Graph, Held, Key, Link, Terms, Tie, Twin, Twins, Tying};

const OWN_MODELS: &str = "dtmi:spokewise:";
const MOST_PATHS: usize = 10_000;
const AT_ONCE: usize = 16;
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// The shortest time between two crawls of a provider whose shape keeps changing.
const CRAWLS_APART: Duration = Duration::from_secs(5);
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

struct Publisher {
    twins: Arc<Twins>,
    provider: Arc<dyn Provider>,
    token: Option<Secret>,
    paths: Vec<(Path, Query)>,
    spooled: Option<spooled::Spooled>,
    prefix: String,
    ties: Mutex<BTreeMap<String, (PlannedTwin, Vec<Tying>)>>,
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

impl Publisher {
    async fn run(self: Arc<Self>) {
        let serve = async {
            let mut backoff = Backoff::default();
            loop {
                // With a spool, the changes are collected whether or not Azure is there.
                if self.spooled.is_none() {
                    self.connected().await;
                }
                let outcome = self.serve().await;
                self.twins.warn("publishing", outcome.as_ref().err().map(|own| own as _));
                backoff.pause().await;
            }
        };
        tokio::join!(serve, self.unspool());
    }

    async fn connected(&self) {
        let _ = self.twins.health.subscribe().wait_for(|own| own.state == State::Connected).await;
    }

    /// Publishes the provider as it is now, and returns when that is no longer so.
    async fn serve(&self) -> Result<()> {
        let (mut health, mut shape) =
            (self.provider.health(), self.provider.model_changes().await.ok());
        health.mark_unchanged();
        let generator = Generator::new(self.provider.clone(), self.token.clone(), 3);
        let plan = match generator.of_instances(&self.paths, &self.prefix, true).await {
            Ok(plan) => plan,
            Err(error) if self.ties.lock().is_empty() => {
                return self.mark_unattended().await.and(Err(error));
            }
            Err(error) => return Err(error),
        };
        self.collect(&plan);
        self.connected().await;
        self.publish(&plan).await?;
        self.feed_ties();
        self.twins.warn("publishing", None);
        let losses: Vec<_> = plan.warnings.iter().take(5).map(String::as_str).collect();
        let told = format!("{} (of {} remarks)", losses.join("; "), plan.warnings.len());
        self.twins.warn("generating DTDL", (!losses.is_empty()).then_some(&told as _));
        let is_tampered_with = async {
            while self.arrears(&plan).is_empty() {
                tokio::time::sleep(CHECK_EVERY).await;
            }
        };
        let is_outdated = async {
            let reshaped = async {
                match &mut shape {
                    Some(changes) => drop(changes.next().await),
                    None => std::future::pending().await,
                }
            };
            // A provider that has been away may have been given another program.
            let has_returned = async {
                let _ = health.wait_for(|own| own.state != State::Connected).await;
                if health.wait_for(|own| own.state == State::Connected).await.is_err() {
                    std::future::pending::<()>().await;
                }
            };
            tokio::select! { () = reshaped => {}, () = has_returned => {}, () = tokio::time::sleep(CRAWLS_APART * 2), if plan.is_partial => {} }
        };
        tokio::select! { () = is_tampered_with => {}, _ = async { tokio::join!(is_outdated, tokio::time::sleep(CRAWLS_APART)) } => {} }
        Ok(())
    }

    async fn publish(&self, plan: &Generated) -> Result<()> {
        let is_known = |id: Option<&str>| {
            self.twins.graph.lock().mapped.model.interface(id.unwrap_or_default()).is_some()
        };
        let new: Vec<_> = plan
            .models
            .iter()
            .filter(|own| !is_known(own["@id"].as_str()))
            .map(|own| Document { file: "a generated model".to_owned(), json: own.clone() })
            .collect();
        if !new.is_empty() {
            self.twins.keeper.add_models(&self.twins, new).await?;
        }
        // A query may not show what an earlier run has just made.
        let ids = stream::iter(plan.twins.iter().map(|own| Ok(own.id.clone())).collect::<Vec<_>>());
        ids.try_for_each_concurrent(AT_ONCE, |id| async move {
            self.twins.refresh(&id, Duration::ZERO).await
        })
        .await?;
        let is_foreign = |id: &&String| {
            self.twins
                .graph
                .lock()
                .twins
                .get(*id)
                .is_some_and(|own| !own.model.starts_with(OWN_MODELS))
        };
        if let Some(id) = plan.twins.iter().map(|own| &own.id).find(is_foreign) {
            return Err(ErrorKind::Conflict.because(format!(
                "the twin {id} is someone else's; give the session another prefix"
            )));
        }
        let planned: BTreeMap<_, _> = plan.twins.iter().map(|own| (&own.id, own)).collect();
        self.ties.lock().retain(|id, (twin, _)| planned.get(id) == Some(&&*twin));
        self.settle(self.arrears(plan)).await?;
        let mut ties = self.ties.lock();
        for twin in &plan.twins {
            if !ties.contains_key(&twin.id) {
                let all = twin
                    .values
                    .iter()
                    .map(|own| self.twins.tie(self.tie(&twin.id, own)))
                    .collect::<Result<_>>()?;
                ties.insert(twin.id.clone(), (twin.clone(), all));
            }
        }
        Ok(())
    }

    fn tie(&self, twin: &str, value: &PlannedValue) -> Tie {
        let provider = self.provider.clone();
        Tie {
            twin: twin.to_owned(),
            key: Key::own(&value.name),
            owner: self.prefix.clone(),
            source: Arc::new(move || Ok(provider.clone())),
            path: value.path.clone(),
            query: value.query.clone(),
            token: self.token.clone(),
            value_path: Mutex::new(Some(value.path.clone())),
            status_key: value.status.as_deref().map(Key::own),
            outcome_key: value.outcome.as_deref().map(Key::own),
            writes: Default::default(),
            is_fed: self.spooled.is_some(),
        }
    }

    fn own_twins<'a>(&'a self, graph: &'a Graph) -> impl Iterator<Item = (&'a String, &'a Twin)> {
        let is_under_prefix = |id: &str| {
            id.strip_prefix(&self.prefix)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with(':'))
        };
        graph
            .twins
            .iter()
            .filter(move |(id, twin)| is_under_prefix(id) && twin.model.starts_with(OWN_MODELS))
    }

    /// What would make Azure match the plan, in stages that each need the one before.
    fn arrears(&self, plan: &Generated) -> Vec<Vec<(String, Edit)>> {
        let graph = self.twins.graph.lock();
        let wanted: HashSet<_> = plan.twins.iter().map(|own| &own.id).collect();
        let wanted_links: HashSet<_> =
            plan.links.iter().map(|own| (&own.source, &own.id)).collect();
        let links = self
            .own_twins(&graph)
            .flat_map(|(source, twin)| twin.links.keys().map(move |id| (source, id)));
        let old_links = links
            .filter(|own| !wanted_links.contains(own))
            .map(|(source, id)| (source.clone(), Edit::Link(id.clone(), None)));
        // A twin that another's relationship leads to cannot be deleted, and is left.
        let is_free = |id: &str| {
            graph.incoming(id).all(|(source, _)| self.own_twins(&graph).any(|own| own.0 == source))
        };
        let old_twins = self
            .own_twins(&graph)
            .filter(|own| !wanted.contains(own.0) && is_free(own.0))
            .map(|own| (own.0.clone(), Edit::Delete));
        let new_twins = plan
            .twins
            .iter()
            .filter(|own| graph.twins.get(&own.id).is_none_or(|held| held.model != own.model));
        let new_twins = new_twins.map(|own| {
            (own.id.clone(), Edit::Put(Twin { model: own.model.clone(), ..Twin::default() }))
        });
        let new_links = plan.links.iter().filter(|own| {
            graph.twins.get(&own.source).is_none_or(|held| !held.links.contains_key(&own.id))
        });
        let new_links = new_links.map(|own| {
            (
                own.source.clone(),
                Edit::Link(
                    own.id.clone(),
                    Some(Link {
                        name: own.name.clone(),
                        target: own.target.clone(),
                        ..Link::default()
                    }),
                ),
            )
        });
        let stages: [Vec<_>; 3] =
            [old_links.collect(), old_twins.chain(new_twins).collect(), new_links.collect()];
        stages.into_iter().filter(|own| !own.is_empty()).collect()
    }

    async fn settle(&self, stages: Vec<Vec<(String, Edit)>>) -> Result<()> {
        for stage in stages {
            let edits = stream::iter(stage).map(Ok);
            edits
                .try_for_each_concurrent(AT_ONCE, |(id, edit)| async move {
                    self.twins
                        .edit(self.twins.turn(&id).await, &id, edit, Terms::default())
                        .await
                        .map(drop)
                })
                .await?;
        }
        Ok(())
    }

    /// No status may stay Good while nobody keeps its value current.
    async fn mark_unattended(&self) -> Result<()> {
        let marks = {
            let graph = self.twins.graph.lock();
            let mark = |(id, twin): (&String, &Twin)| {
                let is_status = |(key, held): &(&Key, &Held)| {
                    let is_named_so = key
                        .name
                        .rsplit_once("_status")
                        .is_some_and(|own| graph.content(id, &Key::own(own.0)).is_ok());
                    is_named_so
                        && held
                            .value
                            .as_str()
                            .is_some_and(|own| own != Status::NO_COMMUNICATION.name)
                };
                let bad = Some(Held::now((*Status::NO_COMMUNICATION.name).into(), None));
                let values: Vec<_> = twin
                    .values
                    .iter()
                    .filter(is_status)
                    .map(|own| (own.0.clone(), bad.clone()))
                    .collect();
                (!values.is_empty())
                    .then(|| (id.clone(), Edit::Set { values, signals: Vec::new() }))
            };
            self.own_twins(&graph).filter_map(mark).collect()
        };
        self.settle(vec![marks]).await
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
            Ending::Deleted => {
                tokio::time::timeout(
                    CLEAN_UP_WITHIN,
                    publisher.settle(publisher.arrears(&Generated::default())),
                )
                .await
            }
            Ending::Lost => Ok(Ok(())),
            Ending::Paused => tokio::time::timeout(PAUSE_WITHIN, publisher.mark_unattended()).await,
        };
        if !matches!(left, Ok(Ok(()))) {
            tracing::warn!(twins = self.url, "Azure could not be told that the session has ended");
        }
        self.claims.lock().remove(&self.url);
    }
}
