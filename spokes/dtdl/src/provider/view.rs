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
use super::preconditions;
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

    async fn read_document(&self, id: &str, mut request: Request) -> Result<Response> {
        let max_age = request.query.take_span("maxAge")?.or(request.max_age);
        request.query.expect_only(&[])?;
        self.twins.refresh(id, max_age.unwrap_or_default()).await?;
        let graph = self.twins.graph.lock();
        let twin = graph.twin(id)?;
        preconditions::check(&request, true, Some(twin))?;
        let tag = Some(twin.tag.clone()).filter(|tag| !tag.is_empty());
        let answer = match request.is_unchanged(tag.as_deref()) {
            true => Outcome::Unchanged.into(),
            false => Body::Document(twin.document(&graph.mapped, id, true)).into(),
        };
        Ok(Response { tag, ..answer })
    }

    async fn read(&self, mut request: Request) -> Result<Response> {
        self.require(&request.path).await?;
        if let [id, last] = request.path.segments()
            && last == DOCUMENT
        {
            return self.read_document(&id.clone(), request).await;
        }
        if preconditions::names_a_tag(&request) && request.if_tag.is_some() {
            let id = twin_in(&request.path);
            if let Some(id) = id {
                self.twins.refresh(id, Duration::ZERO).await?;
            }
            let graph = self.twins.graph.lock();
            preconditions::check(&request, true, id.map(|id| graph.twin(id)).transpose()?)?;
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
        let max_age = request.query.take_span("maxAge")?.or(request.max_age);
        request.query.expect_only(&[])?;
        let device_reading = match (binding, twin) {
            (Some(binding), _) => {
                let reading = binding.read(request.hops, max_age).await?;
                let has_unit = self.twins.graph.lock().space().bound_unit(&binding).is_some();
                if has_unit && reading.unit.is_none() {
                    binding.refresh_unit(request.hops).await?;
                }
                Some((reading, binding))
            }
            (None, Some(id)) => {
                self.twins.refresh(&id, max_age.unwrap_or_default()).await.map(|()| None)?
            }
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
                graph.space().in_unit(&location, graph.device_reading(&binding, reading).0),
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

    fn checks_preconditions(&self) -> bool {
        true
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.twins.health.subscribe()
    }
}
