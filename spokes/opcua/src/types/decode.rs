//! Variants to values.

use std::borrow::Cow;

use opcua::types::{Array, BuiltInDataEncoding, DataValue, ExtensionObject, Variant};
use spokewise_core::{Error, ErrorKind, Result, Value};
use spokewise_payload::max_depth;

use super::builtin::{plain_value, status_value, timestamp};
use super::{Builtin, Shape, Step, Stop, TypeCodec, standard};
use crate::wire::with_codec;

pub struct Decoded {
    pub value: Value,
    pub type_name: Cow<'static, str>,
}

impl Decoded {
    /// Returns the value with its type's name, for a place whose type does not say what it holds.
    pub fn labelled(self) -> Value {
        if self.type_name == "Null" {
            return Value::Null;
        }
        Value::record([("value", Some(self.value)), ("type", Some(self.type_name.as_ref().into()))])
    }
}

impl TypeCodec<'_> {
    pub fn decode(&self, variant: &Variant, depth: usize) -> Step<Decoded> {
        let depth = deeper(depth)?;
        let value = match variant {
            Variant::Array(array) => return self.decode_array(array, depth),
            Variant::ExtensionObject(object) => return self.decode_object(object, depth),
            Variant::Variant(inner) => return self.decode(inner, depth),
            Variant::DataValue(inner) => self.decode_data_value(inner, depth)?,
            plain => plain_value(plain, self.namespaces),
        };
        Ok(Decoded {
            value,
            type_name: variant.scalar_type_id().map_or("Null", builtin_name).into(),
        })
    }

    fn decode_array(&self, array: &Array, depth: usize) -> Step<Decoded> {
        let items =
            array.values.iter().map(|item| self.decode(item, depth)).collect::<Step<Vec<_>>>()?;
        let is_mixed = array.value_type == Builtin::Variant
            || items.windows(2).any(|pair| pair[0].type_name != pair[1].type_name);
        let type_name = match items.first() {
            Some(first) if !is_mixed => first.type_name.clone(),
            _ => builtin_name(array.value_type).into(),
        };
        let items =
            items.into_iter().map(|item| if is_mixed { item.labelled() } else { item.value });
        let dimensions = array.dimensions.as_deref().unwrap_or_default();
        Ok(Decoded { value: nest(items.collect(), dimensions)?, type_name })
    }

    fn decode_data_value(&self, inner: &DataValue, depth: usize) -> Step<Value> {
        let value = inner.value.as_ref().map(|value| self.decode(value, depth)).transpose()?;
        Ok(Value::record([
            ("Value", value.map(Decoded::labelled)),
            ("StatusCode", inner.status.map(status_value)),
            ("SourceTimestamp", inner.source_timestamp.map(|time| timestamp(time).into())),
            ("ServerTimestamp", inner.server_timestamp.map(|time| timestamp(time).into())),
        ]))
    }

    /// Bytes that do not match their definition exactly are shown undecoded, never half read.
    pub(super) fn decode_object(&self, object: &ExtensionObject, depth: usize) -> Step<Decoded> {
        let undecoded = |value| Decoded { value, type_name: "ExtensionObject".into() };
        let Some(body) = &object.body else { return Ok(undecoded(Value::Null)) };
        let (encoding, mut bytes) = (body.binary_type_id().node_id, Vec::new());
        with_codec(|codec| body.encode_binary(&mut bytes, codec))
            .map_err(|fault| ErrorKind::Failed.because(fault.to_string()))?;
        if !matches!(body.override_encoding(), Some(BuiltInDataEncoding::XML))
            && let Some(data_type) = self.encoded_as(&encoding)?
            && let Shape::Structure(structure) = &data_type.shape
        {
            let mut rest = &bytes[..];
            match self.read_structure(structure, &mut rest, depth) {
                Ok(value) if rest.is_empty() => {
                    return Ok(Decoded { value, type_name: data_type.name.clone().into() });
                }
                Ok(_) | Err(Stop::Refused(_)) => {}
                Err(needs) => return Err(needs),
            }
        }
        Ok(undecoded(Value::record([
            ("undecoded", Some(true.into())),
            ("typeId", Some(self.namespaces.text(&encoding).into())),
            ("body", Some(Value::ByteString(bytes.into()))),
        ])))
    }
}

fn builtin_name(builtin: Builtin) -> &'static str {
    match builtin {
        Builtin::Variant => "Variant",
        Builtin::ExtensionObject => "ExtensionObject",
        plain => &standard::of(plain).name,
    }
}

pub(super) fn deeper(depth: usize) -> Result<usize> {
    depth.checked_sub(1).ok_or_else(too_deep)
}

fn too_deep() -> Error {
    ErrorKind::Failed.because(format!("the value nests deeper than {} levels", max_depth()))
}

/// Turns a flat list into arrays of arrays, with the last dimension innermost.
pub(super) fn nest(mut items: Vec<Value>, dimensions: &[u32]) -> Result<Value> {
    if dimensions.len() > max_depth() {
        return Err(too_deep());
    }
    for length in dimensions.iter().skip(1).rev().map(|length| *length as usize) {
        let rows = items.len().checked_div(length).unwrap_or(0);
        let mut rest = items.into_iter();
        items = (0..rows).map(|_| Value::Array(rest.by_ref().take(length).collect())).collect();
    }
    Ok(Value::Array(items))
}
