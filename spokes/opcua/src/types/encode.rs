//! Values to variants of a declared type: exactly, or not at all.

use std::sync::Arc;

use opcua::types::type_loader::ByteStringBody;
use opcua::types::{Array, ByteString, DataValue, ExtensionObject, NodeId, Variant};
use spokewise_core::{Error, ErrorKind, Rank, Result, Scalar, Value};
use spokewise_payload::convert::{describe, from_base64, natural_scalar, to_scalar, whole};

use super::builtin::{members, of_scalar, plain_variant, status_code};
use super::decode::deeper;
use super::{Builtin, DataType, Shape, Step, Stop, TypeCodec, standard};

/// The place that a value is to go into.
#[derive(Debug, Clone)]
pub struct Slot {
    pub data_type: Arc<DataType>,
    pub rank: i32,
}

impl Slot {
    pub fn of(builtin: Builtin, rank: i32) -> Self {
        Self { data_type: standard::of(builtin).clone(), rank }
    }

    /// Whether the declared type leaves the actual one open.
    pub fn is_abstract(&self) -> bool {
        matches!(self.data_type.shape, Shape::Any(_) | Shape::AnyStructure)
    }

    /// Whether it may be a one-dimensional array of Byte.
    pub fn takes_bytes(&self) -> bool {
        self.data_type.builtin == Builtin::Byte
            && matches!(
                self.rank,
                Rank::ONE_OR_MORE_DIMENSIONS
                    | Rank::ONE_DIMENSION
                    | Rank::ANY
                    | Rank::SCALAR_OR_ONE_DIMENSION
            )
    }

    /// Whether an object with a member named `value` could be the value itself.
    pub fn has_value_field(&self) -> bool {
        matches!(&self.data_type.shape, Shape::Structure(s) if s.fields.iter().any(|f| f.name == "value"))
    }
}

impl TypeCodec<'_> {
    pub fn encode(
        &self,
        value: &Value,
        slot: &Slot,
        named: Option<&str>,
        held: Option<&str>,
        depth: usize,
    ) -> Step<Variant> {
        let depth = deeper(depth)?;
        let declared = &slot.data_type;
        if *value == Value::Null
            && matches!(declared.shape, Shape::Any([]))
            && named.is_none_or(|n| n == "Null")
        {
            return Ok(Variant::Empty);
        }
        // A ByteString and an array of Byte stand for each other (Part 4, 5.10.4).
        if slot.takes_bytes()
            && let Some(bytes) = as_bytes(value, held)
        {
            let is_held_whole = held.or(named) == Some("ByteString");
            return Ok(if is_held_whole { ByteString::from(bytes).into() } else { bytes.into() });
        }
        let (dimensions, leaves) = flatten(value, slot.rank, &declared.name)?;
        let as_type = |actual: &DataType| {
            check_family(declared, actual)?;
            let mut items = Vec::with_capacity(leaves.len());
            for (index, leaf) in leaves.iter().enumerate() {
                let item = self.encode_single(leaf, actual, depth);
                items.push(item.map_err(|stop| {
                    if dimensions.is_empty() {
                        stop
                    } else {
                        stop.at(format_args!("element {index}"))
                    }
                })?);
            }
            Ok(match (dimensions.len(), items.pop_if(|_| dimensions.is_empty())) {
                (_, Some(Variant::Variant(single))) => *single,
                (_, Some(single)) => single,
                (rank, None) => {
                    let dimensions = (rank > 1 && !items.is_empty()).then(|| dimensions.clone());
                    Array { value_type: actual.builtin, values: items, dimensions }.into()
                }
            })
        };
        let takes_subtypes = matches!(declared.shape, Shape::Structure(_));
        match named {
            Some(name) if slot.is_abstract() || takes_subtypes && name != declared.name => {
                return as_type(self.named(name)?);
            }
            _ if !slot.is_abstract() => return as_type(declared),
            _ => {}
        }
        match held.map(|name| as_type(self.named(name)?)) {
            None => {}
            Some(Err(Stop::Refused(_))) if declared.builtin == Builtin::Variant => {}
            Some(kept) => return kept,
        }
        match (&declared.shape, common_scalar(&leaves).map(of_scalar)) {
            // Whole numbers are read as Int32 by default, which an unsigned family lacks.
            (Shape::Any([Builtin::Byte, ..]), Some(Builtin::Int32)) => {
                as_type(standard::of(Builtin::UInt32))
            }
            (Shape::Any([Builtin::Byte, ..]), Some(Builtin::Int64)) => {
                as_type(standard::of(Builtin::UInt64))
            }
            (Shape::Any(_), Some(builtin)) => as_type(standard::of(builtin)),
            _ => as_type(declared),
        }
    }

    pub(super) fn encode_single(
        &self,
        value: &Value,
        data_type: &DataType,
        depth: usize,
    ) -> Step<Variant> {
        Ok(match (&data_type.shape, data_type.builtin) {
            (Shape::Enumeration(_), _) if self.takes_any_number && whole(value).is_some() => {
                Variant::Int32(enumerated(value, &[], &data_type.name)?)
            }
            (Shape::Enumeration(names), _) => {
                Variant::Int32(enumerated(value, names, &data_type.name)?)
            }
            (Shape::Any(_), _) => {
                Variant::Variant(Box::new(self.encode_labelled(value, data_type, depth)?))
            }
            (_, Builtin::ExtensionObject) => self.encode_object(value, data_type, depth)?.into(),
            (_, Builtin::DataValue) => self.encode_data_value(value, depth)?.into(),
            (_, builtin) => plain_variant(value, builtin, self.namespaces)?,
        })
    }

    /// Encodes a value for a place of open type: `{"value": x, "type": "Int16"}`, or bare if that
    /// is clear.
    fn encode_labelled(&self, value: &Value, declared: &DataType, depth: usize) -> Step<Variant> {
        let slot = Slot { data_type: Arc::new(declared.clone()), rank: Rank::ANY };
        match (value, label(value)) {
            (_, Some((inner, name))) => self.encode(inner, &slot, Some(name), None, depth),
            (Value::Struct(_), None) => Err(needs_label(declared).into()),
            (bare, None) if *bare == Value::Null && !matches!(declared.shape, Shape::Any([])) => {
                Err(needs_label(declared).into())
            }
            (bare, None) => self.encode(bare, &slot, None, None, depth),
        }
    }

    pub(super) fn encode_object(
        &self,
        value: &Value,
        data_type: &DataType,
        depth: usize,
    ) -> Step<ExtensionObject> {
        let depth = deeper(depth)?;
        let wrap = |bytes: Vec<u8>, encoding: NodeId| {
            ExtensionObject::new(ByteStringBody::new(bytes.into(), encoding))
        };
        if value.field("undecoded").is_some() && value.field("typeId").is_some() {
            let [_, encoding, body] = members(value, ["undecoded", "typeId", "body"])?;
            let encoding =
                self.namespaces.node_id(encoding.and_then(Value::as_str).unwrap_or_default())?;
            let Value::ByteString(bytes) =
                to_scalar(body.unwrap_or(&Value::Null), Scalar::ByteString)?
            else {
                return Err(needs_label(data_type).into());
            };
            return Ok(wrap(bytes.to_vec(), encoding));
        }
        match (&data_type.shape, label(value)) {
            (Shape::Structure(structure), _) if !structure.encoding.is_null() => {
                let mut bytes = Vec::new();
                self.write_structure(structure, value, &mut bytes, depth)?;
                Ok(wrap(bytes, structure.encoding.clone()))
            }
            (Shape::AnyStructure, _) if *value == Value::Null => Ok(ExtensionObject::null()),
            (Shape::AnyStructure, Some((inner, name))) => {
                let actual = self.named(name)?;
                check_family(data_type, actual)?;
                self.encode_object(inner, actual, depth)
            }
            (Shape::AnyStructure, None) => Err(needs_label(data_type).into()),
            _ => Err(ErrorKind::Invalid
                .because(format!(
                    "the server gives no definition of {}; send it undecoded, as a read shows it",
                    data_type.name
                ))
                .into()),
        }
    }

    fn encode_data_value(&self, value: &Value, depth: usize) -> Step<DataValue> {
        let [inner, status, source, server] =
            members(value, ["Value", "StatusCode", "SourceTimestamp", "ServerTimestamp"])?;
        let time = |time: Option<&Value>| match time
            .map(|t| plain_variant(t, Builtin::DateTime, self.namespaces))
            .transpose()?
        {
            Some(Variant::DateTime(time)) => Ok::<_, Error>(Some(*time)),
            _ => Ok(None),
        };
        let any = standard::of(Builtin::Variant);
        Ok(DataValue {
            value: inner.map(|inner| self.encode_labelled(inner, any, depth)).transpose()?,
            status: status.map(status_code).transpose()?,
            source_timestamp: time(source)?,
            server_timestamp: time(server)?,
            ..DataValue::null()
        })
    }
}

/// Returns the bytes of a ByteString. Where a ByteString is held, base64 and arrays count too.
fn as_bytes(value: &Value, held: Option<&str>) -> Option<Vec<u8>> {
    let is_held_whole = held == Some("ByteString");
    match value {
        Value::ByteString(bytes) => Some(bytes.to_vec()),
        // A read shows it as base64. Elsewhere a text is more likely a mistake.
        Value::String(text) if is_held_whole => from_base64(text),
        Value::Array(items) if is_held_whole => {
            items.iter().map(|item| u8::try_from(whole(item)?).ok()).collect()
        }
        _ => None,
    }
}

fn label(value: &Value) -> Option<(&Value, &str)> {
    let is_pair = matches!(value, Value::Struct(fields) if fields.len() == 2);
    is_pair.then_some((value.field("value")?, value.field("type")?.as_str()?))
}

fn needs_label(declared: &DataType) -> Error {
    let name = &declared.name;
    Error::invalid(format!(
        "{name} leaves the type open; send {{\"value\": ..., \"type\": \"<name>\"}}"
    ))
}

fn check_family(declared: &DataType, actual: &DataType) -> Result<()> {
    let fits = match declared.shape {
        Shape::Any(family) => {
            family.is_empty() || family.contains(&actual.builtin) || actual.id == declared.id
        }
        _ => actual.builtin == declared.builtin,
    };
    fits.then_some(()).ok_or_else(|| {
        Error::invalid(format!("{} is not a kind of {}", actual.name, declared.name))
    })
}

/// Returns the one type that holds all of these untyped values, if there is one.
fn common_scalar(leaves: &[&Value]) -> Option<Scalar> {
    const WIDENING: [Scalar; 4] = [Scalar::Int32, Scalar::Int64, Scalar::UInt64, Scalar::Double];
    let width = |scalar| WIDENING.iter().position(|known| *known == scalar);
    let mut scalars = leaves.iter().map(|leaf| natural_scalar(leaf));
    let first = scalars.next()??;
    scalars.try_fold(first, |common, next| match next? {
        next if next == common => Some(common),
        next => Some(WIDENING[width(common)?.max(width(next)?)]),
    })
}

/// Reads a number of the enumeration, its name, or both as `Name_2`.
fn enumerated(value: &Value, names: &[(i64, String)], type_name: &str) -> Result<i32> {
    let spelt = value.as_str().map(str::trim);
    let by_name = names
        .iter()
        .find(|(n, name)| spelt.is_some_and(|s| s == name || s == format!("{name}_{n}")));
    let is_defined =
        |number: &i128| names.is_empty() || names.iter().any(|(n, _)| i128::from(*n) == *number);
    let number =
        by_name.map(|(number, _)| i128::from(*number)).or_else(|| whole(value).filter(is_defined));
    number.and_then(|number| i32::try_from(number).ok()).ok_or_else(|| {
        let choices: Vec<_> =
            names.iter().take(20).map(|(number, name)| format!("{number} {name}")).collect();
        Error::invalid(format!(
            "{} does not fit {type_name}, which takes {}",
            describe(value),
            choices.join(", ")
        ))
    })
}

/// Returns the dimensions and elements of a value, which must have the shape that `rank` asks for.
pub(super) fn flatten<'a>(
    value: &'a Value,
    rank: i32,
    type_name: &str,
) -> Result<(Vec<u32>, Vec<&'a Value>)> {
    let (mut dimensions, mut leaves) = (Vec::new(), vec![value]);
    let max = match rank {
        Rank::SCALAR => 0,
        Rank::SCALAR_OR_ONE_DIMENSION => 1,
        1.. => rank as usize,
        _ => usize::MAX,
    };
    while dimensions.len() < max
        && let Some(Value::Array(first)) = leaves.first()
    {
        let mut inner = Vec::with_capacity(leaves.len() * first.len().min(1024));
        for row in &leaves {
            match row {
                Value::Array(items) if items.len() == first.len() => inner.extend(items),
                _ => {
                    return Err(Error::invalid(
                        "the rows of a matrix must all have the same length",
                    ));
                }
            }
        }
        dimensions.push(u32::try_from(first.len()).unwrap_or(u32::MAX));
        leaves = inner;
    }
    let fewest = usize::try_from(rank).map_or(0, |rank| rank.max(1));
    if dimensions.len() < fewest && !leaves.is_empty() {
        let shape = if fewest == 1 {
            "an array".to_owned()
        } else {
            format!("a matrix of {fewest} dimensions")
        };
        return Err(Error::invalid(format!(
            "{} does not fit {shape} of {type_name}",
            describe(value)
        )));
    }
    if rank == Rank::SCALAR && matches!(value, Value::Array(_)) {
        return Err(Error::invalid(format!("an array does not fit a single {type_name}")));
    }
    dimensions.resize(dimensions.len().max(fewest), 0);
    Ok((dimensions, leaves))
}
