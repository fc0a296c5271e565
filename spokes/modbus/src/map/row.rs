//! One row of a map, to and from its point.

use serde_json::json;
use spokewise_core::{Error, Result, excerpt};
use spokewise_payload::senml::units::unit_named;

use super::column::{Column, folded};
use super::{MapOptions, address};
use crate::points::{Endian, Extent, Kind, Order, Point, Scale, Table, number};

const MAX_NAME_BYTES: usize = 128;
/// The first name of each type is the one in the manual. `int` is missing: it may have 16 or 32
/// bits.
const TYPES: [(Kind, &[&str]); 10] = [
    (Kind::Bool, &["bool", "boolean", "bit"]),
    (Kind::Int16, &["int16", "i16", "s16"]),
    (Kind::UInt16, &["uint16", "u16", "word"]),
    (Kind::Int32, &["int32", "i32", "s32", "dint"]),
    (Kind::UInt32, &["uint32", "u32", "udint", "dword"]),
    (Kind::Int64, &["int64", "i64", "s64", "lint"]),
    (Kind::UInt64, &["uint64", "u64", "ulint", "lword"]),
    (Kind::Float32, &["float32", "f32", "float", "real"]),
    (Kind::Float64, &["float64", "f64", "double", "lreal"]),
    (Kind::String, &["string", "ascii"]),
];

pub struct Row {
    /// Where the row is in its file, such as `line 7`.
    pub place: String,
    pub cells: Vec<(Column, String)>,
    /// The file may come from a country where 1.000 is a thousand.
    pub may_group_digits: bool,
}

impl Row {
    pub fn point(&self, options: &MapOptions) -> Result<Point> {
        let name = self.required(Column::Name, checked_name)?;
        let stated = self.optional(Column::Table, address::table)?;
        let (table, start) = self
            .required(Column::Address, |cell| address::locate(cell, stated, options.addressing))?;
        let kind = self.kind(table)?;
        let extent = Extent::new(table, start, self.registers(kind)?);
        let scale = self.optional(Column::Scale, |cell| self.scale(cell))?;
        let scale = scale.filter(|scale| *scale != Scale::ONE);
        if scale.is_some() && matches!(kind, Kind::Bool | Kind::Bit(_) | Kind::String) {
            return Err(Error::invalid("scale: only a number can have one"));
        }
        let is_writable = self.optional(Column::Access, |cell| access(cell, table))?;
        Ok(Point {
            name,
            extent: extent.map_err(|error| error.at("address"))?,
            kind,
            order: if table.holds_bits() { Order::default() } else { self.order(options)? },
            scale,
            is_writable: is_writable.unwrap_or(table.is_writable()),
            unit: self
                .cell(Column::Unit)
                .filter(|unit| *unit != "-")
                .map(|unit| unit_named(unit).into()),
            description: self.cell(Column::Description).map(Into::into),
        })
    }

    fn cell(&self, column: Column) -> Option<&str> {
        let filled =
            self.cells.iter().find(|(heading, cell)| *heading == column && !cell.is_empty());
        filled.map(|(_, cell)| cell.as_str())
    }

    fn optional<T>(&self, column: Column, read: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        self.cell(column).map(read).transpose().map_err(|error| error.at(column.heading()))
    }

    fn required<T>(&self, column: Column, read: impl Fn(&str) -> Result<T>) -> Result<T> {
        let missing = || Error::invalid(format!("the {} is missing", column.heading()));
        self.optional(column, read)?.ok_or_else(missing)
    }

    fn kind(&self, table: Table) -> Result<Kind> {
        let bit = self.optional(Column::Bit, |cell| within(cell, 0, 15))?;
        let has_types = self.cells.iter().any(|(column, _)| *column == Column::Type);
        let fault = match (table.holds_bits(), self.optional(Column::Type, kind)?, bit) {
            (true, None | Some(Kind::Bool), None) => return Ok(Kind::Bool),
            (true, ..) => "a coil or discrete input is a bool, and has no bit",
            (false, None | Some(Kind::Bool), Some(bit)) => return Ok(Kind::Bit(bit as u8)),
            (false, Some(Kind::Bool), None) => "a bool in a register needs its bit, from 0 to 15",
            (false, _, Some(_)) => "only a bool has a bit",
            (false, Some(kind), None) => return Ok(kind),
            // A blank among stated types may be meant as "the same as above".
            (false, None, None) if has_types => "the type is missing",
            (false, None, None) => return Ok(Kind::UInt16),
        };
        Err(Error::invalid(fault))
    }

    fn registers(&self, kind: Kind) -> Result<u32> {
        let most = Table::HoldingRegisters.max_per_write();
        match (kind.registers(), self.optional(Column::Registers, |cell| within(cell, 1, most))?) {
            (Some(needed), Some(stated)) if needed != stated => {
                Err(Error::invalid(format!("registers: the type takes {needed}, not {stated}")))
            }
            (needed, stated) => needed.or(stated).ok_or_else(|| {
                Error::invalid("a string needs its number of registers, each of two characters")
            }),
        }
    }

    fn order(&self, options: &MapOptions) -> Result<Order> {
        use Endian::{Big, Little};
        let pattern = self.cell(Column::ByteOrder).and_then(|cell| match &*folded(cell) {
            "abcd" => Some(Order { bytes: Big, words: Big }),
            "cdab" => Some(Order { bytes: Big, words: Little }),
            "badc" => Some(Order { bytes: Little, words: Big }),
            "dcba" => Some(Order { bytes: Little, words: Little }),
            _ => None,
        });
        match (pattern, self.optional(Column::WordOrder, endian)?) {
            (Some(order), words) if words.is_none_or(|words| words == order.words) => Ok(order),
            (Some(_), _) => Err(Error::invalid("the wordOrder contradicts the byteOrder")),
            (None, words) => Ok(Order {
                bytes: self.optional(Column::ByteOrder, endian)?.unwrap_or(options.byte_order),
                words: words.unwrap_or(options.word_order),
            }),
        }
    }

    fn scale(&self, cell: &str) -> Result<Scale> {
        let cell = cell.replace('\u{2212}', "-");
        let marks: &[char] = if self.may_group_digits { &[',', '.'] } else { &[','] };
        if let Some((whole, fraction)) = cell.split_once(marks)
            && matches!(number(whole.trim_start_matches(['+', '-'])), Some(1..=999))
            && fraction.len() == 3
            && number::<u32>(fraction).is_some()
        {
            return Err(Error::invalid(format!(
                "{} is ambiguous; write {whole}{fraction} or {whole}.{fraction}0",
                excerpt(&cell)
            )));
        }
        cell.replacen(',', ".", 1).parse()
    }
}

/// Checks that a name can be a segment of a path.
pub fn checked_name(cell: &str) -> Result<String> {
    let fault = if cell.len() > MAX_NAME_BYTES {
        format!("is longer than {MAX_NAME_BYTES} bytes")
    } else if cell.starts_with('$')
        || cell.contains(char::is_control)
        || matches!(cell, "" | "." | "..")
    {
        "cannot be in a path: it starts with $, has a control character or is only dots".to_owned()
    } else {
        return Ok(cell.to_owned());
    };
    Err(Error::invalid(format!("{} {fault}", excerpt(cell))))
}

fn kind(cell: &str) -> Result<Kind> {
    let word = folded(cell);
    let found = TYPES.iter().find(|(_, names)| names.contains(&&*word));
    found.map(|(kind, _)| *kind).ok_or_else(|| {
        let known = TYPES.map(|(_, names)| names[0]).join(", ");
        Error::invalid(format!("{} is not one of {known}", excerpt(cell)))
    })
}

fn endian(cell: &str) -> Result<Endian> {
    match &*folded(cell) {
        "big" | "bigendian" => Ok(Endian::Big),
        "little" | "littleendian" => Ok(Endian::Little),
        _ => Err(Error::invalid(format!("{} is neither big nor little", excerpt(cell)))),
    }
}

fn access(cell: &str, table: Table) -> Result<bool> {
    match &*folded(cell) {
        "r" | "ro" | "read" | "readonly" => Ok(false),
        "rw" | "readwrite" if table.is_writable() => Ok(true),
        "rw" | "readwrite" => Err(Error::invalid(format!("{} are read-only", table.name()))),
        _ => Err(Error::invalid(format!("{} is neither r nor rw", excerpt(cell)))),
    }
}

fn within(cell: &str, least: u32, most: u32) -> Result<u32> {
    let found = number(cell.strip_suffix(".0").unwrap_or(cell));
    found.filter(|found| (least..=most).contains(found)).ok_or_else(|| {
        Error::invalid(format!("{} is not a whole number from {least} to {most}", excerpt(cell)))
    })
}

/// Returns the row for a point, without the cells that have their default.
pub fn from_point(point: &Point) -> serde_json::Value {
    let Point { extent, order, .. } = point;
    let (kind, bit) = match point.kind {
        Kind::Bit(bit) => (Kind::Bool, Some(bit)),
        other => (other, None),
    };
    // Hexadecimal cannot be mistaken for the 40001 style.
    let address = match extent.start {
        short @ ..10_000 => json!(short),
        long => json!(format!("{long:#06X}")),
    };
    let little = |endian| json!((endian == Endian::Little).then_some("little"));
    let cells = [
        (Column::Name, json!(point.name)),
        (Column::Table, json!(extent.table.name())),
        (Column::Address, address),
        (Column::Type, json!(TYPES.iter().find(|row| row.0 == kind).map(|row| row.1[0]))),
        (Column::Bit, json!(bit)),
        (Column::Registers, json!((kind == Kind::String).then_some(extent.count))),
        (Column::ByteOrder, little(order.bytes)),
        (Column::WordOrder, little(order.words)),
        (Column::Scale, json!(point.scale.map(|scale| scale.to_string()))),
        (Column::Unit, json!(point.unit.as_ref().map(|unit| &unit.symbol))),
        (Column::Access, json!(if point.is_writable { "rw" } else { "r" })),
        (Column::Description, json!(point.description)),
    ];
    let filled = cells.into_iter().filter(|(_, cell)| !cell.is_null());
    filled.map(|(column, cell)| (column.heading(), cell)).collect()
}
