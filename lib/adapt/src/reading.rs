//! Makes and compares readings.

use spokewise_core::{Body, Reading, Timestamp};
use spokewise_payload::{fields, json};

pub fn from_body(body: Body) -> Option<Reading> {
    from_body_at(body, Timestamp::now())
}

pub fn from_body_at(body: Body, arrival: Timestamp) -> Option<Reading> {
    match body {
        Body::Reading(reading) => Some(reading),
        Body::Opaque(original) => Some(fields::reading_at(original, arrival)),
        Body::Document(document) => Some(Reading::good(document)),
        Body::Node(_) | Body::History { .. } => None,
    }
}

/// Returns whether two readings differ in nothing but their times.
pub fn is_same(one: &Reading, other: &Reading) -> bool {
    // The texts are compared too, since NaN is not equal to itself.
    let is_same_value =
        || one.value == other.value || json::encode(&one.value) == json::encode(&other.value);
    one.status == other.status
        && one.unit == other.unit
        && one.original == other.original
        && is_same_value()
}
