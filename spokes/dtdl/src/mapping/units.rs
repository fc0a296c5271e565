//! Units of DTDL, and the same units in the intermediate format.

use spokewise_core::Unit;

use crate::language::{self, Quantity};

pub fn unit_of(unit: &language::Unit) -> Unit {
    Unit {
        symbol: unit.symbol.to_owned(),
        description: Some(unit.name.to_owned()),
        code: unit.code.map(str::to_owned),
    }
}

/// The semantic type and the unit of DTDL that mean the same.
pub fn unit_for(unit: &Unit) -> Option<(&'static str, &'static language::Unit)> {
    let code = match unit.code.as_deref() {
        Some("M46") => Some("RPM"),
        Some("KTM") => Some("KMT"),
        code => code,
    };
    let is_match = |known: &&language::Unit| {
        code.map_or(known.symbol == unit.symbol, |code| known.code == Some(code))
    };
    Quantity::all().iter().find_map(|quantity| {
        Some((quantity.types.first()?.0, quantity.units.iter().find(is_match)?))
    })
}
