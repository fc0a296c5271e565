//! Shapes from utoipa's `ToSchema`, for spokes that do not derive schemars's `JsonSchema`.

use std::collections::HashMap;

use serde_json::{Value as Json, json};
use utoipa::openapi::schema::AdditionalProperties;
use utoipa::openapi::{ObjectBuilder, OneOfBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use crate::shape::{ADDRESS_PATTERN, SECRET_NAME, span_pattern};
use crate::{ListenAddress, Secret, Settings, Shape, Span};

impl Shape {
    /// Like [`Self::from_type`], for a type that derives `ToSchema`.
    #[deprecated(note = "derive schemars::JsonSchema, and use Shape::from_type")]
    #[allow(deprecated)]
    pub fn of<T: ToSchema>() -> Self {
        Self::closed(&Self::schema_of::<T>())
    }

    /// Like [`Self::inline_schema`], for a type that derives `ToSchema`.
    #[deprecated(note = "derive schemars::JsonSchema, and use Shape::inline_schema")]
    pub fn schema_of<T: ToSchema>() -> Json {
        let mut named = Vec::new();
        T::schemas(&mut named);
        let named = named.into_iter().map(|(name, schema)| (name, json!(schema))).collect();
        plain(json!(T::schema()), &named)
    }
}

/// OpenAPI's schema of a type, less its references and the nulls that stand for "absent".
fn plain(schema: Json, named: &HashMap<String, Json>) -> Json {
    let Json::Object(keywords) = schema else { return schema };
    let (mut inherited, mut kept) = (Json::Null, Settings::new());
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
                    choices.into_iter().map(|choice| plain(choice, named)).collect();
                if choices.len() == 1 {
                    inherited = choices.remove(0);
                    continue;
                }
                choices.into()
            }
            ("type", Json::Array(mut types)) => {
                types.retain(|name| name != "null");
                if types.len() == 1 { types.remove(0) } else { types.into() }
            }
            ("properties", Json::Object(all)) => {
                all.into_iter().map(|(key, inner)| (key, plain(inner, named))).collect()
            }
            ("items" | "additionalProperties", inner) => plain(inner, named),
            ("description", Json::String(text)) => text.replace('\n', " ").into(),
            ("default", Json::Null) | ("example" | "format" | "propertyNames", _) => continue,
            (_, value) => value,
        };
        kept.insert(keyword, value);
    }
    let mut merged =
        if let Json::Object(keywords) = inherited { keywords } else { Settings::new() };
    merged.extend(kept);
    merged.into()
}

fn string() -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::String)
}

impl ToSchema for ListenAddress {}

impl PartialSchema for ListenAddress {
    fn schema() -> RefOr<Schema> {
        string().pattern(Some(ADDRESS_PATTERN)).into()
    }
}

impl ToSchema for Span {}

impl PartialSchema for Span {
    fn schema() -> RefOr<Schema> {
        string().pattern(Some(span_pattern())).into()
    }
}

impl ToSchema for Secret {}

impl PartialSchema for Secret {
    fn schema() -> RefOr<Schema> {
        let named = ObjectBuilder::new()
            .property("$secret", string().description(Some(SECRET_NAME)))
            .required("$secret")
            .additional_properties(Some(AdditionalProperties::FreeForm(false)));
        Schema::from(OneOfBuilder::new().item(string()).item(named)).into()
    }
}

#[cfg(test)]
mod tests {
    #![expect(dead_code, reason = "only the schemas of these types are used")]

    use std::collections::BTreeMap;
    use std::net::SocketAddr;

    use schemars::JsonSchema;
    use serde::Deserialize;

    use super::*;

    #[derive(Deserialize, JsonSchema, ToSchema)]
    #[serde(rename_all = "lowercase")]
    enum Mode {
        Fast,
        /// A variant's comment is not published.
        Safe,
    }

    /// A nested table.
    #[derive(Deserialize, JsonSchema, ToSchema)]
    #[serde(deny_unknown_fields)]
    struct Table {
        mode: Mode,
    }

    #[derive(Deserialize, JsonSchema, ToSchema)]
    #[serde(rename_all = "camelCase")]
    struct Example {
        /// A comment on
        /// two lines.
        #[schema(pattern = "^a")]
        #[schemars(pattern("^a"))]
        url: String,
        #[schema(value_type = Option<ListenAddress>)]
        #[schemars(with = "Option<ListenAddress>")]
        listen: Option<SocketAddr>,
        /// The field's comment wins.
        table: Option<Table>,
        tables: Vec<Table>,
        #[schema(default = "fast")]
        #[schemars(extend("default" = "fast"))]
        mode: Option<Mode>,
        /// A secret.
        password: Option<Secret>,
        keys: Option<BTreeMap<String, Secret>>,
        #[serde(default)]
        keep_alive: Option<Span>,
        #[schema(minimum = 1)]
        #[schemars(range(min = 1))]
        count: Option<u32>,
        #[schema(value_type = Object)]
        free: Settings,
    }

    #[test]
    #[allow(deprecated)]
    fn both_derives_give_the_same_shape() {
        assert_eq!(Shape::from_type::<Example>().schema(), Shape::of::<Example>().schema());
    }
}
