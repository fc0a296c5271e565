//! A session as the management API shows it.

use serde::Serialize;
use spokewise_core::Health;
use spokewise_outbox::OutboxSettings;
use utoipa::ToSchema;

use crate::session::Session;
use crate::spec::Side;

/// A session as the hub reports it.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Session)]
pub struct View {
    pub id: String,
    /// Where consumers send their requests.
    pub endpoint: String,
    /// The worse of the two sides' states.
    #[schema(pattern = "^(connecting|connected|down)$")]
    state: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_error: Option<String>,
    /// How the connection to the provider is protected.
    #[serde(skip_serializing_if = "Option::is_none")]
    security: Option<String>,
    /// What works but deserves a look.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    warnings: Vec<String>,
    consumer: Side,
    provider: Side,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    fallbacks: Vec<Side>,
    #[serde(skip_serializing_if = "Option::is_none")]
    idle_timeout: Option<String>,
    read_only: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    allow: Option<Vec<String>>,
    /// Whether consumers must present a token.
    protected: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_expires: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outbox: Option<OutboxSettings>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_rate: Option<u32>,
}

impl Session {
    pub fn view(&self) -> View {
        let (Health { state, error, security, warnings }, spec) =
            (self.health(), &self.record.spec);
        let (consumer, mut fallbacks) = (self.shown_consumer.clone(), self.shown_providers.clone());
        let provider = fallbacks.remove(0);
        View {
            id: self.id.clone(),
            endpoint: self.record.endpoint.clone(),
            state: state.name(),
            last_error: error,
            security,
            warnings,
            consumer,
            provider,
            fallbacks,
            idle_timeout: spec.idle_timeout.map(|span| span.to_string()),
            read_only: spec.read_only,
            allow: spec.allow.clone(),
            protected: spec.token.is_some(),
            token_expires: spec.token_expires.clone(),
            outbox: spec.outbox,
            max_rate: spec.max_rate.map(Into::into),
        }
    }
}
