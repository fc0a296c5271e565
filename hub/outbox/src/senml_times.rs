//! SenML's times count from "now" unless they are absolute. A stored pack must keep its "now".

use std::collections::HashMap;

use ciborium::Value as Cbor;
use spokewise_core::{MediaType, Opaque, Payload, Timestamp, Value};
use spokewise_payload::{Format, incoming::Incoming, json, senml};

const TIME: (&str, i8) = ("t", 6);
const BASE_TIME: (&str, i8) = ("bt", -3);
const NANOS: i128 = 1_000_000_000;

/// The pack with an absolute time in each record, if it is one in JSON or CBOR that lacks any.
pub fn with_absolute_times(payload: &Payload, now: Timestamp) -> Option<Payload> {
    let (incoming, Payload::Opaque(opaque)) = (Incoming::new(payload), payload) else {
        return None;
    };
    let media_type = opaque.media_type.as_ref()?;
    let format = Format::of(media_type).filter(|_| incoming.is_senml())?;
    let document = incoming.document().ok()?;
    let records = senml::resolve(&document, now).ok()?;
    let is_absolute = senml::resolve(&document, Timestamp::from_unix_nanos(0)?)
        .is_ok_and(|at_zero| at_zero == records);
    // LwM2M's devices may refuse a write with times, so its packs get none that they did not have.
    let is_lwm2m = !format.is_senml();
    if is_absolute && (is_lwm2m || records.iter().all(|record| record.time.is_some())) {
        return None;
    }
    let times: HashMap<_, _> = records
        .iter()
        .map(|record| (record.index, record.time.unwrap_or(now).unix_nanos()))
        .collect();
    let (bytes, media_type) = match format {
        Format::SenmlJson => (in_json(document, &times, None)?, format.media_type()),
        Format::SenmlCbor => (in_cbor(&opaque.bytes, &times)?, format.media_type()),
        Format::Json => {
            // The bytes are UTF-8 now. Another parameter may name the content format.
            let stated = media_type.to_string();
            let is_kept = |part: &&str| !part.trim().to_ascii_lowercase().starts_with("charset");
            let kept = Vec::from_iter(stated.split(';').filter(is_kept)).join(";");
            (in_json(document, &times, times.values().min().copied())?, MediaType::new(kept))
        }
        _ => return None,
    };
    Some(Payload::Opaque(Opaque { bytes: bytes.into(), media_type: Some(media_type) }))
}

fn seconds(nanos: i128) -> Value {
    Value::Decimal(format!("{}.{:09}", nanos / NANOS, nanos.rem_euclid(NANOS)))
}

/// In LwM2M a record's time always counts from the header's `base`.
fn in_json(
    mut document: Value,
    times: &HashMap<usize, i128>,
    base: Option<i128>,
) -> Option<Vec<u8>> {
    let base = base.filter(|_| matches!(document, Value::Struct(_)));
    let records = match &mut document {
        Value::Struct(header) => {
            header.retain(|(name, _)| name != BASE_TIME.0);
            header.extend(base.map(|base| (BASE_TIME.0.into(), seconds(base))));
            &mut header.iter_mut().find(|(name, _)| name == "e")?.1
        }
        records => records,
    };
    let Value::Array(records) = records else { return None };
    for (index, record) in records.iter_mut().enumerate() {
        let Value::Struct(fields) = record else { return None };
        fields.retain(|(name, _)| name != TIME.0 && name != BASE_TIME.0);
        let time = times.get(&index).map(|nanos| seconds(nanos - base.unwrap_or(0)));
        fields.extend(time.map(|time| (TIME.0.into(), time)));
    }
    Some(json::encode(&document).into())
}

fn in_cbor(bytes: &[u8], times: &HashMap<usize, i128>) -> Option<Vec<u8>> {
    let mut pack: Cbor = ciborium::from_reader(bytes).ok()?;
    let is_time = |key: &Cbor| {
        [TIME, BASE_TIME]
            .into_iter()
            .any(|(name, code)| *key == Cbor::from(name) || *key == Cbor::from(code))
    };
    for (index, record) in pack.as_array_mut()?.iter_mut().enumerate() {
        let fields = record.as_map_mut()?;
        fields.retain(|(key, _)| !is_time(key));
        fields.extend(
            times.get(&index).map(|nanos| (TIME.1.into(), (*nanos as f64 / NANOS as f64).into())),
        );
    }
    Some(spokewise_store::codec::encode(&pack))
}
