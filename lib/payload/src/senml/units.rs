//! SenML's unit names (RFC 8428 and RFC 8798) beside the UNECE codes that OPC UA uses.

use spokewise_core::{Error, Result, Unit, excerpt};

/// SenML name, UNECE Recommendation 20 code, and the usual symbol.
const UNITS: &[(&str, &str, &str)] = &[
    ("m", "MTR", "m"),
    ("mm", "MMT", "mm"),
    ("cm", "CMT", "cm"),
    ("km", "KMT", "km"),
    ("kg", "KGM", "kg"),
    ("g", "GRM", "g"),
    ("s", "SEC", "s"),
    ("ms", "C26", "ms"),
    ("min", "MIN", "min"),
    ("h", "HUR", "h"),
    ("A", "AMP", "A"),
    ("K", "KEL", "K"),
    ("Cel", "CEL", "°C"),
    ("cd", "CDL", "cd"),
    ("mol", "C34", "mol"),
    ("Hz", "HTZ", "Hz"),
    ("MHz", "MHZ", "MHz"),
    ("rad", "C81", "rad"),
    ("deg", "DD", "°"),
    ("N", "NEW", "N"),
    ("Pa", "PAL", "Pa"),
    ("hPa", "A97", "hPa"),
    ("J", "JOU", "J"),
    ("Wh", "WHR", "W·h"),
    ("kWh", "KWH", "kW·h"),
    ("W", "WTT", "W"),
    ("kW", "KWT", "kW"),
    ("VA", "D46", "V·A"),
    ("kVA", "KVA", "kV·A"),
    ("var", "D44", "var"),
    ("kvar", "KVR", "kvar"),
    ("C", "COU", "C"),
    ("Ah", "AMH", "A·h"),
    ("V", "VLT", "V"),
    ("mV", "2Z", "mV"),
    ("mA", "4K", "mA"),
    ("F", "FAR", "F"),
    ("Ohm", "OHM", "Ω"),
    ("S", "SIE", "S"),
    ("Wb", "WEB", "Wb"),
    ("T", "D33", "T"),
    ("H", "81", "H"),
    ("lm", "LUM", "lm"),
    ("lx", "LUX", "lx"),
    ("m2", "MTK", "m²"),
    ("m3", "MTQ", "m³"),
    ("l", "LTR", "l"),
    ("m/s", "MTS", "m/s"),
    ("km/h", "KMH", "km/h"),
    ("m/s2", "MSK", "m/s²"),
    ("m3/s", "MQS", "m³/s"),
    ("l/s", "G51", "l/s"),
    ("W/m2", "D54", "W/m²"),
    ("kg/m3", "KMQ", "kg/m³"),
    ("dB", "2N", "dB"),
    ("1/s", "C97", "s⁻¹"),
    ("1/min", "C94", "min⁻¹"),
    ("/100", "P1", "%"),
    ("ppm", "59", "ppm"),
];

/// Common plant units that SenML has no name for, by code and symbol.
const WITHOUT_SENML_NAME: &[(&str, &str)] = &[
    ("FAH", "°F"),
    ("FAH", "degF"),
    ("BAR", "bar"),
    ("MBR", "mbar"),
    ("PS", "psi"),
    ("PS", "lbf/in²"),
    ("KPA", "kPa"),
    ("MPA", "MPa"),
    ("INH", "in"),
    ("FOT", "ft"),
    ("LBR", "lb"),
];

pub fn senml_name(unit: &Unit) -> Option<&'static str> {
    let is_it = |(_, code, symbol): &&(&str, &str, &str)| match &unit.code {
        Some(given) => given == code,
        None => unit.symbol == *symbol,
    };
    UNITS.iter().find(is_it).map(|(name, ..)| *name)
}

/// The unit that a SenML name or a symbol stands for.
pub fn unit_named(name: &str) -> Unit {
    let known = UNITS.iter().find(|(senml, _, symbol)| *senml == name || *symbol == name);
    let unnamed = WITHOUT_SENML_NAME.iter().find(|(_, symbol)| *symbol == name);
    Unit {
        symbol: known.map_or(name, |(.., symbol)| symbol).to_owned(),
        description: None,
        code: known.map(|unit| unit.1).or(unnamed.map(|unit| unit.0)).map(str::to_owned),
    }
}

/// Refuses a record in one unit for a destination in another. Values are never rescaled, and a
/// pair that cannot be compared is allowed.
pub fn check(sent: &str, destination: &Unit) -> Result<()> {
    let expected = destination.code.clone().or_else(|| unit_named(&destination.symbol).code);
    let is_known = |code: &str| {
        UNITS.iter().any(|u| u.1 == code) || WITHOUT_SENML_NAME.iter().any(|u| u.0 == code)
    };
    match (unit_named(sent).code, expected) {
        (Some(code), Some(expected)) if code != expected && is_known(&expected) => {
            Err(Error::invalid(format!(
                "the unit is {} and the variable is in {}; values are not rescaled",
                excerpt(sent),
                excerpt(&destination.symbol)
            )))
        }
        _ => Ok(()),
    }
}

/// The unit that a record's `u` stands for.
pub fn senml_unit(name: &str) -> Unit {
    unit_named(name)
}

/// Whether two names stand for one unit.
pub fn are_same(name: &str, other: &str) -> bool {
    key(name) == key(other)
}

pub(crate) fn key(name: &str) -> String {
    unit_named(name).symbol
}
