//! JSON data schemas for data types.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde_json::{Map, Value as Json, json};
use spokewise_core::{Argument, Definition, Member, Named, Node, Path, Rank, Result, StandardType};

use super::crawl::Crawler;

const MAX_SUPERTYPES: usize = 32;
const MAX_DEPTH: usize = 8;
/// The limit on members and enumeration values in one description. Nested types multiply them.
const MAX_PARTS: usize = 100_000;
/// These standard subtypes are so common that they are not looked up.
const DURATION: u32 = 290;
const UTC_TIME: u32 = 294;

/// Where a value is, which decides how it may be written in JSON.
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
    /// The structures that are being described, outermost first.
    open: Vec<Path>,
    parts: usize,
}

impl<'a> Schemas<'a> {
    pub fn new(crawler: &'a Crawler<'a>) -> Self {
        Self { crawler, types: HashMap::new(), open: Vec::new(), parts: 0 }
    }

    pub async fn of(&mut self, data_type: &Named, rank: i32, place: Place) -> Result<Json> {
        let within = if place == Place::Alone { Place::Within } else { place };
        let single = if rank == Rank::SCALAR { place } else { within };
        let mut choices = Box::pin(self.single(data_type, single)).await?;
        let is_open = choices.iter().any(|choice| choice["type"] == "array");
        let list = |items| json!({"type": "array", "items": one_of(items)});
        match rank {
            Rank::SCALAR => return Ok(one_of(choices)),
            Rank::ONE_DIMENSION.. => {
                let levels = usize::try_from(rank).unwrap_or(usize::MAX);
                choices = match levels {
                    ..=MAX_DEPTH => (0..levels).fold(choices, |items, _| vec![list(items)]),
                    _ => vec![kind("array")],
                }
            }
            _ if is_open => {}
            Rank::SCALAR_OR_ONE_DIMENSION => choices.push(list(choices.clone())),
            Rank::ONE_OR_MORE_DIMENSIONS => {
                choices = vec![list([choices, vec![kind("array")]].concat())]
            }
            _ => choices.push(list([choices.clone(), vec![kind("array")]].concat())),
        }
        choices.retain(|choice| *choice != kind("null"));
        choices.extend((place != Place::Alone).then(|| kind("null")));
        Ok(one_of(choices))
    }

    pub async fn of_arguments(&mut self, arguments: &[Argument]) -> Result<Json> {
        let mut properties = Map::new();
        for argument in arguments {
            let mut schema = self.of(&argument.data_type, argument.rank, Place::Within).await?;
            argument.description.iter().for_each(|text| schema["description"] = json!(text));
            properties.insert(argument.name.clone(), schema);
        }
        let required: Vec<_> = properties.keys().collect();
        Ok(json!({"type": "object", "required": required, "properties": properties}))
    }

    /// Returns the schemas that a scalar of this type may match. They do not overlap.
    async fn single(&mut self, data_type: &Named, place: Place) -> Result<Vec<Json>> {
        let (mut standard, mut path) = (data_type.standard, data_type.path.clone());
        for _ in 0..MAX_SUPERTYPES {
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

    fn reserve_parts(&mut self, parts: usize) -> bool {
        self.parts += parts;
        self.parts <= MAX_PARTS
    }

    fn enumeration(&mut self, all: &[(i64, String)], place: Place) -> Json {
        let is_named = place == Place::Field && self.crawler.site.names_enumerations;
        let mut schema = kind(if is_named { "string" } else { "integer" });
        if !self.reserve_parts(all.len()) {
            return abridged(schema);
        }
        let distinct: BTreeMap<_, _> =
            all.iter().rev().map(|(number, name)| (*number, name)).collect();
        let spell =
            |number, name| if is_named { json!(format!("{name}_{number}")) } else { json!(number) };
        let titled = |(number, name)| json!({"const": spell(number, name), "title": name});
        let titled: Vec<_> = distinct.into_iter().map(titled).collect();
        schema["enum"] = titled.iter().map(|choice| choice["const"].clone()).collect();
        schema["oneOf"] = titled.into();
        schema
    }

    async fn structure(&mut self, path: &Path, members: &[Member], is_union: bool) -> Result<Json> {
        let is_too_deep = self.open.contains(path) || self.open.len() >= MAX_DEPTH;
        if is_too_deep || !self.reserve_parts(members.len()) {
            return Ok(abridged(kind("object")));
        }
        self.open.push(path.clone());
        let mut properties = Map::new();
        for member in members {
            let data_type = if member.allows_subtypes { &Named::any() } else { &member.data_type };
            properties
                .insert(member.name.clone(), self.of(data_type, member.rank, Place::Field).await?);
        }
        self.open.pop();
        let mut schema = json!({"type": "object", "properties": properties});
        if is_union {
            schema["maxProperties"] = 1.into();
        } else {
            let required = members.iter().filter(|member| !member.is_optional);
            schema["required"] = required.map(|member| member.name.as_str()).collect();
        }
        Ok(schema)
    }
}

/// Returns the schemas of a standard data type. All providers use OPC UA's numbers for these.
fn built_in(number: u32, place: Place) -> Option<Vec<Json>> {
    use StandardType as Type;
    let integer = |min: i64, max: i64| json!({"type": "integer", "minimum": min, "maximum": max});
    let digits = |pattern, min: i128, max: i128| {
        let description = format!("A whole number from {min} to {max}, in digits");
        json!({"type": "string", "pattern": pattern, "description": description})
    };
    let text = |key: &str, value| json!({"type": "string", key: value});
    let object = |properties| json!({"type": "object", "properties": properties});
    let or = |usual, rare| if place == Place::Alone { vec![usual] } else { vec![usual, rare] };
    let float =
        |usual| or(usual, json!({"type": "string", "enum": ["NaN", "Infinity", "-Infinity"]}));
    let standard = match number {
        DURATION => Type::Double,
        UTC_TIME => Type::DateTime,
        _ => Type::from_number(number)?,
    };
    let single = match standard {
        Type::Boolean => kind("boolean"),
        Type::SByte => integer(i8::MIN.into(), i8::MAX.into()),
        Type::Byte => integer(0, u8::MAX.into()),
        Type::Int16 => integer(i16::MIN.into(), i16::MAX.into()),
        Type::UInt16 => integer(0, u16::MAX.into()),
        Type::Int32 => integer(i32::MIN.into(), i32::MAX.into()),
        Type::UInt32 => integer(0, u32::MAX.into()),
        Type::Int64 => digits("^-?[0-9]{1,19}$", i64::MIN.into(), i64::MAX.into()),
        Type::UInt64 => digits("^[0-9]{1,20}$", 0, u64::MAX.into()),
        Type::Float => {
            let max = 3.402_823_5e38;
            return Some(float(json!({"type": "number", "minimum": -max, "maximum": max})));
        }
        Type::Double => return Some(float(kind("number"))),
        Type::String | Type::XmlElement => return Some(or(kind("string"), kind("null"))),
        Type::DateTime => text("format", "date-time"),
        Type::Guid => text("format", "uuid"),
        Type::ByteString => return Some(or(text("contentEncoding", "base64"), kind("null"))),
        Type::NodeId | Type::ExpandedNodeId | Type::QualifiedName => kind("string"),
        Type::StatusCode => {
            object(json!({"Code": integer(0, u32::MAX.into()), "Symbol": kind("string")}))
        }
        Type::LocalizedText => object(json!({"Locale": kind("string"), "Text": kind("string")})),
        Type::Structure | Type::DataValue | Type::DiagnosticInfo => {
            return Some(or(kind("object"), kind("null")));
        }
        Type::Number | Type::Integer | Type::UInteger if place == Place::Alone => {
            return Some(vec![kind("number"), text("pattern", "^-?[0-9]{1,20}$")]);
        }
        Type::BaseDataType | Type::Number | Type::Integer | Type::UInteger => {
            return Some(anything(place));
        }
        Type::Enumeration => integer(i32::MIN.into(), i32::MAX.into()),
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
