//! The CoAP spoke: RFC 7252 over UDP or DTLS, with block-wise transfer (RFC 7959) and Observe (RFC
//! 7641).
//!
//! coap-lite encodes and decodes packets. Retransmission, de-duplication and every timer are here.

mod client;
mod dtls;
mod etag;
mod face;
mod link;
#[doc(hidden)]
pub mod memory;
mod message;
mod provider;
mod registry;
mod server;
#[cfg(test)]
mod tests;
mod udp;
mod wire;

pub use dtls::Keys;
pub use face::{CoapFace, Options};
pub use provider::CoapDial;
pub use server::Limits;
