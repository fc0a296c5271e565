//! Fields in reads and streams.

use serde_json::json;
use spokewise_core::{ErrorKind, Status, Value};
use spokewise_testkit::{observe, pass, read, readings, settle};

use super::device::{Device, JSON, Kind, SENML, reading, seen};
use crate::POLL_INTERVAL;

const NO_VALUE: &str = "BadWaitingForInitialData";

/// Returns what a stream of the field gives for these payloads.
async fn stream_of(kind: Kind, field: &str, media_type: &str, payloads: &[&str]) -> Vec<String> {
    let (device, provider) = Device::open(kind, json!([])).await;
    if kind == Kind::Polled {
        device.show("/r", media_type, payloads[0]);
    }
    let mut changes = provider.observe(observe(&format!("/r/$value/{field}"))).await.unwrap();
    for payload in payloads {
        device.show("/r", media_type, payload);
        pass(2 * POLL_INTERVAL).await;
    }
    seen(&mut changes).await
}

#[tokio::test(start_paused = true)]
async fn a_field_that_leaves_the_state_is_not_good_whatever_the_media_type() {
    for kind in [Kind::Polled, Kind::Observed] {
        for media_type in ["", JSON, "text/plain"] {
            let payloads = [r#"{"t":1,"h":4.5}"#, r#"{"t":2}"#, r#"{"h":4.5}"#];
            assert_eq!(stream_of(kind, "h", media_type, &payloads).await, ["4.5", NO_VALUE, "4.5"]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_may_leave_a_field_out_but_not_replace_it() {
    let first = r#"{"a":{"list":[0.5,1.5]}}"#;
    for (next, expected) in [
        (r#"{"b":1}"#, &["1.5"][..]),
        (r#"{"a":{"b":1}}"#, &["1.5"]),
        (r#"{"a":{"list":[0.5]}}"#, &["1.5", NO_VALUE]),
        (r#"{"a":{"list":[0.5,null]}}"#, &["1.5", NO_VALUE]),
        (r#"{"a":null}"#, &["1.5", NO_VALUE]),
        ("offline", &["1.5", NO_VALUE]),
    ] {
        assert_eq!(stream_of(Kind::Bus, "a/list/1", "", &[first, next]).await, expected, "{next}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_pushed_repeat_is_delivered_and_no_polled_one() {
    let presses =
        [r#"{"action":"single"}"#, r#"{"action":"single"}"#, r#"{"action":"single","n":1}"#];
    for (kind, count) in [(Kind::Bus, 3), (Kind::Observed, 3), (Kind::Polled, 1)] {
        assert_eq!(stream_of(kind, "action", JSON, &presses).await, vec!["single"; count]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_in_the_state_is_new_when_its_time_is() {
    let packs = [
        r#"[{"n":"a","v":1.5,"t":1700000000}]"#,
        r#"[{"n":"a","v":1.5,"t":1700000000},{"n":"b","v":1}]"#,
        r#"[{"n":"a","v":1.5,"t":1700000001}]"#,
    ];
    for kind in [Kind::Polled, Kind::Observed] {
        assert_eq!(stream_of(kind, "a", SENML, &packs).await, ["1.5", "1.5"]);
    }
}

#[tokio::test(start_paused = true)]
async fn records_of_another_base_name_or_unit_never_land_in_a_field() {
    let first = r#"[{"bn":"dev1:","n":"t","u":"Cel","v":21.5}]"#;
    for other in [
        r#"[{"bn":"dev2:","n":"t","u":"Cel","v":30}]"#,
        r#"[{"bn":"dev1:","n":"t","u":"K","v":294}]"#,
    ] {
        let packs = [first, other, first];
        assert_eq!(stream_of(Kind::Polled, "t", SENML, &packs).await, ["21.5", NO_VALUE, "21.5"]);
        assert_eq!(stream_of(Kind::Bus, "t", SENML, &packs).await, ["21.5", "21.5"]);

        let (device, provider) = Device::open(Kind::Polled, json!([])).await;
        device.show("/r", SENML, first);
        assert_eq!(reading(&*provider, "/r/$value/t").await.value, 21.5.into());
        device.show("/r", SENML, other);
        let refusal = provider.call(read("/r/$value/t")).await.unwrap_err();
        assert!(refusal.detail.contains("another base name or unit"), "{refusal}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_kept_value_has_the_time_of_its_own_message() {
    let (device, provider) = Device::open(Kind::Bus, json!([])).await;
    let mut changes = provider.observe(observe("/r/$value/t")).await.unwrap();
    device.show("/r", "", r#"{"t":21}"#);
    settle().await;
    let (_, pushed) = readings(&mut changes).pop().unwrap();
    assert!(pushed.server_time.is_some());
    assert_eq!(reading(&*provider, "/r/$value/t").await, pushed);

    device.show("/r", "", r#"{"h":40}"#);
    settle().await;
    assert_eq!(reading(&*provider, "/r/$value/t").await, pushed);
    let mut late = provider.observe(observe("/r/$value/t")).await.unwrap();
    settle().await;
    assert_eq!(readings(&mut late).pop().unwrap().1, pushed);

    drop((changes, late));
    settle().await;
    assert_eq!(provider.call(read("/r/$value/t")).await.unwrap_err().kind, ErrorKind::NotFound);
}

#[tokio::test(start_paused = true)]
async fn an_arrays_elements_are_fields_with_one_name_each() {
    let (device, provider) = Device::open(Kind::Polled, json!([])).await;
    device.show("/r", JSON, r#"{"rx":[{"rssi":-35},{"rssi":-80}]}"#);
    assert_eq!(reading(&*provider, "/r/$value/rx/1/rssi").await.value, Value::Double(-80.0));
    for absent in ["2", "01", "-1", "+1"] {
        let refusal = provider.call(read(&format!("/r/$value/rx/{absent}"))).await.unwrap_err();
        assert_eq!(refusal.kind, ErrorKind::NotFound);
    }
    let node = provider.browse(read("/r/$value/rx")).await.unwrap();
    assert_eq!(node.children().map(|child| &*child.name).collect::<Vec<_>>(), ["0", "1"]);
    provider.browse(read("/r/$value/rx/1/rssi")).await.unwrap().variable.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_declared_boolean_is_read_in_the_devices_spelling_and_never_guessed() {
    let (device, provider) =
        Device::open(Kind::Bus, json!([{"path": "/r", "type": "Boolean"}])).await;
    for (text, flag) in [("ON", true), ("off", false), ("1", true), ("0", false)] {
        device.show("/r", "", text);
        assert_eq!(reading(&*provider, "/r/$value").await.value, flag.into());
    }
    for text in ["2", "TOGGLE"] {
        device.show("/r", "", text);
        assert_eq!(reading(&*provider, "/r/$value").await.status, Status::MISMATCH);
    }
}

#[tokio::test(start_paused = true)]
async fn each_record_of_a_series_is_delivered_once_and_a_late_watcher_gets_the_newest() {
    let series = |seconds: &[u8]| {
        let record = |second| format!(r#"{{"n":"a","v":{second}.5,"t":170000000{second}}}"#);
        format!("[{}]", seconds.iter().map(record).collect::<Vec<_>>().join(","))
    };
    let packs = [&*series(&[2, 1]), &series(&[2, 3, 4])];
    assert_eq!(stream_of(Kind::Bus, "a", SENML, &packs).await, ["1.5", "2.5", "3.5", "4.5"]);
    assert_eq!(stream_of(Kind::Polled, "a", SENML, &packs).await, ["2.5", "3.5", "4.5"]);
}
