//! OPC UA over TCP (Part 6), for the client and the face alike.
//!
//! The library encodes the types and does the cryptography. Its own secure channel is not used: it
//! cannot read a certificate chain, names a peer by a re-encoded certificate, forgets a token too
//! early, and buffers a frame of any size. None of that can be changed from outside.

mod chunks;
mod decoding;
mod frames;
mod library;
mod protection;
mod sockets;

pub use chunks::{Kind, Message, SecureChannel, Sizes};
pub use decoding::{
    MAX_MESSAGE_BYTES, Reader, codec, is_repaired, readable, structure, with_codec,
};
pub use frames::{BUFFER, Frames, frames, handshake, next_frame, send};
pub use library::variant;
use opcua::types::{BinaryEncodable, Context, NodeId, StatusCode};
pub use sockets::{bind, connect};

/// Why a connection cannot go on.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Failure {
    pub code: StatusCode,
    pub reason: String,
}

impl Failure {
    pub fn new(code: StatusCode, reason: impl ToString) -> Self {
        Self { code, reason: reason.to_string() }
    }

    pub fn closed(reason: impl ToString) -> Self {
        Self::new(StatusCode::BadConnectionClosed, reason)
    }

    fn insecure(reason: impl ToString) -> Self {
        Self::new(StatusCode::BadSecurityChecksFailed, reason)
    }
}

/// Encodes a request or a response, after the identifier of its encoding.
pub fn body(
    encoding: impl Into<NodeId>,
    message: &impl BinaryEncodable,
    codec: &Context<'_>,
) -> Result<Vec<u8>, StatusCode> {
    let mut bytes = Vec::with_capacity(256);
    let written =
        encoding.into().encode(&mut bytes, codec).and_then(|()| message.encode(&mut bytes, codec));
    written.map(|()| bytes).map_err(|_| StatusCode::BadEncodingError)
}
