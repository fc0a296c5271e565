//! Units on the wire and in the intermediate format.

use opcua::types::EUInformation;
use spokewise_core::Unit;

use crate::wire::readable;

const UNECE: &str = "http://www.opcfoundation.org/UA/units/un/cefact";

pub fn from_wire(information: &EUInformation) -> Option<Unit> {
    // A UNECE unit's id is its code's letters as a big-endian number.
    let letters: String = information
        .unit_id
        .to_be_bytes()
        .into_iter()
        .skip_while(|byte| *byte == 0)
        .map(char::from)
        .collect();
    let is_unece = ["", UNECE].contains(&information.namespace_uri.as_ref())
        && letters.len() > 1
        && letters.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
    let text = |text| Some(readable(text)).filter(|text| !text.is_empty());
    let code = is_unece.then_some(letters);
    let symbol = text(&information.display_name.text).or_else(|| code.clone())?;
    Some(Unit { symbol, description: text(&information.description.text), code })
}

pub fn to_wire(unit: &Unit) -> EUInformation {
    // A UNECE unit's id is its code's letters as a big-endian number.
    let number = unit
        .code
        .as_ref()
        .map(|code| code.bytes().take(3).fold(0, |id, letter| id << 8 | i32::from(letter)));
    EUInformation {
        namespace_uri: UNECE.into(),
        unit_id: number.unwrap_or(-1),
        display_name: unit.symbol.as_str().into(),
        description: unit.description.as_deref().map(Into::into).unwrap_or_default(),
    }
}
