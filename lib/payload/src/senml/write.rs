use std::collections::HashSet;

use ciborium::Value as Cbor;
use spokewise_core::{Error, Fields, Path, Quality, Reading, Result, Timestamp, Value};

use super::{DRAFT_LABELS, LABELS, Record, respell};
use crate::decimal::Decimal;
use crate::{Format, cbor, json, text, units, xml};

/// A reading as a pack, named after its path. An array or structure gives a record for each leaf.
///
/// SenML has no quality, so one that is not good goes in `status_`. The underscore makes a reader
/// that does not know the label refuse the pack, rather than take the value for a good one.
pub(crate) fn encode(
    reading: &Reading,
    path: &Path,
    missed: usize,
    format: Format,
) -> Result<Vec<u8>> {
    let mut shared = Fields::new();
    if let Some(unit) = &reading.unit {
        shared.push(("u".into(), units::label(unit).into_owned().into()));
    }
    if let Some(time) = reading.source_time.or(reading.server_time) {
        // RFC 8428 reads a time below 2^28 s as relative, so such a time is made relative.
        let is_early = time.unix_nanos() < (1 << 28) * 1_000_000_000;
        let nanos = time.unix_nanos() - if is_early { Timestamp::now().unix_nanos() } else { 0 };
        shared.push(("t".into(), Value::Decimal(Decimal::new(nanos, -9).to_string())));
    }
    if reading.status.quality() != Quality::Good {
        shared.push(("status_".into(), reading.status.name.as_ref().into()));
    }
    if missed > 0 {
        shared.push(("missed".into(), missed.into()));
    }
    let (mut records, mut taken) = (Vec::new(), HashSet::new());
    flatten(&reading.value, path.segments().join("/"), &mut |name, value| {
        // Two leaves whose names differ only in illegal letters must not become one variable.
        let mut name = legal_name(&name);
        while !taken.insert(name.clone()) {
            name = format!("{name}_{}", records.len());
        }
        let fields = [("n".into(), name.into())].into_iter().chain(value);
        records.push(fields.chain(shared.iter().cloned()).collect::<Fields>());
    });
    encode_pack(records, format)
}

/// Encodes one record with a new value, and with the name and unit of the device's record. If that
/// has only a sum, so has this.
pub fn encode_like(record: &Record, value: &Value, format: Format) -> Result<Vec<u8>> {
    encode_pack(vec![fields_like(record, value)?], format)
}

/// Like [`encode_like`], in the form of the device's `pack`: an object link stays one, and data
/// keeps its content format. `is_draft` asks for the older JSON form.
pub(crate) fn encode_in_place(
    pack: &Value,
    record: &Record,
    value: &Value,
    format: Format,
    is_draft: bool,
) -> Result<Vec<u8>> {
    let mut fields = fields_like(record, value)?;
    let so_far = match pack.field("e").unwrap_or(pack) {
        Value::Array(items) if record.value.is_some() => items.get(..=record.index),
        _ => None,
    };
    let held = |label| so_far?.last()?.field(label);
    let is_link = held("vlo").or(held("ov")).is_some();
    if matches!(value, Value::ByteString(_)) {
        let base = || so_far?.iter().rev().find_map(|item| item.field("bct"));
        // A content format is a name or a number. Anything else would spoil the record.
        let is_format = |format: &&Value| !matches!(format, Value::Array(_) | Value::Struct(_));
        let format = held("ct").or_else(base).filter(is_format);
        fields.extend(format.map(|format| ("ct".into(), format.clone())));
    }
    for (label, _) in &mut fields {
        let name = if is_link && label == "vs" { "vlo" } else { &**label };
        let draft = DRAFT_LABELS.iter().find(|(_, new)| is_draft && *new == name);
        *label = draft.map_or(name, |(draft, _)| draft).to_owned().into();
    }
    if !is_draft {
        return encode_pack(vec![fields], format);
    }
    let (mut header, fields): (Fields, _) =
        fields.into_iter().partition(|(label, _)| label == "bn");
    header.push(("e".into(), Value::Array(vec![Value::Struct(fields)])));
    Ok(json::encode(&respell(Value::Struct(header))).into_bytes())
}

fn fields_like(record: &Record, value: &Value) -> Result<Fields> {
    if value.scalar().is_none() && !matches!(value, Value::Decimal(_)) {
        return Err(Error::invalid("a SenML record holds a single value"));
    }
    let unit = record.unit.as_deref().unwrap_or_default();
    let texts = [("bn", &*record.base_name), ("n", &record.name), ("u", unit)];
    let mut fields: Fields = texts
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(label, text)| (label.into(), text.into()))
        .collect();
    flatten(value, String::new(), &mut |_, labelled| fields.extend(labelled));
    match fields.last_mut().filter(|_| record.value.is_none() && record.sum.is_some()) {
        Some((label, _)) if label == "v" => *label = "s".into(),
        Some(_) => return Err(Error::invalid("a sum is a number")),
        None => {}
    }
    Ok(fields)
}

fn encode_pack(records: Vec<Fields>, format: Format) -> Result<Vec<u8>> {
    Ok(match format {
        Format::SenmlCbor => cbor::write(&Cbor::Array(records.iter().map(cbor_record).collect())),
        Format::SenmlXml => xml_pack(records)?.into_bytes(),
        _ => {
            let pack = Value::Array(records.into_iter().map(Value::Struct).collect());
            json::encode(&respell(pack)).into_bytes()
        }
    })
}

type Labelled = Option<(std::borrow::Cow<'static, str>, Value)>;

fn flatten(value: &Value, name: String, emit: &mut impl FnMut(String, Labelled)) {
    let (label, value) = match value {
        Value::Array(items) if !items.is_empty() => {
            let items = items.iter().enumerate();
            return items.for_each(|(index, item)| flatten(item, format!("{name}/{index}"), emit));
        }
        Value::Struct(fields) if !fields.is_empty() => {
            return fields
                .iter()
                .for_each(|(key, field)| flatten(field, format!("{name}/{key}"), emit));
        }
        Value::Null | Value::Array(_) | Value::Struct(_) => return emit(name, None),
        Value::Boolean(_) => ("vb", value.clone()),
        Value::ByteString(_) => ("vd", value.clone()),
        Value::Int64(_) | Value::UInt64(_) => ("v", Value::Decimal(text::bare(value).into_owned())),
        other => match json::quoted(other) {
            Some(text) => ("vs", text.into_owned().into()),
            None => ("v", other.clone()),
        },
    };
    emit(name, Some((label.into(), value)));
}

/// RFC 8428 allows letters, digits and `-:./_`, and wants a letter or digit first.
fn legal_name(name: &str) -> String {
    let is_legal = |letter: char| letter.is_ascii_alphanumeric() || "-:./_".contains(letter);
    let legal = name.replace(|letter| !is_legal(letter), "_");
    if legal.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        legal
    } else {
        format!("n{legal}")
    }
}

fn cbor_record(record: &Fields) -> Cbor {
    let members = record.iter().map(|(name, value)| {
        let code =
            LABELS.iter().find(|(label, _)| label == name).map(|(_, code)| Cbor::from(*code));
        let item = match value {
            Value::ByteString(bytes) => Cbor::Bytes(bytes.to_vec()),
            other => cbor::item(other),
        };
        (code.unwrap_or_else(|| Cbor::Text(name.to_string())), item)
    });
    Cbor::Map(members.collect())
}

fn xml_pack(records: Vec<Fields>) -> Result<String> {
    let mut out = String::from(r#"<sensml xmlns="urn:ietf:params:xml:ns:senml">"#);
    for record in records {
        out.push_str("<senml");
        for (name, value) in record {
            out.extend([" ", &name, "=\"", &xml::escape(&text::bare(&respell(value)))?, "\""]);
        }
        out.push_str("/>");
    }
    Ok(out + "</sensml>")
}
