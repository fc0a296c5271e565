//! Register maps: a JSON array of rows, or CSV as a spreadsheet saves it.

mod address;
mod column;
mod row;
mod sheet;

use std::collections::{HashMap, HashSet};

pub use address::Addressing;
use column::Column;
use row::Row;
pub use row::checked_name;
use spokewise_core::{Error, ErrorKind, Result, Value, excerpt};
use spokewise_payload::{convert, json, text};

use crate::points::{Endian, Kind, Layout, MAX_POINTS, Point};

/// What a map's file does not say about itself.
#[derive(Debug, Clone, Default)]
pub struct MapOptions {
    /// Without it addresses are zero-based, and refused if they could be meant otherwise.
    pub addressing: Option<Addressing>,
    /// The byte order of the rows that state none.
    pub byte_order: Endian,
    pub word_order: Endian,
    /// The encoding of a file that is neither UTF-8 nor UTF-16.
    pub charset: Option<String>,
    /// The headings to ignore. Any other unknown column is refused, since it might change what the
    /// values mean.
    pub ignore_columns: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub struct RegisterMap(pub(crate) Layout);

/// Reads a map's file. An error names the line or row at fault.
pub fn parse_map(file: &[u8], options: &MapOptions) -> Result<RegisterMap> {
    if file.starts_with(b"PK\x03\x04") || file.starts_with(b"\xD0\xCF\x11\xE0") {
        return Err(Error::invalid("this is a spreadsheet's own format; save the sheet as CSV"));
    }
    let text = text::decode_document(file, options.charset.as_deref()).map_err(|mut error| {
        error.detail.push_str(", or state the file's charset, such as windows-1252");
        error
    })?;
    let ignored = options.ignore_columns.iter().map(|heading| column::folded(heading)).collect();
    let rows = match text.trim_start().starts_with(['[', '{']) {
        true => json_rows(&text, &ignored)?,
        false => sheet::rows(&text, &ignored)?,
    };
    if rows.is_empty() {
        return Err(Error::invalid("the map has no points"));
    }
    let point = |row: &Row| row.point(options).map_err(|error| error.at(&row.place));
    let points = rows.iter().map(point).collect::<Result<Vec<_>>>()?;
    check_clashes(&points, &rows)?;
    Ok(RegisterMap(Layout::new(points)))
}

impl RegisterMap {
    /// Returns the map as JSON rows with zero-based addresses, which need no options to be read
    /// back.
    pub fn rows(&self) -> Vec<serde_json::Value> {
        self.0.points().iter().map(row::from_point).collect()
    }
}

fn json_rows(text: &str, ignored: &HashSet<String>) -> Result<Vec<Row>> {
    let Value::Array(items) = json::decode(text)? else {
        return Err(Error::invalid("a map in JSON is an array of rows"));
    };
    if items.len() > MAX_POINTS {
        return Err(too_many_rows());
    }
    let cells = |item: &Value| {
        let Value::Struct(fields) = item else { return Err(Error::invalid("it is not an object")) };
        let columns = Column::of_header(fields.iter().map(|(key, _)| &**key), ignored)?;
        let known =
            columns.into_iter().zip(fields).filter_map(|(column, field)| Some((column?, field)));
        let cells = known.map(|(column, (key, value))| match value {
            Value::Null => Ok((column, String::new())),
            Value::Array(_) | Value::Struct(_) => {
                Err(Error::invalid(format!("{} is {}", excerpt(key), convert::describe(value))))
            }
            single => Ok((column, text::bare(single).trim().to_owned())),
        });
        cells.collect::<Result<_>>()
    };
    let rows = items.iter().zip(1..).map(|(item, number)| {
        let place = format!("row {number}");
        let cells = cells(item).map_err(|error| error.at(&place))?;
        Ok(Row { place, cells, may_group_digits: false })
    });
    rows.collect()
}

fn too_many_rows() -> Error {
    ErrorKind::TooLarge.because(format!("a map has at most {MAX_POINTS} rows"))
}

/// Points may share all their registers, or use one bit of them. A partial overlap is a mistake.
fn check_clashes(points: &[Point], rows: &[Row]) -> Result<()> {
    let mut named = HashMap::new();
    for (point, row) in points.iter().zip(rows) {
        if let Some(first) = named.insert((point.extent.table, &point.name), &row.place) {
            let name = excerpt(&point.name);
            return Err(
                Error::invalid(format!("the name {name} is taken by {first}")).at(&row.place)
            );
        }
    }
    let mut values: Vec<_> = points.iter().zip(rows).collect();
    values.retain(|(point, _)| !matches!(point.kind, Kind::Bit(_)));
    values.sort_by_key(|(point, _)| point.extent);
    for [(one, first), (other, second)] in values.array_windows() {
        let (earlier, later) = (one.extent, other.extent);
        if earlier.table == later.table && earlier != later && earlier.end() > later.start.into() {
            return Err(Error::invalid(format!(
                "{}: {} overlaps {} of {}, which takes {} registers",
                second.place,
                excerpt(&other.name),
                excerpt(&one.name),
                first.place,
                earlier.count
            )));
        }
    }
    Ok(())
}
