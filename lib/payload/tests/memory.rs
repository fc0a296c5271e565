//! What decoding takes, counted at the allocator. It is a program of its own, since the counter
//! replaces the allocator.
#![allow(clippy::unwrap_used)]

use spokewise_core::{ErrorKind, MediaType, Opaque, Payload, Result, Timestamp, Value};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{json, senml};

const SIZE: usize = 300_000;
const JSON: &str = "application/json";
const CBOR: &str = "application/cbor";
const XML: &str = "application/xml";

fn repeated(start: &[u8], item: &[u8], end: &[u8], size: usize) -> Vec<u8> {
    [start, &item.repeat(size / item.len()), end].concat()
}

fn payload(body: Vec<u8>, media_type: &str) -> Payload {
    Payload::Opaque(Opaque { bytes: body.into(), media_type: Some(MediaType::new(media_type)) })
}

/// The outcome, and the most bytes that were held at once.
fn measured<T>(work: impl FnOnce() -> Result<T>) -> (Result<T>, usize) {
    let mut outcome = None;
    let counted = allocation_counter::measure(|| outcome = Some(work()));
    (outcome.unwrap(), counted.bytes_max as usize)
}

fn decoded(body: Vec<u8>, media_type: &str) -> (Result<Value>, usize) {
    let payload = payload(body, media_type);
    measured(|| Incoming::new(&payload).value())
}

#[test]
fn a_body_takes_less_than_20_times_its_size_or_is_refused() {
    let attributes: String = (0..20_000).map(|n| format!(" a{n}='1'")).collect();
    let long_name = "n".repeat(50_000);
    let fields: String = (0..40_000).map(|n| format!("<a{n}/>")).collect();
    let mut bodies = vec![
        (format!("<{long_name}{attributes}>1</{long_name}>").into_bytes(), XML),
        (format!("<value>{fields}</value>").into_bytes(), XML),
    ];
    for item in ["[],", "{},", "\"\",", "null,", "[[[[[[0]]]]]],", r#"{"":{"":{}}},"#, "100,"] {
        let body = repeated(b"[", item.as_bytes(), b"0]", SIZE);
        bodies.extend([(body.clone(), JSON), (body, "text/plain")]);
    }
    for item in [&b"\x80"[..], b"\xa0", b"\x60", b"\xf6", b"\x9f\xff", b"\x81\x81\x81\x81\x81\0"] {
        bodies.push((repeated(b"\x9f", item, b"\xff", SIZE), CBOR));
    }
    for item in ["<a/>", "<item/>", "x<a/>", "<a b=''/>", "<item>0</item>", "<a><a><a/></a></a>"] {
        bodies.push((repeated(b"<value>", item.as_bytes(), b"</value>", SIZE), XML));
    }
    for (body, media_type) in bodies {
        let (size, start) = (body.len(), body[..24].escape_ascii().to_string());
        let (outcome, taken) = decoded(body, media_type);
        assert!(taken + size < 20 * size, "{start}: {} times", taken / size);
        match outcome {
            Ok(value) => assert!(matches!(value, Value::Array(_) | Value::Struct(_)), "{start}"),
            Err(error) => assert_eq!(error.kind, ErrorKind::TooLarge, "{start}: {error}"),
        }
    }
}

#[test]
fn a_million_small_numbers_are_read_and_four_million_are_refused_unread() {
    for (body, media_type) in [
        (repeated(b"[", b"0,", b"0]", 1_999_998), JSON),
        (repeated(b"\x9f", b"\0", b"\xff", 1_000_000), CBOR),
    ] {
        let (outcome, taken) = decoded(body, media_type);
        assert!(matches!(outcome, Ok(Value::Array(all)) if all.len() == 1_000_000));
        assert!(taken < 48_000_000, "{taken}");
    }
    let (outcome, taken) = decoded(repeated(b"\x9f", b"\0", b"\xff", 4_000_000), CBOR);
    assert!(outcome.unwrap_err().kind == ErrorKind::TooLarge && taken < 1000);
}

#[test]
fn a_length_that_cbor_only_claims_takes_nothing() {
    for claim in [&b"\x9a\xff\xff\xff\xff"[..], b"\xba\xff\xff\xff\xff", b"\x5a\xff\xff\xff\xff"] {
        let (outcome, taken) = decoded(claim.to_vec(), CBOR);
        assert!(outcome.unwrap_err().detail.contains("ends too early") && taken < 1000);
    }
}

#[test]
fn the_largest_pack_is_read_however_tightly_it_is_written() {
    let pack =
        |start: &[u8], record: &[u8], end: &[u8]| [start, &record.repeat(49_999), end].concat();
    let base = "urn:dev:ow:10e2073a01080063:";
    let json = format!(r#"[{{"bn":"{base}","v":1}}"#);
    let record = br#"<senml n="a" u="A" t="1" v="1"/>"#;
    for (body, media_type) in [
        (pack(json.as_bytes(), br#",{"t":1,"v":1}"#, b"]"), "application/senml+json"),
        (
            pack(b"\x9f\xa1\x02\0", b"\xa4\0\x61a\x01\x61A\x06\x01\x02\x01", b"\xff"),
            "application/senml+cbor",
        ),
        (pack(b"<sensml><senml v='1'/>", record, b"</sensml>"), "application/senml+xml"),
    ] {
        let document = decoded(body, media_type).0.unwrap();
        assert_eq!(senml::resolve(&document, Timestamp::now()).unwrap().len(), 50_000);
    }
}

#[test]
fn a_long_base_name_is_not_copied_into_thousands_of_records() {
    let first = format!(r#"[{{"bn":"{}","v":1}}"#, "a".repeat(1024));
    let body = repeated(first.as_bytes(), br#",{"v":1}"#, b"]", SIZE);
    let outcome = senml::resolve(&decoded(body, JSON).0.unwrap(), Timestamp::now());
    assert_eq!(outcome.unwrap_err().kind, ErrorKind::TooLarge);
}

#[test]
fn settings_take_less_than_20_times_their_size_or_are_refused() {
    let row = r#"{"name":"r100","address":100,"type":"int16"},"#;
    for (item, is_read) in [(row, true), ("[],", false), (r#"{"":{}},"#, false), ("1000,", true)] {
        let text = String::from_utf8(repeated(b"[", item.as_bytes(), b"0]", SIZE)).unwrap();
        let (outcome, taken) = measured(|| json::tree(&text, 32));
        assert!(outcome.is_ok() == is_read && taken < 19 * SIZE, "{item}: {}", taken / SIZE);
    }
}
