//! An XML document as a value. No attribute, element or text is left out.

use std::collections::HashMap;

use spokewise_core::{Error, Fields, Quality, Result, Value, excerpt};

use super::tree::{Element, TEXT, local};
use crate::{Sender, unambiguous};

/// Root elements that only wrap a document. Any other root is the document's single field.
const WRAPPERS: [&str; 3] = ["value", "reading", "document"];

/// From a device, repeated elements make an array, and text between elements is a field.
pub(crate) fn document(root: &Element, sender: Sender) -> Result<Value> {
    let (name, mut fields) = (local(&root.name), Fields::new());
    match (WRAPPERS.contains(&name), content(root, sender)?) {
        (true, (value, attributes)) if attributes.is_empty() => return Ok(value),
        (true, content) => add_field(&mut fields, "value", content),
        (false, content) => add_field(&mut fields, name, content),
    }
    Ok(Value::Struct(fields))
}

/// An element's value, and those attributes that are not in it because it is no structure.
type Content = (Value, Fields);

/// Attributes go beside a single value, so that it reads the same with and without them.
fn add_field(fields: &mut Fields, name: &str, (value, attributes): Content) {
    fields.push((name.to_owned().into(), value));
    fields.extend(attributes.into_iter().map(|(key, text)| (format!("{name}{key}").into(), text)));
}

/// An array has no place beside its members, so one with attributes becomes a structure.
fn member((value, mut attributes): Content) -> Value {
    if attributes.is_empty() {
        return value;
    }
    attributes.push((TEXT.into(), value));
    Value::Struct(attributes)
}

fn content(element: &Element, sender: Sender) -> Result<Content> {
    // XML Schema's `nil` may also be 1.
    let is_true = |flag: &str| flag == "1" || flag.eq_ignore_ascii_case("true");
    let marked = |mark| {
        let mut all = element.attributes.iter();
        all.any(|(key, flag)| local(key).eq_ignore_ascii_case(mark) && is_true(flag))
    };
    let (name, children) = (local(&element.name), &element.children);
    if let Some(status) = element.attribute("status").filter(|_| WRAPPERS.contains(&name))
        && matches!(Quality::of_name(status), Some(Quality::Bad | Quality::Uncertain))
    {
        return Err(Error::invalid(format!("the value's status is {}", excerpt(status))));
    }
    let (mut fields, has_text) = (attributes(element), !element.text.trim().is_empty());
    if marked("nil") {
        return Ok((Value::Null, fields));
    }
    let is_single = children.is_empty() && !marked("array") && !marked("struct");
    if is_single && (has_text || fields.is_empty()) {
        return Ok((Value::String(element.text.clone()), fields));
    }
    if has_text || sender == Sender::Consumer && element.named(TEXT).next().is_some() {
        let name = excerpt(name);
        return Err(Error::invalid(format!("the element {name} mixes text with elements")));
    }
    let has_only_items = children.iter().all(|child| local(&child.name) == "item");
    if marked("array") || !is_single && !marked("struct") && has_only_items {
        let mut items = Vec::with_capacity(children.len());
        for child in children {
            items.push(member(content(child, sender)?));
        }
        return Ok((Value::Array(items), fields));
    }
    let (mut groups, mut places) = (Vec::<(&str, Vec<Content>)>::new(), HashMap::new());
    let names = short_names(children.iter().map(|child| &*child.name));
    for (child, name) in children.iter().zip(names) {
        let name = child.attribute("name").filter(|_| name == "field").unwrap_or(name);
        let place = *places.entry(name).or_insert(groups.len());
        match groups.get_mut(place).filter(|_| sender == Sender::Device) {
            Some((_, group)) => group.push(content(child, sender)?),
            None => groups.push((name, vec![content(child, sender)?])),
        }
    }
    for (name, group) in groups {
        match <[Content; 1]>::try_from(group) {
            Ok([only]) => add_field(&mut fields, name, only),
            Err(all) => {
                let items = all.into_iter().map(member).collect();
                fields.push((name.to_owned().into(), Value::Array(items)));
            }
        }
    }
    fields.shrink_to_fit();
    Ok((unambiguous(fields)?, Fields::new()))
}

/// The attributes that hold data, each with `@` before its name.
fn attributes(element: &Element) -> Fields {
    let is_markup = |key: &str, text: &str| match &*local(key).to_ascii_lowercase() {
        _ if key == "xmlns" || key.starts_with("xmlns:") => true,
        "nil" | "array" | "struct" => ["true", "false", "1", "0"].contains(&&*text.to_lowercase()),
        "name" => key == "name" && local(&element.name) == "field",
        "schemalocation" | "nonamespaceschemalocation" => true,
        _ => ["xsi:type", "i:type", "xml:space"].contains(&key),
    };
    let data = element.attributes.iter().filter(|(key, text)| !is_markup(key, text));
    let names = short_names(data.clone().map(|(key, _)| &**key));
    data.zip(names)
        .map(|((_, text), name)| (format!("@{name}").into(), text.clone().into()))
        .collect()
}

/// Each name without its prefix, unless only the prefix tells it from another.
fn short_names<'a>(names: impl Iterator<Item = &'a str> + Clone) -> impl Iterator<Item = &'a str> {
    let mut owners = HashMap::new();
    for name in names.clone() {
        owners.entry(local(name)).or_insert(Some(name)).take_if(|owner| *owner != name);
    }
    names.map(move |name| if owners[local(name)].is_some() { local(name) } else { name })
}
