//! A map's columns, and the headings that mean them.

use std::collections::HashSet;

use spokewise_core::{Error, Result, excerpt};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Name,
    Table,
    Address,
    Type,
    Bit,
    Registers,
    ByteOrder,
    WordOrder,
    Scale,
    Unit,
    Access,
    Description,
}

/// The first heading of each column is the one in the manual.
const HEADINGS: [(Column, &[&str]); 12] = [
    (Column::Name, &["name", "tag", "tagname"]),
    (Column::Table, &["table", "registertype", "area"]),
    (Column::Address, &["address", "addr", "modbusaddress", "registeraddress"]),
    (Column::Type, &["type", "datatype"]),
    (Column::Bit, &["bit"]),
    (Column::Registers, &["registers"]),
    (Column::ByteOrder, &["byteOrder"]),
    (Column::WordOrder, &["wordOrder"]),
    (Column::Scale, &["scale", "scalefactor", "multiplier"]),
    (Column::Unit, &["unit", "units"]),
    (Column::Access, &["access", "rw"]),
    (Column::Description, &["description", "comment", "comments", "note", "notes", "remarks"]),
];

/// Returns a word in lower case, without spaces and joining marks.
pub fn folded(word: &str) -> String {
    word.chars()
        .filter(|c| !c.is_whitespace() && !"_-/".contains(*c))
        .collect::<String>()
        .to_lowercase()
}

impl Column {
    pub fn heading(self) -> &'static str {
        HEADINGS[self as usize].1[0]
    }

    pub fn headed(heading: &str) -> Option<Self> {
        let heading = folded(heading);
        let is_it = |names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(&heading));
        HEADINGS.iter().find(|(_, names)| is_it(names)).map(|(column, _)| *column)
    }

    /// Returns the column for each heading, or `None` for a blank or ignored one. The headings in
    /// `ignored` are folded.
    pub fn of_header<'a>(
        headings: impl Iterator<Item = &'a str>,
        ignored: &HashSet<String>,
    ) -> Result<Vec<Option<Self>>> {
        let mut columns = Vec::new();
        for heading in headings {
            let is_ignored = heading.is_empty() || ignored.contains(&folded(heading));
            columns.push(match Self::headed(heading) {
                _ if is_ignored => None,
                Some(column) if column != Self::Description && columns.contains(&Some(column)) => {
                    return Err(Error::invalid(format!("two columns give the {}", column.heading())));
                }
                Some(column) => Some(column),
                None => {
                    return Err(Error::invalid(format!(
                        "the column {} is not one of {}; rename it, or list it among the columns to ignore",
                        excerpt(heading),
                        HEADINGS.map(|(column, _)| column.heading()).join(", ")
                    )));
                }
            });
        }
        Ok(columns)
    }
}
