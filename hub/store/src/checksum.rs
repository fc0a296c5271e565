//! The checksum of a record, on disk and on NATS.

use twox_hash::XxHash3_128;

/// XXH3, which redb uses for its pages too.
pub fn digest(bytes: &[u8]) -> u128 {
    XxHash3_128::oneshot(bytes)
}

/// It covers the record's place too, so that whole content under another name is not taken.
pub fn checksum(place: &[u8], content: &[u8]) -> u64 {
    digest([digest(place).to_le_bytes(), digest(content).to_le_bytes()].as_flattened()) as u64
}
