//! Azure Digital Twins. `client` makes the calls, with `token`, `rate_limit` and `answer`.
//! `mirror` keeps a graph equal to Azure's, and `polling` and `events` tell it when to look.

mod answer;
mod client;
mod events;
mod mirror;
mod polling;
mod rate_limit;
mod token;

pub use client::{Client, SECRETS};
pub use mirror::Mirror;
pub use polling::{Following, UpdateSettings};
use spokewise_core::{FieldKind, FormField, Shape};

/// The schema of the settings of [`Client`] and [`UpdateSettings`].
pub fn shape() -> Shape {
    let url = serde_json::json!({
        "description": "Of an Azure Digital Twins instance.",
        "type": "string",
        "pattern": "^https?://",
    });
    let client = token::Tokens::shape().with("url", url).requiring("url");
    client
        .and(Shape::from_type::<UpdateSettings>())
        .and(Shape::from_type::<spokewise_net::ClientTls>())
}

/// The console's field for the instance's URL.
pub fn address_field() -> FormField {
    FormField::address("https", "plant.api.weu.digitaltwins.azure.net")
}

/// The console's fields for Microsoft Entra's credentials.
pub fn credential_fields() -> [FormField; 3] {
    [
        FormField::new("tenantId", "Tenant id"),
        FormField::new("clientId", "Client id"),
        FormField::new("clientSecret", "Client secret").kind(FieldKind::Secret),
    ]
}

/// The settings whose URLs get the secrets.
pub const DESTINATIONS: &[&str] = &["url", "authorityUrl"];
