//! What an XML document would take in memory, found before any of it is built.

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};
use spokewise_core::Result;

use crate::max_depth;
use crate::memory::{Footprint, allocated};

/// A shorter document cannot take too much.
const LEAST_CHECKED: usize = 2048;
// The bytes of an element or an attribute in the tree, with the room that its list has to spare.
const ELEMENT: usize = 144;
const ATTRIBUTE: usize = 64;
// What each takes more on its way to a value: as an item of an array, or as a field.
const AS_ITEM: usize = 40;
const AS_FIELD: usize = 272;
const AS_LABEL: usize = 80;

/// Refuses a document that would take too much as a tree, and, if it `becomes_value`, as a value
/// beside that. Malformed text is counted as far as the tree's reader will get.
pub fn check(text: &str, becomes_value: bool) -> Result<()> {
    if text.len() < LEAST_CHECKED {
        return Ok(());
    }
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut footprint, mut is_pack) = (Footprint::default(), None);
    // The cost of the innermost element, while it has no children, and whether it holds data.
    let (mut leaf, mut depth, mut has_text) = (None, 0, false);
    while let Ok(event) = reader.read_event() {
        let piece = match event {
            Event::Start(tag) if depth < max_depth() => {
                let name = tag.local_name().into_inner().to_ascii_lowercase();
                let is_pack = *is_pack.get_or_insert(name == "sensml" || name == "senml");
                let (as_value, per_attribute) = match () {
                    () if !becomes_value => (0, 0),
                    () if is_pack => (AS_ITEM, AS_LABEL),
                    () if name == "item" => (AS_ITEM, AS_FIELD),
                    () => (AS_FIELD, AS_FIELD),
                };
                footprint.add(leaf.take().unwrap_or(0));
                // Text before an element is kept as an element of its own.
                footprint.add(if has_text && becomes_value { ELEMENT + AS_FIELD } else { 0 });
                has_text = add_attributes(&mut footprint, &tag, per_attribute);
                let cost = ELEMENT + as_value + allocated(tag.name().into_inner().len());
                if std::mem::take(&mut has_text) {
                    footprint.add_data(cost);
                } else {
                    leaf = Some(cost);
                }
                depth += 1;
                continue;
            }
            Event::End(_) => {
                match (leaf.take(), std::mem::take(&mut has_text)) {
                    (Some(cost), true) => footprint.add_data(cost),
                    (cost, _) => footprint.add(cost.unwrap_or(0)),
                }
                depth = depth.saturating_sub(1);
                continue;
            }
            Event::Start(_) | Event::Eof => break,
            Event::Text(piece) => piece.xml10_content(),
            Event::CData(piece) => piece.xml10_content(),
            Event::GeneralRef(_) => "&".into(),
            _ => continue,
        };
        has_text |= !piece.trim().is_empty();
        footprint.add(2 * allocated(piece.len()));
    }
    footprint.check(text.len())
}

/// Returns whether any attribute holds data.
fn add_attributes(footprint: &mut Footprint, tag: &BytesStart<'_>, as_value: usize) -> bool {
    let (mut name, mut count, mut has_data) = (tag.name().into_inner().len(), 0, false);
    for attribute in tag.attributes().with_checks(false).map_while(Result::ok) {
        let (key, value) = (attribute.key.into_inner(), attribute.value.len());
        let cost = ATTRIBUTE + as_value + 2 * (allocated(key.len()) + allocated(value));
        if value == 0 {
            footprint.add(cost)
        } else {
            footprint.add_data(cost)
        }
        name += if key == "name" { value } else { 0 };
        (count, has_data) = (count + 1, has_data || value > 0);
    }
    if as_value > 0 {
        // The field of each attribute is named after the element too.
        footprint.add(name.saturating_mul(count));
    }
    has_data
}
