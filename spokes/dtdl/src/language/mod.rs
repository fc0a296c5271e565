//! The Digital Twins Definition Language, versions 2 to 4. It knows nothing of OPC UA or Azure.
//!
//! [`Model::parse`] reads each document into elements (`element`, with `context`, `cotypes` and
//! `literal`), and then checks the rules between elements (`rules`).

mod context;
mod cotypes;
mod element;
mod json;
mod literal;
mod model;
mod primitive;
mod quantities;
mod rules;
mod standard;
mod value;

use std::fmt;

pub use json::Document;
pub use literal::{is_dtmi, is_language, is_name};
pub use model::{Class, Element, Id, Model, Role, Texts};
pub use primitive::Primitive;
pub use quantities::{Quantity, Unit};

/// A rule of the language that a model breaks.
#[derive(Debug, Clone, PartialEq)]
pub struct Fault {
    pub file: String,
    /// The nearest `@id`, and the path from there.
    pub element: String,
    pub rule: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}: {}", self.file, self.element, self.rule)
    }
}

/// Reading stops after so many, since each takes more memory than what caused it.
const MAX_FAULTS: usize = 10_000;

/// On failure, the broken rule. The caller adds where it is broken.
type Checked<T = ()> = Result<T, String>;

fn require(holds: bool, rule: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(rule()) }
}

impl Model {
    /// Reads documents as one model. On failure, returns the first fault of each Interface.
    pub fn parse(documents: &[Document]) -> Result<Self, Vec<Fault>> {
        let mut reader = element::Reader::default();
        let faults: Vec<_> = documents
            .iter()
            .flat_map(|document| reader.document(document))
            .take(MAX_FAULTS)
            .collect();
        if !faults.is_empty() {
            return Err(faults);
        }
        rules::check(reader.model, reader.references)
    }
}
