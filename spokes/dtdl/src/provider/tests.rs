use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use spokewise_core::{Connector, Ending, ErrorKind, Operation, Provider, Request, Status, Value};
use spokewise_testkit::{
    MemoryHost, Method, Scripted, assert_forwards, observe, pass, read, readings, request,
    settings, settle, value_of, write,
};

use super::{DtdlConnector, Membership, Session};

/// Opens a session with the twin `pump`, and with the settings in `more`.
async fn open(host: &Arc<MemoryHost>, more: serde_json::Value) -> Arc<dyn Provider> {
    let mut all = settings(json!({
        "models": [{
            "@context": "dtmi:dtdl:context;3",
            "@id": "dtmi:example:Pump;1",
            "@type": "Interface",
            "contents": [
                {"@type": "Property", "name": "speed", "schema": "integer", "writable": true},
                {"@type": "Property", "name": "hours", "schema": "integer"},
                {"@type": "Command", "name": "start"},
            ],
        }],
        "twins": [{"$dtId": "pump", "$metadata": {"$model": "dtmi:example:Pump;1"}, "speed": 1}],
    }));
    all.extend(settings(more));
    DtdlConnector::new(host.clone()).open_for("twins", &all).await.unwrap()
}

async fn open_bound(host: &Arc<MemoryHost>) -> Arc<dyn Provider> {
    let binding = json!({"twin": "pump", "name": "speed", "session": "plc", "path": "/Speed"});
    open(host, json!({"bind": [binding]})).await
}

#[tokio::test(start_paused = true)]
async fn a_session_forwards_everything_but_its_streams() {
    let wrap = async |view| {
        let membership = Membership { sets: Arc::default(), key: String::new(), number: 0 };
        Session::open(view, Vec::new(), membership)
    };
    assert_forwards(wrap, &[Method::Observe]).await;
}

#[tokio::test(start_paused = true)]
async fn a_restart_does_not_undo_a_write() {
    let host = Arc::default();
    open(&host, json!({})).await.call(write("/pump/speed", 5)).await.unwrap();
    let restarted = open(&host, json!({})).await;
    assert_eq!(value_of(restarted.call(read("/pump/speed")).await.unwrap()), Value::from(5));
}

#[tokio::test(start_paused = true)]
async fn only_a_feed_may_write_a_property_that_is_not_writable() {
    let refused = open(&Arc::default(), json!({})).await.call(write("/pump/hours", 5)).await;
    assert_eq!(refused.unwrap_err().status(), Some(Status::NOT_WRITABLE));
    let feed = open(&Arc::default(), json!({"feed": true})).await;
    assert!(feed.call(write("/pump/hours", 5)).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_write_with_an_old_etag_is_refused() {
    let twins = open(&Arc::default(), json!({})).await;
    let if_tag = twins.call(write("/pump/speed", 5)).await.unwrap().tag;
    let conditional = Request { if_tag, ..write("/pump/speed", 6) };
    twins.call(conditional.clone()).await.unwrap();
    assert_eq!(twins.call(conditional).await.unwrap_err().kind, ErrorKind::Conflict);
}

#[tokio::test(start_paused = true)]
async fn a_command_that_is_not_bound_is_not_implemented() {
    let twins = open(&Arc::default(), json!({})).await;
    let refused = twins.call(request(Operation::Invoke, "/pump/start")).await;
    assert_eq!(refused.unwrap_err().status(), Some(Status::NOT_IMPLEMENTED));
}

#[tokio::test(start_paused = true)]
async fn a_binding_waits_for_its_session_to_appear() {
    let host = Arc::default();
    let twins = open_bound(&host).await;
    settle().await;
    let mut changes = twins.observe(observe("/pump/speed")).await.unwrap();
    host.add_session("plc", Scripted::new([("/Speed", 7)]));
    pass(Duration::from_secs(4)).await;
    let seen = readings(&mut changes).into_iter().map(|(_, seen)| (seen.status, seen.value));
    let expected = [(Status::NO_COMMUNICATION, Value::Null), (Status::GOOD, Value::from(7))];
    assert_eq!(seen.collect::<Vec<_>>(), expected);
}

#[tokio::test(start_paused = true)]
async fn closing_a_session_stops_observing_its_devices() {
    let (host, device) = (Arc::<MemoryHost>::default(), Scripted::new([("/Speed", 7)]));
    host.add_session("plc", device.provider());
    let twins = open_bound(&host).await;
    settle().await;
    assert_eq!(device.watchers(), 1);
    twins.close(Ending::Paused).await;
    settle().await;
    assert_eq!(device.watchers(), 0);
}
