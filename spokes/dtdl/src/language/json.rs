//! A model's documents, read as JSON in which no object has a name twice.

use serde_json::Value as Json;
use spokewise_payload::json;

use super::Fault;

const MAX_DEPTH: usize = 127;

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
        match json::tree(text, MAX_DEPTH) {
            Ok(json) => Ok(Self { file: file.to_owned(), json }),
            Err(error) => Err(Fault {
                file: file.to_owned(),
                element: "the document".to_owned(),
                rule: format!(
                    "must be JSON: {}",
                    error.detail.trim_start_matches("malformed JSON: ")
                ),
            }),
        }
    }
}
