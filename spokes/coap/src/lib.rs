//! The CoAP spoke: RFC 7252 over UDP or DTLS, with block-wise transfer (RFC 7959) and Observe (RFC 7641).
//!
//! coap-lite encodes and decodes packets. Retransmission, de-duplication and every timer are here.

mod client;
mod dtls;
mod face;
mod message;
mod provider;
mod registry;
mod server;
mod wire;

pub use dtls::Keys;
pub use face::{CoapFace, Options};
pub use provider::CoapDial;
pub use server::Limits;

/// Serde's own message would quote a key that is given without its identity.
fn require_keys(settings: &spokewise_core::Settings) -> spokewise_core::Result<()> {
    match settings.get("psk").is_none_or(|own| own.as_object().is_some_and(|all| !all.is_empty())) {
        true => Ok(()),
        false => Err(spokewise_core::Error::invalid(
            "psk: must be an object of identities and their keys",
        )),
    }
}
