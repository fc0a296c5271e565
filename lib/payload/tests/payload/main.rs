#![allow(clippy::unwrap_used)]

mod bodies;
mod conversions;
mod round_trips;
mod senml;

use spokewise_core::{MediaType, Opaque, Payload};

fn sent(bytes: impl AsRef<[u8]>, media_type: &str) -> Payload {
    Payload::Opaque(Opaque {
        bytes: bytes.as_ref().to_vec().into(),
        media_type: (!media_type.is_empty()).then(|| MediaType::new(media_type)),
    })
}
