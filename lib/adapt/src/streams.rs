//! Watchers with the same request share one source: the provider's stream, or else polling.
//!
//! A source may simply end. Its watchers then see bad quality until it has been started again.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{
    Change, Changes, Error, ErrorKind, Operation, Path, Provider, Query, Request, Result, Status,
};
use spokewise_net::Backoff;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::fanout::Fanout;
use crate::poll::{self, Poll};
use crate::reading;

pub const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MIN_INTERVAL: Duration = Duration::from_millis(50);
/// A stream that opens with nothing is given this long before the value is read instead.
const FIRST_VALUE_TIMEOUT: Duration = Duration::from_millis(300);
/// After this a watcher starts with bad quality, rather than wait for a silent provider.
const START_TIMEOUT: Duration = Duration::from_secs(4);

/// A source is identified by the path, the query, their spelling, `as_declared` and the interval.
type Key = (Path, Query, Option<Box<str>>, bool, Duration);

pub struct Streams {
    provider: Arc<dyn Provider>,
    interval: Duration,
    runtime: Handle,
    sources: Mutex<HashMap<Key, Weak<Source>>>,
}

struct Source {
    fanout: Arc<Fanout>,
    /// The outcome of the first attempt.
    started: watch::Receiver<Option<Result<()>>>,
    _task: AbortOnDropHandle<()>,
}

struct Subscription {
    source: Arc<Source>,
    number: u64,
}

impl Streams {
    /// `interval` is how often to poll, unless a watcher's query names another.
    pub fn new(provider: Arc<dyn Provider>, interval: Duration, runtime: Handle) -> Self {
        Self { provider, interval, runtime, sources: Mutex::default() }
    }

    pub async fn observe(&self, mut request: Request) -> Result<Changes> {
        let interval = request.query.take_span("interval")?.unwrap_or(self.interval);
        let source = self.source((
            request.path,
            request.query,
            request.spelling,
            request.as_declared,
            interval.max(MIN_INTERVAL),
        ));
        let mut started = source.started.clone();
        started.wait_for(Option::is_some).await.ok().and_then(|first| first.clone()).transpose()?;
        let (feed, changes) = Changes::channel();
        let number = source.fanout.subscribe(feed);
        Ok(changes.holding(Subscription { source, number }))
    }

    fn source(&self, key: Key) -> Arc<Source> {
        let mut sources = self.sources.lock();
        let is_usable = |source: &Arc<Source>| !matches!(*source.started.borrow(), Some(Err(_)));
        if let Some(source) = sources.get(&key).and_then(Weak::upgrade).filter(is_usable) {
            return source;
        }
        if sources.len() == sources.capacity() {
            sources.retain(|_, source| source.strong_count() > 0);
        }
        let (fanout, (report, started)) = (Arc::<Fanout>::default(), watch::channel(None));
        let (path, query, spelling, as_declared, interval) = key.clone();
        let request =
            Request { query, spelling, as_declared, ..Request::new(Operation::Observe, path) };
        let run = SourceTask {
            provider: self.provider.clone(),
            request,
            interval,
            fanout: fanout.clone(),
            report,
        };
        let task = AbortOnDropHandle::new(self.runtime.spawn(run.run()));
        let source = Arc::new(Source { fanout, started, _task: task });
        sources.insert(key, Arc::downgrade(&source));
        source
    }
}

struct SourceTask {
    provider: Arc<dyn Provider>,
    request: Request,
    interval: Duration,
    fanout: Arc<Fanout>,
    report: watch::Sender<Option<Result<()>>>,
}

impl SourceTask {
    async fn run(self) {
        let attempts = async {
            let mut backoff = Backoff::default();
            loop {
                let reason = self.attempt().await;
                if self.report.borrow().is_none() && !reason.kind.is_outage() {
                    return drop(self.report.send_replace(Some(Err(reason))));
                }
                self.mark_bad(&Status::of(&reason));
                backoff.pause().await;
            }
        };
        let start_anyway = async {
            tokio::time::sleep(START_TIMEOUT).await;
            if self.report.borrow().is_none() {
                self.mark_bad(&Status::NO_COMMUNICATION);
            }
        };
        tokio::join!(attempts, start_anyway);
    }

    fn mark_bad(&self, status: &Status) {
        self.fanout.mark_all(&self.request.path, status);
        self.report.send_replace(Some(Ok(())));
    }

    /// Runs until something goes wrong, and returns the reason.
    async fn attempt(&self) -> Error {
        let started = || drop(self.report.send_replace(Some(Ok(()))));
        match poll::with_timeout(self.provider.observe(self.request.clone())).await {
            Ok(changes) => {
                started();
                self.forward(changes).await
            }
            Err(error) if error.kind == ErrorKind::Unsupported => {
                let poll = Poll {
                    provider: &*self.provider,
                    request: &self.request,
                    fanout: &self.fanout,
                };
                poll.run(self.interval, started).await
            }
            Err(error) => error,
        }
    }

    async fn forward(&self, mut changes: Changes) -> Error {
        let path = &self.request.path;
        let present = async {
            tokio::time::sleep(FIRST_VALUE_TIMEOUT).await;
            let read = Request { operation: Operation::Read, ..self.request.clone() };
            let answer = timeout(poll::READ_TIMEOUT, self.provider.call(read)).await;
            answer.ok()?.ok()?.body.and_then(reading::from_body)
        };
        let mut next = tokio::select! {
            biased;
            first = changes.next() => first,
            present = present => {
                match present {
                    Some(reading) => self.fanout.send(Change::value(path.clone(), reading), 0),
                    None => self.fanout.clear_outage(path, Status::NO_VALUE),
                }
                changes.next().await
            }
        };
        if next.as_ref().is_ok_and(|first| *first.change.path != *path) {
            self.fanout.clear_outage(path, Status::GOOD);
        }
        loop {
            match next {
                Ok(delivery) => self.fanout.send(delivery.change, delivery.missed),
                Err(reason) => return reason,
            }
            tokio::task::consume_budget().await;
            next = changes.next().await;
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.source.fanout.unsubscribe(self.number);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::Relaxed};

    use spokewise_core::{Changed, Reading, Response, async_trait};

    use super::*;

    /// Down while its number is negative.
    #[derive(Default)]
    struct Counter {
        number: AtomicI32,
        reads: AtomicUsize,
    }

    #[async_trait]
    impl Provider for Counter {
        async fn call(&self, _: Request) -> Result<Response> {
            self.reads.fetch_add(1, Relaxed);
            match self.number.load(Relaxed) {
                ..0 => Err(ErrorKind::Unavailable.because("down")),
                number => Ok(Reading::good(number).into()),
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn watchers_share_one_poll_which_bridges_an_outage_and_ends_with_them() {
        let counter = Arc::new(Counter::default());
        let streams = Streams::new(counter.clone(), POLL_INTERVAL, Handle::current());
        let watch = || streams.observe(Request::new(Operation::Observe, Path::new(["n"])));
        let mut watchers = [watch().await.unwrap(), watch().await.unwrap()];
        tokio::time::sleep(POLL_INTERVAL * 21 / 2).await;
        assert_eq!(counter.reads.load(Relaxed), 11);

        for number in [-1, 0, 5] {
            counter.number.store(number, Relaxed);
            tokio::time::sleep(POLL_INTERVAL * 10).await;
        }
        for watcher in &mut watchers {
            let seen =
                std::iter::from_fn(|| Some(watcher.try_next()?.unwrap().change.what.clone()));
            let down = Reading::empty(Status::NO_COMMUNICATION);
            let expected = [Reading::good(0), down, Reading::good(0), Reading::good(5)];
            assert_eq!(seen.collect::<Vec<_>>(), expected.map(Changed::Value));
        }
        drop(watchers);
        let reads = counter.reads.load(Relaxed);
        tokio::time::sleep(POLL_INTERVAL * 10).await;
        assert_eq!(counter.reads.load(Relaxed), reads);
    }
}
