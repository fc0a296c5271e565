//! What stands between every face and every provider: the token, `readOnly`, `allow`, the
//! deadline, the limits, the lease, the outbox, metrics and the idle clock.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use spokewise_adapt::{BROWSE, POLL_INTERVAL, Streams};
use spokewise_core::{
    Body, Candidate, Changes, Ending, Error, ErrorKind, Feed, Health, Node, Operation, Path,
    Provider, Reference, Request, Reshaped, Response, Result, Secret, Span, Timestamp, Turnstile,
    async_trait,
};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit, watch};
use tokio::time::{Instant, timeout};
use tokio_util::task::TaskTracker;

use super::allow::Allow;
use super::quota::Quota;
use super::{Spec, batch};
use crate::cluster::{Lease, Remote};
use crate::metrics::Meter;
use crate::outbox::Outbox;
use crate::wot::{self, Things};

const MOST_HOPS: u8 = 4;

pub struct Gate {
    provider: Arc<dyn Provider>,
    /// For what the provider cannot observe by itself.
    polling: Streams,
    pub token: Option<Secret>,
    expiry: Option<Timestamp>,
    /// The session's id, if its writes go into the audit log.
    audited_as: Option<String>,
    read_only: bool,
    allow: Option<Allow>,
    limits: Limits,
    quota: Quota,
    pub duty: Duty,
    pub meter: Meter,
    pub things: Things,
    activity: Arc<Mutex<Activity>>,
    under_way: TaskTracker,
    /// Keeps changes in order while their paths are looked up.
    arrivals: Turnstile<()>,
}

/// This hub's part in a session.
#[derive(Default)]
pub struct Duty {
    pub lease: Lease,
    pub outbox: Option<Arc<Outbox>>,
    /// The provider, if another hub runs the session. The rules beyond the token are then for that one.
    pub remote: Option<Arc<Remote>>,
}

#[derive(Clone)]
pub struct Limits {
    pub most_own_watchers: usize,
    pub rate: NonZeroU32,
    pub most_pending: NonZeroU32,
    pub deadline: Duration,
    pub audits_writes: bool,
    /// Shared by all sessions.
    pub watchers: Arc<Semaphore>,
    /// Outlives the listeners' own threads.
    pub runtime: Handle,
}

struct Activity {
    last: Instant,
    watchers: HashMap<u64, Feed>,
    watchers_ever: u64,
    /// What every request gets once the gate is shut.
    refusal: Option<Error>,
}

/// Counts a watcher for as long as it listens.
struct Watching {
    activity: Arc<Mutex<Activity>>,
    number: u64,
    _place: OwnedSemaphorePermit,
}

impl Gate {
    pub fn new(
        provider: Arc<dyn Provider>,
        (id, spec): (&str, &Spec),
        token: Option<Secret>,
        limits: Limits,
        meter: Meter,
        duty: Duty,
    ) -> Result<Self> {
        let activity = Activity {
            last: Instant::now(),
            watchers: HashMap::new(),
            watchers_ever: 0,
            refusal: None,
        };
        let is_own = duty.remote.is_none();
        Ok(Self {
            polling: Streams::new(provider.clone(), POLL_INTERVAL, limits.runtime.clone()),
            provider,
            token,
            expiry: spec.expiry()?,
            audited_as: (limits.audits_writes && is_own).then(|| id.to_owned()),
            read_only: spec.read_only && is_own,
            allow: spec.allowed_paths()?.filter(|_| is_own).map(Allow),
            quota: Quota::new(
                spec.max_rate.map_or(limits.rate, |own| own.min(limits.rate)),
                limits.most_pending,
            ),
            duty,
            things: Things::default(),
            limits,
            meter,
            activity: Arc::new(Mutex::new(activity)),
            under_way: TaskTracker::new(),
            arrivals: Turnstile::default(),
        })
    }

    pub fn watchers(&self) -> usize {
        self.activity.lock().watchers.len()
    }

    pub fn idle_for(&self) -> Duration {
        let activity = self.activity.lock();
        if activity.watchers.is_empty() && self.under_way.is_empty() {
            activity.last.elapsed()
        } else {
            Duration::ZERO
        }
    }

    /// Turns new requests away, ends the streams, and waits for the requests under way.
    pub async fn shut(&self, reason: Error) {
        {
            let mut activity = self.activity.lock();
            activity.watchers.values().for_each(|feed| feed.end(reason.clone()));
            activity.refusal = Some(reason);
        }
        self.under_way.close();
        if self.duty.lease.holds() {
            let _ = timeout(self.limits.deadline, self.under_way.wait()).await;
        }
        if let Some(outbox) = &self.duty.outbox {
            outbox.stop().await;
        }
    }

    /// One request of a consumer that has been let in.
    pub async fn pass(&self, mut request: Request) -> Result<Response> {
        request.deadline = Some(std::time::Instant::now() + self.limits.deadline);
        let operation = request.operation;
        let audited_as = self.audited_as.as_ref().filter(|_| operation.changes_something());
        let audited = audited_as.map(|id| (id, request.path.clone()));
        let (_place, work) = match self.check_rules(&request) {
            Ok(place) => (Some(place), self.start(request)),
            Err(refusal) => (None, std::future::ready(Err(refusal)).boxed()),
        };
        let outcome = self.measured(operation, work).await;
        if let Some((id, path)) = audited {
            crate::audit::write(id, operation, &path, &outcome);
        }
        outcome
    }

    /// Ends the streams of a token that has expired, and says that it has.
    pub fn check_expiry(&self) -> Result<()> {
        if self.expiry.is_none_or(|own| Timestamp::now() < own) {
            return Ok(());
        }
        let reason = ErrorKind::Unauthenticated.because("this session's token has expired");
        self.activity.lock().watchers.values().for_each(|feed| feed.end(reason.clone()));
        Err(reason)
    }

    fn check_rules(&self, request: &Request) -> Result<SemaphorePermit<'_>> {
        if self.read_only && request.operation.changes_something() {
            return Err(ErrorKind::Denied.because("this session is read-only"));
        }
        self.quota.admit(request)
    }

    // Boxed, so that the usual request does not carry room for what `allow` and the outbox need.
    fn start(&self, request: Request) -> BoxFuture<'_, Result<Response>> {
        let Some(allow) = &self.allow else { return self.carry_out(request) };
        let turn = self.arrivals.enter(request.operation.changes_something().then_some(()));
        Box::pin(async move {
            allow.check(&*self.provider, &request).await?;
            turn.start(async { self.carry_out(request).await }).await
        })
    }

    fn carry_out(&self, request: Request) -> BoxFuture<'_, Result<Response>> {
        match self.duty.outbox.as_ref().filter(|_| request.operation.changes_something()) {
            Some(outbox) => outbox.deliver(request).boxed(),
            None => self.provider.call(request),
        }
    }

    async fn describe(&self, request: Request) -> Result<Node> {
        let described = self.measured(Operation::Read, async {
            let _place = self.quota.admit(&request)?;
            match &self.allow {
                Some(allow) => allow.browse(&*self.provider, request).await,
                None => self.provider.browse(request).await,
            }
        });
        let mut node = described.await?;
        node.variable.iter_mut().for_each(|variable| variable.access.write &= !self.read_only);
        node.is_manageable &= !self.read_only;
        Ok(node)
    }

    fn admit(&self, request: &mut Request) -> Result<()> {
        if let Some(token) = &self.token {
            let presented = request.query.take("token").map(Secret::new).or(request.token.take());
            if presented.as_ref() != Some(token) {
                self.meter.record(
                    request.operation,
                    Some(ErrorKind::Unauthenticated),
                    Duration::ZERO,
                );
                let detail = "this session needs its token, as a bearer token or as ?token=";
                return Err(ErrorKind::Unauthenticated.because(detail));
            }
            self.check_expiry()?;
        }
        request.token = None;
        self.duty.lease.require()?;
        if request.hops > MOST_HOPS {
            return Err(Error::invalid("sessions are bound to each other in a circle"));
        }
        let mut activity = self.activity.lock();
        activity.last = Instant::now();
        activity.refusal.clone().map_or(Ok(()), Err)
    }

    async fn measured<T>(
        &self,
        operation: Operation,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (began, deadline) = (Instant::now(), self.limits.deadline);
        let outcome = tokio::time::timeout_at(began + deadline, work).await.unwrap_or_else(|_| {
            let detail = format!("the provider did not answer within {}", Span(deadline));
            Err(match operation.changes_something() {
                true => ErrorKind::Unconfirmed
                    .because(detail + "; the change may or may not have happened"),
                false => ErrorKind::Timeout.because(detail),
            })
        });
        let failure = outcome.as_ref().err();
        self.meter.record(operation, failure.map(|error| error.kind), began.elapsed());
        if let Some(error) = failure {
            tracing::debug!(
                ?operation,
                kind = error.kind.name(),
                detail = error.detail,
                "a request failed"
            );
        }
        outcome
    }

    fn check_room_for_watcher(&self, activity: &Activity) -> Result<()> {
        if activity.watchers.len() < self.limits.most_own_watchers {
            return Ok(());
        }
        Err(ErrorKind::Overloaded
            .because("this session has as many watchers as the hub's maxSessionWatchers allows"))
    }
}

#[async_trait]
impl Provider for Gate {
    async fn call(&self, mut request: Request) -> Result<Response> {
        if self.things.is_addressed(&request) {
            return Box::pin(self.things.serve(self, request)).await;
        }
        let _under_way = self.under_way.token();
        self.admit(&mut request)?;
        if batch::is_addressed(&request.path) {
            Box::pin(batch::run(self, request)).await
        } else if request.operation == Operation::Read
            && request.path.segments().last().is_some_and(|last| last == BROWSE)
        {
            request.path = request.path.split_last().map(|(above, _)| above).unwrap_or_default();
            Ok(Body::Node(Box::new(Box::pin(self.describe(request)).await?)).into())
        } else {
            self.pass(request).await
        }
    }

    async fn observe(&self, mut request: Request) -> Result<Changes> {
        if self.things.is_addressed(&request) {
            return Box::pin(wot::observe(self, request)).await;
        }
        self.admit(&mut request)?;
        self.measured(Operation::Observe, async {
            if let Some(allow) = &self.allow {
                allow.check(&*self.provider, &request).await?;
            }
            let full = |_| {
                ErrorKind::Overloaded
                    .because("the hub has as many watchers as its maxWatchers allows")
            };
            self.check_room_for_watcher(&self.activity.lock())?;
            let place = self.limits.watchers.clone().try_acquire_owned().map_err(full)?;
            let changes = match self.provider.observe(request.clone()).await {
                Err(error) if error.kind == ErrorKind::Unsupported => {
                    self.polling.observe(request).await
                }
                started => started,
            }?;
            let mut activity = self.activity.lock();
            activity.refusal.clone().map_or(Ok(()), Err)?;
            self.check_room_for_watcher(&activity)?;
            activity.watchers_ever += 1;
            let number = activity.watchers_ever;
            activity.watchers.insert(number, changes.feed());
            Ok(changes.holding(Watching { activity: self.activity.clone(), number, _place: place }))
        })
        .await
    }

    async fn browse(&self, mut request: Request) -> Result<Node> {
        self.admit(&mut request)?;
        self.describe(request).await
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        self.measured(Operation::Read, self.provider.subtypes(standard)).await
    }

    async fn model_changes(&self) -> Result<Changes> {
        let changes = self.provider.model_changes().await?;
        let Some(allow) = self.allow.clone() else { return Ok(changes) };
        Ok(spokewise_adapt::map(changes, move |change| {
            let is_allowed = allow.covers_as_spelt(&change.path);
            (is_allowed || Reshaped::of(change).is_none()).then(|| change.clone())
        }))
    }

    fn candidates(&self) -> Vec<Candidate> {
        self.provider.candidates()
    }

    async fn canonical(&self, path: &Path) -> Result<Path> {
        self.measured(Operation::Read, self.provider.canonical(path)).await
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.provider.health()
    }

    async fn close(&self, ending: Ending) {
        self.provider.close(ending).await;
    }
}

impl Drop for Watching {
    fn drop(&mut self) {
        let mut activity = self.activity.lock();
        activity.watchers.remove(&self.number);
        activity.last = Instant::now();
    }
}
