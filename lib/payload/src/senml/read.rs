use std::collections::HashMap;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use spokewise_core::{Error, ErrorKind, Fields, Path, Result, Scalar, Timestamp, Value, excerpt};

use super::{DRAFT_LABELS, LABELS, TEXT_LABELS, label};
use crate::convert::{describe, seconds_to_nanos, to_scalar, whole};
use crate::decimal::{Decimal, is_numeral};
use crate::sample::Sample;
use crate::xml::{Element, local};
use crate::{check_case, text, units};

/// Times below 2^28 seconds are relative to now.
const FIRST_ABSOLUTE_NANOS: i128 = (1 << 28) * 1_000_000_000;
/// RFC 8428 itself, and RFC 9100's number for a pack that may use secondary units.
const VERSIONS: [i128; 2] = [10, 26];
/// A base name or unit is copied into every record, so its length is bounded.
const MAX_NAME_LENGTH: usize = 1024;
const MAX_RECORDS: usize = 50_000;
/// Longer base fields are taken only until their copies fill `FREE_COPIES` bytes.
const USUAL_BASE_LENGTH: usize = 256;
const FREE_COPIES: usize = 4 << 20;
const VALUE_LABELS: [&str; 6] = ["v", "vs", "vb", "vd", "vlo", "s"];

/// A record with every base field applied.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Record {
    /// The position in the pack, from zero.
    pub index: usize,
    pub base_name: String,
    /// The record's own name, which follows the base name.
    pub name: String,
    pub value: Option<Value>,
    pub sum: Option<Value>,
    pub unit: Option<String>,
    /// This is `None` when the pack gives no time, which means "now".
    pub time: Option<Timestamp>,
}

impl Record {
    pub fn full_name(&self) -> String {
        [&*self.base_name, &self.name].concat()
    }

    /// Whether the name alone says what is measured, in a payload of `resource`. A base name
    /// usually names the device. In an LwM2M path, such as `/3303/0/` before `5700`, it names the
    /// quantity, so it may be left out only if the resource's own path ends with it.
    pub(crate) fn may_omit_base_name(&self, resource: &Path) -> bool {
        let is_id = |part: &&str| part.parse::<u16>().is_ok();
        let ids: Vec<_> = self.base_name.trim_matches('/').rsplit('/').take_while(is_id).collect();
        let own = self.name.trim_start_matches('/').split('/');
        let is_lwm2m = own.clone().all(|part| is_id(&part)) && ids.len() + own.count() >= 3;
        !is_lwm2m || resource.segments().iter().rev().take(ids.len()).eq(ids)
    }

    /// The value, or else the sum. A record with both is refused, since one would be lost.
    pub fn into_sample(self) -> Result<Sample> {
        let (value, unit) = match (self.value, self.sum) {
            (Some(value), None) => (value, self.unit),
            (None, Some(sum)) => (sum, self.unit.map(units::of_sum)),
            (None, None) => return Err(Error::invalid("the record has no value")),
            (Some(_), Some(_)) => {
                return Err(Error::invalid(
                    "the record has a value and a sum, and this is one variable; send it to the object above",
                ));
            }
        };
        Ok(Sample { value, type_name: None, time: self.time, unit })
    }

    /// Moves the sum to a record of its own, if this one also has a value.
    pub(crate) fn split_off_sum(&mut self) -> Option<Self> {
        let sum = self.sum.take_if(|_| self.value.is_some())?;
        Some(Self { value: None, sum: Some(sum), ..self.clone() })
    }
}

/// A record of a device's pack. One that cannot be decoded has neither a value nor a sum.
pub(crate) struct Entry {
    pub record: Record,
    /// The record as it came, if it cannot be decoded.
    pub undecoded: Option<Value>,
}

#[derive(Default)]
struct Base {
    name: String,
    unit: Option<String>,
    time: Option<i128>,
    value: Option<Value>,
    sum: Option<Value>,
}

impl Base {
    /// The bytes that are copied into each record.
    fn length(&self) -> usize {
        let digits = [&self.value, &self.sum].map(|number| match number {
            Some(Value::Decimal(digits)) => digits.len(),
            _ => 0,
        });
        self.name.len() + self.unit.as_ref().map_or(0, String::len) + digits[0] + digits[1]
    }
}

/// Resolves a pack's records, in the pack's order. Records with only base fields yield none.
pub fn resolve(document: &Value, now: Timestamp) -> Result<Vec<Record>> {
    resolve_with(document, now, |_, fields, base, is_draft| {
        read_record(fields, base, is_draft, now)
    })
}

/// Like [`resolve`], but a record whose value cannot be decoded spoils only itself.
pub(crate) fn resolve_leniently(document: &Value, now: Timestamp) -> Result<Vec<Entry>> {
    let mut undecoded = HashMap::new();
    let records = resolve_with(document, now, |index, fields, base, is_draft| {
        read_record(fields, base, is_draft, now).or_else(|_| {
            // With a sound value in the place of its own, the rest of the record must be right.
            let is_value =
                |key: &str| VALUE_LABELS.contains(&name_of(key, is_draft).unwrap_or(key));
            let rest = fields.iter().filter(|(key, _)| !is_value(key)).cloned();
            let mended = rest.chain([("vb".into(), true.into())]).collect();
            let record = read_record(&mended, base, is_draft, now)?;
            undecoded.insert(index, respell(Value::Struct(fields.clone())));
            Ok(record.map(|record| Record { value: None, sum: None, ..record }))
        })
    })?;
    let entry = |record: Record| Entry { undecoded: undecoded.remove(&record.index), record };
    Ok(records.into_iter().map(entry).collect())
}

pub(crate) fn check_count(records: usize) -> Result<()> {
    let refusal = || format!("a SenML pack may have at most {MAX_RECORDS} records");
    (records <= MAX_RECORDS).then_some(()).ok_or_else(|| ErrorKind::TooLarge.because(refusal()))
}

fn resolve_with(
    document: &Value,
    now: Timestamp,
    mut read: impl FnMut(usize, &Fields, &mut Base, bool) -> Result<Option<Record>>,
) -> Result<Vec<Record>> {
    let mut base = Base::default();
    let (items, is_draft) = match (document, document.field("e")) {
        (Value::Array(items), _) => (items, false),
        (Value::Struct(header), Some(Value::Array(items))) => {
            if read_record(header, &mut base, true, now)?.is_some() {
                return Err(Error::invalid("a value belongs in a record of \"e\", not beside it"));
            }
            (items, true)
        }
        _ => {
            if let Value::Struct(header) = document {
                header.iter().try_for_each(|(key, _)| check_case(key, ["e"]))?;
            }
            let found = describe(document);
            return Err(Error::invalid(format!(
                "a SenML pack is an array of records, not {found}"
            )));
        }
    };
    check_count(items.len())?;
    let (mut records, mut copied) = (Vec::with_capacity(items.len()), 0);
    for (index, item) in items.iter().enumerate() {
        let record = match item {
            Value::Struct(fields) => read(index, fields, &mut base, is_draft),
            other => Err(Error::invalid(format!("{} is not a record", describe(other)))),
        };
        let record = record.map_err(|error| error.at(format_args!("SenML record {index}")))?;
        records.extend(record.map(|record| Record { index, ..record }));
        copied += base.length();
        if copied > FREE_COPIES + index * USUAL_BASE_LENGTH {
            return Err(ErrorKind::TooLarge.because(format!(
                "the base fields are too long for so many records; keep them below {USUAL_BASE_LENGTH} bytes, or split the pack"
            )));
        }
    }
    if records.is_empty() {
        return Err(Error::invalid("the SenML pack has no record with a value"));
    }
    Ok(records)
}

fn read_record(
    fields: &Fields,
    base: &mut Base,
    is_draft: bool,
    now: Timestamp,
) -> Result<Option<Record>> {
    let mut record = Record::default();
    let (mut values, mut time, mut only_base) = (Vec::new(), None, true);
    let mut seen = Vec::new();
    for (key, field) in fields {
        let known = name_of(key, is_draft);
        let name = known.unwrap_or(key);
        if known.is_none() {
            // The standard ignores unknown labels, so a wrong letter case would lose a value or a
            // unit.
            let drafts = DRAFT_LABELS.into_iter().filter(|_| is_draft).map(|(name, _)| name);
            let labels = LABELS.into_iter().map(|(name, _)| name);
            check_case(name, labels.chain(TEXT_LABELS).chain(drafts))?;
        } else if seen.contains(&name) {
            return Err(Error::invalid(format!("the label {} is given twice", excerpt(name))));
        } else {
            seen.push(name);
        }
        only_base &= name.starts_with('b') || known.is_none();
        let mut read_field = || {
            match name {
                "bn" => base.name = short_text(field)?,
                "bu" => base.unit = Some(short_text(field)?),
                "bt" => base.time = Some(nanos(field)?),
                "bv" => base.value = Some(number(field)?),
                "bs" => base.sum = Some(number(field)?),
                "bver" => check_version(field)?,
                "n" => record.name = short_text(field)?,
                "u" => record.unit = Some(short_text(field)?),
                "t" => time = Some(nanos(field)?),
                "s" => record.sum = Some(number(field)?),
                "v" => values.push((number(field)?, true)),
                "vs" | "vlo" => values.push((to_scalar(field, Scalar::String)?, false)),
                "vb" => values.push((to_scalar(field, Scalar::Boolean)?, false)),
                "vd" => values.push((to_scalar(field, Scalar::ByteString)?, false)),
                _ if name.ends_with('_') => {
                    return Err(Error::invalid("this label must be understood, and is not"));
                }
                _ => {}
            }
            Ok(())
        };
        read_field().map_err(|error: Error| error.at(excerpt(name)))?;
    }
    // A record of unknown labels alone may hold a value, so it is not skipped.
    let is_header = is_draft && fields.iter().any(|(key, _)| key == "e");
    if only_base && (is_header || fields.is_empty() || !seen.is_empty()) {
        return Ok(None);
    }
    if values.len() > 1 {
        return Err(Error::invalid("a record has only one of v, vs, vb, vd and vlo"));
    }
    // An earlier base value adds no value to a sum, and an earlier base sum no sum to a value.
    let has_value = !values.is_empty() || seen.contains(&"bv");
    let has_sum = record.sum.is_some() || seen.contains(&"bs") && values.is_empty();
    record.value = match values.pop() {
        Some((other, false)) => Some(other),
        None if has_sum && !has_value => None,
        numeric => add(base.value.as_ref(), numeric.map(|(number, _)| number))?,
    };
    if has_sum || record.value.is_none() {
        record.sum = add(base.sum.as_ref(), record.sum)?;
    }
    if record.value.is_none() && record.sum.is_none() {
        return Err(Error::invalid(format!("{} has no value", excerpt(&record.name))));
    }
    if let Some(nanos) = [base.time, time].into_iter().flatten().reduce(i128::saturating_add) {
        let origin = if nanos < FIRST_ABSOLUTE_NANOS { now.unix_nanos() } else { 0 };
        let time = Timestamp::from_unix_nanos(nanos.saturating_add(origin));
        record.time = Some(time.ok_or_else(not_a_time)?);
    }
    record.base_name.clone_from(&base.name);
    record.unit = record.unit.or_else(|| base.unit.clone());
    Ok(Some(record))
}

fn name_of(key: &str, is_draft: bool) -> Option<&'static str> {
    let draft = DRAFT_LABELS.iter().find(|(draft, _)| is_draft && *draft == key);
    draft.map(|(_, name)| *name).or_else(|| label(key))
}

fn check_version(field: &Value) -> Result<()> {
    match whole(field) {
        Some(version) if VERSIONS.contains(&version) || (1..10).contains(&version) => Ok(()),
        _ => Err(Error::invalid(format!("SenML version {} is not supported", describe(field)))),
    }
}

fn short_text(field: &Value) -> Result<String> {
    match field {
        Value::String(text) if text.len() <= MAX_NAME_LENGTH => Ok(text.clone()),
        _ => Err(Error::invalid(format!("must be text of at most {MAX_NAME_LENGTH} bytes"))),
    }
}

// XML attributes are text, and so are 64-bit integers from careful senders.
fn number(field: &Value) -> Result<Value> {
    match field {
        Value::Decimal(digits) | Value::String(digits) if digits.len() > MAX_NAME_LENGTH => {
            Err(Error::invalid("the number has too many digits"))
        }
        Value::String(digits) if is_numeral(digits.trim()) => {
            Ok(match Decimal::parse(digits.trim()) {
                Some(exact) => Value::Decimal(exact.to_string()),
                None => to_scalar(field, Scalar::Double)?,
            })
        }
        Value::Decimal(_) | Value::Double(_) | Value::Float(_) => Ok(field.clone()),
        other if whole(other).is_some() => Ok(other.clone()),
        other => Err(Error::invalid(format!("{} is not a number", describe(other)))),
    }
}

fn nanos(field: &Value) -> Result<i128> {
    seconds_to_nanos(&number(field)?).ok_or_else(not_a_time)
}

fn not_a_time() -> Error {
    Error::invalid("the time is out of range; SenML counts in seconds since 1970")
}

/// Adds in decimal, so that 0.1 and 0.2 make 0.3 and large counters stay exact.
fn add(base: Option<&Value>, number: Option<Value>) -> Result<Option<Value>> {
    let (Some(base), Some(number)) = (base, &number) else {
        return Ok(number.or_else(|| base.cloned()));
    };
    let [a, b] = [base, number].map(|term| Decimal::parse(&text::bare(term)));
    if let Some(sum) = a.zip(b).and_then(|(a, b)| a.checked_add(b)) {
        return Ok(Some(Value::Decimal(sum.to_string())));
    }
    match [base, number].map(|term| to_scalar(term, Scalar::Double)) {
        [Ok(Value::Double(a)), Ok(Value::Double(b))]
            if (a + b).is_finite() || !a.is_finite() || !b.is_finite() =>
        {
            Ok(Some(Value::Double(a + b)))
        }
        _ => Err(Error::invalid(format!(
            "{} plus its base {} is out of range",
            describe(number),
            describe(base)
        ))),
    }
}

/// A SenML document in XML as the same document in JSON; `None` for any other XML.
pub(crate) fn from_xml(root: &Element) -> Option<Value> {
    let fields = |element: &Element| -> Fields {
        let attributes = element.attributes.iter().map(|(name, value)| {
            let name = if name.starts_with("xmlns") { name } else { local(name) };
            let value = match (name, value.as_str()) {
                ("vb", "1") => "true",
                ("vb", "0") => "false",
                (_, value) => value,
            };
            (name.to_owned().into(), value.into())
        });
        attributes.collect()
    };
    let is_record =
        |element: &Element| element.children.is_empty() && element.text.trim().is_empty();
    if !root.children.iter().all(is_record) {
        return None;
    }
    let records = || Value::Array(root.children.iter().map(|e| Value::Struct(fields(e))).collect());
    match local(&root.name).to_ascii_lowercase().as_str() {
        "sensml" if root.attributes.iter().all(|(name, _)| label(name).is_none()) => {
            Some(records())
        }
        "senml" => Some(Value::Struct([fields(root), vec![("e".into(), records())]].concat())),
        _ => None,
    }
}

/// A pack that came in CBOR, with the labels and data values that it would have in JSON.
pub(crate) fn respell(document: Value) -> Value {
    match document {
        Value::Array(items) => Value::Array(items.into_iter().map(respell).collect()),
        Value::Struct(fields) => Value::Struct(
            fields
                .into_iter()
                .map(|(k, v)| (label(&k).map_or(k, Into::into), respell(v)))
                .collect(),
        ),
        Value::ByteString(bytes) => BASE64_URL_SAFE_NO_PAD.encode(bytes).into(),
        other => other,
    }
}
