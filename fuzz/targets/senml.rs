//! Packs in each encoding of SenML and LwM2M: records hold what the pack says, and survive
//! being written again.

#![no_main]

use spokewise_core::{Opaque, Path, Payload, Scalar, Timestamp, Value};
use spokewise_fuzz::{assert_same, labelled, mutate_json};
use spokewise_payload::convert::to_scalar;
use spokewise_payload::incoming::Incoming;
use spokewise_payload::senml::{self, Record};
use spokewise_payload::{Format, fields, text};

const FORMATS: [Format; 3] = [Format::SenmlJson, Format::SenmlCbor, Format::SenmlXml];
const LWM2M_TLV: &str = "application/vnd.oma.lwm2m+tlv";
const LWM2M_CBOR: &str = "application/vnd.oma.lwm2m+cbor";
const LWM2M_JSON: &str = "application/vnd.oma.lwm2m+json";

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate_json(data, size, max_size, seed)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for format in FORMATS {
        let Some((document, records)) = read(bytes, format) else { continue };
        assert!(records.is_sorted_by(|a, b| a.index < b.index));
        for record in &records {
            assert!(record.value.is_some() || record.sum.is_some());
            if let (Value::Array(items), Format::SenmlJson) = (&document, format) {
                agrees_with_floats(record, &items[..=record.index]);
            }
            FORMATS.into_iter().for_each(|format| survives(record, format));
        }
        loses_nothing(labelled(bytes, format.essence()), &records);
    }
    for media_type in [LWM2M_TLV, LWM2M_CBOR, LWM2M_JSON] {
        takes_its_own_value(&labelled(bytes, media_type), media_type);
    }
});

/// Each value and each sum is a field's reading, or one of its earlier ones.
fn loses_nothing(pack: Opaque, records: &[Record]) {
    let whole = fields::reading_at(pack, Timestamp::from_unix_nanos(0).unwrap());
    let members = fields::members(&whole);
    // Each look-up reads the pack again.
    if members.len() <= 4 {
        let count = |(name, _)| 1 + fields::select_earlier(&whole, &Path::default(), &[name]).len();
        let sent = records.iter().flat_map(|record| record.value.iter().chain(&record.sum));
        assert_eq!(members.into_iter().map(count).sum::<usize>(), sent.count());
    }
}

/// Writing a field's own value changes neither it nor, in TLV and CBOR, any other.
fn takes_its_own_value(pack: &Opaque, media_type: &str) {
    let values = |pack: Opaque| -> Vec<(String, Value)> {
        let members = fields::members(&fields::reading(pack)).into_iter();
        members.map(|(name, field)| (name, field.value)).collect()
    };
    let before = values(pack.clone());
    let Some((name, value)) = before.last() else { return };
    let path = std::slice::from_ref(name);
    let written =
        fields::encode_record(pack, pack.media_type.as_ref(), &Path::default(), path, value);
    let Some(Ok(written)) = written else { return };
    let after = values(labelled(&written, media_type));
    match &after[..] {
        [(_, only)] if media_type == LWM2M_JSON => assert_eq!(text::bare(only), text::bare(value)),
        _ => assert_same(&after, &before),
    }
}

fn read(bytes: &[u8], format: Format) -> Option<(Value, Vec<Record>)> {
    let payload = Payload::Opaque(labelled(bytes, format.essence()));
    let document = Incoming::new(&payload).document().ok()?;
    let records = senml::resolve(&document, Timestamp::from_unix_nanos(0)?).ok()?;
    Some((document, records))
}

/// Checks the last of `items` against a second, rough implementation of RFC 8428.
fn agrees_with_floats(record: &Record, items: &[Value]) {
    let Some(last) = items.last() else { return };
    let is_coded = |item: &Value| matches!(item, Value::Struct(all) if all.iter().any(|(label, _)| label.parse::<i8>().is_ok()));
    if items.iter().any(is_coded) {
        return;
    }
    let base = |label| items.iter().rev().find_map(|item| item.field(label));
    let [base_name, name] =
        [base("bn"), last.field("n")].map(|name| name.and_then(Value::as_str).unwrap_or_default());
    assert_eq!(record.full_name(), format!("{base_name}{name}"));
    assert_eq!(record.unit.as_deref(), last.field("u").or(base("bu")).and_then(Value::as_str));

    let float = |value: &Value| text::bare(value).trim().parse::<f64>().unwrap();
    let assert_sum = |found: f64, base_label, label| {
        let [a, b] = [base(base_label), last.field(label)].map(|term| term.map_or(0.0, float));
        let slack = a.abs().max(b.abs()) * 1e-12 + 1e-8;
        assert!(!(a + b).is_finite() || (found - (a + b)).abs() <= slack, "{found} for {a} + {b}");
    };
    if let Some(value @ (Value::Decimal(_) | Value::Double(_))) = &record.value {
        assert!(!matches!(value, Value::Double(sum) if !sum.is_finite()), "JSON has no {value:?}");
        assert_sum(float(value), "bv", "v");
    }
    if let Some(time) = record.time {
        assert_sum(time.unix_nanos() as f64 / 1e9, "bt", "t");
    }
}

fn survives(record: &Record, format: Format) {
    let Some(value) = &record.value else { return };
    let scalar = value.scalar().unwrap_or(Scalar::Double);
    let Ok(before) = to_scalar(value, scalar) else { return };
    let Ok(bytes) = senml::encode_like(record, value, format) else { return };
    let (_, again) = read(&bytes, format).expect("what was written can be read");
    let [Record { value: Some(other), unit, .. }] = &again[..] else { panic!("{again:?}") };
    assert_eq!(again[0].full_name(), record.full_name());
    assert_eq!(unit.as_ref(), record.unit.as_ref().filter(|unit| !unit.is_empty()));
    let after = to_scalar(other, scalar).unwrap();
    let is_nan = |value: &Value| matches!(value, Value::Double(number) if number.is_nan());
    assert!(before == after || is_nan(&before) && is_nan(&after), "{value:?} became {other:?}");
}
