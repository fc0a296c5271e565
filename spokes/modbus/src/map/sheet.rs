//! The rows of a CSV file, whichever separator it has and whatever stands above its header.

use std::collections::HashSet;

use spokewise_core::{Error, Result, excerpt};

use super::column::Column;
use super::{Row, too_many_rows};
use crate::points::MAX_POINTS;

const SEPARATORS: &[u8] = b",;\t|";
const MAX_LINES_TO_HEADER: usize = 50;
const MAX_COLUMNS: usize = 1000;

struct Record {
    line: usize,
    cells: Vec<String>,
    /// The most cells that a later line inside a quoted cell seems to have. This shows when a stray
    /// quote has swallowed rows.
    cells_within_a_cell: usize,
}

pub fn rows(text: &str, ignored: &HashSet<String>) -> Result<Vec<Row>> {
    let text = text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n");
    let found = SEPARATORS.iter().find_map(|separator| {
        let mut records = records(&text, *separator);
        let header = records.by_ref().take(MAX_LINES_TO_HEADER).find(Record::is_header)?;
        Some((*separator, header, records))
    });
    let (separator, header, records) = found.ok_or_else(|| {
        Error::invalid("no line is a header with the columns name and address, such as name,table,address,type")
    })?;
    let columns = match header.cells.len() {
        ..=MAX_COLUMNS => Column::of_header(header.cells.iter().map(String::as_str), ignored),
        _ => Err(Error::invalid(format!("there are more than {MAX_COLUMNS} columns"))),
    };
    let columns = columns.map_err(|error| error.at(header.place()))?;
    let unended_line = text.split('\n').count();
    let mut rows = Vec::new();
    for mut record in records.filter(|record| record.cells != header.cells) {
        if rows.len() == MAX_POINTS {
            return Err(too_many_rows());
        }
        let place = record.place();
        record.check_against(&header, unended_line).map_err(|error| error.at(&place))?;
        record.cells.resize(columns.len(), String::new());
        let cells =
            columns.iter().zip(record.cells).filter_map(|(column, cell)| Some(((*column)?, cell)));
        rows.push(Row { place, cells: cells.collect(), may_group_digits: separator != b',' });
    }
    Ok(rows)
}

/// Returns the records that are neither blank nor a comment.
fn records(text: &str, separator: u8) -> impl Iterator<Item = Record> {
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(separator);
    // Reading whole text with rows of any length cannot fail.
    let records = reader.from_reader(text.as_bytes()).into_records().flatten().map(move |record| {
        // A record's position is before the blank lines that lead up to it.
        let (byte, line) = record.position().map_or((0, 1), |at| (at.byte(), at.line()));
        let blank = text.bytes().skip(byte as usize).take_while(|byte| *byte == b'\n').count();
        let later_lines = record.iter().flat_map(|cell| cell.lines().skip(1));
        let widest = later_lines.map(|line| line.split(char::from(separator)).count()).max();
        Record {
            line: line as usize + blank,
            cells: record.iter().map(trimmed).collect(),
            cells_within_a_cell: widest.unwrap_or(0),
        }
    });
    records.filter(|record| {
        let filled = record.cells.iter().filter(|cell| !cell.is_empty()).count();
        filled > usize::from(record.cells[0].starts_with('#'))
    })
}

/// Trims a cell. The CSV reader leaves the quotes on a cell that starts with a space.
fn trimmed(cell: &str) -> String {
    let inner = cell.trim_matches(|c: char| c.is_whitespace() || "\u{200b}\u{feff}".contains(c));
    let quoted = inner.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    quoted.filter(|_| cell.starts_with(' ')).unwrap_or(inner).to_owned()
}

impl Record {
    fn place(&self) -> String {
        format!("line {}", self.line)
    }

    fn is_header(&self) -> bool {
        let has = |column| self.cells.iter().any(|cell| Column::headed(cell) == Some(column));
        has(Column::Name) && has(Column::Address)
    }

    fn check_against(&self, header: &Self, unended_line: usize) -> Result<()> {
        if self.cells_within_a_cell >= header.cells.len() {
            return Err(Error::invalid("a quote is opened and not closed"));
        }
        for (at, cell) in self.cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            if header.cells.get(at).is_none_or(String::is_empty) {
                return Err(Error::invalid(format!(
                    "{} has no heading; quote any cell that holds the separator",
                    excerpt(cell)
                )));
            }
        }
        if self.line == unended_line && self.cells.len() < header.cells.len() {
            return Err(Error::invalid("the file ends within this row; is it cut short?"));
        }
        Ok(())
    }
}
