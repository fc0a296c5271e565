//! A body as JSON, CBOR, XML and text: it survives being written again, and converts exactly.

#![no_main]

use spokewise_core::{Path, Payload, Scalar, Value};
use spokewise_fuzz::{assert_same, labelled};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::xml::{self, Element};
use spokewise_payload::{cbor, convert, fields, json, text};

const MEDIA_TYPES: [&str; 6] = [
    "",
    "application/json",
    "application/cbor",
    "application/xml",
    "text/plain",
    "text/plain; charset=latin1",
];

// The first byte chooses the media type. Any bytes are valid Latin-1, so trying each type on each
// input would spend most of the time on noise.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((choice, bytes)) = input.split_first() else { return };
    let media_type = MEDIA_TYPES[usize::from(*choice) % MEDIA_TYPES.len()];
    let opaque = labelled(bytes, media_type);
    let reading = fields::reading(opaque.clone());
    if let Some((name, listed)) = fields::members(&reading).pop() {
        assert_same(&fields::select(&reading, &Path::default(), &[name]), &Some(listed));
    }
    let payload = Payload::Opaque(opaque);
    let incoming = Incoming::new(&payload);
    let (text, _) = (incoming.text(), incoming.sample());
    if let Ok(value) = incoming.value() {
        survives_each_encoding(&value);
        converts_exactly(&value);
    }
    match (media_type, str::from_utf8(bytes)) {
        ("text/plain", Ok(sent)) => assert_eq!(text.as_deref(), Ok(sent)),
        ("application/json", Ok(sent)) => means_the_same_in_utf16(sent),
        // Zero bytes alone never make a number of what a device sent.
        ("", Ok(sent)) if sent.contains('\0') => {
            assert!(!matches!(reading.value, Value::Double(_)))
        }
        _ => {}
    }
});

fn means_the_same_in_utf16(text: &str) {
    let Ok(value) = json::decode(text) else { return };
    assert_eq!(json::decode(&json::encode(&value)).as_ref(), Ok(&value));
    let wide: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let wide = Payload::Opaque(labelled(&wide, "application/json"));
    assert_eq!(Incoming::new(&wide).document(), Ok(value));
}

fn survives_each_encoding(value: &Value) {
    assert_eq!(json::encode(&json::decode(&json::encode(value)).unwrap()), json::encode(value));
    // A root element, or a tag, may take what was just shallow enough over the limit.
    let is_too_deep = |error: &spokewise_core::Error| error.detail.contains("deeper");
    match cbor::decode(&cbor::encode_for_device(value)) {
        Ok(again) => assert_alike(value, &again, false),
        Err(error) => assert!(is_too_deep(&error), "{error}"),
    }
    if let Ok(document) = xml::encode("value", value) {
        match Element::parse(document.as_bytes(), None).and_then(|root| xml::decode(&root)) {
            Ok(again) => assert_alike(value, &again, true),
            Err(error) => assert!(is_too_deep(&error), "{error}"),
        }
    }
}

fn assert_alike(value: &Value, again: &Value, is_untyped: bool) {
    match (value, again) {
        (Value::Array(items), Value::Array(others)) => {
            assert_eq!(items.len(), others.len());
            items.iter().zip(others).for_each(|(a, b)| assert_alike(a, b, is_untyped));
        }
        (Value::Struct(fields), Value::Struct(others)) => {
            assert!(fields.iter().map(|field| &field.0).eq(others.iter().map(|field| &field.0)));
            fields.iter().zip(others).for_each(|(a, b)| assert_alike(&a.1, &b.1, is_untyped));
        }
        (_, Value::String(spelt)) if is_untyped => assert_eq!(text::bare(value), *spelt),
        (Value::Decimal(_), _) => {
            let [nearest, other] =
                [value, again].map(|value| convert::to_scalar(value, Scalar::Double));
            assert_eq!(nearest.ok(), other.ok(), "{value:?} became {again:?}");
        }
        _ => assert_same(value, again),
    }
}

fn converts_exactly(value: &Value) {
    let spelt = text::bare(value).trim().parse::<f64>();
    for scalar in convert::SCALARS {
        let Ok(typed) = convert::to_scalar(value, scalar) else { continue };
        assert_eq!(typed.scalar(), Some(scalar));
        // What a read gives, a write takes.
        let read = json::decode(&json::encode(&typed)).unwrap();
        assert_same(&convert::to_scalar(&read, scalar).unwrap(), &typed);
        let is_integer = !matches!(scalar, Scalar::Float | Scalar::Double | Scalar::String);
        if let Some(whole) = convert::whole(&typed).filter(|_| is_integer) {
            assert_eq!(Ok(whole as f64), spelt);
        }
    }
}
