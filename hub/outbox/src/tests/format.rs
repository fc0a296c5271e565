//! What is on the disk, stated without the types that write it.

use bytes::Bytes;
use ciborium::{Value as Cbor, cbor};
use spokewise_core::{Accept, Secret};
use spokewise_store::codec;

use super::*;

fn accepted() -> Timestamp {
    "2026-03-01T08:00:00Z".parse().unwrap()
}

fn format_1(payload: Cbor) -> Bytes {
    let record = cbor!({
        "accepted" => "2026-03-01T08:00:00Z",
        "destination" => "plc",
        "request" => {
            "operation" => "Update", "path" => ["2", "Speed"], "query" => [["unit", "rpm"]],
            "payload" => payload, "accept" => ["text/plain"], "token" => null, "redelivered" => false,
            "max_age" => null, "unless_tag" => null, "if_tag" => null, "spelling" => "/2/%53peed?unit=rpm",
            "as_declared" => true, "hops" => 1,
        },
        "fate" => null,
    });
    codec::encode(&record.unwrap()).into()
}

#[test]
fn a_write_is_stored_and_read_in_format_1() {
    let link = "/2/%53peed?unit=rpm";
    let bytes = Cbor::Bytes(b"21.5".into());
    for (request, payload) in [
        (
            post(link, "text/plain", "21.5"),
            cbor!({"Opaque" => {"bytes" => bytes, "media_type" => "text/plain"}}),
        ),
        (write(link, Value::UInt16(7)), cbor!({"Value" => {"UInt16" => 7}})),
    ] {
        let (accept, spelling) = (Accept::parse("text/plain"), Some(link.into()));
        let request = Request { accept, spelling, as_declared: true, hops: 1, ..request };
        let stored = format_1(payload.unwrap());
        let mut record = Record::new(request.clone(), accepted());
        record.destination = "plc".to_owned();
        assert_eq!(record.encode(), stored);
        assert_eq!(format!("{:?}", Record::decode(&stored).request()), format!("{request:?}"));
    }
}

#[test]
fn no_token_is_stored() {
    let (token, spelling) = (Some(Secret::new("hunter2")), Some("/a?token=hunter2".into()));
    let stored = Record::new(Request { token, spelling, ..write("/a", 1) }, accepted()).encode();
    assert!(!String::from_utf8_lossy(&stored).contains("hunter2"));
}

fn stored_body(pack: &'static str) -> String {
    let record = Record::new(post("/", "application/senml+json", pack), accepted());
    let Some(Payload::Opaque(body)) = record.request().payload else { panic!("no body") };
    String::from_utf8(body.bytes.into()).unwrap()
}

#[test]
fn a_stored_senml_pack_keeps_the_time_at_which_it_came() {
    let stored = stored_body(r#"[{"n":"a","v":1.10,"t":-5},{"n":"b","v":2}]"#);
    let expected =
        r#"[{"n":"a","v":1.10,"t":1772351995.000000000},{"n":"b","v":2,"t":1772352000.000000000}]"#;
    assert_eq!(stored, expected);
}

#[test]
fn a_pack_with_absolute_times_is_stored_as_it_came() {
    let pack = r#"[ {"bt": 1700000000, "n": "a", "v": 1} ]"#;
    assert_eq!(stored_body(pack), pack);
}

#[test]
fn an_lwm2m_pack_gets_a_base_time_only_if_its_times_are_relative() {
    let untimed = r#"{"e": [{"n":"1","v":1}]}"#;
    let absolute = r#"{"e":[{"n":"1","v":1,"t":0.000000000},{"n":"2","v":2,"t":5.000000000}],"bt":1772351995.000000000}"#;
    let relative = r#"{"e":[{"n":"1","v":1,"t":-5},{"n":"2","v":2}]}"#;
    for (pack, expected) in [(relative, absolute), (untimed, untimed)] {
        let request = |pack| post("/", "application/vnd.oma.lwm2m+json", pack);
        let stored = Record::new(request(pack), accepted()).request();
        assert_eq!(format!("{:?}", stored.payload), format!("{:?}", request(expected).payload));
    }
}
