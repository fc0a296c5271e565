//! YAML as JSON, with its aliases and merge keys written out.

mod bounds;
mod scalar;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::str::Chars;

use bounds::{at, malformed};
use scalar::Scalar;
use serde_json::Value as Json;
use spokewise_core::{Error, Result, Settings as Members, excerpt};
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::Marker;

const MAX_MISREAD: usize = 100;
/// Keys that take text: those of a register map's rows, whose reader would take a number for its
/// digits, and those that most often get one. The readers of other text refuse any number.
const TEXT_KEYS: &[&str] = &[
    "name",
    "tag",
    "tagname",
    "unit",
    "units",
    "description",
    "comment",
    "comments",
    "note",
    "notes",
    "remarks",
    "id",
    "dtid",
    "token",
    "bearertoken",
    "username",
    "password",
    "clientid",
];

#[derive(Clone, PartialEq)]
pub enum Step {
    Key(String),
    Index(usize),
}

/// A scalar that cannot be read as it was written. The document has its text in its place.
pub struct Misread {
    pub path: Vec<Step>,
    pub error: Error,
}

impl Misread {
    /// The error, with the path that is left after `skipped` steps.
    pub fn beneath(&self, skipped: usize) -> Error {
        let mut place = String::new();
        for step in self.path.iter().skip(skipped) {
            match step {
                Step::Key(key) if place.is_empty() => place.clone_from(key),
                Step::Key(key) => place.extend([": ", key]),
                Step::Index(index) => place.push_str(&format!("[{index}]")),
            }
        }
        if place.is_empty() { self.error.clone() } else { self.error.clone().at(place) }
    }
}

/// A text with no document in it gives null.
pub fn parse(text: &str) -> Result<(Json, Vec<Misread>)> {
    bounds::check(text)?;
    let mut reader = Reader {
        parser: Parser::new_from_str(text),
        anchors: HashMap::new(),
        path: Vec::new(),
        misread: Vec::new(),
    };
    let mut root = Json::Null;
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok((root, reader.misread)),
            (Event::DocumentStart, mark) => {
                let first = reader.next()?.0;
                match reader.value(first)? {
                    Json::Null => {}
                    document if root.is_null() => root = document,
                    _ => return Err(at(&mark, "a second YAML document starts")),
                }
            }
            _ => {}
        }
    }
}

/// A scalar gets its meaning from the place where it is used.
#[derive(Clone)]
enum Node {
    Scalar(Scalar),
    Collection(Json),
}

struct Reader<'a> {
    parser: Parser<Chars<'a>>,
    anchors: HashMap<usize, Node>,
    path: Vec<Step>,
    misread: Vec<Misread>,
}

impl Reader<'_> {
    fn next(&mut self) -> Result<(Event, Marker)> {
        self.parser.next_token().map_err(malformed)
    }

    fn node(&mut self, first: Event) -> Result<Node> {
        let (anchor, node) = match first {
            Event::Scalar(text, style, anchor, tag) => {
                (anchor, Node::Scalar(Scalar { text, style, tag }))
            }
            Event::SequenceStart(anchor, _) => (anchor, Node::Collection(self.sequence()?)),
            Event::MappingStart(anchor, _) => (anchor, Node::Collection(self.mapping()?)),
            Event::Alias(anchor) if let Some(node) = self.anchors.get(&anchor) => (0, node.clone()),
            _ => return Err(Error::invalid("malformed YAML: a value is missing")),
        };
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn value(&mut self, first: Event) -> Result<Json> {
        Ok(match self.node(first)? {
            Node::Collection(whole) => whole,
            Node::Scalar(scalar) => scalar.value(self.takes_text()).unwrap_or_else(|error| {
                self.note(error);
                scalar.text.into()
            }),
        })
    }

    fn takes_text(&self) -> bool {
        let Some(Step::Key(key)) = self.path.last() else { return false };
        let letters = key.bytes().filter(u8::is_ascii_alphabetic);
        let letters = letters.map(|letter| letter.to_ascii_lowercase());
        // A twin's model says which of its properties are text.
        let is_in_twin =
            self.path.iter().any(|step| matches!(step, Step::Key(key) if key == "twins"));
        (!is_in_twin || key.starts_with('$'))
            && TEXT_KEYS.iter().any(|known| known.bytes().eq(letters.clone()))
    }

    fn note(&mut self, error: Error) {
        if self.misread.len() < MAX_MISREAD {
            self.misread.push(Misread { path: self.path.clone(), error });
        }
    }

    fn sequence(&mut self) -> Result<Json> {
        let mut items = Vec::new();
        loop {
            let first = self.next()?.0;
            if first == Event::SequenceEnd {
                items.shrink_to_fit();
                return Ok(items.into());
            }
            self.path.push(Step::Index(items.len()));
            items.push(self.value(first)?);
            self.path.pop();
        }
    }

    fn mapping(&mut self) -> Result<Json> {
        let (mut members, mut merged) = (Members::new(), None);
        loop {
            let (first, mark) = self.next()?;
            if first == Event::MappingEnd {
                break;
            }
            let Node::Scalar(key) = self.node(first)? else {
                return Err(at(&mark, "a key must be a text; put a value with braces in quotes"));
            };
            let is_merge = key.is_merge_key();
            if members.contains_key(&key.text) || is_merge && merged.is_some() {
                return Err(at(&mark, &format!("the key {} is given twice", excerpt(&key.text))));
            }
            let first = self.next()?.0;
            if is_merge {
                merged = Some((self.value(first)?, mark));
                continue;
            }
            self.path.push(Step::Key(key.text.clone()));
            key.check_key().unwrap_or_else(|error| self.note(error));
            members.insert(key.text.clone(), self.value(first)?);
            self.path.pop();
        }
        if let Some((merged, mark)) = merged {
            // The mapping's own keys come before those that are merged, and earlier before later.
            for source in if let Json::Array(all) = merged { all } else { vec![merged] } {
                let Json::Object(source) = source else {
                    return Err(at(&mark, "<< takes a mapping, or a list of them"));
                };
                for (key, value) in source {
                    members.entry(key).or_insert(value);
                }
            }
        }
        // A map that has grown has room to spare.
        let mut exact = Members::with_capacity(members.len());
        members.into_iter().for_each(|(key, value)| drop(exact.insert(key, value)));
        Ok(exact.into())
    }
}
