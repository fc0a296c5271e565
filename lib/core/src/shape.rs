//! Settings as JSON Schema, derived from the types that read them.

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::transform::transform_subschemas;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value as Json, json};

use crate::{Secret, Settings, Span};

pub(crate) const ADDRESS_PATTERN: &str =
    r"^([0-9]{1,3}(\.[0-9]{1,3}){3}|\[[0-9A-Fa-f:.%]+\]):[0-9]{1,5}$";
pub(crate) const SECRET_NAME: &str = "A name under `secrets`.";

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
    pub fn from_type<T: JsonSchema>() -> Self {
        Self::closed(&Self::inline_schema::<T>())
    }

    /// The schema of any type, with the types that it refers to written out.
    pub fn inline_schema<T: JsonSchema>() -> Json {
        let settings = SchemaSettings::default().with(|settings| settings.inline_subschemas = true);
        let mut schema = settings.into_generator().subschema_for::<T>();
        simplify(&mut schema);
        schema.to_value()
    }

    pub(crate) fn closed(schema: &Json) -> Self {
        Self {
            properties: schema["properties"].as_object().cloned().unwrap_or_default(),
            required: schema["required"].as_array().cloned().unwrap_or_default(),
            rules: Vec::new(),
            is_closed: true,
        }
    }

    /// Merges two shapes, for settings that several types read together.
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
        self.required.retain(|name| name != key);
        self
    }

    pub fn requiring(mut self, key: &str) -> Self {
        if !self.required.iter().any(|name| name == key) {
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
        let others = self.properties.keys().filter(|name| *name != key);
        let needs: Settings = others.map(|name| (name.clone(), json!([key]))).collect();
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

/// Removes what does not help the author of a configuration file, such as `null` for "absent".
fn simplify(schema: &mut Schema) {
    transform_subschemas(&mut simplify, schema);
    let Some(keywords) = schema.as_object_mut() else { return };
    let mut inherited = Settings::new();
    keywords.retain(|keyword, value| {
        match (keyword.as_str(), &mut *value) {
            ("format", _)
            | ("default", Json::Null)
            | ("additionalProperties", Json::Bool(true)) => {
                return false;
            }
            ("description", Json::String(text)) => *text = text.replace('\n', " "),
            ("enum", Json::Array(values)) => values.retain(|value| !value.is_null()),
            ("type", Json::Array(types)) => {
                types.retain(|name| name != "null");
                if let [only] = &mut types[..] {
                    *value = only.take();
                }
            }
            ("oneOf" | "anyOf", Json::Array(choices)) => {
                choices.retain(|choice| choice["type"] != "null");
                if let Some(Json::Object(merged)) = merge(choices) {
                    inherited = merged;
                    return false;
                }
            }
            _ => {}
        }
        true
    });
    inherited.append(keywords);
    *keywords = inherited;
}

/// One schema in place of these choices, if there is only one or if all of them are fixed words.
fn merge(choices: &[Json]) -> Option<Json> {
    let words = |choice: &Json| match (&choice["const"], &choice["enum"]) {
        (word @ Json::String(_), _) => Some(vec![word.clone()]),
        (_, Json::Array(words)) if choice["type"] == "string" => Some(words.clone()),
        _ => None,
    };
    if let [only] = choices {
        return Some(only.clone());
    }
    let words = choices.iter().map(words).collect::<Option<Vec<_>>>()?;
    Some(json!({"type": "string", "enum": words.concat()}))
}

/// Stands for a `SocketAddr` in `#[schemars(with = "...")]`.
pub struct ListenAddress;

impl JsonSchema for ListenAddress {
    fn schema_name() -> Cow<'static, str> {
        "ListenAddress".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "pattern": ADDRESS_PATTERN})
    }
}

pub(crate) fn span_pattern() -> String {
    let units =
        "[nuµm]?s(ec)?|seconds?|secs|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|weeks?|months?|y|years?";
    format!(r"^([0-9]+(\.[0-9]+)? ?({units}) ?)+$")
}

impl JsonSchema for Span {
    fn schema_name() -> Cow<'static, str> {
        "Span".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "pattern": span_pattern()})
    }
}

/// The hub replaces a named secret with its text before a spoke reads the settings.
impl JsonSchema for Secret {
    fn schema_name() -> Cow<'static, str> {
        "Secret".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let named = json!({
            "type": "object",
            "required": ["$secret"],
            "properties": {"$secret": {"type": "string", "description": SECRET_NAME}},
            "additionalProperties": false,
        });
        json_schema!({"oneOf": [{"type": "string"}, named]})
    }
}
