use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use spokewise_adapt::pump::Sink;
use spokewise_core::{
    Change, Changed, Delivery, Error, ErrorKind, Face, Health, Query, Reading, Reshaped, Result,
    Value, async_trait,
};
use spokewise_payload::text;
use spokewise_testkit::{MemoryHost, MemorySpool, Scripted, pass, path, settings};
use tokio_util::task::AbortOnDropHandle;

use super::sink::{Routes, TwinSink};
use super::{DtdlFace, Publisher, Spooled};
use crate::graph::{Edit, Key, StoredValue, Twin};
use crate::language::Document;
use crate::twins::{Backend, Conditions, Twins, WatchedGraph, map_models};

const PUMP: &str = "line:Pump";

/// Stands in for Azure. It notes each patch as a text such as `Level=1 Speed=2`.
#[derive(Default)]
struct FakeAzure {
    models: Mutex<Vec<Document>>,
    patches: Mutex<Vec<String>>,
    fault: Mutex<Option<ErrorKind>>,
}

#[async_trait]
impl Backend for FakeAzure {
    async fn commit(&self, _: &Arc<Twins>, _: &str, edit: &Edit, _: &Conditions) -> Result<String> {
        if let Some(kind) = *self.fault.lock() {
            return Err(kind.because("the test says so"));
        }
        if let Edit::Set { values, .. } = edit {
            let pairs = values.iter().filter_map(|(key, stored)| {
                Some(format!("{key}={}", text::bare(&stored.as_ref()?.value)))
            });
            self.patches.lock().push(pairs.collect::<Vec<_>>().join(" "));
        }
        Ok("etag".to_owned())
    }

    async fn add_models(&self, twins: &Arc<Twins>, documents: Vec<Document>) -> Result<()> {
        let mut models = self.models.lock();
        models.extend(documents);
        twins.graph.lock().set_models(map_models(&models)?.into());
        Ok(())
    }

    fn is_remote(&self) -> bool {
        true
    }
}

/// A session that publishes the object `/Pump` under the prefix `line`.
struct Session {
    device: Arc<Scripted>,
    azure: Arc<FakeAzure>,
    spool: Arc<MemorySpool>,
    publisher: Arc<Publisher>,
    running: Option<AbortOnDropHandle<()>>,
}

impl Session {
    fn new(is_spooled: bool) -> Self {
        let device = Scripted::new([("/Pump/Level", 1), ("/Pump/Speed", 2)]);
        let (azure, spool) = (Arc::new(FakeAzure::default()), MemorySpool::new(100));
        let publisher = Arc::new(Publisher {
            twins: Twins::new(WatchedGraph::default(), azure.clone(), Health::connected()),
            provider: device.provider(),
            token: None,
            paths: vec![(path("/Pump"), Query::default())],
            spooled: is_spooled.then(|| Spooled::new(device.provider(), spool.clone())),
            prefix: "line".to_owned(),
            bindings: Mutex::default(),
        });
        Self { device, azure, spool, publisher, running: None }
    }

    async fn start(mut self) -> Self {
        self.running = Some(AbortOnDropHandle::new(tokio::spawn(self.publisher.clone().run())));
        wait().await;
        self
    }

    async fn spooled() -> Self {
        Self::new(true).start().await
    }

    async fn direct() -> Self {
        Self::new(false).start().await
    }

    /// Waits for the session to come to rest, and takes the patches that Azure got.
    async fn patches(&self) -> Vec<String> {
        wait().await;
        std::mem::take(&mut self.azure.patches.lock())
    }

    fn property(&self, name: &str) -> String {
        let graph = self.publisher.twins.graph.lock();
        text::bare(&graph.twins[PUMP].values[&Key::new(name)].value).into_owned()
    }

    fn twin_ids(&self) -> Vec<String> {
        self.publisher.twins.graph.lock().twins.keys().cloned().collect()
    }

    /// Gives one batch to a sink that has this session's bindings.
    async fn send(&self, changes: &[(&str, i32)]) -> usize {
        self.patches().await;
        let routes: Routes = (self.publisher.bindings.lock()[PUMP].1.iter())
            .map(|guard| (guard.binding().path.clone(), vec![guard.binding().clone()]))
            .collect();
        let batch: Vec<_> = (changes.iter())
            .map(|(at, value)| Change::value(path(at), Reading::good(*value)))
            .map(|change| Delivery { change, missed: 0 })
            .collect();
        let (twins, last_sent) = (&self.publisher.twins, &mut BTreeMap::new());
        TwinSink { twins, routes: &routes, last_sent }.send(&batch).await.unwrap()
    }

    /// Changes a Property as another client of Azure would.
    fn write_in_azure(&self, name: &str, digits: &str) {
        let (twins, key) = (&self.publisher.twins, Key::new(name));
        let mut graph = twins.graph.lock();
        let mut twin = graph.twins[PUMP].clone();
        twin.set(&key, &Some(StoredValue::now(Value::Decimal(digits.to_owned()), None)));
        let changed = graph.replace(PUMP, Some(twin));
        twins.write_to_devices(&mut graph, PUMP, &changed);
    }
}

/// Waits longer than any pause between retries or crawls.
async fn wait() {
    pass(Duration::from_secs(12)).await;
}

#[tokio::test(start_paused = true)]
async fn the_sink_sends_the_changes_of_one_twin_in_one_patch() {
    let session = Session::spooled().await;
    assert_eq!(session.send(&[("/Pump/Speed", 20), ("/Pump/Level", 10)]).await, 2);
    assert_eq!(session.patches().await, ["Level=10 Speed=20"]);
}

#[tokio::test(start_paused = true)]
async fn the_sink_stops_before_the_second_change_of_a_path() {
    let session = Session::spooled().await;
    let batch = [("/Pump/Speed", 20), ("/Pump/Speed", 21), ("/Pump/Level", 10)];
    assert_eq!(session.send(&batch).await, 1);
    assert_eq!(session.patches().await, ["Speed=20"]);
}

#[tokio::test(start_paused = true)]
async fn the_sink_confirms_a_change_at_a_path_that_is_no_longer_published() {
    let session = Session::spooled().await;
    assert_eq!(session.send(&[("/Old/Speed", 20)]).await, 1);
    assert!(session.patches().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn with_a_spool_every_change_during_an_outage_of_azure_arrives_in_order() {
    let session = Session::spooled().await;
    session.patches().await;
    *session.azure.fault.lock() = Some(ErrorKind::Unavailable);
    (3..=5).for_each(|speed| session.device.set("/Pump/Speed", speed));
    wait().await;
    assert_eq!(session.spool.waiting().len(), 3);
    *session.azure.fault.lock() = None;
    assert_eq!(session.patches().await, ["Speed=3", "Speed=4", "Speed=5"]);
    assert!(session.spool.waiting().is_empty());
}

#[tokio::test(start_paused = true)]
async fn without_a_spool_only_the_newest_value_follows_an_outage_of_azure() {
    let session = Session::direct().await;
    session.patches().await;
    *session.azure.fault.lock() = Some(ErrorKind::Unavailable);
    (3..=5).for_each(|speed| session.device.set("/Pump/Speed", speed));
    wait().await;
    *session.azure.fault.lock() = None;
    assert_eq!(session.patches().await, ["Speed=5"]);
}

#[tokio::test(start_paused = true)]
async fn a_change_that_azure_refuses_as_invalid_does_not_block_the_spool() {
    let session = Session::spooled().await;
    *session.azure.fault.lock() = Some(ErrorKind::Invalid);
    session.device.set("/Pump/Speed", 3);
    wait().await;
    assert!(session.spool.waiting().is_empty());
    assert_eq!(session.property("Speed"), "2");
}

#[tokio::test(start_paused = true)]
async fn changes_are_spooled_before_azure_is_first_reached() {
    let session = Session::new(true);
    session.publisher.twins.set_state(Health::down("not yet"));
    let session = session.start().await;
    assert_eq!((session.spool.waiting().len(), session.twin_ids().len()), (2, 0));
    session.publisher.twins.set_state(Health::connected());
    wait().await;
    assert_eq!(session.property("Speed"), "2");
}

#[tokio::test(start_paused = true)]
async fn a_value_without_a_source_time_is_dated_at_its_arrival() {
    let (session, server_time) = (Session::spooled().await, "2026-01-01T00:00:00Z".parse().ok());
    let reading = Reading { server_time, ..Reading::good(3) };
    session.device.send(Change::value(path("/Pump/Speed"), reading), 0);
    wait().await;
    let graph = session.publisher.twins.graph.lock();
    assert_eq!(graph.twins[PUMP].values[&Key::new("Speed")].source_time, server_time);
}

#[tokio::test(start_paused = true)]
async fn an_event_is_not_spooled() {
    let session = Session::spooled().await;
    *session.azure.fault.lock() = Some(ErrorKind::Unavailable);
    session.device.set("/Pump/Speed", 3);
    let event = Change { path: path("/Pump/Speed").into(), what: Changed::Event(Value::Null) };
    session.device.send(event.into(), 0);
    wait().await;
    assert_eq!(session.spool.waiting().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_the_device_marks_the_status_until_it_returns() {
    for session in [Session::spooled().await, Session::direct().await] {
        session.device.go_down();
        session.device.end_streams(&ErrorKind::Unavailable.because("the cable is out"));
        wait().await;
        assert_eq!(session.property("Speed_status"), "BadNoCommunication");
        assert_eq!(session.property("Speed"), "2");
        session.device.come_up();
        wait().await;
        assert_eq!(session.property("Speed_status"), "Good");
    }
}

#[tokio::test(start_paused = true)]
async fn a_hub_that_stops_spools_no_bad_status() {
    let session = Session::spooled().await;
    session.patches().await;
    session.device.end_streams(&Error::shutdown());
    assert!(session.patches().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_twin_that_gets_a_new_model_gets_its_last_values_again() {
    let session = Session::spooled().await;
    session.device.set("/Pump/Flow", 7);
    session.device.change_model(Reshaped::Added.at(path("/Pump/Flow")));
    wait().await;
    assert_eq!(["Flow", "Level", "Speed"].map(|name| session.property(name)), ["7", "1", "2"]);
    assert_eq!(session.device.watchers(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_write_in_azure_reaches_the_device_once() {
    let session = Session::direct().await;
    session.write_in_azure("Speed", "9");
    wait().await;
    assert_eq!(session.device.writes(), [("/Pump/Speed".to_owned(), Value::from(9))]);
    assert!(session.property("Speed_write").starts_with("9:"));
}

#[tokio::test(start_paused = true)]
async fn a_write_that_the_device_refuses_is_undone_in_azure() {
    let session = Session::direct().await;
    session.device.fail_next(ErrorKind::Denied);
    session.write_in_azure("Speed", "9");
    wait().await;
    assert_eq!(session.property("Speed"), "2");
    assert_eq!(session.property("Speed_write"), format!("9:{}", ErrorKind::Denied.name()));
}

#[tokio::test(start_paused = true)]
async fn a_twin_with_someone_elses_model_is_left_alone() {
    let session = Session::new(false);
    let foreign = Twin { model: "dtmi:other:Pump;1".to_owned(), ..Twin::default() };
    session.publisher.twins.graph.lock().replace(PUMP, Some(foreign));
    let session = session.start().await;
    assert!(session.publisher.twins.health.borrow().warnings[0].contains("is someone else's"));
    session.publisher.withdraw().await.unwrap();
    assert_eq!(session.twin_ids(), [PUMP]);
}

#[tokio::test(start_paused = true)]
async fn withdrawing_deletes_the_relationships_and_the_twins() {
    let mut session = Session::direct().await;
    assert_eq!(session.twin_ids(), ["line", PUMP]);
    session.running = None;
    session.publisher.withdraw().await.unwrap();
    assert!(session.twin_ids().is_empty());
}

#[test]
fn the_identity_is_the_instance_the_client_and_the_prefix() {
    let identifying = json!({"url": "https://a.example", "clientId": "hub", "prefix": "line"});
    let mut all = settings(identifying.clone());
    all.extend(settings(json!({"publish": ["/Pump"], "authorityUrl": "https://b.example"})));
    let identity = DtdlFace::new(Arc::new(MemoryHost::default())).identity(&all);
    assert_eq!(identity.settings, settings(identifying));
    assert_eq!(identity.destinations, ["https://a.example", "https://b.example"]);
}
