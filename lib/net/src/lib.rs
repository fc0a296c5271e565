//! What the spokes share for reaching peers, and which `core` cannot hold since it does no I/O.

mod backoff;
mod credentials;
pub mod http;
mod tls;

pub use backoff::Backoff;
pub use credentials::{ClientCertificate, Credentials};
pub use tls::ClientTls;
