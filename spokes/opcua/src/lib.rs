//! The OPC UA spoke: any server's address space as plain paths, and any provider as a server.
//!
//! | Module | Job |
//! |---|---|
//! | `wire` | Frames, the secure channel and decoding, for the client and the face |
//! | `client` | One shared connection for each endpoint and identity, and the merging of calls |
//! | `security` | The choice of endpoint, our certificate, the trust list and authorities |
//! | `namespaces` | A session's namespace indexes, and the server's |
//! | `model` | What is learned about nodes and kept for a while |
//! | `types` | Data types learned from the server, and values to and from them |
//! | `monitor` | Subscriptions and the monitored items that watchers share |
//! | `provider` | The path grammar, and each request's way to its service |
//! | `face` | The server, and its address space as a NodeSet2 file |
//! | `nodeset_files` | NodeSet2 files as a provider |

mod classes;
mod client;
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
mod wire;

pub use client::{KnownServer, find_servers};
pub use face::{OpcUaFace, nodeset};
pub use nodeset_files::NodeSetFiles;
#[doc(hidden)]
pub use provider::fuzzing;
pub use provider::{OpcUaConnector, Options};
pub use security::{Authority, Certificate, Pki, Role, Standing};
