//! Where a value is, and how it lies in its registers.

mod encoding;
mod layout;
mod scale;
mod table;

pub use encoding::{Edit, Endian, Kind, Order};
pub use layout::{Layout, MAX_POINTS};
pub use scale::Scale;
use spokewise_core::Unit;
pub use table::{Extent, Table, number};

#[derive(Debug, Clone, PartialEq)]
pub struct Point {
    pub name: String,
    pub extent: Extent,
    pub kind: Kind,
    pub order: Order,
    pub scale: Option<Scale>,
    pub is_writable: bool,
    pub unit: Option<Box<Unit>>,
    pub description: Option<Box<str>>,
}

impl Point {
    /// Returns an unconverted coil or register, named after its address.
    pub fn plain(table: Table, address: u16) -> Self {
        Self {
            name: address.to_string(),
            extent: Extent { table, start: address, count: 1 },
            kind: if table.holds_bits() { Kind::Bool } else { Kind::UInt16 },
            order: Order::default(),
            scale: None,
            is_writable: table.is_writable(),
            unit: None,
            description: None,
        }
    }
}
