//! SenML's unit names (RFC 8428, RFC 8798 and IANA's registry) beside the UNECE codes that OPC UA
//! uses and the symbols that people write.

mod table;

use std::borrow::Cow;

use spokewise_core::{Error, Result, Unit, Value, excerpt};

use crate::text;
use table::{Known, by_code, by_spelling, in_ascii};

/// SenML means coulomb and farad by these, and people mostly mean degrees.
const AMBIGUOUS: [&str; 2] = ["C", "F"];
/// RFC 8428 defines `%` as a ratio from 0 to 1, and most devices send percent under that name.
const PERCENT_OR_RATIO: &str = "percent or ratio";
/// Each rate, and what it adds up to over seconds.
const INTEGRALS: [(&str, &str); 16] = [
    ("W", "J"),
    ("kW", "kJ"),
    ("MW", "MJ"),
    ("V·A", "VAs"),
    ("var", "vars"),
    ("A", "C"),
    ("m/s", "m"),
    ("m/s²", "m/s"),
    ("m³/s", "m3"),
    ("l/s", "l"),
    ("kg/s", "kg"),
    ("s⁻¹", "count"),
    ("Hz", "count"),
    ("bit/s", "bit"),
    ("B/s", "B"),
    ("MB/s", "MB"),
];

enum Identity {
    Known(&'static Known),
    Unknown,
    /// The code and the symbol name different units.
    Contradictory,
}

fn identify(unit: &Unit) -> Identity {
    let symbol = unit.symbol.trim();
    // A unit with no symbol is shown by its code, and the code `KW` is no kilowatt.
    let spelt = by_spelling(symbol).filter(|_| unit.code.as_deref() != Some(symbol));
    match (unit.code.as_deref().and_then(by_code), spelt) {
        (Some(coded), Some(spelt)) if spelt.is_kind_of(coded) => Identity::Known(spelt),
        (Some(coded), Some(spelt)) if !coded.fits(spelt) && !coded.borrows(symbol) => {
            Identity::Contradictory
        }
        (Some(coded), _) => Identity::Known(coded),
        (None, Some(spelt)) if !is_ambiguous(symbol) && !is_percent_or_ratio(unit) => {
            Identity::Known(spelt)
        }
        (None, _) => Identity::Unknown,
    }
}

fn is_ambiguous(symbol: &str) -> bool {
    AMBIGUOUS.contains(&symbol.trim_matches(['[', ']', ' ']))
}

fn is_percent_or_ratio(unit: &Unit) -> bool {
    unit.description.as_deref() == Some(PERCENT_OR_RATIO)
}

fn unit_of(known: &Known) -> Unit {
    Unit { symbol: known.symbol.into(), description: None, code: known.code().map(Into::into) }
}

fn bare(symbol: &str) -> Unit {
    Unit { symbol: symbol.into(), ..Unit::default() }
}

pub fn senml_name(unit: &Unit) -> Option<&'static str> {
    match identify(unit) {
        Identity::Known(known) => known.senml_name,
        _ => is_percent_or_ratio(unit).then_some("%"),
    }
}

/// What a record says in `u`. A symbol that a reader would take for another unit goes in braces.
pub(crate) fn label(unit: &Unit) -> Cow<'_, str> {
    match (senml_name(unit), identify(unit)) {
        (Some(name), _) => name.into(),
        (None, Identity::Known(known)) => {
            let is_clear = by_spelling(&unit.symbol).is_none_or(|spelt| known.fits(spelt));
            if is_clear { unit.symbol.as_str() } else { known.symbol }.into()
        }
        _ if by_spelling(&unit.symbol).is_some() => format!("{{{}}}", unit.symbol).into(),
        _ => unit.symbol.as_str().into(),
    }
}

/// The unit that a person means by a SenML name or a symbol. `C` and `F` get no code, since they
/// may be degrees.
pub fn unit_named(name: &str) -> Unit {
    match by_spelling(name).filter(|_| !is_ambiguous(name)) {
        Some(known) if known.senml_name == Some(name) => unit_of(known),
        Some(known) => Unit { symbol: name.into(), ..unit_of(known) },
        None => bare(name),
    }
}

/// The unit that a record's `u` stands for.
pub fn senml_unit(name: &str) -> Unit {
    match by_spelling(name) {
        _ if name == "%" => Unit { description: Some(PERCENT_OR_RATIO.into()), ..bare(name) },
        Some(known) if known.senml_name == Some(name) => unit_of(known),
        _ => unit_named(name),
    }
}

/// The unit with its usual symbol and code, or as it is if the hub does not know it. `None` if it
/// could be either of two.
pub fn standard(unit: &Unit) -> Option<Unit> {
    match identify(unit) {
        Identity::Known(known) => Some(unit_of(known)),
        Identity::Unknown if by_spelling(&unit.symbol).is_none() => Some(unit.clone()),
        _ => None,
    }
}

/// Whether two SenML names stand for one unit.
pub fn are_same(name: &str, other: &str) -> bool {
    key(name) == key(other)
}

/// One spelling for all the names of a unit.
pub(crate) fn key(name: &str) -> &str {
    by_spelling(name).map_or(name, |known| known.symbol)
}

/// The unit of a record's sum, which RFC 8428 makes the record's unit times seconds. A meter that
/// names an amount, such as `kWh`, gives the unit of the sum itself.
pub(crate) fn of_sum(name: String) -> String {
    if by_spelling(&name).map_or(!name.contains('/'), |known| known.is_amount) {
        return name;
    }
    let integral = INTEGRALS.iter().find(|(rate, _)| *rate == key(&name));
    integral.map_or_else(|| format!("({name})·s"), |(_, amount)| (*amount).to_owned())
}

/// Refuses a record in one unit for a destination in another, or in one that may be another.
/// Values are never rescaled.
pub fn check(sent: &str, destination: &Unit) -> Result<()> {
    if sent.is_empty() || label(destination) == sent {
        return Ok(());
    }
    compare(&senml_unit(sent), sent, destination)
}

/// Like [`check`]. It also refuses a value in `%` that would mean another thing as a ratio than as
/// percent, unless the destination is the ratio that RFC 8428 means.
pub(crate) fn check_value(sent: &str, value: &Value, destination: &Unit) -> Result<()> {
    if sent != "%" || is_percent_or_ratio(destination) {
        return check(sent, destination);
    }
    let number = text::bare(value).parse::<f64>().unwrap_or_default().abs();
    match (check("/", destination), check("/100", destination)) {
        (Ok(()), _) if number <= 1.0 => Ok(()),
        (_, Ok(())) if number > 1.0 || number == 0.0 => Ok(()),
        (Err(_), Err(_)) => check(sent, destination),
        _ => Err(Error::invalid(
            "the unit \"%\" is a ratio from 0 to 1 in SenML, and values are not rescaled; \
             send \"/100\" for percent or \"/\" for a ratio",
        )),
    }
}

/// Like [`check`], for a unit that a device or a provider gave.
pub fn check_unit(sent: &Unit, destination: &Unit) -> Result<()> {
    compare(sent, &sent.symbol, destination)
}

/// Whether both units are known, and a number in one is not the same in the other.
pub fn differ(unit: &Unit, other: &Unit) -> bool {
    match (identify(unit), identify(other)) {
        (Identity::Known(known), Identity::Known(other)) => !known.fits(other),
        _ => false,
    }
}

fn compare(sent: &Unit, name: &str, destination: &Unit) -> Result<()> {
    let is_spelt_alike = || match sent.code.as_ref().zip(destination.code.as_ref()) {
        Some((code, other)) => code == other,
        None => in_ascii(&sent.symbol) == in_ascii(&destination.symbol),
    };
    let doubt = match (identify(sent), identify(destination)) {
        _ if *destination == Unit::default() || sent == destination => return Ok(()),
        (Identity::Known(known), Identity::Known(other)) if known.fits(other) => return Ok(()),
        (Identity::Known(_), Identity::Known(_)) => String::new(),
        (Identity::Contradictory, _) | (_, Identity::Contradictory) => {
            ", but a unit's code contradicts its symbol".to_owned()
        }
        _ if is_spelt_alike() => return Ok(()),
        (_, Identity::Known(known))
            if is_percent_or_ratio(sent) && by_code("P1").is_some_and(|one| known.fits(one)) =>
        {
            return Ok(());
        }
        (Identity::Unknown, _) => format!(", and {} is an unknown unit", excerpt(name)),
        _ => format!(", and {} is an unknown unit", excerpt(&destination.symbol)),
    };
    // One symbol can stand for two units, as `g` does.
    let code = destination.code.as_deref().filter(|_| destination.symbol == name);
    let code = code.map(|code| format!(" of the code {}", excerpt(code))).unwrap_or_default();
    Err(Error::invalid(format!(
        "the unit is {} and the variable is in {}{code}{doubt}; values are not rescaled",
        excerpt(name),
        excerpt(&destination.symbol)
    )))
}
