//! One device's resources: requests, observations and the listing.

use std::sync::Arc;

use coap_lite::{CoapOption, Packet};
use spokewise_adapt::{Listed, Resources};
use spokewise_core::{
    Body, Change, Changes, Ending, ErrorKind, Health, Operation, Outcome, Path, Provider, Request,
    Response, Result, async_trait,
};
use spokewise_payload::fields;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::conditions::{self, Versions};
use super::discovery::{Discovery, ends_in_slash};
use super::mapping;
use crate::client::{Client, Received};
use crate::message::Options;
use crate::registry::{CREATED, DELETED};

pub struct CoapProvider {
    client: Arc<Client>,
    base: Path,
    discovery: Arc<Discovery>,
    versions: Versions,
    running: AbortOnDropHandle<()>,
}

impl CoapProvider {
    pub fn new(client: Arc<Client>, base: Path, running: AbortOnDropHandle<()>) -> Self {
        let discovery = Arc::new(Discovery::new(client.clone(), base.clone()));
        Self { client, base, discovery, versions: Versions::default(), running }
    }

    /// To a device, `/dir/` and `/dir` may be two resources, or only one of them may exist.
    fn has_slash(&self, request: &Request) -> bool {
        let is_spelt = match request.path.segments() {
            [] if self.base.segments().is_empty() => return false,
            [] => ends_in_slash(&self.client.target.path),
            _ => request.spelling.as_deref().is_some_and(ends_in_slash),
        };
        let is_listed = |has_slash| self.discovery.spells(&request.path, has_slash);
        if !is_listed(is_spelt) && is_listed(!is_spelt) { !is_spelt } else { is_spelt }
    }

    /// After 4.04, whether the resource is likely to be at the other spelling of its path.
    async fn may_be_respelt(&self, request: &Request, had_slash: bool) -> bool {
        if had_slash {
            return !self.discovery.spells(&request.path, true);
        }
        !request.operation.changes_something()
            && self.discovery.listing().await.is_ok()
            && self.has_slash(request)
    }

    /// Makes an attempt, and another if the resource may be at the other spelling of its path.
    async fn at_resource<T, F: Future<Output = Result<T>>>(
        &self,
        request: &Request,
        attempt: impl Fn(Packet) -> F,
    ) -> Result<T> {
        let packet = |slash| mapping::request(&self.client.target, &self.base, request, slash);
        let has_slash = self.has_slash(request);
        match attempt(packet(has_slash)?).await {
            Err(error)
                if error.kind == ErrorKind::NotFound
                    && self.may_be_respelt(request, has_slash).await =>
            {
                attempt(packet(!has_slash)?).await
            }
            answer => answer,
        }
    }

    async fn transfer(&self, packet: Packet, operation: Operation) -> Result<Response> {
        let may_be_valid = packet.all(CoapOption::ETag).next().is_some();
        let response = self.client.socket().await?.transfer(packet).await?;
        if matches!(response.code(), CREATED | DELETED) {
            self.discovery.forget();
        }
        let response = mapping::response(response, &self.base, operation)?;
        if response.outcome == Outcome::Unchanged && !may_be_valid {
            return Err(ErrorKind::Failed.because("the device answered 2.03 Valid, and no value"));
        }
        Ok(response)
    }

    async fn send(&self, request: &Request) -> Result<Response> {
        self.at_resource(request, |packet| self.transfer(packet, request.operation)).await
    }

    /// Reads a resource in each format that a change's conditions are about.
    async fn read_for_check(&self, change: &Request) -> Result<Vec<Response>> {
        let mut present = Vec::new();
        for accept in self.versions.accepts(change) {
            let read = Request {
                query: change.query.clone(),
                spelling: change.spelling.clone(),
                accept,
                ..Request::new(Operation::Read, change.path.clone())
            };
            present.push(self.send(&read).await?);
        }
        Ok(present)
    }

    async fn start_observing(&self, packet: Packet, path: Path) -> Result<Changes> {
        let mut observation =
            self.client.socket().await?.observation(packet, self.client.keep_alive);
        let (base, path) = (self.base.clone(), Arc::new(path));
        let mut next = async move || {
            let Received { packet, arrival } = observation.next().await?;
            let is_observed = packet.number(CoapOption::Observe).is_some();
            match mapping::response(packet, &base, Operation::Read)?.body {
                Some(Body::Opaque(content)) if is_observed => {
                    let change = Change::value(path.clone(), fields::reading_at(content, arrival));
                    Ok((change, std::mem::take(&mut observation.missed)))
                }
                _ => Err(ErrorKind::Unsupported
                    .because("the device does not let this resource be observed")),
            }
        };
        let (feed, changes) = Changes::channel();
        let (first, missed) = next().await?;
        feed.send(first, missed);
        Ok(changes.holding(AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                match next().await {
                    Ok((change, missed)) => feed.send(change, missed),
                    Err(reason) => return feed.end(reason),
                }
            }
        }))))
    }
}

#[async_trait]
impl Resources for CoapProvider {
    async fn list(&self, under: &Path) -> Result<Vec<Listed>> {
        let listing = self.discovery.listing().await?;
        Ok(listing.resources.iter().filter(|one| one.path.starts_with(under)).cloned().collect())
    }

    fn has(&self, path: &Path) -> bool {
        self.discovery.has(path)
    }
}

#[async_trait]
impl Provider for CoapProvider {
    async fn call(&self, request: Request) -> Result<Response> {
        if request.has_precondition() {
            // What cannot be sent is refused without troubling the device.
            mapping::request(&self.client.target, &self.base, &request, false)?;
            let present = self.read_for_check(&request).await;
            self.versions.check(&request, present)?;
        }
        let response = self.send(&request).await?;
        if request.operation.changes_something() {
            return Ok(response);
        }
        self.versions.note(&request, &response);
        conditions::judge_read(&request, response)
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        self.at_resource(&request, |packet| self.start_observing(packet, request.path.clone()))
            .await
    }

    async fn model_changes(&self) -> Result<Changes> {
        let (feed, changes) = Changes::channel();
        Ok(changes
            .holding(AbortOnDropHandle::new(tokio::spawn(self.discovery.clone().follow(feed)))))
    }

    fn checks_preconditions(&self) -> bool {
        true
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.client.health.subscribe()
    }

    async fn close(&self, _: Ending) {
        self.running.abort();
        self.client.health.send_replace(Health::down("the session has ended"));
        self.client.socket.send_replace(None);
    }
}
