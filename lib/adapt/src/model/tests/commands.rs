//! Resources that take their writes at another path.

use serde_json::json;
use spokewise_core::{Connector, ErrorKind, Operation, Payload, Request};
use spokewise_testkit::{request, settings, write};

use super::device::{Device, JSON, Kind, payload, reading};
use crate::ResourceConnector;

fn valve() -> serde_json::Value {
    json!([{"path": "/valve", "writable": true, "writeTo": "/valve/set", "fields": {
        "state": {"type": "Boolean", "writable": true},
        "color/x": {"writable": true},
        "list/0": {"writable": true},
        "level": {"type": "Byte", "writable": true, "writeTo": "/cmnd/Dimmer"},
    }}])
}

#[tokio::test(start_paused = true)]
async fn a_field_goes_alone_to_the_command_path_and_leaves_the_state_alone() {
    for kind in [Kind::Bus, Kind::Polled] {
        let (device, provider) = Device::open(kind, valve()).await;
        device.show("/valve", "", r#"{"state":"OFF","color":{"x":0.1,"y":0.2},"level":1}"#);
        provider.call(write("/valve/$value/state", true)).await.unwrap();
        assert_eq!(device.last_sent(), r#"/valve/set {"state":"ON"}"#);
        provider.call(write("/valve/$value/color/x", 0.5)).await.unwrap();
        assert_eq!(device.last_sent(), r#"/valve/set {"color":{"x":0.5}}"#);
        provider.call(write("/valve/$value/level", 80)).await.unwrap();
        assert_eq!(device.last_sent(), "/cmnd/Dimmer 80");
        assert_eq!(reading(&*provider, "/valve/$value/state").await.value, false.into());
    }
}

#[tokio::test(start_paused = true)]
async fn a_command_needs_no_state() {
    let (device, provider) = Device::open(Kind::Bus, valve()).await;
    provider.call(write("/valve/$value/color/x", 0.5)).await.unwrap();
    assert_eq!(device.last_sent(), r#"/valve/set {"color":{"x":0.5}}"#);
    let payload = Some(Payload::Opaque(payload(JSON, r#"{ "state": "TOGGLE" }"#)));
    provider.call(Request { payload, ..request(Operation::Create, "/valve") }).await.unwrap();
    assert_eq!(device.last_sent(), r#"/valve/set { "state": "TOGGLE" }"#);
}

#[tokio::test(start_paused = true)]
async fn a_boolean_command_is_spelt_as_the_state_of_its_own_or_an_earlier_message() {
    let plug = json!([{"path": "/stat/POWER", "type": "Boolean", "writable": true, "writeTo": "/cmnd/POWER"}]);
    let (device, provider) = Device::open(Kind::Bus, plug).await;
    device.show("/stat/POWER", "", "ON");
    provider.call(write("/stat/POWER/$value", false)).await.unwrap();
    assert_eq!(device.last_sent(), "/cmnd/POWER OFF");

    let (device, provider) = Device::open(Kind::Bus, valve()).await;
    for message in [r#"{"state":"OFF"}"#, r#"{"battery":90}"#] {
        device.show("/valve", "", message);
        provider.call(write("/valve/$value/state", true)).await.unwrap();
        assert_eq!(device.last_sent(), r#"/valve/set {"state":"ON"}"#);
    }
}

#[tokio::test(start_paused = true)]
async fn what_no_command_can_say_is_refused() {
    let (device, provider) = Device::open(Kind::Bus, valve()).await;
    device.show("/valve", "", r#"{"list":[1,2]}"#);
    for change in [write("/valve/$value/list/0", 5), request(Operation::Delete, "/valve")] {
        assert_eq!(provider.call(change).await.unwrap_err().kind, ErrorKind::Unsupported);
    }
    assert!(device.changes().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_command_path_must_be_a_resources() {
    let connector = ResourceConnector::new(std::sync::Arc::<Device>::default());
    for text in ["", "/set?x=1", "/set/$value", "/100%"] {
        let settings = settings(json!({"resources": [{"path": "/r", "writeTo": text}]}));
        let refusal = connector.open(&settings).await.err().unwrap();
        assert!(refusal.detail.starts_with("resources[0]: writeTo: "), "{refusal}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_command_is_not_in_the_stream_of_its_resource() {
    let (device, provider) = Device::open(Kind::Bus, valve()).await;
    let mut changes = provider.observe(spokewise_testkit::observe("/valve")).await.unwrap();
    device.show("/valve/set", "", r#"{"state":"ON"}"#);
    device.show("/valve", "", r#"{"state":"OFF"}"#);
    let first = changes.next().await.unwrap().change;
    assert_eq!(first.path.to_string(), "/valve");
}
