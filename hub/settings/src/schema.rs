//! The JSON Schema of the configuration file, from the types that read it.

use serde_json::{Value as Json, json};
use spokewise_core::{ListenAddress, Secret, Settings as Members, Shape, Span};
use spokewise_sessions::{Spec, Spokes};

use super::Settings;
use super::sources::{KEYS, variable_name};

/// `arrowhead` is the shape of that table.
pub fn describe(spokes: &Spokes, arrowhead: Shape) -> Json {
    let mut definitions = Members::from_iter([("session".to_owned(), session().schema())]);
    let faces = spokes.faces.all().map(|(name, face)| (name, face.shape()));
    define("consumer", faces, &mut definitions);
    let path = json!({
        "description": "The place at the provider that the session's own paths lie beneath.",
        "type": "string",
    });
    let connectors = spokes.connectors.all();
    let connectors =
        connectors.map(|(name, connector)| (name, connector.shape().with("path", path.clone())));
    define("provider", connectors, &mut definitions);

    let mut schema = Members::from_iter([
        ("$schema".to_owned(), "https://json-schema.org/draft/2020-12/schema".into()),
        ("title".to_owned(), "Spokewise configuration".into()),
    ]);
    schema.extend(hub(arrowhead).schema().as_object().cloned().unwrap_or_default());
    let spare = json!({"description": "A place for YAML's anchors. The hub ignores it."});
    schema.insert("patternProperties".to_owned(), json!({"^x-": spare}));
    schema.insert("$defs".to_owned(), definitions.into());
    let mut schema = Json::from(schema);
    for (name, common) in [
        ("address", Shape::inline_schema::<ListenAddress>()),
        ("secret", Shape::inline_schema::<Secret>()),
        ("span", Shape::inline_schema::<Span>()),
    ] {
        refer(&mut schema, name, &common.as_object().cloned().unwrap_or_default());
        schema["$defs"][name] = common;
    }
    schema
}

/// Replaces the keywords of `common` with a reference, wherever all of them occur.
fn refer(schema: &mut Json, name: &str, common: &Members) {
    let Json::Object(keywords) = schema else { return };
    if common.iter().all(|(keyword, value)| keywords.get(keyword) == Some(value)) {
        keywords.retain(|keyword, _| !common.contains_key(keyword));
        keywords.insert("$ref".to_owned(), reference(name)["$ref"].take());
    }
    keywords.values_mut().for_each(|inner| refer(inner, name, common));
}

fn hub(arrowhead: Shape) -> Shape {
    let hub = Shape::from_type::<Settings>()
        .with("sessions", json!({"items": reference("session")}))
        .with("arrowhead", arrowhead.schema())
        .with(
            "$schema",
            json!({"description": "For editors. The hub ignores it.", "type": "string"}),
        );
    KEYS.iter().fold(hub, |hub, key| {
        let meaning = hub.property(key).and_then(|property| property["description"].as_str());
        let meaning =
            format!("{} Variable: `{}`.", meaning.unwrap_or_default(), variable_name(key));
        hub.with(key, json!({"description": meaning}))
    })
}

/// Returns a session's shape. The API's description leaves the sides open, since it also takes
/// Arrowhead's.
pub fn session() -> Shape {
    let side = |shape: Shape, (key, meaning): (&str, &str)| {
        let shape = shape.with(key, reference(key));
        shape.with(key, json!({"description": meaning})).requiring(key)
    };
    let sides = [
        ("consumer", "The protocol that consumers speak, and its settings."),
        ("provider", "The protocol of the device or service, and its settings."),
    ];
    sides
        .into_iter()
        .fold(Shape::from_type::<Spec>(), side)
        .with("fallbacks", json!({"items": reference("provider"), "maxItems": Spec::MAX_FALLBACKS}))
        .rule(json!({"dependentRequired": {"tokenExpires": ["token"]}}))
}

/// Adds a definition for each protocol, and one that chooses among them.
fn define(role: &str, spokes: impl Iterator<Item = (&'static str, Shape)>, into: &mut Members) {
    let (mut names, mut choice) = (Vec::new(), Shape::default());
    for (name, shape) in spokes {
        let (definition, chosen) = (format!("{name}-{role}"), json!({"const": name}));
        let is_chosen = json!({"properties": {"protocol": chosen}, "required": ["protocol"]});
        choice = choice.rule(json!({"if": is_chosen, "then": reference(&definition)}));
        into.insert(definition, shape.with("protocol", chosen).schema());
        names.push(name);
    }
    let protocol = json!({"description": "It decides which other keys there are.", "enum": names});
    into.insert(role.to_owned(), choice.with("protocol", protocol).requiring("protocol").schema());
}

fn reference(name: &str) -> Json {
    json!({"$ref": format!("#/$defs/{name}")})
}
