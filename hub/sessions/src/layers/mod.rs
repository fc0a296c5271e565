//! The rules between a session's face and its provider, each a [`Layer`] in a file of its own.

mod admission;
mod allow;
mod audit;
mod batch;
mod browse_path;
mod deadband;
mod deadline;
mod guard;
mod hops;
mod in_flight;
mod lease;
mod meter;
mod outbox;
mod polling;
mod preconditions;
mod prefixes;
mod quota;
mod read_only;
mod subtree;
#[cfg(test)]
pub(crate) mod tests;
mod token;
mod watchers;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use admission::Admission;
use allow::Allow;
use audit::Audit;
use batch::Batch;
use browse_path::BrowsePath;
use deadband::Deadband;
use deadline::Deadline;
use guard::Guarded;
use hops::Hops;
use in_flight::InFlight;
use meter::Metered;
use outbox::StoreWrites;
pub use outbox::outbox_rules;
use polling::Polling;
use preconditions::Preconditions;
use quota::Quota;
use read_only::ReadOnly;
use spokewise_cluster::RemoteProvider;
use spokewise_core::{Error, Layer, Provider, Result, Secret};
use spokewise_outbox::Outbox;
use spokewise_store::Lease;
use spokewise_wot::Things;
pub use subtree::Subtree;
use token::Token;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use watchers::Watchers;

use crate::activity::Activity;
use crate::metrics::Meter;
use crate::spec::Spec;

/// The hub's limits, which apply to each session.
#[derive(Clone)]
pub struct Limits {
    pub request_timeout: Duration,
    pub max_rate: NonZeroU32,
    pub max_pending: NonZeroU32,
    pub max_session_watchers: usize,
    pub max_watchers: usize,
    pub max_sessions: usize,
}

/// What the layers of all sessions share.
pub struct Context {
    pub limits: Limits,
    pub audits_writes: bool,
    pub free_watchers: Arc<Semaphore>,
    /// The hub's main runtime, which outlives the listeners' own threads.
    pub runtime: Handle,
}

/// This hub's part in a session.
#[derive(Default)]
pub struct Placement {
    pub lease: Lease,
    pub outbox: Option<Arc<Outbox>>,
    /// The provider, if another hub runs the session.
    pub remote: Option<Arc<RemoteProvider>>,
}

/// A provider behind its session's layers, with the handles by which the hub controls them.
pub struct Stack {
    pub provider: Arc<dyn Provider>,
    pub placement: Placement,
    pub activity: Arc<Activity>,
    pub meter: Arc<Meter>,
    pub things: Arc<Things>,
    token: Option<Arc<Guarded<Token>>>,
    request_timeout: Duration,
}

impl Stack {
    pub fn new(
        provider: Arc<dyn Provider>,
        (id, spec): (&str, &Spec),
        token: Option<Secret>,
        meter: Meter,
        placement: Placement,
        context: &Context,
    ) -> Result<Self> {
        let Context { limits, runtime, .. } = context;
        let (activity, meter) = (Arc::new(Activity::default()), Arc::new(meter));
        let (things, expires) = (Arc::new(Things::default()), spec.expiry()?);
        let token = token.map(|secret| {
            Arc::new(Guarded(Token {
                secret,
                expires,
                meter: meter.clone(),
                activity: activity.clone(),
            }))
        });
        let rate = spec.max_rate.map_or(limits.max_rate, |rate| rate.min(limits.max_rate));
        // The hub that runs the session applies its rules, and audits its writes.
        let runs_here = placement.remote.is_none();
        let allowed = spec.allowed_paths()?.filter(|_| runs_here);
        let Placement { lease, outbox, .. } = &placement;

        // A request goes down this list. Thing Descriptions and batches are made of ordinary
        // requests, so they stand above the layers that apply to each of those.
        let layers = [
            Some(things.clone() as _),
            layer(InFlight(activity.clone())),
            token.clone().map(|token| token as _),
            layer_if(lease.can_be_lost(), Guarded(lease.clone())),
            layer(Guarded(Hops)),
            layer(Guarded(Admission(activity.clone()))),
            layer(BrowsePath),
            layer(Batch),
            (context.audits_writes && runs_here).then(|| Audit(id.to_owned())).and_then(layer),
            layer(Metered(meter.clone())),
            layer(Deadline(limits.request_timeout)),
            layer_if(spec.read_only && runs_here, ReadOnly),
            layer(Quota::new(rate, limits.max_pending)),
            allowed.map(Allow::new).and_then(layer),
            layer(Watchers {
                activity: activity.clone(),
                max_in_session: limits.max_session_watchers,
                free_in_hub: context.free_watchers.clone(),
            }),
            layer_if(runs_here, Deadband),
            layer_if(runs_here, Preconditions::default()),
            outbox.clone().map(StoreWrites).and_then(layer),
            layer(Polling::new(provider.clone(), runtime.clone())),
        ];
        let provider = provider.behind_all(layers.into_iter().flatten().collect());
        let request_timeout = limits.request_timeout;
        Ok(Self { provider, placement, activity, meter, things, token, request_timeout })
    }

    pub fn token(&self) -> Option<Secret> {
        self.token.as_ref().map(|token| token.0.secret.clone())
    }

    pub fn end_streams_if_token_expired(&self) {
        self.token.iter().for_each(|token| drop(token.0.check_expiry()));
    }

    /// Turns new requests away, ends the streams, and waits for the requests under way.
    pub async fn shut(&self, reason: Error) {
        self.activity.close(reason);
        self.finish_requests().await;
        if let Some(outbox) = &self.placement.outbox {
            outbox.stop().await;
        }
    }

    /// Waits for the requests under way, once new ones are turned away.
    pub async fn finish_requests(&self) {
        if self.placement.lease.holds() {
            let _ = tokio::time::timeout(self.request_timeout, self.activity.finished()).await;
        }
    }
}

fn layer(layer: impl Layer) -> Option<Arc<dyn Layer>> {
    Some(Arc::new(layer))
}

fn layer_if(is_needed: bool, needed: impl Layer) -> Option<Arc<dyn Layer>> {
    is_needed.then_some(needed).and_then(layer)
}

fn refuse<'a, T: Send + 'a>(error: Error) -> spokewise_core::Answer<'a, T> {
    Box::pin(std::future::ready(Err(error)))
}
