//! Reads and streams, from the mirror or through to the CSE.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_adapt::Ticket;
use spokewise_core::{
    Body, Candidate, Change, Changed, Changes, ErrorKind, Health, Node, Path, Provider, Quality,
    Reading, Reference, Request, Response, Result, Status, Timestamp, async_trait,
};
use spokewise_payload::fields::Origin;
use tokio::sync::watch;

use super::mirror::{Entry, Mirror};
use super::model::{self, LATEST};
use super::nodes::{Location, field, field_with_origin, not_found};
use super::settings::Mode;
use super::{Access, Proxy};
use crate::cse::{Kind, content};

#[async_trait]
impl Provider for Access {
    async fn call(&self, mut request: Request) -> Result<Response> {
        if request.operation.changes_something() {
            return self.0.write(request).await;
        }
        let max_age = request.query.take_span("maxAge")?.or(request.max_age);
        self.0.connected().await?;
        let location = self.0.mirror.lock().locate(&request.path);
        match location.variable.filter(|_| location.resource != Path::default()) {
            Some(name) => {
                request.query.expect_only(&[])?;
                let whole = self.0.read(&location.resource, name, max_age).await?;
                Ok(field(whole, location.fields).ok_or_else(|| not_found(&request.path))?.into())
            }
            None => Ok(Body::Node(Box::new(self.node(&request, max_age).await?)).into()),
        }
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.node(&request, None).await
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        request.query.expect_only(&[])?;
        self.0.connected().await?;
        let (path, (feed, changes)) = (request.path.clone(), Changes::channel());
        let mut mirror = self.0.mirror.lock();
        let Location { resource, variable, fields } = mirror.locate(&path);
        if !self.0.is_subscribed(&mirror, &resource) && variable.is_some() {
            mirror
                .value(&resource, variable.unwrap_or_default())
                .ok_or_else(|| not_found(&path))?;
            return Err(ErrorKind::Unsupported.because("the resource has no subscription"));
        }
        let watched = variable.map_or(resource.clone(), |name| resource.join(name));
        let present: Vec<_> = match variable {
            Some(name) => {
                vec![(
                    watched.clone(),
                    mirror.value(&resource, name).ok_or_else(|| not_found(&path))?,
                )]
            }
            None => {
                let variables = mirror.subtree(&resource).flat_map(|(path, entry)| {
                    Mirror::variables(entry).into_iter().map(move |variable| (path, variable))
                });
                variables
                    .filter(|(_, (_, is_followed))| *is_followed)
                    .filter_map(|(path, (name, _))| {
                        Some((path.join(&name), mirror.value(path, &name)?))
                    })
                    .collect()
            }
        };
        feed.expect_sources(present.len());
        present.into_iter().for_each(|(path, reading)| feed.send(Change::value(path, reading), 0));
        let changes = changes.holding(self.0.add_watcher(&mut mirror, Some(watched), feed));
        if fields.is_empty() {
            return Ok(changes);
        }
        let (fields, first_origin) = (fields.to_vec(), Mutex::new(None::<Origin>));
        Ok(spokewise_adapt::map(changes, move |change| {
            let Changed::Value(whole) = &change.what else { return None };
            let reading = if whole.status.quality() == Quality::Bad {
                Some(whole.clone())
            } else {
                // A record of the same name from another device is not this field.
                field_with_origin(whole.clone(), &fields).and_then(|(reading, origin)| {
                    let is_admitted = origin.is_none_or(|origin| {
                        first_origin.lock().get_or_insert_with(|| origin.clone()).admit(origin)
                    });
                    is_admitted.then_some(reading)
                })
            };
            Some(Change::value(
                request.path.clone(),
                reading.unwrap_or(Reading::empty(Status::NO_VALUE)),
            ))
        }))
    }

    fn may_be_type(&self, path: &Path) -> bool {
        path.starts_with(&Path::new([model::TYPES]))
    }

    fn candidates(&self) -> Vec<Candidate> {
        self.0.candidates.lock().clone()
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        Ok(model::subtypes(standard))
    }

    async fn model_changes(&self) -> Result<Changes> {
        let (feed, changes) = Changes::channel();
        Ok(changes.holding(self.0.add_watcher(&mut self.0.mirror.lock(), None, feed)))
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.0.health.subscribe()
    }
}

impl Access {
    async fn node(&self, request: &Request, max_age: Option<Duration>) -> Result<Node> {
        let proxy = &self.0;
        if request.path.segments().first().is_none_or(|first| first != model::TYPES) {
            proxy.connected().await?;
        }
        let is_readable =
            proxy.mirror.lock().entries.get(&request.path).is_some_and(|entry| entry.is_exposed);
        if is_readable && !proxy.is_current(&request.path, max_age) {
            proxy.refresh(&request.path).await?;
        }
        let node = proxy.mirror.lock().node(&request.path, &proxy.cse.originator)?;
        spokewise_adapt::page(node, &request.query)
    }
}

struct Watcher {
    proxy: Arc<Proxy>,
    ticket: Ticket,
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.proxy.mirror.lock().watchers.remove(&self.ticket);
    }
}

impl Proxy {
    fn add_watcher(
        self: &Arc<Self>,
        mirror: &mut Mirror,
        watched: Option<Path>,
        feed: spokewise_core::Feed,
    ) -> Watcher {
        Watcher { proxy: self.clone(), ticket: mirror.watchers.add(watched, feed) }
    }

    pub(super) async fn connected(&self) -> Result<()> {
        Health::require(self.health.subscribe()).await
    }

    /// An instance counts as subscribed if its container is: it never changes, and the container
    /// reports its deletion.
    fn is_subscribed(&self, mirror: &Mirror, path: &Path) -> bool {
        match mirror.entries.get(path) {
            Some(entry) if entry.kind == Some(Kind::Instance) => {
                path.split_last().is_some_and(|(parent, _)| self.is_subscribed(mirror, &parent))
            }
            entry => entry.is_some_and(|entry| entry.subscription.is_some()),
        }
    }

    /// A subscribed copy was known to be current when the CSE last answered.
    fn is_current(&self, path: &Path, max_age: Option<Duration>) -> bool {
        let is_remote = path.segments().get(1).is_some_and(|name| name == model::REMOTE);
        let last_contact = if is_remote { &self.last_remote_contact } else { &self.last_contact };
        let is_young = max_age.is_none_or(|limit| last_contact.lock().elapsed() < limit);
        self.settings.mode == Mode::Cache
            && is_young
            && self.is_subscribed(&self.mirror.lock(), path)
    }

    async fn read(&self, path: &Path, name: &str, max_age: Option<Duration>) -> Result<Reading> {
        let value =
            || self.mirror.lock().value(path, name).ok_or_else(|| not_found(&path.join(name)));
        let cached = value()?;
        let known = self
            .mirror
            .lock()
            .entries
            .get(path)
            .map(|entry| (entry.address.clone(), entry.resource.number("cni")));
        let (address, count) = known.unwrap_or_default();
        let lacks_latest = name == LATEST && cached.status == Status::NO_VALUE && count != Some(0);
        if cached.status == Status::DENIED || self.is_current(path, max_age) && !lacks_latest {
            return Ok(cached);
        }
        if name != LATEST {
            let fresh = self.cse.retrieve(&address, "").await?;
            let mut scratch = Mirror::default();
            scratch.entries.insert(path.clone(), Entry::new(address, fresh.kind(), fresh, true));
            return scratch.value(path, name).ok_or_else(|| not_found(&path.join(name)));
        }
        match self.cse.retrieve(&format!("{address}/la"), "").await {
            // An empty container and a missing one get the same answer.
            Err(error) if error.kind == ErrorKind::NotFound => {
                self.cse.retrieve(&address, "").await.map(|_| Reading::empty(Status::NO_VALUE))
            }
            latest => {
                let latest = latest?;
                let mut mirror = self.mirror.lock();
                mirror.add_instance(path, latest.clone());
                let is_it = |known: &&Entry| known.resource.text("ri") == latest.text("ri");
                let arrived = mirror.newest(path).filter(is_it).map(|known| known.arrived);
                Ok(content::reading_at(&latest, arrived.unwrap_or_else(Timestamp::now)))
            }
        }
    }
}
