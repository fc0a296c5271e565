//! The frames of a connection, and the messages that come before its secure channel.

use bytes::BytesMut;
use futures_util::StreamExt;
use opcua::core::comms::tcp_types::ErrorMessage;
use opcua::types::{DecodingOptions, SimpleBinaryDecodable, SimpleBinaryEncodable, StatusCode};
use spokewise_core::excerpt;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_util::codec::{FramedRead, LengthDelimitedCodec};

use super::Failure;

/// The largest chunk that the hub sends or asks for.
pub const BUFFER: u32 = 65535;
const HEADER: usize = 8;

pub type Frames<R> = FramedRead<R, LengthDelimitedCodec>;

pub fn frames<R: AsyncRead>(reader: R, max_size: usize) -> Frames<R> {
    LengthDelimitedCodec::builder()
        .length_field_offset(4)
        .length_field_length(4)
        .little_endian()
        .num_skip(0)
        .max_frame_length(max_size)
        .new_read(reader)
}

/// Returns the next frame with its header. An error message ends the connection. It is safe to
/// cancel.
pub async fn next_frame<R: AsyncRead + Unpin>(frames: &mut Frames<R>) -> Result<BytesMut, Failure> {
    let frame = match frames.next().await {
        Some(Ok(frame)) if frame.len() >= HEADER => frame,
        Some(Ok(_)) => {
            let code = StatusCode::BadTcpMessageTypeInvalid;
            return Err(Failure::new(code, "a message is shorter than its header"));
        }
        Some(Err(fault)) if fault.kind() == std::io::ErrorKind::InvalidData => {
            return Err(Failure::new(StatusCode::BadTcpMessageTooLarge, "a message is too large"));
        }
        Some(Err(fault)) => return Err(Failure::closed(fault)),
        None => return Err(Failure::closed("the server closed the connection")),
    };
    if !frame.starts_with(b"ERR") {
        return Ok(frame);
    }
    let ErrorMessage { error, reason, .. } = handshake(&frame, b"ERR")?;
    Err(match reason.as_ref() {
        "" => Failure::new(error, "the server ended the connection"),
        said => Failure::new(
            error,
            format!("the server ended the connection, saying {}", excerpt(said)),
        ),
    })
}

/// Reads a frame that must be of this kind, such as `HEL`.
pub fn handshake<T: SimpleBinaryDecodable>(frame: &[u8], kind: &[u8; 3]) -> Result<T, Failure> {
    let message = T::decode(&mut &*frame, &DecodingOptions::default()).ok();
    message.filter(|_| frame.starts_with(kind)).ok_or_else(|| {
        let reason = format!("a valid {} message was expected", kind.escape_ascii());
        Failure::new(StatusCode::BadTcpMessageTypeInvalid, reason)
    })
}

pub async fn send(
    writer: &mut (impl AsyncWrite + Unpin),
    message: &impl SimpleBinaryEncodable,
) -> Result<(), Failure> {
    writer.write_all(&message.encode_to_vec()).await.map_err(Failure::closed)
}
