//! SenML's times count from "now" unless they are absolute. A stored pack must keep its "now".

use std::collections::HashMap;

use ciborium::Value as Cbor;
use spokewise_core::{Opaque, Payload, Timestamp, Value};
use spokewise_payload::{Format, incoming::Incoming, json, senml};

const TIME: (&str, i8) = ("t", 6);
const BASE_TIME: (&str, i8) = ("bt", -3);
const NANOS: i128 = 1_000_000_000;

/// The pack with an absolute time in each record, if it is one in JSON or CBOR that lacks any.
pub fn with_absolute_times(payload: &Payload, now: Timestamp) -> Option<Payload> {
    let (incoming, Payload::Opaque(opaque)) = (Incoming::new(payload), payload) else {
        return None;
    };
    let format = Format::of(opaque.media_type.as_ref()?).filter(|format| format.is_senml())?;
    let document = incoming.document().ok()?;
    let records = senml::resolve(&document, now).ok()?;
    let is_absolute = senml::resolve(&document, Timestamp::from_unix_nanos(0)?)
        .is_ok_and(|at_zero| at_zero == records);
    if is_absolute && records.iter().all(|record| record.time.is_some()) {
        return None;
    }
    let times: HashMap<_, _> = records
        .iter()
        .map(|record| (record.index, record.time.unwrap_or(now).unix_nanos()))
        .collect();
    let bytes = match format {
        Format::SenmlJson => in_json(document, &times)?,
        Format::SenmlCbor => in_cbor(&opaque.bytes, &times)?,
        _ => return None,
    };
    Some(Payload::Opaque(Opaque { bytes: bytes.into(), media_type: Some(format.media_type()) }))
}

fn in_json(mut document: Value, times: &HashMap<usize, i128>) -> Option<Vec<u8>> {
    let records = match &mut document {
        Value::Struct(header) => {
            header.retain(|(name, _)| name != BASE_TIME.0);
            &mut header.iter_mut().find(|(name, _)| name == "e")?.1
        }
        records => records,
    };
    let Value::Array(records) = records else { return None };
    for (index, record) in records.iter_mut().enumerate() {
        let Value::Struct(fields) = record else { return None };
        fields.retain(|(name, _)| name != TIME.0 && name != BASE_TIME.0);
        let seconds = times
            .get(&index)
            .map(|nanos| format!("{}.{:09}", nanos / NANOS, nanos.rem_euclid(NANOS)));
        fields.extend(seconds.map(|seconds| (TIME.0.into(), Value::Decimal(seconds))));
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
