//! A session as the management API shows it.

use serde::Serialize;
use serde_json::Value as Json;
use spokewise_core::{Error, Health, Result};
use spokewise_outbox::OutboxSettings;
use utoipa::ToSchema;

use crate::secrets::Stated;
use crate::session::Session;
use crate::spec::Side;

/// A session as the hub reports it. It can be sent back as it is: each secret shows as
/// `{"$keep": true}`, which keeps it.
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
    #[schema(value_type = Option<Object>)]
    token: Option<Stated>,
    /// It comes from the configuration file, which undoes any change at the next start or reload.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    configured: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_expires: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outbox: Option<OutboxSettings>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_rate: Option<u32>,
}

impl View {
    /// Takes out of a document what the hub adds when it shows a session.
    pub fn strip(document: &mut Json) -> Result<()> {
        let Some(members) = document.as_object_mut() else { return Ok(()) };
        if members.get("protected") == Some(&true.into()) && !members.contains_key("token") {
            return Err(Error::invalid(
                "protected: is true, but there is no token; leave out both to remove the token",
            ));
        }
        const REPORTED: [&str; 7] =
            ["endpoint", "state", "lastError", "security", "warnings", "protected", "configured"];
        members.retain(|key, _| !REPORTED.contains(&key.as_str()));
        Ok(())
    }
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
            token: spec.token.as_ref().map(|token| match token {
                Stated::Named { .. } => token.clone(),
                _ => Stated::Kept { keep: true },
            }),
            configured: self.record.configured,
            token_expires: spec.token_expires.clone(),
            outbox: spec.outbox,
            max_rate: spec.max_rate.map(Into::into),
        }
    }
}
