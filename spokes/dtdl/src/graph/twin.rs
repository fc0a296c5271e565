//! One twin, and its document in the form that Azure Digital Twins uses.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use spokewise_core::{Error, Fields, Reading, Result, Timestamp, Value, excerpt};

use crate::digest::digest;
use crate::language::{Class, Id, Role};
use crate::mapping::MappedModel;

const MAX_ID_LENGTH: usize = 128;

/// A content of a twin, or of one of its components.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub component: Option<String>,
    pub name: String,
}

/// A value in its JSON form.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct StoredValue {
    pub value: Value,
    pub source_time: Option<Timestamp>,
    pub update_time: Option<Timestamp>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Twin {
    pub model: String,
    /// An empty text if the ETag is not known.
    pub tag: String,
    pub values: BTreeMap<Key, StoredValue>,
    /// The relationships that start here, by their ids.
    pub links: Arc<BTreeMap<String, Link>>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Link {
    pub name: String,
    pub target: String,
    pub values: BTreeMap<String, Value>,
}

#[derive(Debug, Clone)]
pub enum Edit {
    /// Creates or replaces the twin. Its relationships stay.
    Put(Twin),
    Delete,
    /// Sets values in order. `None` removes a Property's value.
    Set {
        values: Vec<(Key, Option<StoredValue>)>,
        telemetry: Vec<(Key, StoredValue)>,
    },
    Link(String, Option<Link>),
}

/// Converts a value from a document to its canonical JSON form. It takes the schema and the value.
pub type Conform<'a> = &'a dyn Fn(Id, &Value) -> Result<Value>;

impl Key {
    /// The key of a content that is in no component.
    pub fn new(name: &str) -> Self {
        Self { component: None, name: name.to_owned() }
    }

    /// `speed`, `motor/hours` or `motor.hours`.
    pub fn parse(text: &str) -> Self {
        match text.split_once(['/', '.']) {
            Some((component, name)) => {
                Self { component: Some(component.to_owned()), name: name.to_owned() }
            }
            None => Self::new(text),
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.component.iter().try_for_each(|component| write!(f, "{component}/"))?;
        f.write_str(&self.name)
    }
}

impl StoredValue {
    pub fn now(value: Value, source_time: Option<Timestamp>) -> Self {
        let now = Timestamp::now();
        Self { value, source_time: source_time.or(Some(now)), update_time: Some(now) }
    }

    pub fn reading(&self) -> Reading {
        Reading {
            source_time: self.source_time.or(self.update_time),
            server_time: self.update_time,
            ..Reading::good(self.value.clone())
        }
    }
}

pub fn check_id(id: &str) -> Result<()> {
    let is_valid = (1..=MAX_ID_LENGTH).contains(&id.chars().count())
        && !id.starts_with('$')
        && !matches!(id, "." | "..")
        && !id.contains(char::is_control);
    is_valid.then_some(()).ok_or_else(|| {
        Error::invalid(format!(
            "the id {} must be 1 to {MAX_ID_LENGTH} characters and not start with $",
            excerpt(id)
        ))
    })
}

fn members(document: &Value) -> Result<impl Iterator<Item = (&str, &Value)>> {
    let Value::Struct(all) = document else { return Err(Error::invalid("must be an object")) };
    Ok(all
        .iter()
        .map(|(name, value)| (&**name, value))
        .filter(|(name, value)| !name.starts_with('$') && **value != Value::Null))
}

fn text<'a>(document: &'a Value, name: &str) -> Result<&'a str> {
    document
        .field(name)
        .and_then(Value::as_str)
        .ok_or_else(|| Error::invalid(format!("{name} is missing")))
}

impl Twin {
    pub fn id_in(document: &Value) -> Result<&str> {
        text(document, "$dtId")
    }

    pub fn model_in(document: &Value) -> Result<&str> {
        text(document.field("$metadata").unwrap_or(&Value::Null), "$model")
            .map_err(|error| error.at("$metadata"))
    }

    pub fn read(mapped: &MappedModel, document: &Value, conform: Conform<'_>) -> Result<Self> {
        let model = Self::model_in(document)?;
        let interface = mapped.model.interface(model);
        let interface = interface
            .ok_or_else(|| Error::invalid(format!("there is no model {}", excerpt(model))))?;
        let tag = text(document, "$etag").unwrap_or_default().to_owned();
        let mut twin = Self { model: model.to_owned(), tag, ..Self::default() };
        twin.read_values(mapped, (interface, None), document, conform).map(|()| twin)
    }

    fn read_values(
        &mut self,
        mapped: &MappedModel,
        (interface, component): (Id, Option<&str>),
        document: &Value,
        conform: Conform<'_>,
    ) -> Result<()> {
        let model = &mapped.model;
        let contents: BTreeMap<_, _> =
            model.contents(interface).map(|id| (&*model[id].name, &model[id])).collect();
        for (name, value) in members(document)? {
            match contents.get(name).map(|content| (content.class, content.schema())) {
                Some((Class::Component, inner)) => {
                    self.read_values(mapped, (inner, Some(name)), value, conform)
                }
                Some((Class::Property, schema)) => conform(schema, value).map(|value| {
                    let time = |which| {
                        document
                            .field("$metadata")?
                            .field(name)?
                            .field(which)?
                            .as_str()?
                            .parse()
                            .ok()
                    };
                    let key =
                        Key { component: component.map(str::to_owned), name: name.to_owned() };
                    self.values.insert(
                        key,
                        StoredValue {
                            value,
                            source_time: time("sourceTime"),
                            update_time: time("lastUpdateTime"),
                        },
                    );
                }),
                _ => Err(Error::invalid(format!("{} has no such Property", model.dtmi(interface)))),
            }
            .map_err(|error| error.at(excerpt(name)))?;
        }
        Ok(())
    }

    /// The twin in Azure's form. `with_times` adds the ETag and the times, which only the backend
    /// sets.
    pub fn document(&self, mapped: &MappedModel, id: &str, with_times: bool) -> Value {
        let part = |component: Option<&str>, mut metadata: Fields| {
            let mut fields = Fields::new();
            for (key, stored) in
                self.values.iter().filter(|(key, _)| key.component.as_deref() == component)
            {
                fields.push((key.name.clone().into(), stored.value.clone()));
                let times =
                    [("lastUpdateTime", stored.update_time), ("sourceTime", stored.source_time)];
                let times = Value::record(
                    times.map(|(name, time)| (name, time.map(|time| time.to_string().into()))),
                );
                metadata.extend(with_times.then(|| (key.name.clone().into(), times)));
            }
            fields.push(("$metadata".into(), Value::Struct(metadata)));
            fields
        };
        let model = &mapped.model;
        let contents = model
            .interface(&self.model)
            .into_iter()
            .flat_map(|interface| model.contents(interface))
            .map(|content| &model[content]);
        let components = contents.filter(|content| content.class == Class::Component);
        let mut fields: Fields = vec![("$dtId".into(), id.into())];
        fields.extend(with_times.then(|| ("$etag".into(), self.tag.as_str().into())));
        fields.extend(components.map(|component| {
            (
                component.name.clone().into(),
                Value::Struct(part(Some(&component.name), Fields::new())),
            )
        }));
        fields.extend(part(None, vec![("$model".into(), self.model.as_str().into())]));
        Value::Struct(fields)
    }

    /// Marks every value as written now.
    pub fn stamp(&mut self) {
        for stored in self.values.values_mut() {
            *stored = StoredValue::now(stored.value.clone(), stored.source_time);
        }
    }

    pub fn set(&mut self, key: &Key, stored: &Option<StoredValue>) {
        match stored {
            Some(stored) => self.values.insert(key.clone(), stored.clone()),
            None => self.values.remove(key),
        };
    }
}

impl Link {
    /// The ids of the source and of the relationship.
    pub fn ids_in(document: &Value) -> Result<(&str, String)> {
        let derived = || {
            Ok(Self::derived_id(text(document, "$relationshipName")?, text(document, "$targetId")?))
        };
        Ok((
            text(document, "$sourceId")?,
            text(document, "$relationshipId").map(str::to_owned).or_else(|_: Error| derived())?,
        ))
    }

    pub fn derived_id(name: &str, target: &str) -> String {
        let id = format!("{name}-{target}");
        if id.len() > MAX_ID_LENGTH { digest(&id) } else { id }
    }

    /// `source` is the DTMI of the source's model.
    pub fn read(
        mapped: &MappedModel,
        source: &str,
        name: Option<&str>,
        document: &Value,
        conform: Conform<'_>,
    ) -> Result<Self> {
        let (model, name) =
            (&mapped.model, name.map_or_else(|| text(document, "$relationshipName"), Ok)?);
        let declared = model
            .interface(source)
            .and_then(|interface| model.content(interface, name))
            .filter(|content| model[*content].class == Class::Relationship);
        let declared = declared.ok_or_else(|| {
            Error::invalid(format!("{source} has no Relationship {}", excerpt(name)))
        })?;
        let values = members(document)?.map(|(name, value)| {
            let property = model
                .named(declared, Role::Properties, name)
                .ok_or_else(|| Error::invalid("the Relationship has no such Property"));
            let value = property.and_then(|property| conform(model[property].schema(), value));
            Ok((name.to_owned(), value.map_err(|error| error.at(excerpt(name)))?))
        });
        Ok(Self {
            name: name.to_owned(),
            target: text(document, "$targetId")?.to_owned(),
            values: values.collect::<Result<_>>()?,
        })
    }

    pub fn document(&self, source: &str, id: &str) -> Value {
        let header = [
            ("$relationshipId", id),
            ("$sourceId", source),
            ("$relationshipName", &self.name),
            ("$targetId", &self.target),
        ];
        let values = self.values.iter().map(|(name, value)| (name.clone().into(), value.clone()));
        Value::Struct(
            header
                .into_iter()
                .map(|(name, text)| (name.into(), text.into()))
                .chain(values)
                .collect(),
        )
    }
}
