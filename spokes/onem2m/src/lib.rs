//! The oneM2M spoke: an interworking proxy in both directions, over the HTTP binding.
//!
//! | Module | Job |
//! |---|---|
//! | `cse` | Requests to a CSE, our registration there, its notifications, and content |
//! | `provider` | A CSE's resources as an address space |
//! | `face` | A provider's values as containers in a CSE |

mod cse;
mod face;
mod provider;
#[cfg(test)]
mod tests;

pub use cse::Registry;
pub use face::OneM2mFace;
pub use provider::OneM2mConnector;

/// The parsers of notifications, for the fuzz targets.
#[doc(hidden)]
pub mod fuzzing {
    pub use crate::cse::content::{payload, reading, spell_payload};
    pub use crate::cse::notification::notices;
    pub use crate::cse::{Notice, Resource, document, time_text};
}
