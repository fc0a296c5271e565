//! LwM2M CBOR: nested maps, whose keys are the ids of a path, one or several at a time.

use ciborium::Value as Cbor;
use spokewise_core::{Error, Result, Value};

use super::MAX_PATH_LENGTH;
use crate::cbor::{build, device_item, parse, write};
use crate::convert::{describe, whole};
use crate::decimal::Decimal;

/// The payload as the SenML pack that says the same.
pub fn to_pack(bytes: &[u8]) -> Result<Value> {
    let mut records = Vec::new();
    each_value(&mut parse(bytes)?, &[], &mut |path, item| {
        crate::senml::check_count(records.len() + 1)?;
        let (label, value) = match build(item.clone())? {
            Value::DateTime(time) => {
                ("v", Value::Decimal(Decimal::new(time.unix_nanos(), -9).to_string()))
            }
            value @ Value::Boolean(_) => ("vb", value),
            value @ Value::String(_) => ("vs", value),
            value @ Value::ByteString(_) => ("vd", value),
            value => ("v", value),
        };
        // The base name is the object instance, as in LwM2M's SenML.
        let (instance, resource) = path.split_at(path.len().min(2));
        let base_name = ["/", &instance.join("/"), "/"].concat();
        let names = [("bn", base_name.into()), ("n", resource.join("/").into()), (label, value)];
        records.push(Value::record(names.map(|(label, field)| (label, Some(field)))));
        Ok(())
    })?;
    Ok(Value::Array(records))
}

/// The payload with a new value in the place of the one at `index`.
pub fn replace(bytes: &[u8], index: usize, value: &Value) -> Result<Vec<u8>> {
    let (mut document, mut count) = (parse(bytes)?, 0);
    each_value(&mut document, &[], &mut |_, item| {
        if count == index {
            let place = match item {
                Cbor::Tag(_, content) => content,
                plain => plain,
            };
            *place = match (&*place, device_item(value)) {
                (Cbor::Integer(_), Cbor::Float(_)) if let Some(number) = whole(value) => {
                    number.into()
                }
                (Cbor::Float(_), Cbor::Integer(number)) => Cbor::Float(i128::from(number) as f64),
                (Cbor::Integer(_), new @ Cbor::Float(_)) => new,
                (held, new) if std::mem::discriminant(held) == std::mem::discriminant(&new) => new,
                _ => {
                    let sent = describe(value);
                    return Err(Error::invalid(format!("{sent} is not of the resource's type")));
                }
            };
        }
        count += 1;
        Ok(())
    })?;
    Ok(write(&document))
}

fn each_value(
    item: &mut Cbor,
    path: &[String],
    visit: &mut impl FnMut(&[String], &mut Cbor) -> Result<()>,
) -> Result<()> {
    let malformed = || Error::invalid("malformed LwM2M CBOR: a value needs a path of 3 or 4 ids");
    let Cbor::Map(members) = item else {
        return if path.len() < 3 { Err(malformed()) } else { visit(path, item) };
    };
    for (key, member) in members {
        let ids = key.as_array().map_or(std::slice::from_ref(&*key), Vec::as_slice);
        if ids.is_empty() || path.len() + ids.len() > MAX_PATH_LENGTH {
            return Err(malformed());
        }
        let ids = ids.iter().map(|id| Some(u16::try_from(id.as_integer()?).ok()?.to_string()));
        let deeper: Option<Vec<_>> = path.iter().cloned().map(Some).chain(ids).collect();
        each_value(member, &deeper.ok_or_else(malformed)?, visit)?;
    }
    Ok(())
}
