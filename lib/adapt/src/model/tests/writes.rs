//! Writes of one field within a document.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use spokewise_core::{ErrorKind, Operation, Payload, Provider, Request, Status, Value};
use spokewise_testkit::{pass, request, write};

use super::device::{CBOR, Device, JSON, Kind, SENML, payload};

async fn writable(names: &[&str]) -> (Arc<Device>, Arc<dyn Provider>) {
    let fields = names.iter().map(|name| (name.to_string(), json!({"writable": true})));
    let fields: serde_json::Map<_, _> = fields.collect();
    Device::open(Kind::Polled, json!([{"path": "/r", "writable": true, "fields": fields}])).await
}

#[tokio::test(start_paused = true)]
async fn the_other_fields_keep_their_digits_and_escapes() {
    let (device, provider) = writable(&["list/1"]).await;
    device.show("/r", JSON, r#"{"f": 1.10, "e": 1E3, "s": "\u00e9 \" x", "list": [1, 2, 3.0]}"#);
    provider.call(write("/r/$value/list/1", 7.0)).await.unwrap();
    assert_eq!(device.last_sent(), r#"/r {"f":1.10,"e":1E3,"s":"\u00e9 \" x","list":[1,7,3.0]}"#);
}

#[tokio::test(start_paused = true)]
async fn a_document_keeps_its_charset_and_refuses_a_letter_outside_it() {
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let latin1 = "application/json; charset=iso-8859-1";
    for (media_type, before, after) in [
        (
            latin1,
            b"{\"u\":\"\xb0C\",\"a\":\"x\"}".to_vec(),
            b"{\"u\":\"\xb0C\",\"a\":\"\xe9\"}".to_vec(),
        ),
        (
            JSON,
            utf16("\u{feff}{\"u\":\"°C\",\"a\":\"x\"}"),
            utf16("\u{feff}{\"u\":\"°C\",\"a\":\"é\"}"),
        ),
    ] {
        let (device, provider) = writable(&["a"]).await;
        device.show("/r", media_type, before);
        provider.call(write("/r/$value/a", "é")).await.unwrap();
        assert_eq!(device.last_payload(), payload(media_type, after));
        assert_eq!(provider.call(write("/r/$value/a", "Ω")).await.is_err(), media_type == latin1);
    }
}

#[tokio::test(start_paused = true)]
async fn cbor_keeps_its_integer_keys_tags_and_widths() {
    // The map is {1: 1.0 as a single float, 2: 1(5), 3: 2.0 as a double}.
    let rest = b"\x02\xc1\x05\x03\xfb\x40\0\0\0\0\0\0\0";
    let (device, provider) = writable(&["1"]).await;
    device.show("/r", CBOR, [&b"\xa3\x01\xfa\x3f\x80\0\0"[..], rest].concat());
    provider.call(write("/r/$value/1", 1.5)).await.unwrap();
    assert_eq!(device.last_payload().bytes, [&b"\xa3\x01\xfa\x3f\xc0\0\0"[..], rest].concat());
}

#[tokio::test(start_paused = true)]
async fn a_value_of_another_kind_or_for_an_absent_field_sends_nothing() {
    let (device, provider) = writable(&["n", "s", "list/1"]).await;
    device.show("/r", JSON, r#"{"n":1,"s":"x","list":[0]}"#);
    for (field, value) in [("n", "2".into()), ("n", true.into()), ("s", Value::Double(2.0))] {
        let refusal = provider.call(write(&format!("/r/$value/{field}"), value)).await.unwrap_err();
        assert_eq!(refusal.status(), Some(Status::MISMATCH));
    }
    assert_eq!(
        provider.call(write("/r/$value/n", f64::NAN)).await.unwrap_err().kind,
        ErrorKind::Invalid
    );
    let absent = provider.call(write("/r/$value/list/1", 1)).await.unwrap_err();
    assert_eq!(absent.kind, ErrorKind::NotFound);
    assert!(device.changes().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_boolean_is_written_as_the_device_spells_it() {
    let flag = json!({"type": "Boolean", "writable": true});
    for (held, sent) in
        [(r#""OFF""#, r#""ON""#), (r#""off""#, r#""on""#), ("0", "1"), ("false", "true")]
    {
        let resources = json!([
            {"path": "/r", "fields": {"a": flag}},
            {"path": "/bare", "type": "Boolean", "writable": true},
        ]);
        let (device, provider) = Device::open(Kind::Polled, resources).await;
        device.show("/r", JSON, format!(r#"{{"a":{held}}}"#));
        provider.call(write("/r/$value/a", true)).await.unwrap();
        assert_eq!(device.last_sent(), format!(r#"/r {{"a":{sent}}}"#));
        device.show("/bare", "", held.trim_matches('"'));
        provider.call(write("/bare/$value", true)).await.unwrap();
        assert_eq!(device.last_sent(), format!("/bare {}", sent.trim_matches('"')));
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_that_is_named_by_a_number_is_not_an_element_of_its_pack() {
    let (device, provider) = writable(&["0"]).await;
    device.show("/r", SENML, r#"[{"n":"1","v":1},{"n":"0","v":2}]"#);
    provider.call(write("/r/$value/0", 3)).await.unwrap();
    assert_eq!(device.last_sent(), r#"/r [{"n":"0","v":3}]"#);
}

#[tokio::test(start_paused = true)]
async fn a_value_in_another_unit_than_the_devices_record_is_refused() {
    let (device, provider) = writable(&["p"]).await;
    device.show("/r", SENML, r#"[{"n":"p","u":"kW","v":1}]"#);
    let payload = Some(Payload::Opaque(payload(SENML, r#"[{"n":"p","u":"W","v":5}]"#)));
    let write = Request { payload, ..request(Operation::Update, "/r/$value/p") };
    let refusal = provider.call(write).await.unwrap_err();
    assert!(refusal.detail.contains("rescaled"), "{refusal}");
    assert!(device.changes().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_declared_content_type_does_not_spare_a_value_the_check_of_its_unit() {
    let declared = json!([{"path": "/r", "type": "Double", "writable": true,
        "contentType": "application/senml+json"}]);
    let (device, provider) = Device::open(Kind::Polled, declared).await;
    device.show("/r", SENML, r#"[{"n":"p","u":"MW","v":1}]"#);
    let payload = Some(Payload::Opaque(payload(SENML, r#"[{"n":"p","u":"W","v":500}]"#)));
    let write = Request { payload, ..request(Operation::Update, "/r/$value") };
    assert!(provider.call(write).await.unwrap_err().detail.contains("rescaled"));
    assert!(device.changes().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_field_that_the_device_has_reset_is_not_set_again_by_the_next_write() {
    let (device, provider) = writable(&["run", "speed"]).await;
    device.show("/r", JSON, r#"{"run":false,"speed":0}"#);
    provider.call(write("/r/$value/run", true)).await.unwrap();
    provider.call(write("/r/$value/speed", 5)).await.unwrap();
    assert_eq!(device.last_sent(), r#"/r {"run":false,"speed":5}"#);
}

async fn show_late(device: &Device) {
    pass(Duration::from_secs(1)).await;
    device.show("/r", JSON, r#"{"a":2,"b":1}"#);
}

#[tokio::test(start_paused = true)]
async fn a_weak_etag_or_a_date_does_not_let_a_write_undo_the_one_before() {
    for tag in [r#"W/"1""#, "Thu, 01 Jan 2026 00:00:00 GMT"] {
        let (device, provider) = writable(&["a", "b"]).await;
        *device.tag.lock() = Some(tag);
        device.show("/r", JSON, r#"{"a":1,"b":1}"#);
        provider.call(write("/r/$value/a", 2)).await.unwrap();
        tokio::join!(provider.call(write("/r/$value/b", 3)), show_late(&device)).0.unwrap();
        assert_eq!(device.last_sent(), r#"/r {"a":2,"b":3}"#);
        assert!(device.changes().iter().all(|change| change.if_tag.is_none()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_field_does_not_undo_a_write_of_the_whole_nor_one_by_somebody_else() {
    let (device, provider) = writable(&["a", "b"]).await;
    device.show("/r", JSON, r#"{"a":1,"b":1}"#);
    let payload = Some(Payload::Opaque(payload(JSON, r#"{"a":2,"b":1}"#)));
    provider.call(Request { payload, ..request(Operation::Create, "/r") }).await.unwrap();
    tokio::join!(provider.call(write("/r/$value/b", 3)), show_late(&device)).0.unwrap();
    assert_eq!(device.last_sent(), r#"/r {"a":2,"b":3}"#);
    device.show("/r", JSON, r#"{"a":9,"b":3}"#);
    provider.call(write("/r/$value/b", 4)).await.unwrap();
    assert_eq!(device.last_sent(), r#"/r {"a":9,"b":4}"#);
}

#[tokio::test(start_paused = true)]
async fn a_device_with_strong_etags_is_given_time_to_show_the_last_write() {
    let (device, provider) = writable(&["a", "b"]).await;
    *device.tag.lock() = Some(r#""1""#);
    device.show("/r", JSON, r#"{"a":1,"b":1}"#);
    provider.call(write("/r/$value/a", 2)).await.unwrap();
    let apply = async {
        pass(Duration::from_secs(1)).await;
        *device.tag.lock() = Some(r#""2""#);
        device.show("/r", JSON, r#"{"a":2,"b":1}"#);
    };
    tokio::join!(provider.call(write("/r/$value/b", 3)), apply).0.unwrap();
    assert_eq!(device.last_sent(), r#"/r {"a":2,"b":3}"#);
    assert_eq!(device.changes()[1].if_tag.as_deref(), Some(r#""2""#));
}

#[tokio::test(start_paused = true)]
async fn a_field_of_lwm2m_tlv_is_written_in_its_declared_type_beside_the_others() {
    let fields = json!({"1": {"type": "Int16", "writable": true}});
    let (device, provider) =
        Device::open(Kind::Polled, json!([{"path": "/1/0", "fields": fields}])).await;
    device.show("/1/0", "application/vnd.oma.lwm2m+tlv", b"\xc1\x00\x07\xc1\x01\x3c");
    provider.call(write("/1/0/$value/1", 300)).await.unwrap();
    assert_eq!(device.last_payload().bytes, &b"\xc1\x00\x07\xc2\x01\x01\x2c"[..]);
}
