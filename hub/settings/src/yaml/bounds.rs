//! A first pass over YAML, which builds nothing. The library bounds neither nesting nor aliases.

use std::cell::Cell;
use std::collections::HashMap;

use spokewise_core::{Error, ErrorKind, Result};
use spokewise_payload::memory::{Costs, Footprint, allocated};
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::{Marker, ScanError, Scanner, Token, TokenType};

pub const MAX_DEPTH: usize = 64;
/// For the copies that anchors and aliases make.
const MAX_COPIED_BYTES: usize = 128 << 20;
/// What the scanner keeps for each sign that it has read ahead.
const BYTES_PER_SIGN: usize = 200;

pub fn at(mark: &Marker, fault: &str) -> Error {
    Error::invalid(format!("{fault}, at line {} column {}", mark.line(), mark.col() + 1))
}

pub fn malformed(fault: ScanError) -> Error {
    // One message ends with a quotation, which may be the start of a secret.
    let what = fault.info().split(": `").next().unwrap_or_default();
    at(fault.marker(), &format!("malformed YAML: {what}"))
}

/// The scanner holds back all that is between two brackets, for as long as it may be a key.
#[derive(Clone, Copy, Default)]
struct ReadAhead {
    letters: usize,
    last_bracket: Option<usize>,
    last_event: usize,
    signs: usize,
}

impl ReadAhead {
    fn after(mut self, letter: char) -> Self {
        self.letters += 1;
        if "[{".contains(letter) {
            self.last_bracket = Some(self.letters);
        }
        // The scanner may have looked at the bracket just before the last event.
        let is_held = self.last_bracket.is_some_and(|place| place + 16 >= self.last_event);
        self.signs += usize::from(is_held && ",:?[]{}&*!".contains(letter));
        self
    }
}

/// A list or a mapping that has not ended yet.
#[derive(Default)]
struct Open {
    anchor: usize,
    is_mapping: bool,
    children: usize,
    size: Size,
}

/// Of a node with its aliases written out.
#[derive(Clone, Copy, Default)]
struct Size {
    bytes: usize,
    depth: usize,
}

pub fn check(text: &str) -> Result<()> {
    let max_signs = text.len().max(4 << 20) * 16 / BYTES_PER_SIGN;
    let ahead = Cell::new(ReadAhead::default());
    let mut parser = Parser::new(text.chars().take_while(|letter| {
        ahead.set(ahead.get().after(*letter));
        ahead.get().signs <= max_signs
    }));
    let (mut open, mut anchors) = (Vec::<Open>::new(), HashMap::<usize, Size>::new());
    let (mut footprint, mut copied, costs) = (Footprint::default(), 0, Costs::TREE);
    loop {
        let next = parser.next_token();
        if ahead.get().signs > max_signs {
            return Err(ErrorKind::TooLarge.because(
                "too many items are between two brackets; write them a line each, or use JSON",
            ));
        }
        ahead.update(|now| ReadAhead { last_event: now.letters, signs: 0, ..now });
        let (event, mark) = next.map_err(malformed)?;
        let too_deep = || at(&mark, &format!("it nests deeper than {MAX_DEPTH} levels"));
        let (anchor, size) = match event {
            Event::StreamEnd => break,
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                if open.len() == MAX_DEPTH {
                    return Err(too_deep());
                }
                let is_mapping = matches!(event, Event::MappingStart(..));
                let bytes = costs.value + if is_mapping { costs.object } else { 0 };
                footprint.add(bytes);
                open.push(Open { anchor, is_mapping, children: 0, size: Size { bytes, depth: 1 } });
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let closed = open.pop().unwrap_or_default();
                (closed.anchor, closed.size)
            }
            Event::Scalar(text, _, anchor, _) => {
                let place = match open.last() {
                    Some(Open { is_mapping: false, .. }) => costs.value + costs.item,
                    Some(mapping) if mapping.children % 2 == 0 => costs.member,
                    _ => costs.value,
                };
                let bytes = place + allocated(text.len());
                match &*text {
                    "" | "~" => footprint.add(bytes),
                    _ => footprint.add_data(bytes),
                }
                (anchor, Size { bytes, depth: 0 })
            }
            Event::Alias(anchor) => {
                let size = anchors.get(&anchor);
                let size = *size.ok_or_else(|| at(&mark, "an alias is inside its own anchor"))?;
                if open.len() + size.depth > MAX_DEPTH {
                    return Err(too_deep());
                }
                copied += size.bytes;
                (0, size)
            }
            _ => continue,
        };
        if anchor != 0 {
            copied += size.bytes;
            anchors.insert(anchor, size);
        }
        if copied > MAX_COPIED_BYTES {
            let fault = format!("its aliases would take more than {} MiB", MAX_COPIED_BYTES >> 20);
            return Err(Error { kind: ErrorKind::TooLarge, ..at(&mark, &fault) });
        }
        if let Some(parent) = open.last_mut() {
            parent.children += 1;
            parent.size.bytes += size.bytes;
            parent.size.depth = parent.size.depth.max(size.depth + 1);
        }
    }
    footprint.check(text.len())?;
    check_colons(text)
}

/// In `{password:abc}` and `{password: a,bc}`, YAML takes a part of the secret for a key with no
/// value. Any later error would name that key.
fn check_colons(text: &str) -> Result<()> {
    let (mut is_mapping, mut expects_key) = (Vec::new(), false);
    for Token(mark, kind) in Scanner::new(text.chars()) {
        match kind {
            TokenType::Scalar(..) if expects_key => {
                let fault =
                    "a key needs a colon and a space, and a value with a comma needs quotes";
                return Err(at(&mark, fault));
            }
            TokenType::FlowMappingStart => is_mapping.push(true),
            TokenType::FlowSequenceStart => is_mapping.push(false),
            TokenType::FlowMappingEnd | TokenType::FlowSequenceEnd => drop(is_mapping.pop()),
            _ => {}
        }
        expects_key = matches!(kind, TokenType::FlowMappingStart | TokenType::FlowEntry)
            && is_mapping.last() == Some(&true);
    }
    Ok(())
}
