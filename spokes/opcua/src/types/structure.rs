//! The binary form of structures and unions (OPC UA Part 6, 5.2.6 to 5.2.8), by their definition.

use std::io::Read;

use opcua::types::{BinaryEncodable, Variant};
use spokewise_core::{Error, Result, Value, excerpt};
use spokewise_payload::convert::describe;

use super::decode::{deeper, nest};
use super::encode::flatten;
use super::{Builtin, DataType, Field, Shape, Step, Structure, TypeCodec, standard};
use crate::wire::with_codec;

impl TypeCodec<'_> {
    pub(super) fn read_structure(
        &self,
        structure: &Structure,
        bytes: &mut &[u8],
        depth: usize,
    ) -> Step<Value> {
        let depth = deeper(depth)?;
        let head =
            if structure.is_union || structure.has_mask { read_i32(bytes)? as u32 } else { 0 };
        if structure.is_union && head as usize > structure.fields.len() {
            return Err(mismatch().into());
        }
        let mut fields = Vec::new();
        for (number, field) in (1..).zip(&structure.fields) {
            let is_present = match field.bit {
                _ if structure.is_union => number == head,
                Some(bit) => head.checked_shr(bit).is_some_and(|rest| rest & 1 == 1),
                None => true,
            };
            if is_present {
                fields.push((field.name.clone().into(), self.read_field(field, bytes, depth)?));
            }
        }
        Ok(Value::Struct(fields))
    }

    fn read_field(&self, field: &Field, bytes: &mut &[u8], depth: usize) -> Step<Value> {
        let data_type = self.wire_type(field)?;
        if field.rank < 1 {
            return self.read_single(data_type, bytes, depth);
        }
        let Ok(first) = u32::try_from(read_i32(bytes)?) else { return Ok(Value::Null) };
        let dimensions = match field.rank {
            1 => vec![first],
            _ => (0..first).map(|_| Ok(read_i32(bytes)?.max(0) as u32)).collect::<Result<_>>()?,
        };
        let count = dimensions
            .iter()
            .try_fold(1_usize, |count, length| count.checked_mul(*length as usize));
        let count = count.filter(|count| *count <= bytes.len()).ok_or_else(mismatch)?;
        let count = if dimensions.is_empty() { 0 } else { count };
        let items = (0..count).map(|_| self.read_single(data_type, bytes, depth));
        Ok(nest(items.collect::<Step<_>>()?, &dimensions)?)
    }

    fn read_single(&self, data_type: &DataType, bytes: &mut &[u8], depth: usize) -> Step<Value> {
        // A field is a variant without the byte that names its type.
        let mask = [data_type.builtin.encoding_mask()];
        let mask = if data_type.builtin == Builtin::Variant { &[][..] } else { &mask };
        let variant = match &data_type.shape {
            Shape::Structure(structure) => return self.read_structure(structure, bytes, depth),
            Shape::Undefined => return Err(mismatch().into()),
            _ => with_codec(|codec| crate::wire::variant(&mut mask.chain(bytes), codec))
                .map_err(|_| mismatch())?,
        };
        let decoded = self.decode(&variant, depth)?;
        Ok(match (&data_type.shape, variant) {
            (Shape::Any(_) | Shape::AnyStructure, _) => decoded.labelled(),
            (_, Variant::Int32(number)) if let Some(name) = data_type.symbol(number) => {
                format!("{name}_{number}").into()
            }
            _ => decoded.value,
        })
    }

    /// Every field that is not optional must be given: a default would be a guess.
    pub(super) fn write_structure(
        &self,
        structure: &Structure,
        value: &Value,
        out: &mut Vec<u8>,
        depth: usize,
    ) -> Step<()> {
        let depth = deeper(depth)?;
        let names = || {
            structure.fields.iter().map(|field| field.name.as_str()).collect::<Vec<_>>().join(", ")
        };
        let Value::Struct(given) = value else {
            return Err(Error::invalid(format!(
                "{} is not an object with the fields {}",
                describe(value),
                names()
            ))
            .into());
        };
        if let Some((name, _)) =
            given.iter().find(|(name, _)| structure.fields.iter().all(|f| f.name != *name))
        {
            return Err(Error::invalid(format!(
                "there is no field {}; the fields are {}",
                excerpt(name),
                names()
            ))
            .into());
        }
        if structure.is_union && given.len() > 1 {
            return Err(Error::invalid(format!("a union holds only one of {}", names())).into());
        }
        let (mut head, mut present) = (0_u32, Vec::new());
        for (number, field) in (1..).zip(&structure.fields) {
            match (value.field(&field.name), field.bit) {
                (None | Some(Value::Null), Some(_)) => {}
                (None, None) if structure.is_union => {}
                (None, None) => {
                    return Err(
                        Error::invalid(format!("the field {} is missing", field.name)).into()
                    );
                }
                (Some(member), bit) => {
                    head |= if structure.is_union {
                        number
                    } else {
                        bit.and_then(|bit| 1_u32.checked_shl(bit)).unwrap_or(0)
                    };
                    present.push((field, member));
                }
            }
        }
        if structure.is_union || structure.has_mask {
            out.extend(head.to_le_bytes());
        }
        present.into_iter().try_for_each(|(field, member)| {
            self.write_field(field, member, out, depth).map_err(|stop| stop.at(&field.name))
        })
    }

    fn write_field(
        &self,
        field: &Field,
        value: &Value,
        out: &mut Vec<u8>,
        depth: usize,
    ) -> Step<()> {
        let data_type = self.wire_type(field)?;
        if field.rank < 1 {
            return self.write_single(data_type, value, out, depth);
        }
        if *value == Value::Null {
            out.extend((-1_i32).to_le_bytes());
            return Ok(());
        }
        let (dimensions, items) = flatten(value, field.rank.min(32), &data_type.name)?;
        if field.rank > 1 {
            out.extend((dimensions.len() as u32).to_le_bytes());
        }
        out.extend(dimensions.into_iter().flat_map(u32::to_le_bytes));
        items.into_iter().enumerate().try_for_each(|(index, item)| {
            self.write_single(data_type, item, out, depth)
                .map_err(|stop| stop.at(format_args!("element {index}")))
        })
    }

    fn write_single(
        &self,
        data_type: &DataType,
        value: &Value,
        out: &mut Vec<u8>,
        depth: usize,
    ) -> Step<()> {
        let variant = match &data_type.shape {
            Shape::Structure(structure) => {
                return self.write_structure(structure, value, out, depth);
            }
            Shape::Undefined => {
                return Err(Error::invalid(format!(
                    "the server gives no definition of {}",
                    data_type.name
                ))
                .into());
            }
            _ => self.encode_single(value, data_type, depth)?,
        };
        let written = with_codec(|codec| match &variant {
            Variant::Variant(inner) => inner.encode(out, codec),
            single => single.encode_value(out, codec),
        });
        Ok(written.map_err(|fault| Error::invalid(fault.to_string()))?)
    }

    /// A structure that may be of a subtype is sent with its type's id.
    fn wire_type(&self, field: &Field) -> Step<&DataType> {
        let declared = self.data_type(&field.data_type)?;
        let is_wrapped = field.allows_subtypes && declared.builtin == Builtin::ExtensionObject;
        Ok(if is_wrapped { standard::of(Builtin::ExtensionObject) } else { declared })
    }
}

fn read_i32(bytes: &mut &[u8]) -> Result<i32> {
    let (head, rest) = bytes.split_first_chunk().ok_or_else(mismatch)?;
    *bytes = rest;
    Ok(i32::from_le_bytes(*head))
}

fn mismatch() -> Error {
    Error::invalid("the bytes do not match the definition")
}
