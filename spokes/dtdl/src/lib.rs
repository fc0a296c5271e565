//! The DTDL spoke: digital twins as an address space, and any provider as digital twins.
//!
//! Each module uses only those above it.
//!
//! | Module | Job |
//! |---|---|
//! | [`language`] | The parser and validator |
//! | `mapping` | Models as types, and JSON values as typed ones |
//! | `graph` | Twins, relationships and bindings to devices, as data |
//! | `space` | A graph as nodes |
//! | `twins` | A running set of twins: its edits, its watchers and its devices |
//! | `azure` | The client of Azure Digital Twins |
//! | [`generate`] | DTDL made from another information model |
//! | `provider`, `face` | The two roles |

mod azure;
mod digest;
mod face;
pub mod generate;
mod graph;
pub mod language;
mod mapping;
mod provider;
mod space;
mod twins;

pub use face::DtdlFace;
pub use provider::DtdlConnector;
pub use space::Catalogue;
