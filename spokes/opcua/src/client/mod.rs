//! The way to a server, from the bottom up: `transport`, `channel`, `session`, `link`, `connection`.
//!
//! The library's client is not used, because the hub has to know exactly which requests were sent,
//! must never repeat a change, and must forget all that it learned whenever it connects anew.

mod batch;
mod channel;
mod connection;
mod discovery;
mod limits;
mod link;
mod resume;
mod reverse;
mod services;
mod session;
mod transport;

pub use channel::{Fault, decoding_options};
pub use connection::{Connection, Lease, Pool, ConnectionKey};
pub use discovery::{KnownServer, find_servers};
pub use link::{Link, Live};
pub use reverse::Reverse;
