//! Values as XML: a field is an element, and an array's members are `<item>` elements.
//!
//! XML has no types, so every single value is read as text. `nil="true"` marks a null,
//! `array="true"` and `struct="true"` a container that would be mistaken for something else, and
//! `<field name="...">` stands for a field whose name is not an XML name.

mod tree;

use spokewise_core::{Error, ErrorKind, Quality, Result, Value, excerpt};
pub use tree::Element;

use crate::{text, unambiguous};

/// Root elements that only wrap a document. Any other root is the document's single field.
const WRAPPERS: [&str; 3] = ["value", "reading", "document"];

pub fn decode(root: &Element) -> Result<Value> {
    let value = content(root)?;
    Ok(if WRAPPERS.contains(&root.name.as_str()) {
        value
    } else {
        Value::Struct(vec![(root.name.clone().into(), value)])
    })
}

pub fn encode(root: &str, value: &Value) -> Result<String> {
    let mut out = String::new();
    write(&mut out, root, value)?;
    Ok(out)
}

fn content(element: &Element) -> Result<Value> {
    // XML Schema's `nil` may also be 1.
    let is_true = |flag: &str| flag == "1" || flag.eq_ignore_ascii_case("true");
    let marked = |mark| {
        element.attributes.iter().any(|(key, flag)| key.eq_ignore_ascii_case(mark) && is_true(flag))
    };
    let children = &element.children;
    // Other attributes are ignored, but this one would make a doubtful value a good one.
    if let Some(status) =
        element.attribute("status").filter(|_| WRAPPERS.contains(&element.name.as_str()))
        && matches!(Quality::of_name(status), Some(Quality::Bad | Quality::Uncertain))
    {
        return Err(Error::invalid(format!(
            "the value's status is {}",
            spokewise_core::excerpt(status)
        )));
    }
    if marked("nil") {
        return Ok(Value::Null);
    }
    if children.is_empty() && !marked("array") && !marked("struct") {
        return Ok(Value::String(element.text.clone()));
    }
    if !element.text.trim().is_empty() {
        let name = excerpt(&element.name);
        return Err(Error::invalid(format!("the element {name} mixes text with elements")));
    }
    if marked("array") || !marked("struct") && children.iter().all(|child| child.name == "item") {
        return children.iter().map(content).collect::<Result<_>>().map(Value::Array);
    }
    let fields = children.iter().map(|child| {
        let name = child.attribute("name").filter(|_| child.name == "field").unwrap_or(&child.name);
        Ok((name.to_owned().into(), content(child)?))
    });
    unambiguous(fields.collect::<Result<_>>()?)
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
