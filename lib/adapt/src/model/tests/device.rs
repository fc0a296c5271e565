//! A device with payloads that a test controls.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;
use spokewise_core::{
    Body, Change, Changes, Connector, ErrorKind, Feed, MediaType, Opaque, Outcome, Path, Payload,
    Provider, Reading, Request, Response, Result, Settings, Timestamp, async_trait,
};
use spokewise_payload::fields;
use spokewise_testkit::{path, read, readings, settings, settle};
use tokio::runtime::Handle;

use crate::{Dial, ResourceConnector, Resources};

pub const JSON: &str = "application/json";
pub const CBOR: &str = "application/cbor";
pub const SENML: &str = "application/senml+json";

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Kind {
    /// It can only be read, as most HTTP devices.
    #[default]
    Polled,
    /// It pushes its whole state, as a CoAP device does.
    Observed,
    Bus,
}

/// It takes every change and shows none, until the test calls [`Device::show`].
#[derive(Default)]
pub struct Device {
    kind: Kind,
    payloads: Mutex<HashMap<Path, (Opaque, Timestamp)>>,
    feeds: Mutex<Vec<Feed>>,
    pub tag: Mutex<Option<&'static str>>,
    pub requests: Mutex<Vec<Request>>,
}

pub fn payload(media_type: &str, bytes: impl AsRef<[u8]>) -> Opaque {
    let media_type = (!media_type.is_empty()).then(|| MediaType::new(media_type));
    Opaque { bytes: bytes.as_ref().to_vec().into(), media_type }
}

impl Device {
    pub async fn open(kind: Kind, resources: serde_json::Value) -> (Arc<Self>, Arc<dyn Provider>) {
        let device = Arc::new(Self { kind, ..Self::default() });
        let settings = settings(json!({"resources": resources}));
        (device.clone(), ResourceConnector::new(device).open(&settings).await.unwrap())
    }

    pub fn show(&self, at: &str, media_type: &str, bytes: impl AsRef<[u8]>) {
        let (payload, arrival) = (payload(media_type, bytes), Timestamp::now());
        let change = Change::value(path(at), fields::reading_at(payload.clone(), arrival));
        self.feeds.lock().iter().for_each(|feed| feed.send(change.clone(), 0));
        self.payloads.lock().insert(path(at), (payload, arrival));
    }

    pub fn changes(&self) -> Vec<Request> {
        let requests = self.requests.lock();
        requests.iter().filter(|request| request.operation.changes_something()).cloned().collect()
    }

    pub fn last_payload(&self) -> Opaque {
        match self.changes().pop().and_then(|change| change.payload) {
            Some(Payload::Opaque(payload)) => payload,
            other => panic!("the device was sent {other:?}"),
        }
    }

    /// Returns the path and the text of the last change.
    pub fn last_sent(&self) -> String {
        let text = String::from_utf8(self.last_payload().bytes.to_vec()).unwrap();
        format!("{} {text}", self.changes().pop().unwrap().path)
    }
}

#[async_trait]
impl Provider for Device {
    async fn call(&self, request: Request) -> Result<Response> {
        self.requests.lock().push(request.clone());
        if request.operation.changes_something() {
            return Ok(Outcome::Changed.into());
        }
        let held = self.payloads.lock().get(&request.path).cloned();
        let (payload, _) = held.ok_or_else(|| ErrorKind::NotFound.because("no such resource"))?;
        Ok(Response { tag: self.tag.lock().map(Into::into), ..Body::Opaque(payload).into() })
    }

    async fn observe(&self, _: Request) -> Result<Changes> {
        if self.kind == Kind::Polled {
            return Err(ErrorKind::Unsupported.because("it can only be read"));
        }
        let (feed, changes) = Changes::channel();
        self.feeds.lock().push(feed);
        Ok(changes)
    }
}

#[async_trait]
impl Resources for Device {
    fn is_bus(&self) -> bool {
        self.kind == Kind::Bus
    }

    async fn read_with_time(&self, request: Request) -> Result<(Response, Option<Timestamp>)> {
        let arrival = self.payloads.lock().get(&request.path).map(|(_, arrival)| *arrival);
        Ok((self.call(request).await?, arrival.filter(|_| self.is_bus())))
    }
}

#[async_trait]
impl Dial for Arc<Device> {
    async fn dial(&self, _: Settings, _: &Handle) -> Result<Arc<dyn Resources>> {
        Ok(self.clone())
    }
}

pub async fn reading(provider: &dyn Provider, link: &str) -> Reading {
    match provider.call(read(link)).await.unwrap().body {
        Some(Body::Reading(reading)) => reading,
        other => panic!("{link} gave {other:?}"),
    }
}

/// Takes what waits in a stream: each good value as text, and otherwise the status.
pub async fn seen(changes: &mut Changes) -> Vec<String> {
    settle().await;
    let text = |(_, reading): (_, Reading)| match &*reading.status.name {
        "Good" => spokewise_payload::text::bare(&reading.value).into_owned(),
        status => status.to_owned(),
    };
    readings(changes).into_iter().map(text).collect()
}
