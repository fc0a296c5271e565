//! Watchers with the same request share one source: the provider's stream, or else polling.
//!
//! A source may simply end. Its watchers then see bad quality until it has been started again.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{
    Change, Changes, Error, ErrorKind, Operation, Path, Provider, Query, Request, Result, State,
    Status,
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
/// The longest that the interval delays the next attempt at what may be a stream.
const MAX_STREAM_PAUSE: Duration = Duration::from_secs(60);

/// A source is identified by the path, the query, their spelling, `as_declared` and the interval.
type Key = (Path, Query, Option<Box<str>>, bool, Duration);

pub struct Streams {
    provider: Arc<dyn Provider>,
    interval: Duration,
    runtime: Handle,
    sources: Mutex<HashMap<Key, Weak<Source>>>,
}

/// Tells whether a stream's changes come from polling at present.
#[derive(Clone, Default)]
pub struct Polling(Arc<AtomicBool>);

impl Polling {
    pub fn is_on(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// How a source last got its values.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Unknown,
    Pushed,
    Polled,
}

struct Source {
    fanout: Arc<Fanout>,
    polling: Polling,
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

    pub async fn observe(&self, request: Request) -> Result<Changes> {
        self.open(request).await.map(|(changes, _)| changes)
    }

    pub(crate) async fn open(&self, mut request: Request) -> Result<(Changes, Polling)> {
        let interval = request.query.take_span("interval")?.unwrap_or(self.interval);
        if request.query.get("interval").is_some() {
            return Err(Error::invalid("the query parameter \"interval\" is given twice"));
        }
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
        let (number, polling) = (source.fanout.subscribe(feed), source.polling.clone());
        Ok((changes.holding(Subscription { source, number }), polling))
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
        let polling = Polling::default();
        let run = SourceTask {
            provider: self.provider.clone(),
            request,
            interval,
            fanout: fanout.clone(),
            polling: polling.clone(),
            report,
        };
        let task = AbortOnDropHandle::new(self.runtime.spawn(run.run()));
        let source = Arc::new(Source { fanout, polling, started, _task: task });
        sources.insert(key, Arc::downgrade(&source));
        source
    }
}

struct SourceTask {
    provider: Arc<dyn Provider>,
    request: Request,
    interval: Duration,
    fanout: Arc<Fanout>,
    polling: Polling,
    report: watch::Sender<Option<Result<()>>>,
}

impl SourceTask {
    async fn run(self) {
        let attempts = async {
            let (mut backoff, mut mode) = (Backoff::default(), Mode::Unknown);
            loop {
                let reason = self.attempt(&mut mode).await;
                if self.report.borrow().is_none() && !reason.kind.is_outage() {
                    return drop(self.report.send_replace(Some(Err(reason))));
                }
                self.mark_bad(&Status::of(&reason));
                tokio::join!(backoff.pause(), self.rest(&reason, mode));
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
    async fn attempt(&self, mode: &mut Mode) -> Error {
        let started = || drop(self.report.send_replace(Some(Ok(()))));
        // A provider that has been polled with success is not asked for a stream again.
        if *mode != Mode::Polled {
            match poll::with_timeout(self.provider.observe(self.request.clone())).await {
                Ok(changes) => {
                    *mode = Mode::Pushed;
                    self.polling.0.store(false, Relaxed);
                    started();
                    return self.forward(changes).await;
                }
                Err(error) if error.kind == ErrorKind::Unsupported => {}
                Err(error) => return error,
            }
        }
        self.polling.0.store(true, Relaxed);
        let poll = Poll { provider: &*self.provider, request: &self.request, fanout: &self.fanout };
        // A stream that a failing device refused for a moment is asked for again after an outage.
        let next_mode = if *mode == Mode::Pushed { Mode::Unknown } else { Mode::Polled };
        let succeeded = || {
            *mode = next_mode;
            started();
        };
        poll.run(self.interval, succeeded).await
    }

    /// Waits after a failure, so that a provider in trouble gets no more requests than a sound one.
    async fn rest(&self, reason: &Error, mode: Mode) {
        let is_silence = reason.relayed.is_none()
            && matches!(reason.kind, ErrorKind::Unavailable | ErrorKind::Timeout);
        let pause = match (mode, reason.retry_after()) {
            (Mode::Polled, asked) => self.interval.max(asked.unwrap_or_default()),
            (Mode::Pushed, Some(asked)) if !self.polling.is_on() => asked,
            (Mode::Pushed, None) if is_silence => return,
            (_, asked) => self.interval.min(MAX_STREAM_PAUSE).max(asked.unwrap_or_default()),
        };
        // A request that found no connection never reached the device, and may go once there is one.
        let mut health = self.provider.health();
        let is_down = is_silence && health.borrow().state != State::Connected;
        let is_back = async { health.wait_for(|now| now.state == State::Connected).await.is_ok() };
        tokio::select! {
            () = tokio::time::sleep(pause) => {}
            true = is_back, if is_down => {}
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
mod tests;
