//! The ways in which devices spell a Boolean.

use spokewise_core::Value;

use crate::convert::whole;

/// Each pair is false, then true.
const WORDS: [[&str; 2]; 4] = [["false", "true"], ["off", "on"], ["no", "yes"], ["0", "1"]];

/// The Boolean that a device means by this value, if it is one of the usual spellings.
pub fn boolean(value: &Value) -> Option<bool> {
    match value {
        Value::Boolean(flag) => Some(*flag),
        Value::String(word) => WORDS.iter().find_map(|pair| side(pair, word)),
        number => whole(number).filter(|number| (0..=1).contains(number)).map(|number| number == 1),
    }
}

/// Spells a Boolean as the device spelt `held`: `ON` for `OFF`, `1` for `0`. If `held` is no such
/// spelling, the result is a plain Boolean.
pub fn boolean_like(flag: bool, held: &Value) -> Value {
    match held {
        Value::String(held) if let Some(pair) = WORDS.iter().find(|p| side(p, held).is_some()) => {
            let (word, held) = (pair[usize::from(flag)], held.trim());
            let capitals = match held.bytes().filter(u8::is_ascii_uppercase).count() {
                0 => 0,
                1 => 1,
                _ => word.len(),
            };
            (word[..capitals].to_ascii_uppercase() + &word[capitals..]).into()
        }
        Value::Boolean(_) => flag.into(),
        number if boolean(number).is_some() => Value::Decimal(u8::from(flag).to_string()),
        _ => flag.into(),
    }
}

fn side(pair: &[&str; 2], word: &str) -> Option<bool> {
    pair.iter().position(|known| known.eq_ignore_ascii_case(word.trim())).map(|place| place == 1)
}
