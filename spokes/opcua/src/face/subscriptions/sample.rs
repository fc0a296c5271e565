//! One value of a variable, and the status bits that a notification may add to it.

use std::sync::Arc;

use opcua::types::{BinaryEncodable, DataValue, StatusCode};

use crate::wire::with_codec;

/// The overflow bit, and the info type DataValue, without which that bit does not count.
pub const OVERFLOW: u32 = 0x0480;
pub const SEMANTICS_CHANGED: u32 = 0x4000;
pub const STRUCTURE_CHANGED: u32 = 0x8000;
/// The bytes for the client's handle, and for a status that the value did not have.
const BYTES_OF_A_NOTIFICATION: usize = 8;

/// A value that items share.
#[derive(Debug)]
pub struct Sample {
    pub value: DataValue,
    pub size: usize,
}

impl Sample {
    pub fn new(value: DataValue) -> Arc<Self> {
        let size = with_codec(|codec| value.byte_len(codec)) + BYTES_OF_A_NOTIFICATION;
        Arc::new(Self { value, size })
    }

    pub fn bad(status: StatusCode) -> Arc<Self> {
        let now = Some(opcua::types::DateTime::now());
        Self::new(DataValue { status: Some(status), server_timestamp: now, ..DataValue::null() })
    }
}
