//! Values as XML: a field is an element, and an array's members are `<item>` elements.
//!
//! XML has no types, so every single value is read as text. `nil="true"` marks a null,
//! `array="true"` and `struct="true"` a container that would be mistaken for something else, and
//! `<field name="...">` stands for a field whose name is not an XML name. An attribute is read as a
//! field with `@` before its name.

mod read;
mod size;
mod tree;

pub(crate) use read::document;
use spokewise_core::{ErrorKind, Result, Value};
pub use tree::Element;
pub(crate) use tree::local;

use crate::{Sender, text};

pub fn decode(root: &Element) -> Result<Value> {
    document(root, Sender::Consumer)
}

pub fn encode(root: &str, value: &Value) -> Result<String> {
    let mut out = String::new();
    write(&mut out, root, value)?;
    Ok(out)
}

fn write(out: &mut String, name: &str, value: &Value) -> Result<()> {
    let is_xml_name = name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || "_-.".contains(letter));
    let tag = if is_xml_name && name != "field" { name } else { "field" };
    out.extend(["<", tag]);
    if tag == "field" {
        out.extend([" name=\"", &escape(name)?, "\""]);
    }
    out.push_str(match value {
        Value::Null => " nil=\"true\">",
        Value::Array(items) if items.is_empty() => " array=\"true\">",
        Value::Struct(fields) if fields.iter().all(|(name, _)| name == "item") => {
            " struct=\"true\">"
        }
        _ => ">",
    });
    match value {
        Value::Null => {}
        Value::Array(items) => items.iter().try_for_each(|item| write(out, "item", item))?,
        Value::Struct(fields) => {
            fields.iter().try_for_each(|(name, value)| write(out, name, value))?
        }
        single => out.push_str(&escape(&text::bare(single))?),
    }
    out.extend(["</", tag, ">"]);
    Ok(())
}

/// Escapes text for content or an attribute, including the white space that parsers would alter.
pub fn escape(text: &str) -> Result<String> {
    let mut out = String::with_capacity(text.len());
    for letter in text.chars() {
        match letter {
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '&' => out.push_str("&amp;"),
            '"' => out.push_str("&quot;"),
            '\t' | '\n' | '\r' => out.push_str(&format!("&#{};", u32::from(letter))),
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => {
                return Err(ErrorKind::NotAcceptable.because(format!(
                    "the text holds U+{:04X}, which XML cannot carry; ask for JSON or CBOR",
                    u32::from(letter)
                )));
            }
            _ => out.push(letter),
        }
    }
    Ok(out)
}
