//! Which of a device's payloads are packs of records, and how one record is written.

use bytes::Bytes;
use spokewise_core::{
    Error, ErrorKind, MediaType, Opaque, Path, Payload, Result, Timestamp, Value, excerpt,
};

use super::plain::content;
use super::records::{self, Variable};
use crate::incoming::Incoming;
use crate::lwm2m::{self, Encoding, tlv};
use crate::senml::{self, Entry, Record};
use crate::{Format, text};

/// The records of a payload that is a SenML pack.
pub fn pack(original: &Opaque) -> Option<Vec<Record>> {
    let entries = entries(original, &content(original), Timestamp::now())?;
    entries.into_iter().map(|entry| entry.undecoded.is_none().then_some(entry.record)).collect()
}

/// The payload that sets the record at `path` to `value`, or `None` if the resource's `present`
/// payload is no pack. An empty path means the only record. `media_type` is the one to be sent.
pub fn encode_record(
    present: &Opaque,
    media_type: Option<&MediaType>,
    resource: &Path,
    path: &[String],
    value: &Value,
) -> Option<Result<Vec<u8>>> {
    let document = content(present);
    let all = variables(present, &document, resource, Timestamp::now())?;
    let encoded = record_at(&all, path).and_then(|record| {
        let (held_as, sent_as) =
            (Encoding::of(present.media_type.as_ref()), Encoding::of(media_type));
        let is_held = path.is_empty() || records::find(&all, &path.join("/")).is_some();
        match sent_as {
            Some(Encoding::Tlv | Encoding::Cbor) if held_as != sent_as => {
                Err(ErrorKind::Unsupported
                    .because("LwM2M's TLV and CBOR are written only where the device sends them"))
            }
            Some(Encoding::Tlv | Encoding::Cbor) if !is_held => Err(absent(path)),
            Some(Encoding::Tlv) => tlv::replace(&present.bytes, record.index, value),
            Some(Encoding::Cbor) => lwm2m::cbor::replace(&present.bytes, record.index, value),
            _ => encode_senml(present, &document, media_type, &record, value),
        }
    });
    Some(encoded)
}

fn encode_senml(
    present: &Opaque,
    document: &Value,
    media_type: Option<&MediaType>,
    record: &Record,
    value: &Value,
) -> Result<Vec<u8>> {
    let format = match media_type.and_then(Format::of) {
        Some(Format::Cbor | Format::SenmlCbor) => Format::SenmlCbor,
        Some(Format::Xml | Format::SenmlXml) => Format::SenmlXml,
        _ => Format::SenmlJson,
    };
    let is_json = format == Format::SenmlJson;
    let is_draft = is_json && (document.field("e").is_some() || Encoding::of(media_type).is_some());
    let bytes = senml::encode_in_place(document, record, value, format, is_draft)?;
    if format.is_binary() {
        return Ok(bytes);
    }
    // The XML has no declaration, so only its media type can name a charset.
    let is_alike = is_json && present.media_type.as_ref() == media_type;
    let empty = Opaque { bytes: Bytes::new(), media_type: media_type.cloned() };
    text::encode_like(&text::decode(&bytes, None)?, if is_alike { present } else { &empty })
}

fn record_at(all: &[Variable], path: &[String]) -> Result<Record> {
    let name = path.join("/");
    let is_shared = |one: &Variable| one.record.name == name || one.record.full_name() == name;
    match (all, records::find(all, &name)) {
        ([only], _) if path.is_empty() => Ok(only.record.clone()),
        _ if path.is_empty() => Err(several(all)),
        (_, Some(found)) => Ok(found.record.clone()),
        // The last pack need not hold every record, and the others share its base name.
        ([first, ..], None)
            if !all.iter().any(is_shared)
                && all.iter().all(|one| one.record.base_name == first.record.base_name)
                && !first.record.name.is_empty()
                && first.name.starts_with(&first.record.name) =>
        {
            let base_name = first.record.base_name.clone();
            let name = name.strip_prefix(&base_name).unwrap_or(&name).to_owned();
            Ok(Record { base_name, name, ..Record::default() })
        }
        _ => Err(absent(path)),
    }
}

fn absent(path: &[String]) -> Error {
    let name = excerpt(&path.join("/"));
    ErrorKind::NotFound.because(format!("the pack has no one record named {name}"))
}

pub(super) fn several(variables: &[Variable]) -> Error {
    Error::invalid(format!("the pack has {} variables; name one as a field", variables.len()))
}

pub(super) fn is_tlv(original: &Opaque) -> bool {
    Encoding::of(original.media_type.as_ref()) == Some(Encoding::Tlv)
}

/// Spares a plain JSON object from being decoded again for each of its fields.
pub(super) fn may_be_one(original: &Opaque) -> bool {
    let bytes = &original.bytes;
    let may_name_records = |part: &[u8]| matches!(part, b"\"e\"" | b"\\u0");
    is_tlv(original) || !bytes.starts_with(b"{\"") || bytes.windows(3).any(may_name_records)
}

/// The variables of a payload from `resource`, if it is a pack. `document` is its content.
pub(super) fn variables(
    original: &Opaque,
    document: &Value,
    resource: &Path,
    arrival: Timestamp,
) -> Option<Vec<Variable>> {
    let entries = entries(original, document, arrival)?;
    Some(records::variables(entries, is_tlv(original), resource, arrival))
}

fn entries(original: &Opaque, document: &Value, arrival: Timestamp) -> Option<Vec<Entry>> {
    let payload = Payload::Opaque(original.clone());
    let incoming = Incoming::new(&payload);
    if is_tlv(original) {
        senml::resolve_leniently(&tlv::to_pack(&original.bytes).ok()?, arrival).ok()
    } else if incoming.is_senml() {
        senml::resolve_leniently(document, arrival).ok()
    } else {
        senml::unlabelled_entries(document, incoming.is_cbor(), arrival)
    }
}
