//! Tables and addresses, as manuals write them.

use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{Error, Result, excerpt};
use utoipa::ToSchema;

use super::column::folded;
use crate::points::{Table, number};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Addressing {
    /// The first address is 0, as on the wire.
    ZeroBased,
    /// The first address is 1.
    OneBased,
    /// The first digit names the table, and the rest counts from one: 40001 or 400001.
    #[serde(alias = "40001")]
    Modicon,
}

pub fn table(cell: &str) -> Result<Table> {
    let word = folded(cell);
    Ok(match word.strip_suffix('s').unwrap_or(&word) {
        "coil" | "0x" | "fc1" | "fc01" => Table::Coils,
        "discreteinput" | "discrete" | "di" | "1x" | "fc2" | "fc02" => Table::DiscreteInputs,
        "holdingregister" | "holding" | "hr" | "4x" | "fc3" | "fc03" => Table::HoldingRegisters,
        "inputregister" | "input" | "ir" | "3x" | "fc4" | "fc04" => Table::InputRegisters,
        other => {
            let fault = match other {
                "0" | "1" | "2" | "3" | "4" => {
                    "is ambiguous, since manuals number tables in two ways"
                }
                _ => "is unknown",
            };
            return Err(Error::invalid(format!(
                "{} {fault}; write coil, discrete, holding or input",
                excerpt(cell)
            )));
        }
    })
}

/// Returns the table and the zero-based address.
pub fn locate(
    cell: &str,
    stated: Option<Table>,
    addressing: Option<Addressing>,
) -> Result<(Table, u32)> {
    // A column of numbers that has gaps is often saved as floats.
    let digits = cell.strip_suffix(".0").unwrap_or(cell);
    let refuse = |fault: &str| Error::invalid(format!("{} {fault}", excerpt(cell)));
    let (table, ordinal) = match (addressing, reference(digits), stated) {
        (None, Some(_), _) => {
            return Err(refuse(
                "is ambiguous; state the addressing: modicon (40001 is the first holding register) or zero-based",
            ));
        }
        (Some(Addressing::Modicon), Some((implied, _)), Some(stated)) if implied != stated => {
            return Err(refuse(&format!("is in {}, not in {}", implied.name(), stated.name())));
        }
        (Some(Addressing::Modicon), Some(found), _) => found,
        // Spreadsheets drop a coil's leading zeros.
        (Some(Addressing::Modicon), None, Some(Table::Coils))
            if let Some(ordinal @ ..=9999) = number(digits) =>
        {
            (Table::Coils, ordinal)
        }
        (Some(Addressing::Modicon), None, _) => {
            return Err(refuse(
                "is not in the 40001 style: five or six digits that start with 0, 1, 3 or 4. A coil without its leading zeros needs its table",
            ));
        }
        (_, _, None) => return Err(refuse("needs a table: coil, discrete, holding or input")),
        (_, _, Some(table)) => {
            let plain = match digits.get(..2) {
                Some("0x" | "0X") => u16::from_str_radix(&digits[2..], 16).ok().map(u32::from),
                _ => number(digits),
            };
            let plain =
                plain.ok_or_else(|| refuse("is not a whole number such as 300 or 0x12C"))?;
            (table, plain.saturating_add((addressing != Some(Addressing::OneBased)).into()))
        }
    };
    let address = ordinal.checked_sub(1).ok_or_else(|| refuse("counts from 0, not from 1"))?;
    Ok((table, address))
}

/// Reads the digits in the 40001 style, as a table and a number that counts from one.
fn reference(digits: &str) -> Option<(Table, u32)> {
    let (first, rest) = digits.split_at_checked(1).filter(|_| matches!(digits.len(), 5 | 6))?;
    let table = match first {
        "0" => Table::Coils,
        "1" => Table::DiscreteInputs,
        "3" => Table::InputRegisters,
        "4" => Table::HoldingRegisters,
        _ => return None,
    };
    Some((table, number(rest)?))
}
