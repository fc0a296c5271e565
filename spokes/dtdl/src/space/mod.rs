//! A graph of twins as an address space.
//!
//! An Interface is an object with the folders `Contents`, `Extends` and `Schemas`. `location` finds
//! what a path leads to, `nodes` describes it, and `readings` gives its value.

mod catalogue;
mod location;
mod nodes;
mod readings;

pub use catalogue::Catalogue;
pub use location::{AddressSpace, Kind, Location};

/// The first segment of every model's path.
pub const MODELS: &str = "$models";
