//! One session's view of a set of twins.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_adapt::{POLL_INTERVAL, Streams, page};
use spokewise_core::{
    Body, Changes, Ending, Health, Node, Operation, Outcome, Path, Provider, Reading, Reference,
    Request, Response, Result, async_trait,
};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::Share;
use crate::language::Class;
use crate::mapping::{Kind, Space, TYPES};
use crate::twins::{Graph, Twins, Tying};

/// The last segment of the path at which a twin is read and written as one document.
pub const DOCUMENT: &str = "$twin";

pub struct Session {
    access: Arc<Access>,
    streams: Streams,
    ties: Mutex<Vec<Tying>>,
    share: Share,
}

/// The provider, but for streams that outlast an outage.
pub struct Access {
    pub twins: Arc<Twins>,
    pub language: String,
    pub is_feed: bool,
}

impl Session {
    pub(super) fn new(access: Access, ties: Vec<Tying>, share: Share) -> Self {
        let access = Arc::new(access);
        Self {
            streams: Streams::new(access.clone(), POLL_INTERVAL, Handle::current()),
            access,
            ties: Mutex::new(ties),
            share,
        }
    }
}

/// The twin that a path is about.
pub fn twin_in(path: &Path) -> Option<&str> {
    path.segments().first().map(String::as_str).filter(|first| !first.starts_with('$'))
}

impl Access {
    pub fn space<'a>(&'a self, graph: &'a Graph) -> Space<'a> {
        Space { graph, language: &self.language, is_feed: self.is_feed }
    }

    /// Azure may have a twin that polling has not yet found.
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
            let place = if self.may_be_type(&request.path) {
                None
            } else {
                Some(space.find(&request.path)?)
            };
            let is_value =
                |kind: &Kind| matches!(kind, Kind::Signal | Kind::LinkProperty | Kind::Fixed(..));
            place.filter(|own| is_value(&own.kind) || space.is(own, Class::Property)).map(|place| {
                let twin = place.twin.clone().filter(|_| space.is(&place, Class::Property));
                (twin.as_ref().and_then(|id| graph.tie(id, &space.key(&place)).cloned()), twin)
            })
        };
        let Some((tie, twin)) = found else {
            return Ok(Body::Node(Box::new(self.browse(request).await?)).into());
        };
        request.query.expect_only(&[])?;
        let of_device = match (tie, twin) {
            (Some(tie), _) => Some((tie.read(request.hops, request.max_age).await?, tie)),
            (None, Some(id)) => self.twins.refresh(&id, max_age).await.map(|()| None)?,
            (None, None) => None,
        };
        let graph = self.twins.graph.lock();
        let place = graph.space().find(&request.path)?;
        let own = graph.reading(&place, request.as_declared);
        let Some((reading, tie)) = of_device else { return Ok(own.into()) };
        let schema = graph.mapped.model[place.element].schema();
        Ok(Reading {
            unit: own.unit,
            ..graph.mapped.reading(schema, graph.of_device(&tie, reading).0, request.as_declared)
        }
        .into())
    }
}

#[async_trait]
impl Provider for Access {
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

    fn health(&self) -> watch::Receiver<Health> {
        self.twins.health.subscribe()
    }
}

#[async_trait]
impl Provider for Session {
    async fn call(&self, request: Request) -> Result<Response> {
        self.access.call(request).await
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        self.streams.observe(request).await
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.access.browse(request).await
    }

    fn may_be_type(&self, path: &Path) -> bool {
        self.access.may_be_type(path)
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        Ok(self.access.twins.graph.lock().mapped.subtypes(standard))
    }

    async fn model_changes(&self) -> Result<Changes> {
        Ok(self.access.twins.watch_shape())
    }

    fn reach(&self, request: &Request) -> Result<Vec<Path>> {
        Ok(super::writes::reach(request))
    }

    async fn canonical(&self, path: &Path) -> Result<Path> {
        Health::require(self.health()).await?;
        Ok(self
            .access
            .twins
            .graph
            .lock()
            .space()
            .find(path)
            .map_or_else(|_| path.clone(), |place| place.path))
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.access.health()
    }

    async fn close(&self, ending: Ending) {
        self.ties.lock().clear();
        if let Err(error) = self.share.give_up(ending).await {
            tracing::warn!(%error, "an empty set of twins could not be erased");
        }
    }
}
