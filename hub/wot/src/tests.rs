use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value as Json, json};
use spokewise_core::{
    Accept, Argument, Change, Method, Named, Node, NodeClass, Payload, Rank, Reading, Scalar,
    Status, Value,
};
use spokewise_testkit::{
    Scripted, assert_forwards, observe, path, read, readings, request, settings, settle, write,
};

use super::*;

fn facts<'a>(face: &'a str, face_settings: &'a spokewise_core::Settings) -> SessionFacts<'a> {
    SessionFacts {
        id: "plant",
        endpoint: "http://hub/s/plant",
        face,
        provider: Default::default(),
        face_settings,
        has_token: false,
        is_read_only: false,
        allow: None,
        needs_certificate: false,
    }
}

fn site(face: &str) -> Site {
    Site::new(&facts(face, &Default::default()))
}

fn served_at(site: Site, inner: Arc<dyn Provider>) -> Arc<dyn Provider> {
    inner.behind(Arc::new(Things { site: site.into(), ..Things::default() }))
}

fn plant() -> (Arc<Scripted>, Arc<dyn Provider>) {
    let device = Scripted::new([("/speed", 7), ("/pump/flow", 2)]);
    let session = served_at(site("http"), device.provider());
    (device, session)
}

#[track_caller]
fn json_of(answer: Result<Response>) -> Json {
    match answer.unwrap().body {
        Some(Body::Opaque(opaque)) => serde_json::from_slice(&opaque.bytes).unwrap(),
        other => panic!("the answer is not JSON: {other:?}"),
    }
}

/// Makes `/speed` a method with the inputs `a` and `b` and the output `sum`.
struct Adder;

impl Layer for Adder {
    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Node> {
        if request.path != path("/speed") {
            return inner.browse(request);
        }
        let argument = |name: &str| Argument {
            name: name.to_owned(),
            data_type: Named::scalar(Scalar::Byte),
            rank: Rank::SCALAR,
            description: None,
        };
        let method =
            Method { inputs: ["a", "b"].map(argument).into(), outputs: vec![argument("sum")] };
        let node = Node { method: Some(method), ..Node::new(request.path, NodeClass::Method) };
        Box::pin(async { Ok(node) })
    }
}

/// Calls the method. If the call reaches the device, it answers 3 with this status.
async fn add(arguments: Json, status: &str) -> (Arc<Scripted>, Result<Response>) {
    let device = Scripted::new([("/speed", 7)]);
    let outputs = Value::from(vec![Value::from(3)]);
    let status = Value::from(status.to_owned());
    let result = Value::record([("status", Some(status)), ("outputs", Some(outputs))]);
    device.answer_next(Ok(Body::Document(result).into()));
    let session = served_at(site("http"), device.provider().behind(Arc::new(Adder)));
    let payload = Payload::received(arguments.to_string().into(), None);
    let answer =
        session.call(Request { payload, ..request(Operation::Update, "/speed/$call") }).await;
    (device, answer)
}

#[tokio::test(start_paused = true)]
async fn the_layer_forwards_every_method() {
    assert_forwards(async |inner| served_at(site("http"), inner), &[]).await;
}

#[tokio::test]
async fn plain_reads_and_writes_the_bare_value() {
    let (device, session) = plant();
    assert_eq!(json_of(session.call(read("/speed/$plain")).await), json!(7));
    session.call(write("/speed/$plain", 8)).await.unwrap();
    assert_eq!(device.writes(), [("/speed".to_owned(), 8.into())]);
}

#[tokio::test]
async fn plain_refuses_what_bare_json_cannot_show() {
    let (device, session) = plant();
    let bad = Reading { status: Status::BAD, ..Reading::good(1) };
    for reading in [bad, Reading::good(Value::Null), Reading::good(Value::Double(f64::NAN))] {
        device.answer_next(Ok(reading.into()));
        assert_eq!(session.call(read("/speed/$plain")).await.unwrap_err().kind, ErrorKind::Failed);
    }
}

#[tokio::test]
async fn plain_refuses_a_folder() {
    let error = plant().1.call(read("/pump/$plain")).await.unwrap_err();
    assert!(error.detail.contains("/pump is not one value"));
}

#[tokio::test(start_paused = true)]
async fn a_plain_stream_ends_at_a_value_that_is_not_good() {
    let (device, session) = plant();
    let mut changes = session.observe(observe("/speed/$plain")).await.unwrap();
    settle().await;
    let first = readings(&mut changes).remove(0);
    assert_eq!(
        (first.0.as_str(), &first.1.original.unwrap().bytes[..]),
        ("/speed/$plain", &b"7"[..])
    );
    device.send(Change::value(path("/speed"), Reading::empty(Status::BAD)), 0);
    device.set("/speed", 9);
    settle().await;
    assert!(matches!(changes.try_next(), Some(Err(error)) if error.kind == ErrorKind::Failed));
}

#[tokio::test]
async fn a_reserved_path_refuses_other_operations_without_asking_the_device() {
    let (device, session) = plant();
    let delete = request(Operation::Delete, "/speed/$plain");
    for misuse in [delete, read("/speed/$call"), write("/speed/$td", 1)] {
        assert!(session.call(misuse).await.is_err());
    }
    assert!(session.observe(observe("/speed/$td")).await.is_err());
    assert!(device.requests().is_empty());
}

#[tokio::test]
async fn reserved_names_are_ordinary_in_a_request_that_is_as_declared() {
    let (device, session) = plant();
    device.set("/$td", 5);
    let response = session.call(Request { as_declared: true, ..read("/$td") }).await.unwrap();
    assert_eq!(spokewise_testkit::value_of(response), 5.into());
}

#[tokio::test]
async fn a_call_orders_its_inputs_and_names_its_outputs() {
    let (device, answer) = add(json!({"b": "second", "a": "first"}), "Good").await;
    assert_eq!(json_of(answer), json!({"sum": 3}));
    let invocation = device.requests().remove(0);
    assert_eq!((invocation.operation, invocation.path), (Operation::Invoke, path("/speed")));
    let Some(Payload::Value(body)) = invocation.payload else { panic!("the call has no body") };
    assert_eq!(spokewise_payload::json::encode(&body), r#"{"arguments":["first","second"]}"#);
}

#[tokio::test]
async fn a_call_with_wrong_arguments_does_not_reach_the_device() {
    for arguments in [json!({"a": 1}), json!({"a": 1, "b": 2, "c": 3}), json!([1, 2])] {
        let (device, answer) = add(arguments, "Good").await;
        assert!(answer.unwrap_err().detail.ends_with("the method takes a, b"));
        assert!(device.requests().is_empty());
    }
}

#[tokio::test]
async fn a_call_whose_result_is_uncertain_fails() {
    let (_, answer) = add(json!({"a": 1, "b": 2}), "Uncertain").await;
    assert_eq!(answer.unwrap_err().kind, ErrorKind::Failed);
}

#[tokio::test]
async fn a_description_has_variables_as_properties_and_folders_as_links() {
    let thing = json_of(plant().1.call(read("/$td")).await);
    let speed = &thing["properties"]["speed"];
    assert_eq!((&thing["title"], &speed["maximum"]), (&json!("plant"), &json!(i32::MAX)));
    assert_eq!(speed["forms"][0]["href"], "http://hub/s/plant/speed/$plain");
    assert_eq!(thing["links"][0]["href"], "http://hub/s/plant/pump/$td");
}

#[tokio::test]
async fn depth_flattens_folders_and_has_a_limit() {
    let session = plant().1;
    let thing = json_of(session.call(read("/$td?depth=2")).await);
    assert!(thing["properties"]["pump/flow"].is_object() && thing["links"].is_null());
    let error = session.call(read("/$td?depth=9")).await.unwrap_err();
    assert_eq!(error.detail, "depth: must be a number from 1 to 8");
}

#[tokio::test]
async fn a_method_is_an_action_with_its_arguments() {
    let session = served_at(site("http"), plant().0.provider().behind(Arc::new(Adder)));
    let action = &json_of(session.call(read("/speed/$td")).await)["actions"]["speed"];
    assert_eq!(action["input"]["required"], json!(["a", "b"]));
    assert_eq!(action["forms"][0]["href"], "http://hub/s/plant/speed/$call");
}

#[tokio::test]
async fn a_read_only_session_offers_no_writes_and_no_actions() {
    let inner = plant().0.provider().behind(Arc::new(Adder));
    let session = served_at(Site { is_read_only: true, ..site("http") }, inner);
    let thing = json_of(session.call(read("/$td?depth=2")).await);
    assert_eq!(thing["properties"]["pump/flow"]["readOnly"], true);
    assert!(!thing.to_string().contains("writeproperty") && thing["actions"].is_null());
    assert_eq!(thing["spokewise:omitted"][0]["spokewise:name"], "speed");
}

#[tokio::test]
async fn the_consumers_token_goes_with_every_request_and_not_into_the_description() {
    let (device, session) = plant();
    let thing = json_of(session.call(read("/$td?token=s3cret")).await);
    assert!(device.requests().iter().all(|request| request.token == Some(Secret::new("s3cret"))));
    assert!(!thing.to_string().contains("s3cret"));
}

#[tokio::test]
async fn accept_asks_for_a_description_unless_the_device_gets_that_header() {
    let (device, session) = plant();
    let asking = || Request { accept: Accept::parse(MEDIA_TYPE), ..read("/speed") };
    assert!(json_of(session.call(asking()).await)["properties"]["speed"].is_object());
    let relaying = served_at(Site { passes_accept_on: true, ..site("http") }, device.provider());
    assert_eq!(spokewise_testkit::value_of(relaying.call(asking()).await.unwrap()), 7.into());
}

#[tokio::test(start_paused = true)]
async fn a_slow_device_gets_a_shorter_page_and_a_link_to_the_next() {
    let (device, session) = plant();
    (0..40).for_each(|number| device.set(&format!("/pump/{number}"), number));
    device.delay(Duration::from_secs(6));
    let thing = json_of(session.call(read("/pump/$td")).await);
    assert_eq!(thing["properties"].as_object().unwrap().len(), 32);
    assert_eq!(thing["links"][0]["href"], "http://hub/s/plant/pump/$td?depth=1&skip=32");
}

#[tokio::test]
async fn an_mqtt_session_has_events_for_what_it_publishes() {
    let face_settings = settings(json!({"publish": ["/speed?interval=1s"]}));
    let site = Site::new(&SessionFacts {
        endpoint: "mqtt://broker/line/1",
        ..facts("mqtt", &face_settings)
    });
    let extent = Extent::new(path("/"), &Default::default()).unwrap();
    let thing = describe(&*plant().0, None, &site, extent).await.unwrap();
    let form = &thing["events"]["speed"]["forms"][0];
    assert_eq!(form["href"], "mqtt://broker");
    assert_eq!(form["mqv:filter"], "line/1/data/speed");
}
