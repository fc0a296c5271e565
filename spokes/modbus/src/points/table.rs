//! The four tables of Modbus, and ranges in them.

use std::fmt;
use std::str::FromStr;

use spokewise_core::{Error, Result, excerpt};

const ADDRESSES: u32 = 1 << 16;

/// The tables are in the order of the function codes that read them. Blocks use the same numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Table {
    Coils,
    DiscreteInputs,
    HoldingRegisters,
    InputRegisters,
}

impl Table {
    pub const ALL: [Self; 4] =
        [Self::Coils, Self::DiscreteInputs, Self::HoldingRegisters, Self::InputRegisters];

    pub fn name(self) -> &'static str {
        ["Coils", "DiscreteInputs", "HoldingRegisters", "InputRegisters"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|table| table.name() == name)
    }

    pub fn holds_bits(self) -> bool {
        matches!(self, Self::Coils | Self::DiscreteInputs)
    }

    pub fn is_writable(self) -> bool {
        matches!(self, Self::Coils | Self::HoldingRegisters)
    }

    pub fn max_per_read(self) -> u32 {
        if self.holds_bits() { 2000 } else { 125 }
    }

    pub fn max_per_write(self) -> u32 {
        if self.holds_bits() { 1968 } else { 123 }
    }
}

/// Neighbouring coils or registers. As text it is a block, such as `4:300:10`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Extent {
    pub table: Table,
    pub start: u16,
    pub count: u32,
}

impl Extent {
    pub fn new(table: Table, start: u32, count: u32) -> Result<Self> {
        match u16::try_from(start) {
            _ if count == 0 => Err(Error::invalid("the count is 0")),
            Ok(first) if count <= ADDRESSES - start => Ok(Self { table, start: first, count }),
            _ => Err(Error::invalid("it goes past 65535, the last address")),
        }
    }

    /// The first address that is not part of it.
    pub fn end(self) -> u32 {
        u32::from(self.start) + self.count
    }

    /// Extends this range to the end of `later`, if that is further.
    pub fn through(self, later: Self) -> Self {
        Self { count: self.end().max(later.end()) - u32::from(self.start), ..self }
    }

    /// Returns this range's part of the words that were read for `whole`.
    pub fn within(self, whole: Self, words: &[u16]) -> &[u16] {
        &words[usize::from(self.start - whole.start)..][..self.count as usize]
    }
}

impl FromStr for Extent {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let numbers: Option<Vec<u32>> = text.split(':').map(|part| number(part.trim())).collect();
        let block = match numbers.as_deref() {
            Some(&[code @ 1..=4, start, count]) => {
                Self::new(Table::ALL[code as usize - 1], start, count)
            }
            Some([_, _, _]) => Err(Error::invalid(
                "the table is 1 (coils), 2 (discrete inputs), 3 (holding registers) or 4 (input registers)",
            )),
            _ => Err(Error::invalid("a block is table:start:count, such as 4:300:10")),
        };
        block.map_err(|error| error.at(excerpt(text)))
    }
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.table as u8 + 1, self.start, self.count)
    }
}

/// Parses decimal digits that have no sign.
pub fn number<T: FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok()).flatten()
}
