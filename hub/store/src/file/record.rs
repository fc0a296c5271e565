//! A record in the file: format 2. All are in one table, and each value ends with its checksum.
//!
//! | Key | Value |
//! |---|---|
//! | `c` | The number of commits |
//! | `t`, scope, 0, key | The text |
//! | `q`, queue, 0, the number 0 | The queue's last number, count and bytes |
//! | `q`, queue, 0, number | The entry |
//! | `f`, path, 0, number | In a backup only: a file's mode, and a part of its content |

use redb::TableDefinition;

use crate::backend::Size;
use crate::checksum::checksum;

/// Raise it, with a migration, whenever an older version would misread the file.
pub const FORMAT: u64 = 2;
/// Every release looks here for the key `format`.
pub const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
pub const RECORDS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("records");
pub const TEXT: u8 = b't';
pub const QUEUE: u8 = b'q';
const FILE: u8 = b'f';
const COMMITS: u8 = b'c';

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Tally {
    pub last: u64,
    pub size: Size,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Record<'a> {
    Commits(u64),
    Text { scope: &'a str, key: &'a str, text: &'a str },
    Tally { queue: &'a str, tally: Tally },
    Entry { queue: &'a str, number: u64, bytes: &'a [u8] },
    File { path: &'a [u8], part: u64, mode: u32, bytes: &'a [u8] },
}

pub fn text_key(scope: &str, key: &str) -> Vec<u8> {
    [&[TEXT], scope.as_bytes(), &[0], key.as_bytes()].concat()
}

pub fn entry_key(queue: &str, number: u64) -> Vec<u8> {
    [&[QUEUE], queue.as_bytes(), &[0], &number.to_be_bytes()].concat()
}

/// The scope or queue that a key names. That of a damaged record may be wrong.
pub fn name_in(key: &[u8]) -> Option<&str> {
    let ([TEXT | QUEUE], rest) = key.split_first_chunk()? else { return None };
    str::from_utf8(split(rest)?.0).ok()
}

fn split(key: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = key.iter().position(|byte| *byte == 0)?;
    Some((&key[..end], &key[end + 1..]))
}

fn number(bytes: &[u8]) -> Option<u64> {
    bytes.try_into().ok().map(u64::from_be_bytes)
}

impl<'a> Record<'a> {
    /// Returns the key and the value.
    pub fn encode(&self) -> (Vec<u8>, Vec<u8>) {
        let (key, mut value) = match *self {
            Self::Commits(count) => (vec![COMMITS], count.to_be_bytes().to_vec()),
            Self::Text { scope, key, text } => (text_key(scope, key), text.into()),
            Self::Tally { queue, tally: Tally { last, size } } => {
                (entry_key(queue, 0), [last, size.count, size.bytes].map(u64::to_be_bytes).concat())
            }
            Self::Entry { queue, number, bytes } => (entry_key(queue, number), bytes.to_vec()),
            Self::File { path, part, mode, bytes } => (
                [&[FILE], path, &[0], &part.to_be_bytes()].concat(),
                [&mode.to_be_bytes(), bytes].concat(),
            ),
        };
        value.extend(checksum(&key, &value).to_be_bytes());
        (key, value)
    }

    /// Returns `None` for a damaged record.
    pub fn decode(key: &'a [u8], value: &'a [u8]) -> Option<Self> {
        let (bytes, sum) = value.split_last_chunk()?;
        if checksum(key, bytes).to_be_bytes() != *sum {
            return None;
        }
        if key == [COMMITS] {
            return number(bytes).map(Self::Commits);
        }
        let (kind, rest) = key.split_first()?;
        let ((name, rest), text) = (split(rest)?, |bytes| str::from_utf8(bytes).ok());
        Some(match (*kind, number(rest)) {
            (TEXT, _) => Self::Text { scope: text(name)?, key: text(rest)?, text: text(bytes)? },
            (QUEUE, Some(0)) => {
                let ([last, count, bytes], []) = bytes.as_chunks() else { return None };
                let [last, count, bytes] = [*last, *count, *bytes].map(u64::from_be_bytes);
                Self::Tally {
                    queue: text(name)?,
                    tally: Tally { last, size: Size { count, bytes } },
                }
            }
            (QUEUE, Some(number)) => Self::Entry { queue: text(name)?, number, bytes },
            (FILE, Some(part)) => {
                let (mode, bytes) = bytes.split_first_chunk()?;
                Self::File { path: name, part, mode: u32::from_be_bytes(*mode), bytes }
            }
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_comes_back_unless_any_bit_of_its_key_or_value_has_changed() {
        let tally = Tally { last: 9, size: Size { count: 2, bytes: 70 } };
        for record in [
            Record::Commits(7),
            Record::Text { scope: "sessions", key: "a\0b", text: "Grüße" },
            Record::Tally { queue: "session/a/writes", tally },
            Record::Entry { queue: "session/a/writes", number: 9, bytes: b"setpoint=100" },
            Record::File { path: b"opcua/own/key", part: 0, mode: 0o100_600, bytes: b"" },
        ] {
            let (key, value) = record.encode();
            assert_eq!(Record::decode(&key, &value), Some(record));
            for bit in 0..8 * (key.len() + value.len()) {
                let mut both = [&key[..], &value].concat();
                both[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(Record::decode(&both[..key.len()], &both[key.len()..]), None);
            }
        }
    }
}
