//! A model's documents, read as JSON in which no object has a name twice.

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value as Json};
use spokewise_core::excerpt;
use spokewise_payload::json::explain;

use super::Fault;

#[derive(Debug, Clone, PartialEq)]
pub struct Document {
    /// The name that errors use for it.
    pub file: String,
    pub json: Json,
}

impl Document {
    /// Splits it into a document for each top-level element, with its `@id` or else its position.
    pub fn interfaces(self) -> impl Iterator<Item = (String, Self)> {
        let all = if let Json::Array(all) = self.json { all } else { vec![self.json] };
        all.into_iter().enumerate().map(move |(index, json)| {
            let dtmi = json["@id"]
                .as_str()
                .map_or_else(|| format!("{}[{index}]", self.file), str::to_owned);
            (dtmi, Self { file: self.file.clone(), json })
        })
    }

    pub fn parse(file: &str, text: &str) -> Result<Self, Fault> {
        match serde_json::from_str::<Strict>(text) {
            Ok(Strict(json)) => Ok(Self { file: file.to_owned(), json }),
            Err(fault) => Err(Fault {
                file: file.to_owned(),
                element: "the document".to_owned(),
                rule: format!("must be JSON: {}", explain(text, &fault)),
            }),
        }
    }
}

#[derive(Default)]
struct Strict(Json);

impl<'de> Deserialize<'de> for Strict {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! visit_plain {
    ($($method:ident: $kind:ty),*) => {$(
        fn $method<E>(self, plain: $kind) -> Result<Self, E> {
            Ok(Self(plain.into()))
        }
    )*};
}

impl<'de> Visitor<'de> for Strict {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("JSON")
    }

    visit_plain!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        let all = std::iter::from_fn(|| items.next_element::<Self>().transpose());
        all.map(|item| Ok(item?.0)).collect::<Result<_, _>>().map(Self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self, A::Error> {
        let mut all = Map::new();
        while let Some((name, Self(value))) = members.next_entry::<String, Self>()? {
            if all.contains_key(&name) {
                return Err(A::Error::custom(format!("{} is given twice", excerpt(&name))));
            }
            all.insert(name, value);
        }
        Ok(Self(all.into()))
    }
}
