use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use spokewise_core::{
    Answer, Body, Change, Connector, Ending, ErrorKind, Layer, Node, Operation, Outcome, Provider,
    Reading, Request, Response, Status, Value,
};
use spokewise_payload::document::status_of;
use spokewise_payload::json::decode;
use spokewise_payload::senml::units::unit_named;
use spokewise_testkit::{
    MemoryHost, Method, Scripted, assert_forwards, observe, pass, path, read, readings, request,
    settings, settle, value_of, write,
};

use super::{DtdlConnector, Membership, Session};

/// Opens a session with the twin `pump`, and with the settings in `more`.
async fn open(host: &Arc<MemoryHost>, more: serde_json::Value) -> Arc<dyn Provider> {
    let mut all = settings(json!({
        "models": [{
            "@context": ["dtmi:dtdl:context;3", "dtmi:dtdl:extension:quantitativeTypes;1"],
            "@id": "dtmi:example:Pump;1",
            "@type": "Interface",
            "contents": [
                {"@type": "Property", "name": "speed", "schema": "integer", "writable": true},
                {"@type": "Property", "name": "hours", "schema": "integer"},
                {"@type": "Command", "name": "start"},
                {"@type": "Telemetry", "name": "knock", "schema": "integer"},
                {"@type": ["Property", "Power"], "name": "power", "schema": "integer",
                 "unit": "watt", "writable": true},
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

/// Gives every variable of a device this unit, and makes `/Start` a method.
struct Described(&'static str);

impl Layer for Described {
    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Node> {
        Box::pin(async move {
            let mut node = inner.browse(request).await?;
            node.variable.iter_mut().for_each(|variable| variable.unit = Some(unit_named(self.0)));
            node.method = (node.path == path("/Start")).then(Default::default);
            Ok(node)
        })
    }
}

/// Binds the content `name` to `at` of a device whose variables are in `unit`.
async fn bind(
    name: &str,
    at: &'static str,
    unit: &'static str,
) -> (Arc<dyn Provider>, Arc<Scripted>) {
    let (host, device) = (Arc::<MemoryHost>::default(), Scripted::new([(at, 2)]));
    host.add_session("plc", device.provider().behind(Arc::new(Described(unit))));
    let binding = json!({"twin": "pump", "name": name, "session": "plc", "path": at});
    let twins = open(&host, json!({"bind": [binding]})).await;
    pass(Duration::from_secs(1)).await;
    (twins, device)
}

async fn document_and_tag(twins: &Arc<dyn Provider>) -> (Value, String) {
    match twins.call(read("/pump/$twin")).await.unwrap() {
        Response { body: Some(Body::Document(document)), tag: Some(tag), .. } => (document, tag),
        other => panic!("the answer is no twin: {other:?}"),
    }
}

async fn refusal(twins: &Arc<dyn Provider>, request: Request) -> Option<u16> {
    twins.call(request).await.err().as_ref().map(status_of)
}

fn if_match(tags: &str, request: Request) -> Request {
    Request { if_tag: Some(tags.to_owned()), ..request }
}

fn remark(status: &str) -> Response {
    let document = Value::record([("status", Some(status.into()))]);
    Response { outcome: Outcome::Changed, ..Body::Document(document).into() }
}

#[tokio::test(start_paused = true)]
async fn a_device_in_another_unit_reads_as_bad_and_is_not_written() {
    let (twins, device) = bind("power", "/Power", "kW").await;
    let Some(Body::Reading(reading)) = twins.call(read("/pump/power")).await.unwrap().body else {
        panic!("the answer is no reading")
    };
    assert_eq!((reading.status, reading.value), (Status::MISMATCH, Value::Null));
    let mut changes = twins.observe(observe("/pump/power")).await.unwrap();
    settle().await;
    assert_eq!(readings(&mut changes)[0].1.status, Status::MISMATCH);
    assert_eq!(document_and_tag(&twins).await.0.field("power"), None);
    assert_eq!(refusal(&twins, write("/pump/power", 500)).await, Some(400));
    assert!(device.writes().is_empty());
    assert!(twins.health().borrow().warnings[0].contains("not rescaled"));
}

#[tokio::test(start_paused = true)]
async fn a_device_in_the_same_unit_is_read_and_written() {
    let (twins, _device) = bind("power", "/Power", "W").await;
    twins.call(write("/pump/power", 500)).await.unwrap();
    assert_eq!(value_of(twins.call(read("/pump/power")).await.unwrap()), Value::from(500));
}

#[tokio::test(start_paused = true)]
async fn a_bound_telemetry_delivers_each_of_several_equal_events() {
    let (twins, device) = bind("knock", "/Knock", "W").await;
    let mut changes = twins.observe(observe("/pump/knock")).await.unwrap();
    for second in 1..=2 {
        let server_time = format!("2026-01-01T00:00:0{second}Z").parse().ok();
        device.send(Change::value(path("/Knock"), Reading { server_time, ..Reading::good(2) }), 0);
    }
    settle().await;
    assert_eq!(readings(&mut changes).len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_devices_remark_on_a_write_or_a_call_is_passed_on() {
    let (twins, device) = bind("speed", "/Speed", "W").await;
    device.answer_next(Ok(remark("GoodClamped")));
    assert_eq!(twins.call(write("/pump/speed", 9)).await.unwrap(), remark("GoodClamped"));

    let (twins, device) = bind("start", "/Start", "W").await;
    device.answer_next(Ok(remark("Uncertain")));
    let answer = twins.call(request(Operation::Invoke, "/pump/start")).await.unwrap();
    let expected = decode(r#"{"outputs": [], "status": "Uncertain"}"#).unwrap();
    assert_eq!(answer.body, Some(Body::Document(expected)));
}

#[tokio::test(start_paused = true)]
async fn a_false_if_match_stops_every_kind_of_request() {
    let (twins, device) = bind("start", "/Start", "W").await;
    assert!(twins.checks_preconditions());
    let new_twin = decode(r#"{"$metadata": {"$model": "dtmi:example:Pump;1"}}"#).unwrap();
    for request in [
        read("/pump/$twin"),
        read("/pump/speed"),
        write("/pump/knock", 1),
        write("/$models", "[]"),
        request(Operation::Delete, "/pump/power"),
        request(Operation::Invoke, "/pump/start"),
        request(Operation::Create, "/other").with(new_twin),
    ] {
        let path = request.path.clone();
        assert_eq!(refusal(&twins, if_match("\"old\"", request)).await, Some(412), "{path}");
    }
    assert!(device.requests().is_empty());
}

#[tokio::test(start_paused = true)]
async fn the_twins_etag_is_found_in_a_list() {
    let twins = open(&Arc::default(), json!({})).await;
    let tags = format!("\"other\", {}", document_and_tag(&twins).await.1);
    let unless = |tags: &str, request| Request { unless_tag: Some(tags.to_owned()), ..request };
    let unchanged = twins.call(unless(&tags, read("/pump/$twin"))).await.unwrap();
    assert_eq!(unchanged.outcome, Outcome::Unchanged);
    for tags in ["*", &tags] {
        assert_eq!(refusal(&twins, unless(tags, write("/pump/speed", 5))).await, Some(412));
    }
    assert_eq!(refusal(&twins, if_match(&tags, write("/pump/speed", 5))).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_conditional_write_to_a_device_sees_a_change_that_the_twin_still_lacks() {
    let (twins, device) = bind("speed", "/Speed", "W").await;
    let tag = document_and_tag(&twins).await.1;
    assert_eq!(refusal(&twins, if_match(&tag, write("/pump/speed", 5))).await, None);
    assert_eq!(refusal(&twins, if_match(&tag, write("/pump/speed", 6))).await, Some(412));
    assert_eq!(device.value("/Speed"), Some(5.into()));
}

#[tokio::test(start_paused = true)]
async fn a_twins_document_is_taken_back_only_while_it_is_that_twins() {
    let twins = open(&Arc::default(), json!({})).await;
    let put_back = write("/pump/$twin", document_and_tag(&twins).await.0);
    assert_eq!(refusal(&twins, put_back.clone()).await, None);
    assert_eq!(refusal(&twins, put_back.clone()).await, Some(412));
    assert_eq!(refusal(&twins, if_match("*", put_back)).await, None);
    for other in [r#"{"$dtId": "fan"}"#, r#"{"$metadata": {"$model": "dtmi:example:Fan;1"}}"#] {
        assert_eq!(refusal(&twins, write("/pump/$twin", decode(other).unwrap())).await, Some(400));
    }
}

#[tokio::test(start_paused = true)]
async fn a_twins_document_takes_no_query_but_max_age() {
    let twins = open(&Arc::default(), json!({})).await;
    assert_eq!(refusal(&twins, read("/pump/$twin?maxAge=1s")).await, None);
    assert_eq!(refusal(&twins, read("/pump/$twin?from=-1h")).await, Some(400));
}
