//! Carries a provider's changes to anything that is pushed to: a broker, a database, a service.
//!
//! ```text
//!  observe each link ──▶ batch ──▶ spool, if the session has one ──▶ sink ──▶ confirm, or retry
//! ```
//!
//! A [`Sink`] only encodes a batch and says how much of it was confirmed. While the sink or the
//! spool takes nothing, each stream keeps the newest change at every path and counts the others in
//! [`Delivery::missed`]. That count always reaches the sink.
//!
//! | Use | For |
//! |---|---|
//! | [`Pump::start`] | A face that only publishes. It gives the whole endpoint |
//! | [`Pump::run`] | One sink that gets the changes of all links, one batch at a time |
//! | [`Pump::follow`] and [`Pump::drain`] | A sink for each link, so that links do not wait for each other |
//! | [`Watch`] | Only the stream that is opened again after it ends |
//! | [`Handover`] | The hub, so that nothing is lost when a session is changed |

mod endpoint;
mod handover;
mod queue;
#[cfg(test)]
mod tests;
mod warnings;
mod watch;

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
pub use handover::Handover;
use handover::Rest;
use spokewise_core::{
    Change, Changed, Delivery, Error, Health, Operation, Path, Provider, Query, Reading, Request,
    Result, Secret, Spool, Status,
};
use spokewise_net::Backoff;
use tokio::sync::watch::{Receiver, Sender};
pub use warnings::Warnings;
pub use watch::{Retry, Watch, Watched};

use crate::Capped;

const MAX_BATCH: usize = 256;
/// A stream that has no value by then is taken to be running all the same, as one of events is.
const FIRST_VALUE_TIMEOUT: Duration = Duration::from_millis(500);

/// Where changes are pushed to.
pub trait Sink: Send {
    /// Sends the start of `batch`, which is never empty, and returns how many changes are done
    /// with.
    ///
    /// The rest comes again at once. After an error, or a count of 0, the batch comes again after a
    /// pause. A change that can never be sent must be counted as done, or it blocks all others:
    /// report it in [`Warnings`].
    fn send(&mut self, batch: &[Delivery]) -> impl Future<Output = Result<usize>> + Send;

    /// If this is false, the pump returns the error to its caller, who may set the peer up again.
    fn can_retry(&self, _error: &Error) -> bool {
        true
    }
}

/// Returns the request that observes one entry of `publish`.
pub fn link(path: Path, query: Query, token: Option<Secret>) -> Request {
    Request { query, token, ..Request::new(Operation::Observe, path) }
}

type Filter = dyn Fn(&Path, Delivery) -> Option<Delivery> + Send + Sync;
type Reporter = dyn Fn(&Path, Option<&Error>) + Send + Sync;

/// The publishing of one session. Dropping any of its futures stops that part.
pub struct Pump {
    provider: Arc<dyn Provider>,
    spool: Option<Arc<dyn Spool>>,
    retry: Retry,
    max_remembered: usize,
    marks_outages: bool,
    filter: Option<Box<Filter>>,
    reporter: Option<Box<Reporter>>,
    warnings: Warnings,
    sink_health: Sender<Health>,
    resend: Sender<()>,
    handover: Handover,
}

/// One link's stream, and the changes from it that its sink has not yet taken.
struct Flow {
    watch: Watch,
    batch: Vec<Delivery>,
    done: usize,
}

impl Flow {
    /// It is safe to cancel.
    async fn flush(&mut self, sink: &mut impl Sink) -> Result<()> {
        let Self { batch, done, .. } = self;
        while *done < batch.len() {
            *done += sink.send(&batch[*done..batch.len().min(*done + MAX_BATCH)]).await?;
        }
        *done = 0;
        batch.clear();
        batch.shrink_to(MAX_BATCH);
        Ok(())
    }
}

impl Pump {
    pub fn new(provider: Arc<dyn Provider>, spool: Option<Arc<dyn Spool>>) -> Self {
        Self {
            provider,
            spool,
            retry: Retry::default(),
            max_remembered: 0,
            marks_outages: false,
            filter: None,
            reporter: None,
            warnings: Warnings::default(),
            sink_health: Sender::default(),
            resend: Sender::default(),
            handover: Handover::current(),
        }
    }

    /// Sets when a link is observed again after it was refused or has ended.
    pub fn retrying(self, retry: Retry) -> Self {
        Self { retry, ..self }
    }

    /// Keeps the newest value of this many paths under each link, for [`Self::resend`].
    pub fn remembering(self, max_paths: usize) -> Self {
        Self { max_remembered: max_paths, ..self }
    }

    /// Sends an empty reading with a bad status, at the link's path, when a link is refused or
    /// ends.
    pub fn marking_outages(self) -> Self {
        Self { marks_outages: true, ..self }
    }

    /// Drops or replaces each change before it is spooled or sent. `filter` gets the link's path.
    pub fn filtering(
        self,
        filter: impl Fn(&Path, Delivery) -> Option<Delivery> + Send + Sync + 'static,
    ) -> Self {
        Self { filter: Some(Box::new(filter)), ..self }
    }

    /// Reports a link's fault, or its end with `None`, to `reporter` in place of
    /// [`Self::warnings`].
    pub fn reporting_to(
        self,
        reporter: impl Fn(&Path, Option<&Error>) + Send + Sync + 'static,
    ) -> Self {
        Self { reporter: Some(Box::new(reporter)), ..self }
    }

    pub fn has_spool(&self) -> bool {
        self.spool.is_some()
    }

    pub fn warnings(&self) -> &Warnings {
        &self.warnings
    }

    /// Returns the outcome of the last attempt to send, for a sink that has no health of its own.
    pub fn sink_health(&self) -> Receiver<Health> {
        self.sink_health.subscribe()
    }

    /// Sends each remembered value again, for a peer that has forgotten them. A link that is not
    /// being observed is left out, since its values may be stale.
    pub fn resend(&self) {
        self.resend.send_replace(());
    }

    /// Leaves something to the face that replaces this one when the session is changed, such as the
    /// messages that a sink has taken and not yet sent. Call it when the endpoint closes.
    pub fn leave_behind(&self, parcel: impl Any + Send) {
        self.handover.leave_parcel(parcel);
    }

    /// Takes what the face before this one has [left behind](Self::leave_behind), if it is a `T`.
    pub fn inherit<T: Any>(&self) -> Option<T> {
        self.handover.take_parcel()
    }

    /// Sends the changes of all `links` to one sink. Returns an error that the sink cannot retry.
    pub async fn run(&self, links: Vec<Request>, sink: impl Sink) -> Error {
        let mut earlier = self.inherit::<Vec<Delivery>>().unwrap_or_default();
        let held = if self.has_spool() { Vec::new() } else { std::mem::take(&mut earlier) };
        let memory = queue::Queue::holding(held);
        let spool = self.spool.as_deref().unwrap_or(&memory);
        // All of it is one future, so that nothing is spooled once that has been dropped.
        let collecting = async {
            for delivery in earlier {
                spool.put(delivery).await;
            }
            join_all(links.into_iter().map(|link| self.pour(link, IntoSpool(spool)))).await;
            std::future::pending().await
        };
        let sending = async {
            let draining = self.drain_from(spool, sink);
            if self.has_spool() {
                return draining.await;
            }
            match self.handover.until_stopped(draining).await {
                Ok(error) => return error,
                Err(_running) => self.leave_behind(memory.take_all().await),
            }
            std::future::pending().await
        };
        tokio::select! {
            error = sending => error,
            never = collecting => never,
        }
    }

    /// Sends one link's changes to the spool, or to `sink` if there is none. Returns an error that
    /// the sink cannot retry.
    pub async fn follow(&self, link: Request, sink: impl Sink) -> Error {
        match &self.spool {
            Some(spool) => self.pour(link, IntoSpool(&**spool)).await,
            None => self.pour(link, Retrying::new(sink, &self.sink_health)).await,
        }
    }

    /// Puts one link's changes into the spool, for ever. Without a spool it returns at once.
    pub async fn collect(&self, link: Request) {
        if let Some(spool) = &self.spool {
            self.pour(link, IntoSpool(&**spool)).await;
        }
    }

    /// Sends what is in the spool, from the first change that is not confirmed. Returns an error
    /// that the sink cannot retry. Without a spool it waits for ever.
    pub async fn drain(&self, sink: impl Sink) -> Error {
        match &self.spool {
            Some(spool) => self.drain_from(&**spool, sink).await,
            None => std::future::pending().await,
        }
    }

    async fn drain_from(&self, spool: &dyn Spool, sink: impl Sink) -> Error {
        let mut sink = Retrying::new(sink, &self.sink_health);
        loop {
            match sink.send(&spool.oldest().await).await {
                Ok(0) => {}
                Ok(confirmed) => spool.confirm(confirmed).await,
                Err(error) => return error,
            }
        }
    }

    /// Observes a link until `sink` fails.
    async fn pour(&self, link: Request, sink: impl Sink) -> Error {
        let mut flow = Flow { watch: Watch::new(self.retry), batch: Vec::new(), done: 0 };
        match self.handover.until_stopped(self.pour_from(&link, &mut flow, sink)).await {
            Ok(error) => return error,
            Err(_running) => {
                let unsent = flow.batch.split_off(flow.done.min(flow.batch.len()));
                self.handover.leave(&link, Rest { unsent, stream: flow.watch.into_stream() });
            }
        }
        std::future::pending().await
    }

    /// Opens the link's stream, and puts what the pump before this one has left ahead of it.
    async fn take_over(&self, link: &Request, Flow { watch, batch, .. }: &mut Flow) {
        let open = || self.provider.observe(link.clone());
        let mut watched = watch.next(open).await;
        if let Watched::Opened = watched {
            // Only its first value shows that the device now reports to the new stream.
            let first = tokio::time::timeout(FIRST_VALUE_TIMEOUT, watch.next(open)).await;
            watched = first.unwrap_or(Watched::Opened);
        }
        let (first, fault) = match watched {
            Watched::Opened => (None, None),
            Watched::Change(first) => (Some(first), None),
            Watched::Ended(reason) => (None, Some(reason)),
        };
        self.report(&link.path, fault.as_ref());
        let all = self.handover.claim(link).chain(first);
        batch.extend(all.filter_map(|delivery| self.admit(&link.path, delivery)));
    }

    async fn pour_from(&self, link: &Request, flow: &mut Flow, mut sink: impl Sink) -> Error {
        let mut resend = self.resend.subscribe();
        let mut newest = Capped::<_, Arc<Change>>::new(self.max_remembered);
        let mut marked = None;
        if self.handover.has_left(link) {
            // It is boxed so that a link does not keep the room for it.
            Box::pin(self.take_over(link, flow)).await;
            remember(&mut newest, &flow.batch);
        }
        loop {
            if let Err(error) = flow.flush(&mut sink).await {
                return error;
            }
            let Flow { watch, batch, .. } = flow;
            let watched = tokio::select! {
                biased;
                Ok(()) = resend.changed(), if self.max_remembered > 0 && watch.is_open() => None,
                watched = watch.next(|| self.provider.observe(link.clone())) => Some(watched),
            };
            match watched {
                None => batch.extend(newest.values_mut().map(|change| whole(change.clone()))),
                Some(Watched::Opened) => {
                    marked = None;
                    resend.mark_unchanged();
                    self.report(&link.path, None);
                }
                Some(Watched::Change(first)) => {
                    let waiting = [first].into_iter().chain(watch.waiting()).take(MAX_BATCH);
                    batch.extend(waiting.filter_map(|delivery| self.admit(&link.path, delivery)));
                    if self.max_remembered > 0 {
                        remember(&mut newest, batch);
                    }
                }
                Some(Watched::Ended(reason)) => {
                    self.report(&link.path, Some(&reason));
                    // A hub that stops says so in another way.
                    if self.marks_outages && !reason.is_shutdown() {
                        let status = Status::of(&reason);
                        if marked.replace(status.clone()).as_ref() != Some(&status) {
                            let mark = Change::value(link.path.clone(), Reading::empty(status));
                            batch.push(whole(mark));
                        }
                    }
                }
            }
        }
    }

    fn admit(&self, link: &Path, delivery: Delivery) -> Option<Delivery> {
        let admitted = match &self.filter {
            Some(filter) => filter(link, delivery)?,
            None => delivery,
        };
        Some(self.handover.add_missed(admitted))
    }

    fn report(&self, link: &Path, fault: Option<&Error>) {
        match &self.reporter {
            Some(reporter) => reporter(link, fault),
            None => self.warnings.set(link, fault),
        }
    }
}

/// Returns a delivery before which nothing was missed.
fn whole(change: Arc<Change>) -> Delivery {
    Delivery { change, missed: 0 }
}

fn remember(newest: &mut Capped<Arc<Path>, Arc<Change>>, batch: &[Delivery]) {
    for Delivery { change, .. } in batch {
        if matches!(change.what, Changed::Value(_))
            && let Some(kept) = newest.entry(change.path.clone(), || change.clone())
        {
            *kept = change.clone();
        }
    }
}

struct IntoSpool<'a>(&'a dyn Spool);

impl Sink for IntoSpool<'_> {
    async fn send(&mut self, batch: &[Delivery]) -> Result<usize> {
        // One at a time, so that a pump that is stopped knows exactly which are in the spool.
        self.0.put(batch[0].clone()).await;
        Ok(1)
    }
}

/// Turns a failure that can be retried into a pause and a count of 0, and records the health.
struct Retrying<'a, S> {
    sink: S,
    backoff: Backoff,
    health: &'a Sender<Health>,
    is_connected: bool,
}

impl<'a, S> Retrying<'a, S> {
    fn new(sink: S, health: &'a Sender<Health>) -> Self {
        Self { sink, backoff: Backoff::default(), health, is_connected: false }
    }
}

impl<S: Sink> Sink for Retrying<'_, S> {
    async fn send(&mut self, batch: &[Delivery]) -> Result<usize> {
        match self.sink.send(batch).await {
            Ok(0) => {}
            Ok(confirmed) => {
                if !std::mem::replace(&mut self.is_connected, true) {
                    self.health.send_replace(Health::connected());
                }
                return Ok(confirmed.min(batch.len()));
            }
            Err(error) => {
                self.is_connected = false;
                self.health.send_replace(Health::down(&error));
                if !self.sink.can_retry(&error) {
                    return Err(error);
                }
            }
        }
        self.backoff.pause().await;
        Ok(0)
    }
}
