//! One session: what was asked for, and the two spokes that carry it out.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use spokewise_core::{Ending, Endpoint, Error, ErrorKind, Health, Provider, Result, Secret, State};
use utoipa::ToSchema;

use super::gate::Gate;
use super::spec::Side;
use crate::store::Record;

pub struct Session {
    pub id: String,
    pub record: Record,
    /// An error if the session is stored and could not be started, such as when its port is taken.
    pub spokes: Result<Running>,
    /// The consumer, and the providers in their order, without their secrets.
    pub shown: (Side, Vec<Side>),
}

pub struct Running {
    pub gate: Arc<Gate>,
    pub endpoint: Box<dyn Endpoint>,
}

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
}

impl Session {
    pub fn health(&self) -> Health {
        let running = match &self.spokes {
            Ok(running) => running,
            Err(error) => return Health::down(error),
        };
        let (provider, face) =
            (running.gate.health().borrow().clone(), running.endpoint.health().borrow().clone());
        Health {
            state: provider.state.max(face.state),
            error: provider
                .error
                .into_iter()
                .chain(face.error)
                .reduce(|first, second| format!("{first}; {second}")),
            security: provider.security,
            warnings: [provider.warnings, face.warnings].concat(),
        }
    }

    pub fn view(&self) -> View {
        let (Health { state, error, security, warnings }, spec) =
            (self.health(), &self.record.spec);
        let (consumer, mut fallbacks) = self.shown.clone();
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
        }
    }

    /// Waits, for no longer than `patience`, until both sides have tried to connect once.
    pub async fn first_attempt(&self, patience: Duration) {
        let Ok(running) = &self.spokes else { return };
        let both = async {
            for mut health in [running.gate.health(), running.endpoint.health()] {
                let _ = health.wait_for(|health| health.state != State::Connecting).await;
            }
        };
        let _ = tokio::time::timeout(patience, both).await;
    }

    pub fn provider(&self) -> Result<Arc<dyn Provider>> {
        let running =
            self.spokes.as_ref().map_err(|error| ErrorKind::Unavailable.because(&error.detail))?;
        Ok(running.gate.clone())
    }

    /// Which ends it joins, for the audit log.
    pub fn summary(&self) -> String {
        let end = |side: &Side| {
            format!(
                "{} {}",
                side.protocol,
                side.settings.get("url").and_then(|own| own.as_str()).unwrap_or_default()
            )
        };
        let providers: Vec<_> = self.shown.1.iter().map(|own| end(own).trim().to_owned()).collect();
        format!("{} to {}", self.record.endpoint, providers.join(" or "))
    }

    pub fn token(&self) -> Option<Secret> {
        self.spokes.as_ref().ok()?.gate.token.clone()
    }

    pub fn has_idled_out(&self) -> bool {
        let limit = self.record.spec.idle_timeout.zip(self.spokes.as_ref().ok());
        limit.is_some_and(|(limit, running)| running.gate.idle_for() >= limit.0)
    }

    pub async fn close(&self, ending: Ending) {
        let reason = match ending {
            Ending::Deleted => {
                ErrorKind::NotFound.because(format!("the session {} was deleted", self.id))
            }
            Ending::Paused | Ending::Lost => Error::shutdown(),
        };
        self.close_face(reason, ending).await;
        self.close_provider(ending).await;
    }

    pub async fn close_face(&self, reason: Error, ending: Ending) {
        if let Ok(running) = &self.spokes {
            running.gate.shut(reason).await;
            running.endpoint.close(ending).await;
        }
    }

    pub async fn close_provider(&self, ending: Ending) {
        if let Ok(running) = &self.spokes {
            running.gate.close(ending).await;
        }
    }
}
