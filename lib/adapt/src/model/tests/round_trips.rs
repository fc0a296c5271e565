//! What a field's read gives, its write takes, and the rest of the document stays.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use serde_json::json;
use spokewise_core::{Accept, Body, Operation, Payload, Reading, Request};
use spokewise_payload::outgoing::Presenter;
use spokewise_payload::{json, text};
use spokewise_testkit::{read, request, write};

use super::device::{CBOR, Device, JSON, Kind, SENML, reading};

/// A single value as JSON and as CBOR. The two need not be equal.
type Item = (String, Vec<u8>);

fn cbor(value: &ciborium::Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).unwrap();
    bytes
}

fn integer() -> impl Strategy<Value = Item> {
    let ranges = prop_oneof![-300..300i128, i128::from(i64::MIN)..=u64::MAX.into()];
    ranges.prop_map(|number| {
        (number.to_string(), cbor(&ciborium::Value::Integer(number.try_into().unwrap())))
    })
}

fn float() -> impl Strategy<Value = Item> {
    prop_oneof![
        (-99i16..99).prop_map(|number| {
            (format!("{number}.50"), [&[0xfa], &f32::from(number).to_be_bytes()[..]].concat())
        }),
        proptest::num::f64::NORMAL.prop_map(|number| (
            format!("{number:E}"),
            [&[0xfb], &number.to_be_bytes()[..]].concat()
        )),
    ]
}

fn string() -> impl Strategy<Value = Item> {
    prop_oneof![r#"[ a-c"\\{}\[\],:°é]{0,8}"#, r#"ON|1|1\.5|true|null|NaN|\{\}|"a""#]
        .prop_map(|text| (json!(text).to_string(), cbor(&text.into())))
}

fn boolean() -> impl Strategy<Value = Item> {
    any::<bool>().prop_map(|flag| (flag.to_string(), cbor(&flag.into())))
}

/// Each field has an old and a new value of one kind.
fn field() -> impl Strategy<Value = (Item, Item)> {
    prop_oneof![
        (integer(), integer()),
        (float(), float()),
        (string(), string()),
        (boolean(), boolean())
    ]
}

/// Puts the items into an array, in an object that has a member on each side of it.
fn document(items: &[&Item], media_type: &str) -> Vec<u8> {
    if media_type == CBOR {
        let items: Vec<_> = items.iter().flat_map(|item| item.1.clone()).collect();
        return [&b"\xa3\x01\xc1\x05\x61a\x9f"[..], &items, b"\xff\x61z\x18\x01"].concat();
    }
    let items: Vec<_> = items.iter().map(|item| &*item.0).collect();
    let text = format!(r#"{{"°":1.0,"a":[{}],"z":null}}"#, items.join(","));
    match media_type {
        _ if media_type.ends_with("utf-16be") => {
            text.encode_utf16().flat_map(u16::to_be_bytes).collect()
        }
        _ if media_type.ends_with("8859-1") => text.chars().map(|letter| letter as u8).collect(),
        _ => text.into_bytes(),
    }
}

/// Makes the write with which a consumer sends back what it has read in this media type.
fn sent_back(link: &str, reading: Reading, accept: Option<&str>) -> Request {
    let Some(accept) = accept else { return write(link, reading.value) };
    let presenter = Presenter::new(&Request { accept: Accept::parse(accept), ..read(link) });
    let payload = Payload::Opaque(presenter.body(Body::Reading(reading), "").unwrap());
    Request { payload: Some(payload), ..request(Operation::Create, link) }
}

async fn check(fields: &[(Item, Item)], at: usize, media_type: &str, accept: Option<&str>) {
    let resources = json!([{"path": "/r", "fields": {format!("a/{at}"): {"writable": true}}}]);
    let ((device, provider), link) =
        (Device::open(Kind::Polled, resources).await, format!("/r/$value/a/{at}"));
    let with = |item: &Item| {
        let mut items: Vec<_> = fields.iter().map(|(old, _)| old).collect();
        items[at] = item;
        document(&items, media_type)
    };
    device.show("/r", media_type, with(&fields[at].1));
    let wanted = reading(&*provider, &link).await;
    device.show("/r", media_type, with(&fields[at].0));
    provider.call(sent_back(&link, wanted.clone(), accept)).await.unwrap();

    let sent = device.last_payload();
    assert_eq!(sent.media_type.as_ref().map_or("", |sent| sent.as_str()), media_type);
    device.show("/r", media_type, &sent.bytes);
    assert_eq!(reading(&*provider, &link).await.value, wanted.value);

    // A document with a mark in the field's place tells which bytes are not the field's.
    let mark = if media_type.ends_with("utf-16be") { &b"\0#"[..] } else { b"#" };
    let length = with(&(String::new(), Vec::new())).len();
    let (one, other) = (with(&("#".into(), b"#".into())), with(&("$".into(), b"$".into())));
    let start =
        one.iter().zip(&other).take_while(|(one, other)| one == other).count() + 1 - mark.len();
    assert!(
        sent.bytes.starts_with(&one[..start]) && sent.bytes.ends_with(&one[start + mark.len()..])
    );

    let written = &sent.bytes[start..sent.bytes.len() - (length - start)];
    let (new_json, new_cbor) = &fields[at].1;
    if media_type == CBOR {
        assert_eq!(written[0] >> 5, new_cbor[0] >> 5, "the major type has changed");
    } else {
        let charset = sent.media_type.as_ref().and_then(|sent| sent.parameter("charset"));
        let written = text::decode(written, charset).unwrap();
        json::check(&written).unwrap();
        assert!(
            new_json.contains(['.', 'E']) && !new_json.starts_with('"') || written == *new_json
        );
        assert_eq!(written.starts_with('"'), new_json.starts_with('"'));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(6901),
        failure_persistence: None,
        ..ProptestConfig::with_cases(1000)
    })]

    #[test]
    fn a_field_takes_what_it_gives_and_the_other_bytes_stay(
        fields in prop::collection::vec(field(), 1..5),
        at in any::<Index>(),
        media_type in prop::sample::select(&[
            JSON,
            CBOR,
            "application/json; charset=iso-8859-1",
            "application/json; charset=utf-16be",
            "text/plain",
            "",
        ][..]),
        accept in prop::sample::select(&[None, Some(JSON), Some(CBOR), Some(SENML), Some("text/plain")][..]),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(check(&fields, at.index(fields.len()), media_type, accept));
    }
}
