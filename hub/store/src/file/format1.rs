//! The records of format 1. They have no checksums of their own, only those of redb's pages.

use super::record::{Record, Tally};
use crate::backend::Size;

pub const TABLES: [&str; 3] = ["entries", "kept", "queues"];

/// Splits a key that redb made of a pair. It starts with the length of its first part.
fn split(key: &[u8]) -> Option<(&str, &[u8])> {
    let (length, rest) = match key {
        [254, low, high, rest @ ..] => (u16::from_le_bytes([*low, *high]).into(), rest),
        [length @ ..254, rest @ ..] => (usize::from(*length), rest),
        _ => return None,
    };
    let (first, second) = rest.split_at_checked(length)?;
    Some((str::from_utf8(first).ok()?, second))
}

pub fn decode<'a>(table: &str, key: &'a [u8], value: &'a [u8]) -> Option<Record<'a>> {
    let text = |bytes| str::from_utf8(bytes).ok();
    let number = |bytes: &[u8]| bytes.try_into().ok().map(u64::from_le_bytes);
    Some(match table {
        "kept" => {
            let (scope, key) = split(key)?;
            Record::Text { scope, key: text(key)?, text: text(value)? }
        }
        "entries" => {
            let (queue, rest) = split(key)?;
            Record::Entry { queue, number: number(rest).filter(|own| *own > 0)?, bytes: value }
        }
        "queues" => {
            let ([last, count, bytes], []) = value.as_chunks() else { return None };
            let [last, count, bytes] = [*last, *count, *bytes].map(u64::from_le_bytes);
            Record::Tally { queue: text(key)?, tally: Tally { last, size: Size { count, bytes } } }
        }
        _ => return None,
    })
}
