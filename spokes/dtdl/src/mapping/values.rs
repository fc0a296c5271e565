//! Converts values between the JSON form that twins hold and the typed form that faces see.

use spokewise_core::{Error, Fields, Reading, Result, Status, Value, excerpt};
use spokewise_payload::convert::{describe, to_scalar, whole};
use spokewise_payload::{json, max_depth, text};

use super::MappedModel;
use super::data_types::{ITEMS, scalar};
use crate::language::{Class, Id, Primitive, Role};

/// Who a value comes from. This decides which forms it may have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Consumer,
    /// A consumer that knows only the declared data types.
    Declared,
    /// A device. Any of its values fits a string, as text.
    Device,
}

impl Sender {
    pub fn of(request: &spokewise_core::Request) -> Self {
        if request.as_declared { Self::Declared } else { Self::Consumer }
    }
}

impl MappedModel {
    /// Returns the canonical JSON form of a value, so that equal values compare as equal. A value
    /// that does not convert exactly is refused.
    pub fn conform(&self, schema: Id, value: &Value, sender: Sender) -> Result<Value> {
        let json = self.to_json(schema, value, sender, max_depth() - 4)?;
        self.model.check_value(schema, &json).map(|()| json)
    }

    fn to_json(&self, schema: Id, value: &Value, sender: Sender, depth: usize) -> Result<Value> {
        let element = &self.model[schema];
        let inner = |schema, value: &Value| {
            let depth =
                depth.checked_sub(1).ok_or_else(|| Error::invalid("the value nests too deeply"))?;
            self.to_json(schema, value, sender, depth)
        };
        Ok(match (element.class, value) {
            (Class::Primitive(Primitive::String), _) if sender == Sender::Device => {
                let localized = matches!(value, Value::Struct(all) if all.iter().all(|(name, _)| matches!(&**name, "Text" | "Locale")));
                text::bare(value.field("Text").filter(|_| localized).unwrap_or(value))
                    .into_owned()
                    .into()
            }
            (Class::Primitive(Primitive::Decimal), Value::Decimal(digits)) => {
                digits.as_str().into()
            }
            (Class::Primitive(primitive), _) => match to_scalar(value, scalar(primitive))? {
                kept @ (Value::Boolean(_) | Value::String(_)) => kept,
                number if primitive.is_numeric() => {
                    Value::Decimal(text::bare(&number).into_owned())
                }
                other => text::bare(&other).into_owned().into(),
            },
            (Class::Enum, _) => self.choice(schema, value, sender).unwrap_or_else(|| value.clone()),
            (Class::Array, Value::Array(items)) => {
                let is_wrapped = sender == Sender::Declared && self.is_list(element.schema());
                let items = items
                    .iter()
                    .map(|item| item.field(ITEMS).filter(|_| is_wrapped).unwrap_or(item))
                    .enumerate();
                let items = items.map(|(index, item)| {
                    inner(element.schema(), item)
                        .map_err(|error| error.at(format_args!("element {index}")))
                });
                Value::Array(items.collect::<Result<_>>()?)
            }
            (Class::Array | Class::Map, Value::Null) if sender != Sender::Consumer => {
                inner(schema, &Vec::new().into())?
            }
            (Class::Map, Value::Array(entries)) if sender != Sender::Consumer => {
                let [key, value_field] = self.entry_fields(schema);
                let entry = |entry: &Value| {
                    Some((
                        entry.field(&key)?.as_str()?.to_owned().into(),
                        entry.field(&value_field)?.clone(),
                    ))
                };
                let entries = entries.iter().map(entry).collect::<Option<_>>();
                let refusal = || {
                    Error::invalid(format!(
                        "a Map's entries have the fields {key} and {value_field}"
                    ))
                };
                inner(schema, &Value::Struct(entries.ok_or_else(refusal)?))?
            }
            (Class::Map, Value::Struct(entries)) => {
                let mut all = Fields::new();
                for (key, item) in entries {
                    all.push((
                        key.clone(),
                        inner(self.model.map_values(schema), item)
                            .map_err(|error| error.at(excerpt(key)))?,
                    ));
                }
                all.sort_by(|one, other| one.0.cmp(&other.0));
                if let Some(pair) = all.windows(2).find(|pair| pair[0].0 == pair[1].0) {
                    return Err(Error::invalid(format!(
                        "the key {} is given twice",
                        excerpt(&pair[0].0)
                    )));
                }
                Value::Struct(all)
            }
            (Class::Object, Value::String(text)) if self.is_text(schema) => {
                inner(schema, &json::decode(text)?)?
            }
            (Class::Object, Value::Struct(given)) => {
                given.iter().try_for_each(|(name, _)| self.model.field(schema, name).map(drop))?;
                let mut all = Fields::new();
                for field in element.all(Role::Fields).map(|id| &self.model[id]) {
                    if let Some(item) =
                        value.field(&field.name).filter(|item| **item != Value::Null)
                    {
                        all.push((
                            field.name.clone().into(),
                            inner(field.schema(), item).map_err(|error| error.at(&field.name))?,
                        ));
                    }
                }
                Value::Struct(all)
            }
            (class, _) => {
                return Err(Error::invalid(format!(
                    "{} does not fit the {class:?}",
                    describe(value)
                )));
            }
        })
    }

    /// Finds an Enum's value by the value itself, by its name, or by its number in the declared
    /// type.
    fn choice(&self, schema: Id, value: &Value, sender: Sender) -> Option<Value> {
        let all = || {
            self.model[schema]
                .all(Role::EnumValues)
                .map(|id| &self.model[id])
                .zip(self.numbers(schema))
        };
        let is_numbered =
            sender != Sender::Consumer || self.model[schema].schema() == Primitive::Integer.id();
        // Inside a structure an enumeration is spelt `Name_2`. Only a device may use other names
        // than the model's.
        let spelt = value.as_str().and_then(|text| text.rsplit_once('_'));
        let number = whole(value).or_else(|| spelt?.1.parse().ok()).filter(|_| is_numbered);
        let name = spelt.map(|(name, _)| name).filter(|_| sender == Sender::Consumer);
        let by_number = || {
            all().find(|(choice, (declared, _))| {
                Some(i128::from(*declared)) == number && name.is_none_or(|name| name == choice.name)
            })
        };
        let by_value = || all().find(|(choice, _)| choice.enum_value == *value);
        let by_name = || all().find(|(choice, _)| value.as_str() == Some(&choice.name));
        let (found, _) = if sender == Sender::Declared {
            by_number()
        } else {
            by_value().or_else(by_name).or_else(by_number)
        }?;
        Some(match &found.enum_value {
            Value::Int32(number) => Value::Decimal(number.to_string()),
            word => word.clone(),
        })
    }

    /// The typed form of a value that conforms.
    pub fn typed(&self, schema: Id, json: &Value, as_declared: bool) -> Result<Value> {
        let element = &self.model[schema];
        let inner = |schema, value: &Value| self.typed(schema, value, as_declared);
        Ok(match (element.class, json) {
            (Class::Primitive(primitive), _) => to_scalar(json, scalar(primitive))?,
            (Class::Enum, _)
                if let Some((position, choice)) = self.model.enum_value(schema, json) =>
            {
                match &self.model[choice].enum_value {
                    Value::String(_) if as_declared => Value::Int32(position as i32),
                    value => value.clone(),
                }
            }
            (Class::Array, Value::Array(items)) => {
                let is_wrapped = as_declared && self.is_list(element.schema());
                let wrap =
                    |item| if is_wrapped { Value::record([(ITEMS, Some(item))]) } else { item };
                Value::Array(
                    items
                        .iter()
                        .map(|item| inner(element.schema(), item).map(wrap))
                        .collect::<Result<_>>()?,
                )
            }
            (Class::Map, Value::Struct(entries)) => {
                let typed = entries.iter().map(|(key, item)| {
                    Ok((key.clone(), inner(self.model.map_values(schema), item)?))
                });
                let (typed, [key, value_field]) =
                    (typed.collect::<Result<Fields>>()?, self.entry_fields(schema));
                let entry = |(name, value): (std::borrow::Cow<'_, str>, Value)| {
                    Value::Struct(vec![
                        (key.clone().into(), Value::from(&*name)),
                        (value_field.clone().into(), value),
                    ])
                };
                if as_declared {
                    Value::Array(typed.into_iter().map(entry).collect())
                } else {
                    Value::Struct(typed)
                }
            }
            (Class::Object, Value::Struct(_)) if as_declared && self.is_text(schema) => {
                json::encode(json).into()
            }
            (Class::Object, Value::Struct(fields)) => {
                let typed = fields.iter().map(|(name, item)| {
                    Ok((name.clone(), inner(self.model.field(schema, name)?, item)?))
                });
                Value::Struct(typed.collect::<Result<_>>()?)
            }
            _ => return Err(Error::invalid(format!("{} does not fit its schema", describe(json)))),
        })
    }

    /// Converts a reading from the JSON form. A value that does not conform is never shown as good.
    pub fn reading(&self, schema: Id, stored: Reading, as_declared: bool) -> Reading {
        if stored.value == Value::Null {
            return stored;
        }
        let typed = self
            .model
            .check_value(schema, &stored.value)
            .and_then(|()| self.typed(schema, &stored.value, as_declared));
        let Ok(value) = typed else {
            return Reading { value: Value::Null, status: Status::MISMATCH, ..stored };
        };
        let symbol = self
            .model
            .enum_value(schema, &stored.value)
            .map(|(_, choice)| self.model[choice].name.clone());
        Reading { value, symbol, data_type: self.slot(schema).0.name.into(), ..stored }
    }
}
