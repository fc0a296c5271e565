//! Keeps the models, twins and relationships in Azure as the provider's nodes call for.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use spokewise_core::{ErrorKind, Path, Provider, Query, Result, Secret, State, Status};
use spokewise_net::Backoff;

use super::spooled::Spooled;
use crate::generate::{Generated, Generator, PlannedTwin, PlannedValue};
use crate::language::Document;
use crate::twins::{Edit, Graph, Held, Key, Link, Terms, Tie, Twin, Twins, Tying};

const OWN_MODELS: &str = "dtmi:spokewise:";
const AT_ONCE: usize = 16;
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// The shortest time between two crawls of a provider whose shape keeps changing.
const CRAWLS_APART: Duration = Duration::from_secs(5);

pub struct Publisher {
    pub twins: Arc<Twins>,
    pub provider: Arc<dyn Provider>,
    pub token: Option<Secret>,
    pub paths: Vec<(Path, Query)>,
    pub spooled: Option<Spooled>,
    pub prefix: String,
    pub ties: Mutex<BTreeMap<String, (PlannedTwin, Vec<Tying>)>>,
}

impl Publisher {
    pub async fn run(self: Arc<Self>) {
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

    pub fn tie(&self, twin: &str, value: &PlannedValue) -> Tie {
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

    /// Deletes the session's twins and relationships.
    pub async fn withdraw(&self) -> Result<()> {
        self.settle(self.arrears(&Generated::default())).await
    }

    /// No status may stay Good while nobody keeps its value current.
    pub async fn mark_unattended(&self) -> Result<()> {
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
