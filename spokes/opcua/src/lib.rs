//! The OPC UA spoke: any server's address space as plain paths, and any provider as a server.
//!
//! Each module uses only those listed before it.
//!
//! | Module | Job |
//! |---|---|
//! | `security` | The choice of endpoint, our certificate, the trust list and authorities |
//! | `wire` | Frames, the secure channel and decoding, for the client and the face |
//! | `namespaces` | A session's namespace indexes, and the server's |
//! | `types` | Data types, and values to and from them |
//! | `client` | One session on a server, and the merging of its calls |
//! | `model` | What is learned about a server's nodes and types, and cached |
//! | `monitor` | Subscriptions and the monitored items that watchers share |
//! | `connection` | One shared connection for each endpoint and identity, and reconnecting |
//! | `provider` | The path grammar, and the routing of requests to services |
//! | `face` | The server, and its address space as a NodeSet2 file |
//! | `nodeset_files` | NodeSet2 files as a provider |

mod cache;
mod classes;
mod client;
mod connection;
mod face;
mod ids;
mod model;
mod monitor;
mod namespaces;
mod nodeset_files;
mod provider;
mod security;
mod status;
mod types;
mod units;
mod wire;

pub use client::{KnownServer, find_servers};
pub use face::{OpcUaFace, nodeset};
pub use nodeset_files::NodeSetFiles;
#[doc(hidden)]
pub use provider::fuzzing;
pub use provider::{OpcUaConnector, Options};
pub use security::{Authority, Certificate, Pki, Role, Standing};

#[cfg(test)]
mod tests;
