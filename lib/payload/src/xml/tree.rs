use std::borrow::Cow;
use std::fmt::Display;

use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use spokewise_core::{Error, Result, excerpt};

use crate::{max_depth, text, too_deep};

/// The name under which text between elements is kept.
pub(super) const TEXT: &str = "#text";

/// A name without its namespace prefix.
pub(crate) fn local(name: &str) -> &str {
    name.split_once(':').map_or(name, |(_, local)| local)
}

/// An XML element. Names are local ones, except those of namespace declarations.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Element {
    pub name: String,
    pub attributes: Vec<(String, String)>,
    pub children: Vec<Element>,
    pub text: String,
}

impl Element {
    /// Reads a document. A DOCTYPE is refused, so no entity is ever expanded or fetched.
    pub fn parse(bytes: &[u8], charset: Option<&str>) -> Result<Self> {
        Self::read(bytes, charset, false)
    }

    /// Like [`Self::parse`], but names keep their prefixes, and each piece of text between
    /// elements is a child of its own.
    pub(crate) fn parse_verbatim(bytes: &[u8], charset: Option<&str>) -> Result<Self> {
        Self::read(bytes, charset, true)
    }

    fn read(bytes: &[u8], charset: Option<&str>, is_verbatim: bool) -> Result<Self> {
        let text = decode(bytes, charset)?;
        super::size::check(&text, is_verbatim)?;
        let mut reader = Reader::from_str(&text);
        reader.config_mut().expand_empty_elements = true;
        let mut open = vec![Self::default()];
        loop {
            let event = reader.read_event().map_err(|fault| {
                malformed(format_args!("{fault}, at byte {}", reader.error_position()))
            })?;
            if is_verbatim && let [_, .., current] = &mut open[..] {
                let is_mixed = matches!(event, Event::Start(_))
                    || matches!(event, Event::End(_)) && !current.children.is_empty();
                if is_mixed
                    && let text = std::mem::take(&mut current.text)
                    && !text.trim().is_empty()
                {
                    current.children.push(Self { name: TEXT.into(), text, ..Self::default() });
                }
            }
            let piece = match event {
                Event::Start(_) if open.len() > max_depth() => return Err(too_deep()),
                Event::Start(tag) => {
                    open.push(Self::opened(&tag, is_verbatim)?);
                    continue;
                }
                Event::End(_) => {
                    let (mut closed, parent) = (open.pop(), open.last_mut());
                    closed.iter_mut().for_each(|element| element.children.shrink_to_fit());
                    parent.ok_or_else(|| malformed("a stray end tag"))?.children.extend(closed);
                    continue;
                }
                Event::Text(piece) => piece.xml10_content(),
                Event::CData(piece) => piece.xml10_content(),
                Event::GeneralRef(reference) => resolve(&reference)?.into(),
                Event::DocType(_) => return Err(Error::invalid("XML with a DOCTYPE is refused")),
                // The reader expands an empty element to its two tags, so none arrives.
                Event::Decl(_) | Event::Comment(_) | Event::PI(_) | Event::Empty(_) => continue,
                Event::Eof => break,
            };
            open.last_mut().into_iter().for_each(|element| element.text.push_str(&piece));
        }
        match &mut open[..] {
            [top] if top.children.len() == 1 && top.text.trim().is_empty() => {
                Ok(top.children.remove(0))
            }
            [_] => Err(malformed("a document has exactly one root element")),
            _ => Err(malformed("an element is never closed")),
        }
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.name == name)
    }

    fn opened(tag: &BytesStart<'_>, is_verbatim: bool) -> Result<Self> {
        let attributes = tag.attributes().map(|attribute| {
            let attribute = attribute.map_err(malformed)?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(malformed)?;
            let name = match attribute.key.as_namespace_binding() {
                None if !is_verbatim => attribute.key.local_name().into_inner(),
                _ => attribute.key.into_inner(),
            };
            Ok((name.to_owned(), value.into_owned()))
        });
        let name =
            if is_verbatim { tag.name().into_inner() } else { tag.local_name().into_inner() };
        let mut attributes: Vec<_> = attributes.collect::<Result<_>>()?;
        attributes.shrink_to_fit();
        Ok(Self { name: name.to_owned(), attributes, ..Self::default() })
    }
}

/// The document's text, going by its own declaration when the transport names no charset.
fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>> {
    text::decode_document(bytes, charset.or_else(|| text::declared_encoding(bytes)))
}

fn resolve(reference: &BytesRef<'_>) -> Result<String> {
    if let Some(letter) = reference.resolve_char_ref().map_err(malformed)? {
        return Ok(letter.into());
    }
    let name = reference.xml10_content();
    let unknown = || malformed(format_args!("the entity {} is unknown", excerpt(&name)));
    resolve_predefined_entity(&name).map(str::to_owned).ok_or_else(unknown)
}

fn malformed(fault: impl Display) -> Error {
    Error::invalid(format!("malformed XML: {fault}"))
}
