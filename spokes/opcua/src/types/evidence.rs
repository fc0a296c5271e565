//! What a data type was learned from, read again to find out whether the type has changed.
//!
//! A PLC can be given a new program while its sessions last, and only subscribers are told.

use std::hash::{DefaultHasher, Hasher};

use opcua::types::{AttributeId, BinaryEncodable, NodeId, Variant};
use tokio::time::Instant;

use crate::wire::with_codec;

#[derive(Debug)]
pub struct Evidence {
    pub node: NodeId,
    pub attribute: AttributeId,
    pub digest: u64,
    /// When it was last read and found unchanged. This is `None` once it has changed.
    pub confirmed: tokio::sync::Mutex<Option<Instant>>,
}

/// Returns a hash of the encoded value, and its size in bytes.
pub fn digest(value: &Variant) -> (u64, usize) {
    let (mut bytes, mut hasher) = (Vec::new(), DefaultHasher::new());
    let _ = with_codec(|codec| value.encode(&mut bytes, codec));
    hasher.write(&bytes);
    (hasher.finish(), bytes.len())
}
