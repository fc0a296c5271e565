//! Sessions between a face and a connector that the tests control, on a store in memory.

mod changes;
mod keeping;
mod lifecycle;
mod outbox;
mod reloads;
mod restarts;
mod settings;

use parking_lot::Mutex;
use serde_json::{Value as Json, json};
use spokewise_adapt::pump::{Pump, Sink};
use spokewise_core::{
    Binding, Connector, Delivery, Draft, Endpoint, Face, Identity, Profile, Provider, Settings,
    async_trait,
};
use spokewise_store::Memory;
use spokewise_testkit::*;

use super::*;

/// Both the face and the connector. Each `url` is a device, and each `listen` an endpoint.
#[derive(Default)]
struct Plant {
    devices: Mutex<BTreeMap<String, Arc<Scripted>>>,
    /// The settings of each provider that was opened.
    opened: Mutex<Vec<Settings>>,
    /// What happened to endpoints: `open a`, `close a Deleted`.
    events: Arc<Mutex<Vec<String>>>,
    /// A `listen` that fails, as a port in use does.
    taken: Mutex<Option<&'static str>>,
    /// Gets the changes of `/speed` from an endpoint with `publish`.
    peer: Peer,
}

#[derive(Clone, Default)]
struct Peer {
    taken: Arc<Mutex<Vec<Delivery>>>,
    is_away: Arc<Mutex<bool>>,
}

impl Sink for Peer {
    async fn send(&mut self, batch: &[Delivery]) -> Result<usize> {
        if *self.is_away.lock() {
            return Err(ErrorKind::Unavailable.because("the peer is away"));
        }
        self.taken.lock().extend_from_slice(batch);
        Ok(batch.len())
    }
}

struct Port {
    name: String,
    number: u16,
    events: Arc<Mutex<Vec<String>>>,
}

impl Plant {
    fn device(&self, url: &str) -> Arc<Scripted> {
        let mut devices = self.devices.lock();
        devices.entry(url.to_owned()).or_insert_with(|| Scripted::new([("/speed", 1)])).clone()
    }

    fn take_events(&self) -> Vec<String> {
        std::mem::take(&mut self.events.lock())
    }
}

#[async_trait]
impl Connector for Plant {
    async fn open(&self, settings: &Settings) -> Result<Arc<dyn Provider>> {
        let url = settings.get("url").and_then(Json::as_str);
        let url = url.ok_or_else(|| Error::invalid("url: is missing"))?;
        self.opened.lock().push(settings.clone());
        Ok(self.device(url))
    }

    fn secrets(&self) -> &'static [&'static str] {
        &["password", "headers", "users"]
    }

    fn profile(&self) -> Profile {
        Profile::new("Test", "")
            .schemes(&["tests"])
            .secret_members(&["headers.*", "users.*.password"])
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["url", "unitId", "slot"])
            .on_every_hub(!settings.contains_key("polls"))
    }
}

#[async_trait]
impl Face for Plant {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let name = binding.settings["listen"].as_str().unwrap().to_owned();
        if *self.taken.lock() == Some(&name) {
            return Err(ErrorKind::Conflict.because("the port is taken"));
        }
        self.events.lock().push(format!("open {name}"));
        if binding.settings.contains_key("publish") {
            // It is slow to start, as a face that must first reach its peer is.
            pass(Duration::from_millis(300)).await;
            let pump = Pump::new(binding.provider, binding.spool);
            return Ok(pump.start(name, vec![observe("/speed")], self.peer.clone()));
        }
        let number = binding.earlier_port.unwrap_or_else(|| self.opened.lock().len() as u16);
        Ok(Box::new(Port { name, number, events: self.events.clone() }))
    }

    fn takes_anonymous_writes(&self, draft: Draft<'_>) -> bool {
        draft.settings["listen"] == "everywhere" && draft.token.is_none()
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["listen"]).on_every_hub(!settings.contains_key("publish"))
    }
}

#[async_trait]
impl Endpoint for Port {
    fn url(&self) -> String {
        format!("test://{}:{}", self.name, self.number)
    }

    fn port(&self) -> Option<u16> {
        Some(self.number)
    }

    async fn close(&self, ending: Ending) {
        self.events.lock().push(format!("close {} {ending:?}", self.name));
    }
}

/// What outlives one run of the hub.
#[derive(Default)]
struct Site {
    plant: Arc<Plant>,
    disk: Arc<Memory>,
    secrets: Secrets,
}

impl Site {
    fn spokes(&self) -> Spokes {
        let mut spokes = Spokes::default();
        spokes.faces.add("test", self.plant.clone());
        spokes.connectors.add("test", self.plant.clone());
        spokes
    }

    async fn try_start(&self, configured: Vec<Spec>) -> anyhow::Result<Arc<Sessions>> {
        self.start_with(Some(configured)).await
    }

    async fn start_with(&self, configured: Option<Vec<Spec>>) -> anyhow::Result<Arc<Sessions>> {
        let options = Options {
            limits: Limits { max_sessions: 3, ..layers::tests::limits() },
            audits_writes: false,
            needs_certificate: false,
            secrets: self.secrets.clone(),
            configured,
        };
        Sessions::start(Store::on(self.disk.clone()), None, self.spokes(), options).await
    }

    async fn start(&self) -> Arc<Sessions> {
        self.try_start(Vec::new()).await.unwrap()
    }

    fn stored(&self) -> Vec<String> {
        let records = Record::load_all(&Store::on(self.disk.clone())).unwrap();
        records.into_iter().map(|(id, _)| id).collect()
    }
}

/// The session `one`, from the endpoint `a` to the device `test://plc`, with these changes.
fn spec(changes: Json) -> Spec {
    fn merge(target: &mut Json, changes: Json) {
        match changes {
            Json::Object(members) if target.is_object() => {
                members.into_iter().for_each(|(key, change)| merge(&mut target[key], change));
            }
            other => *target = other,
        }
    }
    let mut document = json!({
        "id": "one",
        "consumer": {"protocol": "test", "listen": "a"},
        "provider": {"protocol": "test", "url": PLC},
    });
    merge(&mut document, changes);
    Spec::from_document(document).unwrap()
}

const PLC: &str = "test://plc";

async fn put(hub: &Arc<Sessions>, changes: Json) -> Result<Arc<Session>> {
    hub.put(spec(changes), Put::Replace).await.map(|(session, _)| session)
}

/// Reads the session `one`, lets `edit` change what is shown, and sends that back.
async fn put_back(hub: &Arc<Sessions>, edit: impl FnOnce(&mut Json)) -> Result<Arc<Session>> {
    let mut shown = json!(hub.get("one")?.view());
    edit(&mut shown);
    View::strip(&mut shown)?;
    hub.put(Spec::from_document(shown)?, Put::Replace).await.map(|(session, _)| session)
}

/// A site with the secret `key`, which is `hunter2` and is granted for these places.
fn site_with_secret(to: Json) -> (Site, tempfile::NamedTempFile) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "hunter2\n").unwrap();
    let secrets = serde_json::from_value(json!({"key": {"file": file.path(), "to": to}})).unwrap();
    (Site { secrets, ..Site::default() }, file)
}

#[track_caller]
fn refusal<T>(outcome: Result<T>) -> Error {
    outcome.err().expect("it should have failed")
}

/// Takes the device away, and leaves one write in the outbox.
async fn leave_a_write(site: &Site, session: &Session) {
    site.plant.device(PLC).go_down();
    let answer = session.provider().unwrap().call(write("/speed", 5)).await.unwrap();
    assert_eq!(answer.outcome, spokewise_core::Outcome::Accepted);
}
