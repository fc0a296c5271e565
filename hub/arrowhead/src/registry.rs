//! What the registrar needs from a service registry of either version.

use std::collections::BTreeMap;

use serde_json::Value;
use spokewise_core::{Result, async_trait};

use super::offers::Offer;

/// Services in the registry's format, by the names that the status shows.
pub type Entries = BTreeMap<String, Value>;

#[async_trait]
pub trait Registry: Send + Sync {
    fn entries(&self, offers: &[Offer]) -> Entries;

    /// Prepares for registering, and returns whether the registry still knows the hub.
    async fn check_in(&mut self, was_unreachable: bool) -> Result<bool>;

    /// Replaces any entry of the same name.
    async fn register(&self, entry: &Value) -> Result<()>;

    async fn revoke(&self, entry: &Value) -> Result<()>;

    /// Sends whatever else the core must know before the hub stops.
    async fn leave(&self) {}
}
