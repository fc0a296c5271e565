//! Variants to values.

use std::borrow::Cow;
use std::time::Duration;

use opcua::types::{
    Array, BuiltInDataEncoding, DataValue, ExtensionObject, NodeId, StatusCode, VariableId, Variant,
};
use spokewise_core::{Error, ErrorKind, Reading, Result, Value};
use spokewise_payload::max_depth;

use super::builtin::{plain_value, stated_time, status_value, timestamp};
use super::{Builtin, TypeCodec, Shape, Step, Stop, with_types, standard, with_codec};
use crate::client::Link;
use crate::status;

/// A variable of a structure or an enumeration is asked for its type again after this long.
const DECLARATION_LIFETIME: Duration = Duration::from_secs(1);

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

impl Link {
    pub async fn decode(&self, variant: &Variant) -> Result<Decoded> {
        with_types(self, self.tolerance(), |known| known.decode(variant, max_depth())).await
    }

    /// Consumers look their indexes up in the server's NamespaceArray, so it shows the session's.
    pub fn renumber(&self, variable: Option<&NodeId>, read: &mut DataValue) {
        if let Some(table) = self.namespaces.session_table()
            && variable.is_some_and(|variable| *variable == VariableId::Server_NamespaceArray)
            && !read.status().is_bad()
        {
            read.value = Some(table.to_vec().into());
        }
    }

    /// `variable` is the node whose value this is. Its declared type names an enumeration's value,
    /// and leads to a structure's definition where the encoding does not.
    pub async fn reading(&self, read: DataValue, variable: Option<&NodeId>) -> Result<Reading> {
        let code = read.status();
        // The remains of a value that could not be decoded must not be shown as a value.
        let variant =
            read.value.filter(|_| code != StatusCode::BadDecodingError).unwrap_or_default();
        let has_changed = code.structure_changed() || code.semantics_changed();
        let age = if has_changed { Duration::ZERO } else { self.tolerance() };
        let mut symbol = None;
        if let Some(variable) = variable {
            if has_changed {
                self.model.forget_variable(variable);
            }
            if (matches!(variant, Variant::Int32(_))
                || variant.scalar_type_id() == Some(Builtin::ExtensionObject))
                && let Ok(declared) = self.declared(variable, DECLARATION_LIFETIME).await
                && let (Variant::Int32(number), Shape::Enumeration(_)) =
                    (&variant, &declared.data_type.shape)
            {
                let named = with_types(self, age, |known| {
                    Ok(known.data_type(&declared.data_type.id)?.symbol(*number).map(str::to_owned))
                });
                symbol = Box::pin(named).await.ok().flatten();
            }
        }
        let version = self.types.version();
        let mut decoded = with_types(self, age, |known| known.decode(&variant, max_depth())).await?;
        // The declared type may be the only way to a definition, and has just been forgotten.
        if let Some(variable) = variable.filter(|_| self.types.version() != version) {
            let _ = Box::pin(self.declared(variable, Duration::ZERO)).await;
            decoded = Box::pin(self.decode(&variant)).await?;
        }
        let Decoded { value, type_name } = decoded;
        Ok(Reading {
            value,
            data_type: type_name,
            status: status::status(code),
            source_time: read.source_timestamp.and_then(stated_time),
            server_time: read.server_timestamp.and_then(stated_time),
            symbol,
            unit: None,
            original: None,
        })
    }
}

impl TypeCodec<'_> {
    pub(super) fn decode(&self, variant: &Variant, depth: usize) -> Step<Decoded> {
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
