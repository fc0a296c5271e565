//! One session's view of a set of twins.

use std::sync::Arc;
use std::time::Duration;

use spokewise_adapt::page;
use spokewise_core::{
    Body, Changes, Health, Node, Operation, Outcome, Path, Provider, Reading, Reference, Request,
    Response, Result, async_trait,
};
use tokio::sync::watch;

use super::plan::{DOCUMENT, reach, twin_in};
use crate::graph::Graph;
use crate::language::Class;
use crate::mapping::TYPES;
use crate::space::{AddressSpace, Kind};
use crate::twins::Twins;

/// The twins as a provider. Its streams end when Azure is out of reach.
pub struct TwinsView {
    pub twins: Arc<Twins>,
    pub language: String,
    pub is_feed: bool,
}

impl TwinsView {
    pub fn space<'a>(&'a self, graph: &'a Graph) -> AddressSpace<'a> {
        AddressSpace { graph, language: &self.language, is_feed: self.is_feed }
    }

    /// Waits for the backend, and fetches an unknown twin: Azure may have one that polling has not
    /// found yet.
    async fn require(&self, path: &Path) -> Result<()> {
        Health::require(self.health()).await?;
        match twin_in(path).filter(|id| !self.twins.graph.lock().twins.contains_key(*id)) {
            Some(id) => self.twins.refresh(id, Duration::ZERO).await,
            None => Ok(()),
        }
    }

    async fn read(&self, request: Request) -> Result<Response> {
        self.require(&request.path).await?;
        let max_age = request.max_age.unwrap_or_default();
        if let [id, last] = request.path.segments()
            && last == DOCUMENT
        {
            self.twins.refresh(id, max_age).await?;
            let graph = self.twins.graph.lock();
            let twin = graph.twin(id)?;
            let answer = match request.unless_tag.as_ref() == Some(&twin.tag) {
                true => Outcome::Unchanged.into(),
                false => Body::Document(twin.document(&graph.mapped, id, true)).into(),
            };
            return Ok(Response { tag: Some(twin.tag.clone()), ..answer });
        }
        let found = {
            let graph = self.twins.graph.lock();
            let space = self.space(&graph);
            let location = if self.may_be_type(&request.path) {
                None
            } else {
                Some(space.find(&request.path)?)
            };
            let is_value = |kind: &Kind| {
                matches!(kind, Kind::TelemetryValue | Kind::LinkProperty | Kind::Fixed(..))
            };
            location
                .filter(|location| is_value(&location.kind) || space.is(location, Class::Property))
                .map(|location| {
                    let twin =
                        location.twin.clone().filter(|_| space.is(&location, Class::Property));
                    (
                        twin.as_ref()
                            .and_then(|id| graph.binding(id, &space.key(&location)).cloned()),
                        twin,
                    )
                })
        };
        let Some((binding, twin)) = found else {
            return Ok(Body::Node(Box::new(self.browse(request).await?)).into());
        };
        request.query.expect_only(&[])?;
        let device_reading = match (binding, twin) {
            (Some(binding), _) => {
                Some((binding.read(request.hops, request.max_age).await?, binding))
            }
            (None, Some(id)) => self.twins.refresh(&id, max_age).await.map(|()| None)?,
            (None, None) => None,
        };
        let graph = self.twins.graph.lock();
        let location = graph.space().find(&request.path)?;
        let stored_reading = graph.space().reading(&location, request.as_declared);
        let Some((reading, binding)) = device_reading else { return Ok(stored_reading.into()) };
        let schema = graph.mapped.model[location.element].schema();
        Ok(Reading {
            unit: stored_reading.unit,
            ..graph.mapped.reading(
                schema,
                graph.device_reading(&binding, reading).0,
                request.as_declared,
            )
        }
        .into())
    }
}

#[async_trait]
impl Provider for TwinsView {
    async fn call(&self, request: Request) -> Result<Response> {
        if request.operation == Operation::Read {
            self.read(request).await
        } else {
            self.change(request).await
        }
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        request.query.expect_only(&[])?;
        self.require(&request.path).await?;
        self.twins.watch(&request.path, request.as_declared)
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.require(&request.path).await?;
        page(self.space(&self.twins.graph.lock()).node_at(&request.path)?, &request.query)
    }

    fn may_be_type(&self, path: &Path) -> bool {
        path.segments().first().is_some_and(|first| first == TYPES)
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        Ok(self.twins.graph.lock().mapped.subtypes(standard))
    }

    async fn model_changes(&self) -> Result<Changes> {
        Ok(self.twins.watch_shape())
    }

    fn reach(&self, request: &Request) -> Result<Vec<Path>> {
        Ok(reach(request))
    }

    async fn canonical(&self, path: &Path) -> Result<Path> {
        Health::require(self.health()).await?;
        Ok(self
            .twins
            .graph
            .lock()
            .space()
            .find(path)
            .map_or_else(|_| path.clone(), |location| location.path))
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.twins.health.subscribe()
    }
}
