//! Values between the JSON form that twins hold and the typed one that faces see.

use spokewise_core::{Error, Fields, Reading, Result, Status, Value, excerpt};
use spokewise_payload::convert::{describe, to_scalar, whole};
use spokewise_payload::{json, max_depth, text};

use super::Mapped;
use super::data_types::{ITEMS, scalar};
use crate::language::{Class, Id, Primitive, Role};

/// Who a value comes from, which says what forms it may have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Consumer,
    /// A consumer that knows only the declared data types.
    Declared,
    /// Any value fits a string, as its text.
    Device,
}

impl Sender {
    pub fn of(request: &spokewise_core::Request) -> Self {
        if request.as_declared { Self::Declared } else { Self::Consumer }
    }
}

impl Mapped {
    /// The one JSON form of a value, so that equal values compare as equal. Exact, or refused.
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
                let localized = matches!(value, Value::Struct(all) if all.iter().all(|own| matches!(&*own.0, "Text" | "Locale")));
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
                    .map(|own| own.field(ITEMS).filter(|_| is_wrapped).unwrap_or(own))
                    .enumerate();
                let items = items.map(|(index, own)| {
                    inner(element.schema(), own)
                        .map_err(|error| error.at(format_args!("element {index}")))
                });
                Value::Array(items.collect::<Result<_>>()?)
            }
            (Class::Array | Class::Map, Value::Null) if sender != Sender::Consumer => {
                inner(schema, &Vec::new().into())?
            }
            (Class::Map, Value::Array(entries)) if sender != Sender::Consumer => {
                let [key, held] = self.entry_fields(schema);
                let entry = |own: &Value| {
                    Some((own.field(&key)?.as_str()?.to_owned().into(), own.field(&held)?.clone()))
                };
                let entries = entries.iter().map(entry).collect::<Option<_>>();
                let refusal =
                    || Error::invalid(format!("a Map's entries have the fields {key} and {held}"));
                inner(schema, &Value::Struct(entries.ok_or_else(refusal)?))?
            }
            (Class::Map, Value::Struct(entries)) => {
                let mut all = Fields::new();
                for (key, own) in entries {
                    all.push((
                        key.clone(),
                        inner(self.model.map_values(schema), own)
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
                given.iter().try_for_each(|own| self.model.field(schema, &own.0).map(drop))?;
                let mut all = Fields::new();
                for field in element.all(Role::Fields).map(|own| &self.model[own]) {
                    if let Some(own) = value.field(&field.name).filter(|own| **own != Value::Null) {
                        all.push((
                            field.name.clone().into(),
                            inner(field.schema(), own).map_err(|error| error.at(&field.name))?,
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

    /// An Enum's value, from itself, from its name, or from its number in the declared type.
    fn choice(&self, schema: Id, value: &Value, sender: Sender) -> Option<Value> {
        let all = || {
            self.model[schema]
                .all(Role::EnumValues)
                .map(|own| &self.model[own])
                .zip(self.numbers(schema))
        };
        let is_numbered =
            sender != Sender::Consumer || self.model[schema].schema() == Primitive::Integer.id();
        // Inside a structure an enumeration is spelt `Name_2`. Only a device has names of its own.
        let spelt = value.as_str().and_then(|text| text.rsplit_once('_'));
        let number = whole(value).or_else(|| spelt?.1.parse().ok()).filter(|_| is_numbered);
        let name = spelt.map(|(name, _)| name).filter(|_| sender == Sender::Consumer);
        let by_number = || {
            all().find(|(choice, (own, _))| {
                Some(i128::from(*own)) == number && name.is_none_or(|name| name == choice.name)
            })
        };
        let by_value = || all().find(|(own, _)| own.enum_value == *value);
        let by_name = || all().find(|(own, _)| value.as_str() == Some(&own.name));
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
            (Class::Enum, _) if let Some((position, own)) = self.model.enum_value(schema, json) => {
                match &self.model[own].enum_value {
                    Value::String(_) if as_declared => Value::Int32(position as i32),
                    value => value.clone(),
                }
            }
            (Class::Array, Value::Array(items)) => {
                let is_wrapped = as_declared && self.is_list(element.schema());
                let wrap = |own| if is_wrapped { Value::record([(ITEMS, Some(own))]) } else { own };
                Value::Array(
                    items
                        .iter()
                        .map(|own| inner(element.schema(), own).map(wrap))
                        .collect::<Result<_>>()?,
                )
            }
            (Class::Map, Value::Struct(entries)) => {
                let typed = entries.iter().map(|(key, own)| {
                    Ok((key.clone(), inner(self.model.map_values(schema), own)?))
                });
                let (typed, [key, held]) =
                    (typed.collect::<Result<Fields>>()?, self.entry_fields(schema));
                let entry = |(own, value): (std::borrow::Cow<'_, str>, Value)| {
                    Value::Struct(vec![
                        (key.clone().into(), Value::from(&*own)),
                        (held.clone().into(), value),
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
                let typed = fields.iter().map(|(name, own)| {
                    Ok((name.clone(), inner(self.model.field(schema, name)?, own)?))
                });
                Value::Struct(typed.collect::<Result<_>>()?)
            }
            _ => return Err(Error::invalid(format!("{} does not fit its schema", describe(json)))),
        })
    }

    /// `held` has the JSON form. One that does not conform is never shown as good.
    pub fn reading(&self, schema: Id, held: Reading, as_declared: bool) -> Reading {
        if held.value == Value::Null {
            return held;
        }
        let typed = self
            .model
            .check_value(schema, &held.value)
            .and_then(|()| self.typed(schema, &held.value, as_declared));
        let Ok(value) = typed else {
            return Reading { value: Value::Null, status: Status::MISMATCH, ..held };
        };
        let symbol =
            self.model.enum_value(schema, &held.value).map(|own| self.model[own.1].name.clone());
        Reading { value, symbol, data_type: self.slot(schema).0.name.into(), ..held }
    }
}
