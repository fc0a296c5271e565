//! The CoAP spoke: RFC 7252 over UDP, with block-wise transfer (RFC 7959) and Observe (RFC 7641).
//!
//! coap-lite encodes and decodes packets. Retransmission, de-duplication and every timer are here.

mod client;
mod face;
mod message;
mod provider;
mod registry;
mod server;
mod wire;

pub use face::CoapFace;
pub use provider::CoapDial;
