//! Makes the models, twins and relationships in Azure match the provider's nodes.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use spokewise_adapt::pump;
use spokewise_core::{ErrorKind, Path, Provider, Query, Request, Result, Secret, State, Status};
use spokewise_net::Backoff;

use super::spooled::Spooled;
use crate::generate::{Generated, Generator, PlannedLink, PlannedTwin, PlannedValue};
use crate::graph::{Binding, Edit, Graph, Key, Link, StoredValue, Twin};
use crate::language::Document;
use crate::twins::{BindingGuard, Conditions, Twins};

/// The DTMI of every generated model starts like this.
const MODEL_PREFIX: &str = "dtmi:spokewise:";
const MAX_CONCURRENT: usize = 16;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The shortest time between two crawls of a provider whose shape keeps changing.
const MIN_CRAWL_INTERVAL: Duration = Duration::from_secs(5);

pub struct Publisher {
    pub twins: Arc<Twins>,
    pub provider: Arc<dyn Provider>,
    pub token: Option<Secret>,
    pub paths: Vec<(Path, Query)>,
    pub spooled: Option<Spooled>,
    pub prefix: String,
    pub bindings: Mutex<BTreeMap<String, (PlannedTwin, Vec<BindingGuard>)>>,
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
                self.twins.warn("publishing", outcome.as_ref().err().map(|error| error as _));
                match &outcome {
                    Ok(()) => backoff.pause().await,
                    Err(error) => backoff.pause_after(error).await,
                }
            }
        };
        let drain = async {
            if let Some(spooled) = &self.spooled {
                spooled.drain(&self.twins).await;
            }
        };
        tokio::join!(serve, drain);
    }

    async fn connected(&self) {
        let _ =
            self.twins.health.subscribe().wait_for(|health| health.state == State::Connected).await;
    }

    /// Publishes the provider's present structure. Returns when Azure or the provider has changed.
    async fn serve(&self) -> Result<()> {
        let (mut health, mut shape) =
            (self.provider.health(), self.provider.model_changes().await.ok());
        health.mark_unchanged();
        let generator = Generator::new(self.provider.clone(), self.token.clone(), 3);
        let plan = match generator.of_instances(&self.paths, &self.prefix, true).await {
            Ok(plan) => plan,
            Err(error) if self.bindings.lock().is_empty() => {
                return self.mark_unattended().await.and(Err(error));
            }
            Err(error) => return Err(error),
        };
        if let Some(spooled) = &self.spooled {
            let values = plan.twins.iter().flat_map(|twin| &twin.values);
            spooled.collect(values.map(|value| self.link(value)));
        }
        self.connected().await;
        self.publish(&plan).await?;
        if let Some(spooled) = &self.spooled {
            let bindings = self.bindings.lock();
            spooled.route_to(
                bindings.values().flat_map(|(_, guards)| guards).map(BindingGuard::binding),
            );
        }
        self.twins.warn("publishing", None);
        let losses: Vec<_> = plan.warnings.iter().take(5).map(String::as_str).collect();
        let summary = format!("{} (of {} remarks)", losses.join("; "), plan.warnings.len());
        self.twins.warn("generating DTDL", (!losses.is_empty()).then_some(&summary as _));
        let has_drifted = async {
            while self.pending_edits(&plan).is_empty() {
                tokio::time::sleep(CHECK_INTERVAL).await;
            }
        };
        let is_outdated = async {
            let reshaped = async {
                match &mut shape {
                    Some(changes) => drop(changes.next().await),
                    None => std::future::pending().await,
                }
            };
            // A device may have got a new program while it was away.
            let has_returned = async {
                let _ = health.wait_for(|health| health.state != State::Connected).await;
                if health.wait_for(|health| health.state == State::Connected).await.is_err() {
                    std::future::pending::<()>().await;
                }
            };
            tokio::select! {
                () = reshaped => {}
                () = has_returned => {}
                () = tokio::time::sleep(MIN_CRAWL_INTERVAL * 2), if plan.is_partial => {}
            }
        };
        tokio::select! {
            () = has_drifted => {}
            _ = async { tokio::join!(is_outdated, tokio::time::sleep(MIN_CRAWL_INTERVAL)) } => {}
        }
        Ok(())
    }

    async fn publish(&self, plan: &Generated) -> Result<()> {
        let is_known = |id: Option<&str>| {
            self.twins.graph.lock().mapped.model.interface(id.unwrap_or_default()).is_some()
        };
        let new: Vec<_> = plan
            .models
            .iter()
            .filter(|model| !is_known(model["@id"].as_str()))
            .map(|model| Document { file: "a generated model".to_owned(), json: model.clone() })
            .collect();
        if !new.is_empty() {
            self.twins.backend.add_models(&self.twins, new).await?;
        }
        // Azure's queries lag, so they may not show a twin that an earlier run has just made.
        let ids =
            stream::iter(plan.twins.iter().map(|twin| Ok(twin.id.clone())).collect::<Vec<_>>());
        ids.try_for_each_concurrent(MAX_CONCURRENT, |id| async move {
            self.twins.refresh(&id, Duration::ZERO).await
        })
        .await?;
        let is_foreign = |id: &&String| {
            self.twins
                .graph
                .lock()
                .twins
                .get(*id)
                .is_some_and(|twin| !twin.model.starts_with(MODEL_PREFIX))
        };
        if let Some(id) = plan.twins.iter().map(|twin| &twin.id).find(is_foreign) {
            return Err(ErrorKind::Conflict.because(format!(
                "the twin {id} is someone else's; give the session another prefix"
            )));
        }
        let planned: BTreeMap<_, _> = plan.twins.iter().map(|twin| (&twin.id, twin)).collect();
        self.bindings.lock().retain(|id, (twin, _)| planned.get(id) == Some(&&*twin));
        self.apply_stages(self.pending_edits(plan)).await?;
        let mut bindings = self.bindings.lock();
        for twin in &plan.twins {
            if !bindings.contains_key(&twin.id) {
                let all = twin
                    .values
                    .iter()
                    .map(|value| self.twins.bind(self.binding(&twin.id, value)))
                    .collect::<Result<_>>()?;
                bindings.insert(twin.id.clone(), (twin.clone(), all));
            }
        }
        Ok(())
    }

    /// The request that observes a value. Like a binding's own requests, it counts as one hop.
    fn link(&self, value: &PlannedValue) -> Request {
        Request {
            hops: 1,
            ..pump::link(value.path.clone(), value.query.clone(), self.token.clone())
        }
    }

    fn binding(&self, twin: &str, value: &PlannedValue) -> Binding {
        let provider = self.provider.clone();
        Binding {
            twin: twin.to_owned(),
            key: Key::new(&value.name),
            owner: self.prefix.clone(),
            source: Arc::new(move || Ok(provider.clone())),
            path: value.path.clone(),
            query: value.query.clone(),
            token: self.token.clone(),
            value_path: Mutex::new(Some(value.path.clone())),
            device_unit: Mutex::default(),
            status_key: value.status.as_deref().map(Key::new),
            outcome_key: value.outcome.as_deref().map(Key::new),
            writes: Default::default(),
            is_spooled: self.spooled.is_some(),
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
            .filter(move |(id, twin)| is_under_prefix(id) && twin.model.starts_with(MODEL_PREFIX))
    }

    /// The edits that make Azure match the plan. Each stage needs the one before it.
    fn pending_edits(&self, plan: &Generated) -> Vec<Vec<(String, Edit)>> {
        let graph = self.twins.graph.lock();
        let wanted: HashSet<_> = plan.twins.iter().map(|twin| &twin.id).collect();
        let wanted_links: HashSet<_> =
            plan.links.iter().map(|link| (&link.source, &link.id)).collect();
        let links = self
            .own_twins(&graph)
            .flat_map(|(source, twin)| twin.links.keys().map(move |id| (source, id)));
        let old_links = links
            .filter(|link| !wanted_links.contains(link))
            .map(|(source, id)| (source.clone(), Edit::Link(id.clone(), None)));
        // Azure cannot delete a twin while someone else's relationship leads to it, so it stays.
        let is_free = |id: &str| {
            graph.incoming(id).all(|(source, _)| self.own_twins(&graph).any(|(id, _)| id == source))
        };
        let old_twins = self
            .own_twins(&graph)
            .filter(|(id, _)| !wanted.contains(id) && is_free(id))
            .map(|(id, _)| (id.clone(), Edit::Delete));
        let new_twins = plan.twins.iter().filter(|twin| {
            graph.twins.get(&twin.id).is_none_or(|existing| existing.model != twin.model)
        });
        let new_twins = new_twins.map(|twin| {
            (twin.id.clone(), Edit::Put(Twin { model: twin.model.clone(), ..Twin::default() }))
        });
        let new_links = plan.links.iter().filter(|link| {
            graph.twins.get(&link.source).is_none_or(|source| !source.links.contains_key(&link.id))
        });
        let new_links = new_links.map(|PlannedLink { source, id, name, target }| {
            let link = Link { name: name.clone(), target: target.clone(), ..Link::default() };
            (source.clone(), Edit::Link(id.clone(), Some(link)))
        });
        let stages: [Vec<_>; 3] =
            [old_links.collect(), old_twins.chain(new_twins).collect(), new_links.collect()];
        stages.into_iter().filter(|stage| !stage.is_empty()).collect()
    }

    async fn apply_stages(&self, stages: Vec<Vec<(String, Edit)>>) -> Result<()> {
        for stage in stages {
            let edits = stream::iter(stage).map(Ok);
            edits
                .try_for_each_concurrent(MAX_CONCURRENT, |(id, edit)| async move {
                    self.twins
                        .edit(self.twins.turn(&id).await, &id, edit, Conditions::default())
                        .await
                        .map(drop)
                })
                .await?;
        }
        Ok(())
    }

    /// Deletes the session's twins and relationships.
    pub async fn withdraw(&self) -> Result<()> {
        self.apply_stages(self.pending_edits(&Generated::default())).await
    }

    /// Marks every status as bad, because nobody keeps the values current now.
    pub async fn mark_unattended(&self) -> Result<()> {
        let marks = {
            let graph = self.twins.graph.lock();
            let mark = |(id, twin): (&String, &Twin)| {
                let is_status = |(key, stored): &(&Key, &StoredValue)| {
                    let is_named_so = key
                        .name
                        .rsplit_once("_status")
                        .is_some_and(|(name, _)| graph.content(id, &Key::new(name)).is_ok());
                    is_named_so
                        && stored
                            .value
                            .as_str()
                            .is_some_and(|status| status != Status::NO_COMMUNICATION.name)
                };
                let bad = Some(StoredValue::now((*Status::NO_COMMUNICATION.name).into(), None));
                let values: Vec<_> = twin
                    .values
                    .iter()
                    .filter(is_status)
                    .map(|(key, _)| (key.clone(), bad.clone()))
                    .collect();
                (!values.is_empty())
                    .then(|| (id.clone(), Edit::Set { values, telemetry: Vec::new() }))
            };
            self.own_twins(&graph).filter_map(mark).collect()
        };
        self.apply_stages(vec![marks]).await
    }
}
