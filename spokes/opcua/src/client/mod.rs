//! An OPC UA client, from the bottom up: `transport`, `channel`, `session`, `active`.
//!
//! The library's client is not used, because the hub has to know exactly which requests were sent,
//! must never repeat a change, and must forget all that it learned whenever it connects again.

mod active;
mod batch;
mod channel;
mod discovery;
mod fault;
mod info;
mod limits;
mod reverse;
mod services;
pub mod session;
mod transport;

pub use active::ActiveSession;
pub use channel::{Channel, Dial, silent};
pub use discovery::{KnownServer, find_servers};
pub use fault::Fault;
pub use info::{ServerInfo, read_id, usable};
pub use limits::Limits;
pub use reverse::{Listeners, Reverse, ReverseListener};
