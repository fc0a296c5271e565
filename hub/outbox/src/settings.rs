//! A session's `outbox`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spokewise_core::Span;
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct OutboxSettings {
    /// Bytes of waiting writes and dead letters together. `publish` data has as much again.
    #[schema(minimum = 1024)]
    #[schemars(range(min = 1024))]
    pub max_size: u64,
    /// An older write becomes a dead letter.
    #[schema(value_type = String)]
    pub max_age: Span,
    /// `session` keeps one order for all writes. `perPath` keeps the order of each path only, so
    /// that different paths drain side by side.
    // A hub of the first release refuses a session that has this key.
    #[serde(skip_serializing_if = "Order::is_default")]
    #[schema(inline)]
    #[schemars(extend("default" = "session"))]
    pub order: Order,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Order {
    #[default]
    Session,
    PerPath,
}

impl Order {
    fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

impl Default for OutboxSettings {
    fn default() -> Self {
        Self { max_size: 64 << 20, max_age: Span(Duration::from_secs(3600)), order: Order::Session }
    }
}
