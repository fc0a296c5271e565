//! Settings as JSON Schema, derived from the types that read them.

use std::collections::HashMap;

use serde_json::{Value as Json, json};
use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use crate::{Secret, Settings, Span};

/// The keys that an object takes. A field's comment is its description.
#[derive(Debug, Clone, Default)]
pub struct Shape {
    properties: Settings,
    required: Vec<Json>,
    rules: Vec<Json>,
    is_closed: bool,
}

impl Shape {
    /// The fields of `T`, and no other key.
    pub fn of<T: ToSchema>() -> Self {
        let schema = Self::schema_of::<T>();
        Self {
            properties: schema["properties"].as_object().cloned().unwrap_or_default(),
            required: schema["required"].as_array().cloned().unwrap_or_default(),
            rules: Vec::new(),
            is_closed: true,
        }
    }

    /// With the types that it refers to written out.
    pub fn schema_of<T: ToSchema>() -> Json {
        let mut named = Vec::new();
        T::schemas(&mut named);
        let named = named.into_iter().map(|(name, schema)| (name, json!(schema))).collect();
        plain(json!(T::schema()), &named)
    }

    /// For settings that several types read between them.
    pub fn and(mut self, other: Self) -> Self {
        self.properties.extend(other.properties);
        self.required.extend(other.required);
        self.rules.extend(other.rules);
        self
    }

    /// Adds these keywords to a key's schema, or adds the key.
    pub fn with(mut self, key: &str, keywords: Json) -> Self {
        let schema = self.properties.entry(key).or_insert_with(|| json!({}));
        if let (Json::Object(schema), Json::Object(keywords)) = (schema, keywords) {
            schema.extend(keywords);
        }
        self
    }

    pub fn without(mut self, key: &str) -> Self {
        self.properties.shift_remove(key);
        self.required.retain(|own| own != key);
        self
    }

    pub fn requiring(mut self, key: &str) -> Self {
        if !self.required.iter().any(|own| own == key) {
            self.required.push(key.into());
        }
        self
    }

    /// Adds a schema that the whole object must meet.
    pub fn rule(mut self, schema: Json) -> Self {
        self.rules.push(schema);
        self
    }

    pub fn needing_one_of(self, keys: &[&str]) -> Self {
        let each: Vec<_> = keys.iter().map(|key| json!({"required": [key]})).collect();
        self.rule(json!({"oneOf": each}))
    }

    /// Makes all of it optional, and allowed only beside `key`.
    pub fn only_with(mut self, key: &str) -> Self {
        let others = self.properties.keys().filter(|own| *own != key);
        let needs: Settings = others.map(|own| (own.clone(), json!([key]))).collect();
        let mut then = std::mem::take(&mut self.rules);
        then.push(json!({"required": std::mem::take(&mut self.required)}));
        self.rule(json!({"dependentRequired": needs, "dependentSchemas": {key: {"allOf": then}}}))
    }

    pub fn property(&self, key: &str) -> Option<&Json> {
        self.properties.get(key)
    }

    pub fn schema(self) -> Json {
        let mut schema = json!({"type": "object", "properties": self.properties});
        for (keyword, list) in [("required", self.required), ("allOf", self.rules)] {
            if !list.is_empty() {
                schema[keyword] = list.into();
            }
        }
        if self.is_closed {
            schema["additionalProperties"] = false.into();
        }
        schema
    }
}

/// OpenAPI's schema of a type, less its references and the nulls that stand for "absent".
fn plain(schema: Json, named: &HashMap<String, Json>) -> Json {
    let Json::Object(keywords) = schema else { return schema };
    let (mut inherited, mut own) = (Json::Null, Settings::new());
    for (keyword, value) in keywords {
        let value = match (keyword.as_str(), value) {
            ("$ref", Json::String(link)) => {
                let target = link.rsplit('/').next().and_then(|name| named.get(name));
                inherited = plain(target.cloned().unwrap_or_default(), named);
                continue;
            }
            ("oneOf" | "anyOf", Json::Array(mut choices)) => {
                choices.retain(|choice| choice["type"] != "null");
                let mut choices: Vec<_> =
                    choices.into_iter().map(|own| plain(own, named)).collect();
                if choices.len() == 1 {
                    inherited = choices.remove(0);
                    continue;
                }
                choices.into()
            }
            ("type", Json::Array(mut types)) => {
                types.retain(|own| own != "null");
                if types.len() == 1 { types.remove(0) } else { types.into() }
            }
            ("properties", Json::Object(all)) => {
                all.into_iter().map(|(key, own)| (key, plain(own, named))).collect()
            }
            ("items" | "additionalProperties", inner) => plain(inner, named),
            ("description", Json::String(text)) => text.replace('\n', " ").into(),
            ("default", Json::Null) | ("example" | "format" | "propertyNames", _) => continue,
            (_, value) => value,
        };
        own.insert(keyword, value);
    }
    let mut merged =
        if let Json::Object(keywords) = inherited { keywords } else { Settings::new() };
    merged.extend(own);
    merged.into()
}

fn text(pattern: &str) -> RefOr<Schema> {
    ObjectBuilder::new().schema_type(Type::String).pattern(Some(pattern)).into()
}

/// Stands for a `SocketAddr` in `#[schema(value_type = ...)]`.
pub struct ListenAddress;

impl ToSchema for ListenAddress {}

impl PartialSchema for ListenAddress {
    fn schema() -> RefOr<Schema> {
        text(r"^([0-9]{1,3}(\.[0-9]{1,3}){3}|\[[0-9A-Fa-f:.%]+\]):[0-9]{1,5}$")
    }
}

impl ToSchema for Span {}

impl PartialSchema for Span {
    fn schema() -> RefOr<Schema> {
        let units = "[nuµm]?s(ec)?|seconds?|secs|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|weeks?|months?|y|years?";
        text(&format!(r"^([0-9]+(\.[0-9]+)? ?({units}) ?)+$"))
    }
}

impl ToSchema for Secret {}

/// The hub puts a named secret in its place before a spoke reads it.
impl PartialSchema for Secret {
    fn schema() -> RefOr<Schema> {
        let string = || ObjectBuilder::new().schema_type(Type::String);
        let named = ObjectBuilder::new()
            .property("$secret", string().description(Some("A name under `secrets`.")))
            .required("$secret")
            .additional_properties(Some(utoipa::openapi::schema::AdditionalProperties::FreeForm(
                false,
            )));
        Schema::from(utoipa::openapi::OneOfBuilder::new().item(string()).item(named)).into()
    }
}
