//! Whether a document that came without a SenML media type is a pack.

use std::collections::HashSet;

use spokewise_core::{Timestamp, Value};

use super::read::{Entry, resolve_leniently};
use super::{DRAFT_LABELS, label};
use crate::json;

/// Whether a document is meant as a pack, at a destination that takes nothing else. One known
/// label in each record is enough, so that a faulty pack is told its fault.
pub fn resembles_pack(document: &Value) -> bool {
    let is_record = |item: &Value| {
        let Value::Struct(fields) = item else { return false };
        fields.iter().any(|(name, _)| label(&name.to_ascii_lowercase()).is_some())
    };
    match document.field("e").unwrap_or(document) {
        Value::Array(items) => !items.is_empty() && items.iter().all(is_record),
        _ => false,
    }
}

/// Whether a document that could as well be plain data is a pack. Nothing in it may be lost that
/// way: every key is a label, unless a base name and a name show that the rest are extensions.
/// CBOR's integer labels count only in CBOR.
pub(crate) fn is_evidently_pack(document: &Value, is_cbor: bool) -> bool {
    let (header, items) = match (document, document.field("e")) {
        (Value::Array(items), _) => (None, items),
        (_, Some(Value::Array(items))) => (Some(document), items),
        _ => return false,
    };
    let is_label = |key: &str| match header {
        Some(_) if key == "e" || key == "ver" || key.starts_with("xmlns") => true,
        Some(_) if DRAFT_LABELS.iter().any(|(draft, _)| *draft == key) => true,
        _ => label(key).is_some_and(|name| is_cbor || name == key),
    };
    let has_text = |item: &Value, key| item.field(key).is_some_and(|text| text.as_str().is_some());
    let may_extend = header.into_iter().chain(items.first()).any(|item| has_text(item, "bn"))
        && items.iter().any(|item| has_text(item, "n"));
    let is_record = |item: &Value| {
        let Value::Struct(fields) = item else { return false };
        // Text such as `007` is no number.
        let is_odd = |text| !matches!(json::decode(text), Ok(Value::Decimal(_)));
        fields.iter().any(|(key, _)| is_label(key))
            && (may_extend || fields.iter().all(|(key, _)| is_label(key)))
            && !["v", "s"].iter().filter_map(|key| item.field(key)?.as_str()).any(is_odd)
    };
    !items.is_empty() && header.into_iter().chain(items).all(is_record)
}

/// The records of a device's document that is evidently a pack. Rows of plain data, such as
/// `[{"t": 1, "v": 2}]`, would merge, so each record must also have a name and differ from the
/// others in it, or in its unit or time.
pub(crate) fn unlabelled_entries(
    document: &Value,
    is_cbor: bool,
    now: Timestamp,
) -> Option<Vec<Entry>> {
    let entries =
        is_evidently_pack(document, is_cbor).then(|| resolve_leniently(document, now).ok())??;
    let mut seen = HashSet::new();
    let is_sound = entries.iter().all(|Entry { record, undecoded }| {
        let name = record.full_name();
        !name.is_empty()
            && (undecoded.is_none() || !record.base_name.is_empty())
            && seen.insert((
                name,
                &record.unit,
                record.time.map(Timestamp::unix_nanos),
                record.value.is_some(),
            ))
    });
    is_sound.then_some(entries)
}
