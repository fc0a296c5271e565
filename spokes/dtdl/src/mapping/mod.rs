//! DTDL in the intermediate format's terms.
//!
//! An Interface is an object with the folders `Contents`, `Extends` and `Schemas`. `place` finds
//! what a path leads to, and `nodes` describes that. `object_types` and `data_types` are what the
//! nodes are instances of, and `values` converts what they hold.

mod catalogue;
mod data_types;
mod nodes;
mod object_types;
mod place;
pub mod values;

pub use catalogue::Catalogue;
pub use data_types::Mapped;
pub use nodes::unit_of;
pub use object_types::INTERFACE_TYPE;
pub use place::{Kind, Place, Space};

pub const TYPES: &str = "$types";
pub const MODELS: &str = "$models";

/// The last segment of a DTMI: `Room` of `dtmi:example:Room;1`.
pub fn short_name(dtmi: &str) -> &str {
    dtmi.split(';').next().and_then(|path| path.rsplit(':').next()).unwrap_or(dtmi)
}
