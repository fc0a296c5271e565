//! DTDL's models in the intermediate format's terms.
//!
//! `object_types` and `data_types` are the types that nodes are instances of. `values` and `units`
//! convert what the nodes hold.

mod data_types;
pub mod object_types;
mod units;
mod values;

pub use data_types::MappedModel;
pub use object_types::INTERFACE_TYPE;
pub use units::{unit_for, unit_of};
pub use values::Sender;

/// The first segment of every type's path.
pub const TYPES: &str = "$types";

/// The last segment of a DTMI: `Room` of `dtmi:example:Room;1`.
pub fn short_name(dtmi: &str) -> &str {
    dtmi.split(';').next().and_then(|path| path.rsplit(':').next()).unwrap_or(dtmi)
}
