//! What the spokes share for reaching peers, and which `core` cannot hold since it does no I/O.

mod backoff;
mod blocking;
mod credentials;
pub mod http;
mod pool;
mod reconnect;
mod tls;

pub use backoff::Backoff;
pub use blocking::off_runtime;
pub use credentials::{ClientCertificate, Credentials, pem_text};
pub use pool::{Lease, Pool};
pub use reconnect::{Reconnect, report_health};
pub use tls::ClientTls;
