//! Packs in each encoding: records hold what the pack says, and survive being written again.

#![no_main]

use spokewise_core::{Payload, Scalar, Timestamp, Value};
use spokewise_fuzz::{labelled, mutate_json};
use spokewise_payload::convert::to_scalar;
use spokewise_payload::incoming::Incoming;
use spokewise_payload::senml::{self, Record};
use spokewise_payload::{Format, text};

const FORMATS: [Format; 3] = [Format::SenmlJson, Format::SenmlCbor, Format::SenmlXml];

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
    }
});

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
