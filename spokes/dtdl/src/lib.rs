//! The DTDL spoke: digital twins as an address space, and any provider as digital twins.
//!
//! | Module | Job |
//! |---|---|
//! | [`language`] | The parser and validator |
//! | `mapping` | Models and twins as nodes, and their values as typed ones |
//! | `twins` | A set of twins, its watchers, and its ties to devices |
//! | `azure` | The client of Azure Digital Twins |
//! | [`generate`] | DTDL made from another information model |
//! | `provider`, `face` | The two roles |

mod azure;
mod face;
pub mod generate;
pub mod language;
mod mapping;
mod provider;
mod twins;

pub use face::DtdlFace;
pub use mapping::Catalogue;
pub use provider::DtdlConnector;
