//! Data types as the data schemas of their JSON spelling.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde_json::{Map, Value as Json, json};
use spokewise_core::{Argument, Definition, Member, Named, Node, Path, Result};

use super::crawl::Crawler;

const LONGEST_LINEAGE: usize = 32;
const DEEPEST: usize = 8;
/// Members and enumeration values in one description. Types can multiply each other's.
const MOST_PARTS: usize = 100_000;

/// Where a value stands, which decides how it may be spelt.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    /// A whole property. Its forms answer with an error rather than null or `"NaN"`.
    Alone,
    Within,
    Field,
}

pub struct Schemas<'a> {
    crawler: &'a Crawler<'a>,
    types: HashMap<Path, Option<Arc<Node>>>,
    /// The structures that are being spelt out, outermost first.
    open: Vec<Path>,
    parts: usize,
}

impl<'a> Schemas<'a> {
    pub fn new(crawler: &'a Crawler<'a>) -> Self {
        Self { crawler, types: HashMap::new(), open: Vec::new(), parts: 0 }
    }

    pub async fn of(&mut self, data_type: &Named, rank: i32, place: Place) -> Result<Json> {
        let within = if place == Place::Alone { Place::Within } else { place };
        let single = if rank == -1 { place } else { within };
        let mut choices = Box::pin(self.single(data_type, single)).await?;
        let is_open = choices.iter().any(|own| own["type"] == "array");
        let list = |items| json!({"type": "array", "items": one_of(items)});
        match rank {
            -1 => return Ok(one_of(choices)),
            1.. => {
                let levels = usize::try_from(rank).unwrap_or(usize::MAX);
                choices = match levels {
                    ..=DEEPEST => (0..levels).fold(choices, |items, _| vec![list(items)]),
                    _ => vec![kind("array")],
                }
            }
            _ if is_open => {}
            -3 => choices.push(list(choices.clone())),
            0 => choices = vec![list([choices, vec![kind("array")]].concat())],
            _ => choices.push(list([choices.clone(), vec![kind("array")]].concat())),
        }
        choices.retain(|own| *own != kind("null"));
        choices.extend((place != Place::Alone).then(|| kind("null")));
        Ok(one_of(choices))
    }

    pub async fn of_arguments(&mut self, arguments: &[Argument]) -> Result<Json> {
        let mut properties = Map::new();
        for own in arguments {
            let mut schema = self.of(&own.data_type, own.rank, Place::Within).await?;
            own.description.iter().for_each(|text| schema["description"] = json!(text));
            properties.insert(own.name.clone(), schema);
        }
        let required: Vec<_> = properties.keys().collect();
        Ok(json!({"type": "object", "required": required, "properties": properties}))
    }

    /// The spellings that one value may have. No two of them overlap.
    async fn single(&mut self, data_type: &Named, place: Place) -> Result<Vec<Json>> {
        let (mut standard, mut path) = (data_type.standard, data_type.path.clone());
        for _ in 0..LONGEST_LINEAGE {
            if let Some(choices) = standard.and_then(|number| built_in(number, place)) {
                return Ok(choices);
            }
            let Some(node) = self.type_at(&path).await? else { break };
            match &node.definition {
                Some(Definition::Enumeration(all)) if !all.is_empty() => {
                    return Ok(vec![self.enumeration(all, place)]);
                }
                Some(Definition::Structure { members, is_union }) => {
                    return Ok(vec![self.structure(&node.path, members, *is_union).await?]);
                }
                _ => {}
            }
            let Some(above) = node.supertype() else { break };
            (standard, path) = (above.standard, above.path.clone().unwrap_or_default());
        }
        Ok(anything(place))
    }

    async fn type_at(&mut self, path: &Path) -> Result<Option<Arc<Node>>> {
        if !self.types.contains_key(path) {
            let node = match self.crawler.browse(path).await {
                Err(error) if error.kind.is_outage() => return Err(error),
                answer => answer.ok().filter(|node| node.class.is_type()),
            };
            self.types.insert(path.clone(), node.map(Arc::new));
        }
        Ok(self.types.get(path).cloned().flatten())
    }

    fn can_afford(&mut self, parts: usize) -> bool {
        self.parts += parts;
        self.parts <= MOST_PARTS
    }

    fn enumeration(&mut self, all: &[(i64, String)], place: Place) -> Json {
        let is_named = place == Place::Field && self.crawler.site.names_enumerations;
        let mut schema = kind(if is_named { "string" } else { "integer" });
        if !self.can_afford(all.len()) {
            return abridged(schema);
        }
        let distinct: BTreeMap<_, _> = all.iter().rev().map(|own| (own.0, &own.1)).collect();
        let spell =
            |number, name| if is_named { json!(format!("{name}_{number}")) } else { json!(number) };
        let titled = |(number, name)| json!({"const": spell(number, name), "title": name});
        let titled: Vec<_> = distinct.into_iter().map(titled).collect();
        schema["enum"] = titled.iter().map(|own| own["const"].clone()).collect();
        schema["oneOf"] = titled.into();
        schema
    }

    async fn structure(&mut self, path: &Path, members: &[Member], is_union: bool) -> Result<Json> {
        let is_too_deep = self.open.contains(path) || self.open.len() >= DEEPEST;
        if is_too_deep || !self.can_afford(members.len()) {
            return Ok(abridged(kind("object")));
        }
        self.open.push(path.clone());
        let mut properties = Map::new();
        for own in members {
            let data_type = if own.allows_subtypes { &Named::any() } else { &own.data_type };
            properties.insert(own.name.clone(), self.of(data_type, own.rank, Place::Field).await?);
        }
        self.open.pop();
        let mut schema = json!({"type": "object", "properties": properties});
        if is_union {
            schema["maxProperties"] = 1.into();
        } else {
            let required = members.iter().filter(|own| !own.is_optional);
            schema["required"] = required.map(|own| own.name.as_str()).collect();
        }
        Ok(schema)
    }
}

/// By OPC UA's numbers, which all providers share.
fn built_in(number: u32, place: Place) -> Option<Vec<Json>> {
    let integer =
        |least: i64, most: i64| json!({"type": "integer", "minimum": least, "maximum": most});
    let digits = |pattern, least: i128, most: i128| {
        let description = format!("A whole number from {least} to {most}, in digits");
        json!({"type": "string", "pattern": pattern, "description": description})
    };
    let text = |key: &str, value| json!({"type": "string", key: value});
    let object = |properties| json!({"type": "object", "properties": properties});
    let or = |usual, rare| if place == Place::Alone { vec![usual] } else { vec![usual, rare] };
    let float =
        |usual| or(usual, json!({"type": "string", "enum": ["NaN", "Infinity", "-Infinity"]}));
    let single = match number {
        1 => kind("boolean"),
        2 => integer(i8::MIN.into(), i8::MAX.into()),
        3 => integer(0, u8::MAX.into()),
        4 => integer(i16::MIN.into(), i16::MAX.into()),
        5 => integer(0, u16::MAX.into()),
        6 => integer(i32::MIN.into(), i32::MAX.into()),
        7 => integer(0, u32::MAX.into()),
        8 => digits("^-?[0-9]{1,19}$", i64::MIN.into(), i64::MAX.into()),
        9 => digits("^[0-9]{1,20}$", 0, u64::MAX.into()),
        10 => {
            let most = 3.402_823_5e38;
            return Some(float(json!({"type": "number", "minimum": -most, "maximum": most})));
        }
        11 | 290 => return Some(float(kind("number"))),
        12 | 16 => return Some(or(kind("string"), kind("null"))),
        13 | 294 => text("format", "date-time"),
        14 => text("format", "uuid"),
        15 => return Some(or(text("contentEncoding", "base64"), kind("null"))),
        17 | 18 | 20 => kind("string"),
        19 => object(json!({"Code": integer(0, u32::MAX.into()), "Symbol": kind("string")})),
        21 => object(json!({"Locale": kind("string"), "Text": kind("string")})),
        22 | 23 | 25 => return Some(or(kind("object"), kind("null"))),
        26..=28 if place == Place::Alone => {
            return Some(vec![kind("number"), text("pattern", "^-?[0-9]{1,20}$")]);
        }
        24 | 26..=28 => return Some(anything(place)),
        29 => integer(i32::MIN.into(), i32::MAX.into()),
        _ => return None,
    };
    Some(vec![single])
}

fn anything(place: Place) -> Vec<Json> {
    let null = (place != Place::Alone).then_some("null");
    ["boolean", "number", "string", "object", "array"].into_iter().chain(null).map(kind).collect()
}

pub fn kind(name: &str) -> Json {
    json!({"type": name})
}

fn abridged(mut schema: Json) -> Json {
    schema["spokewise:abridged"] = true.into();
    schema
}

fn one_of(choices: Vec<Json>) -> Json {
    <[Json; 1]>::try_from(choices).map_or_else(|all| json!({"oneOf": all}), |[only]| only)
}
