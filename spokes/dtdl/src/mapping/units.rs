//! Units of DTDL, and the same units in the intermediate format.

use spokewise_core::Unit;
use spokewise_payload::units;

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
    let unit = units::standard(unit)?;
    let is_match = |known: &&language::Unit| {
        units::standard(&unit_of(known)).is_some_and(|known| match (&known.code, &unit.code) {
            (Some(code), Some(other)) => code == other,
            _ => known.symbol == unit.symbol,
        })
    };
    Quantity::all().iter().find_map(|quantity| {
        Some((quantity.types.first()?.0, quantity.units.iter().find(is_match)?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_unit_is_itself_and_no_other() {
        let all = || Quantity::all().iter().flat_map(|quantity| &quantity.units);
        for unit in all() {
            assert_eq!(unit_for(&unit_of(unit)).map(|(_, found)| found.name), Some(unit.name));
            let is_taken = |other: &&language::Unit| {
                units::check_unit(&unit_of(unit), &unit_of(other)).is_ok()
            };
            for other in all().filter(is_taken).filter(|other| other.name != unit.name) {
                let mut pair = [unit.name, other.name];
                pair.sort_unstable();
                let equals = [
                    ["joulePerSecond", "watt"],
                    ["cubicCentimetre", "millilitre"],
                    ["hectopascal", "millibar"],
                ];
                assert!(equals.contains(&pair), "{pair:?}");
            }
        }
    }

    #[test]
    fn a_symbol_without_a_code_is_not_guessed() {
        let found = |symbol: &str| {
            unit_for(&Unit { symbol: symbol.into(), ..Unit::default() }).map(|(_, unit)| unit.name)
        };
        assert_eq!(
            ["C", "F", "B", "degC"].map(found),
            [None, None, Some("byte"), Some("degreeCelsius")]
        );
    }
}
