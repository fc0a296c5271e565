//! One session: what was asked for, and the two spokes that carry it out.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use spokewise_core::{Ending, Endpoint, Error, ErrorKind, Health, Provider, Result, Secret, State};
use utoipa::ToSchema;

use super::gate::Gate;
use super::spec::Side;
use crate::outbox::{Outbox, Terms};
use crate::store::Record;

pub struct Session {
    pub id: String,
    pub record: Record,
    /// An error if the session is stored and could not be started, such as when its port is taken.
    pub spokes: Result<Running>,
    /// The consumer, and the providers in their order, without their secrets.
    pub shown: (Side, Vec<Side>),
    /// The health that other hubs were last told of.
    pub told: parking_lot::Mutex<Option<Health>>,
}

pub struct Running {
    pub gate: Arc<Gate>,
    pub endpoint: Box<dyn Endpoint>,
}

impl Running {
    fn allowed(&self, ending: Ending) -> Ending {
        if self.gate.duty.lease.holds() { ending } else { Ending::Lost }
    }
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
    #[serde(skip_serializing_if = "Option::is_none")]
    outbox: Option<Terms>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_rate: Option<u32>,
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
            warnings: provider
                .warnings
                .into_iter()
                .chain(face.warnings)
                .chain(self.outbox().into_iter().flat_map(|own| own.warnings()))
                .collect(),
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
            outbox: spec.outbox,
            max_rate: spec.max_rate.map(Into::into),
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
        let is_idle = |gate: &Gate, limit| gate.duty.remote.is_none() && gate.idle_for() >= limit;
        limit.is_some_and(|(limit, running)| is_idle(&running.gate, limit.0))
            && self.outbox().is_none_or(|own| own.is_empty())
    }

    pub fn outbox(&self) -> Option<&Arc<Outbox>> {
        self.spokes.as_ref().ok()?.gate.duty.outbox.as_ref()
    }

    /// Takes the owner's word for how a session that it runs is doing.
    pub fn hear(&self, health: Health) {
        self.spokes
            .iter()
            .flat_map(|own| &own.gate.duty.remote)
            .for_each(|own| drop(own.health.send_replace(health.clone())));
    }

    /// Whether it runs here and should not, or the other way round.
    pub fn is_misplaced(&self, sessions: &super::Sessions) -> bool {
        self.spokes.as_ref().is_ok_and(|own| match &own.gate.duty.remote {
            Some(_) => sessions.lease_for(&self.record.spec).is_some(),
            None => !own.gate.duty.lease.holds(),
        })
    }

    pub fn deletion(&self) -> Error {
        ErrorKind::NotFound.because(format!("the session {} was deleted", self.id))
    }

    pub async fn close(&self, ending: Ending) {
        let reason = match ending {
            Ending::Deleted => self.deletion(),
            Ending::Paused | Ending::Lost => Error::shutdown(),
        };
        self.close_face(reason, ending).await;
        self.close_provider(ending).await;
    }

    pub async fn close_face(&self, reason: Error, ending: Ending) {
        if let Ok(running) = &self.spokes {
            running.gate.shut(reason).await;
            running.endpoint.close(running.allowed(ending)).await;
        }
    }

    pub async fn close_provider(&self, ending: Ending) {
        if let Ok(running) = &self.spokes {
            running.gate.close(running.allowed(ending)).await;
        }
    }
}
