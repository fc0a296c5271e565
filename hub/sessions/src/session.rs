//! One session: what was asked for, and the two spokes that carry it out.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_adapt::pump::Handover;
use spokewise_core::{Ending, Endpoint, Error, ErrorKind, Health, Provider, Result, Secret, State};
use spokewise_outbox::Outbox;

use crate::catalogue::Spokes;
use crate::layers::Stack;
use crate::record::Record;
use crate::spec::Side;

pub(crate) const OPEN_WARNING: &str = "it can be written from beyond loopback with no token or user; give it a token, or make it readOnly";
const EDITED_WARNING: &str = "it comes from the configuration file, which will undo the change that was made to it when the hub next starts or reloads";

pub struct Session {
    pub id: String,
    pub record: Record,
    /// An error if the session is stored and could not be started, such as when its port is taken.
    pub(crate) running: Result<Running>,
    /// The consumer, and the providers in their order, with placeholders for their secrets.
    pub shown_consumer: Side,
    pub shown_providers: Vec<Side>,
    /// Which ends it joins, for the audit log and the console's search.
    pub summary: String,
    pub(crate) needs_owner: bool,
    /// The health that other hubs were last told of.
    pub(crate) announced_health: Mutex<Option<Health>>,
}

pub(crate) struct Running {
    pub stack: Stack,
    pub endpoint: Box<dyn Endpoint>,
    /// Only a face that publishes has one.
    pub handover: Option<Box<Handover>>,
    /// It can be written from beyond loopback by anyone.
    pub is_open: bool,
    /// Of the named secrets that it was opened with.
    pub secrets_digest: u64,
}

/// A session's figures since it was started.
#[derive(Debug, Default, PartialEq)]
pub struct Counts {
    pub requests: u64,
    pub failures: u64,
    pub watchers: usize,
}

impl Running {
    /// A hub that has lost the lease must not undo what the next owner has set up.
    pub fn permitted(&self, ending: Ending) -> Ending {
        if self.stack.placement.lease.holds() { ending } else { Ending::Lost }
    }
}

impl Session {
    pub(crate) fn new(
        id: String,
        record: Record,
        running: Result<Running>,
        spokes: &Spokes,
    ) -> Arc<Self> {
        let Record { spec, endpoint, .. } = &record;
        let ends = spec.providers().map(|side| {
            let url = spokes.connectors.identity(side).destinations.into_iter().next();
            format!("{} {}", side.protocol, url.unwrap_or_default()).trim().to_owned()
        });
        let summary = format!("{endpoint} to {}", ends.collect::<Vec<_>>().join(" or "));
        let are_valid = !running.as_ref().is_err_and(|error| error.kind == ErrorKind::Invalid);
        Arc::new(Self {
            shown_consumer: spokes.faces.without_secrets(&spec.consumer, are_valid),
            shown_providers: spec
                .providers()
                .map(|side| spokes.connectors.without_secrets(side, are_valid))
                .collect(),
            needs_owner: spokes.needs_owner(spec),
            announced_health: Mutex::default(),
            summary,
            id,
            record,
            running,
        })
    }

    pub(crate) fn running(&self) -> Option<&Running> {
        self.running.as_ref().ok()
    }

    pub(crate) fn stack(&self) -> Option<&Stack> {
        self.running().map(|running| &running.stack)
    }

    pub fn health(&self) -> Health {
        let mut health = self.health_of_parts();
        let is_open = self.running.as_ref().is_ok_and(|running| running.is_open);
        for (applies, warning) in [(is_open, OPEN_WARNING), (self.record.is_edited, EDITED_WARNING)]
        {
            // The owner's report of a session has it already.
            if applies && !health.warnings.iter().any(|other| other == warning) {
                health.warnings.insert(0, warning.to_owned());
            }
        }
        health
    }

    fn health_of_parts(&self) -> Health {
        let running = match &self.running {
            Ok(running) => running,
            Err(error) => return Health::down(error),
        };
        let provider = running.stack.provider.health().borrow().clone();
        let face = running.endpoint.health().borrow().clone();
        let errors = provider.error.into_iter().chain(face.error);
        let outbox = self.outbox().into_iter().flat_map(|outbox| outbox.warnings());
        Health {
            state: provider.state.max(face.state),
            error: errors.reduce(|first, second| format!("{first}; {second}")),
            security: provider.security,
            warnings: provider.warnings.into_iter().chain(face.warnings).chain(outbox).collect(),
        }
    }

    pub fn counts(&self) -> Counts {
        let Some(stack) = self.stack() else { return Counts::default() };
        let (requests, failures) = stack.meter.totals();
        Counts { requests, failures, watchers: stack.activity.watchers() }
    }

    /// Waits, for no longer than `timeout`, until both sides have tried to connect once.
    pub(crate) async fn first_attempt(&self, timeout: Duration) {
        let Ok(running) = &self.running else { return };
        let both = async {
            for mut health in [running.stack.provider.health(), running.endpoint.health()] {
                let _ = health.wait_for(|health| health.state != State::Connecting).await;
            }
        };
        let _ = tokio::time::timeout(timeout, both).await;
    }

    /// The provider, behind the session's rules.
    pub fn provider(&self) -> Result<Arc<dyn Provider>> {
        let running =
            self.running.as_ref().map_err(|error| ErrorKind::Unavailable.because(&error.detail))?;
        Ok(running.stack.provider.clone())
    }

    pub fn token(&self) -> Option<Secret> {
        self.stack()?.token()
    }

    pub(crate) fn has_idled_out(&self) -> bool {
        let Some((timeout, stack)) = self.record.spec.idle_timeout.zip(self.stack()) else {
            return false;
        };
        stack.placement.remote.is_none()
            && stack.activity.idle_for() >= timeout.0
            && self.outbox().is_none_or(|outbox| outbox.is_empty())
    }

    pub(crate) fn outbox(&self) -> Option<&Arc<Outbox>> {
        self.stack()?.placement.outbox.as_ref()
    }

    /// Takes the owner's report of a session that the owner runs.
    pub(crate) fn set_remote_health(&self, health: Health) {
        if let Some(remote) = self.stack().and_then(|stack| stack.placement.remote.as_ref()) {
            remote.health.send_replace(health);
        }
    }

    /// What the session's consumers are told when it is deleted.
    pub(crate) fn deletion(&self) -> Error {
        ErrorKind::NotFound.because(format!("the session {} was deleted", self.id))
    }

    pub(crate) async fn close(&self, ending: Ending) {
        let reason = match ending {
            Ending::Deleted => self.deletion(),
            Ending::Paused | Ending::Lost => Error::shutdown(),
        };
        self.close_face(reason, ending).await;
        self.close_provider(ending).await;
    }

    pub(crate) async fn close_face(&self, reason: Error, ending: Ending) {
        if let Ok(running) = &self.running {
            running.stack.shut(reason).await;
            running.endpoint.close(running.permitted(ending)).await;
        }
    }

    pub(crate) fn end_streams(&self, reason: &Error) {
        self.stack().into_iter().for_each(|stack| stack.activity.end_streams(reason));
    }

    pub(crate) async fn close_provider(&self, ending: Ending) {
        if let Ok(running) = &self.running {
            running.stack.provider.close(running.permitted(ending)).await;
        }
    }
}
