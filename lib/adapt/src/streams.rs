//! One source for all who watch alike: the provider's own stream if it has one, else polling.
//!
//! A source may simply end. Its watchers then see bad quality until it has been started again.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{
    Change, Changed, Changes, Error, ErrorKind, Feed, Operation, Path, Provider, Query, Reading,
    Request, Result, Status,
};
use spokewise_net::Backoff;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::poll::{self, Poll};

pub const POLL_INTERVAL: Duration = Duration::from_secs(1);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);
/// A stream that opens with nothing is given this long before the value is read instead.
const FIRST_VALUE_WITHIN: Duration = Duration::from_millis(300);
/// After this a watcher starts with bad quality, rather than wait for a silent provider.
const START_WITHIN: Duration = Duration::from_secs(4);
const MOST_PATHS: usize = 100_000;

/// The path, the query, their spelling, `as_declared` and the interval.
type Key = (Path, Query, Option<Box<str>>, bool, Duration);

pub struct Streams {
    provider: Arc<dyn Provider>,
    interval: Duration,
    runtime: Handle,
    sources: Mutex<HashMap<Key, Weak<Source>>>,
}

struct Source {
    audience: Arc<Audience>,
    /// How the first attempt went.
    started: watch::Receiver<Option<Result<()>>>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
pub struct Audience(Mutex<Seats>);

#[derive(Default)]
struct Seats {
    feeds: HashMap<u64, Feed>,
    feeds_ever: u64,
    latest: BTreeMap<Arc<Path>, Arc<Change>>,
}

struct Seat {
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
            interval.max(SHORTEST_INTERVAL),
        ));
        let mut started = source.started.clone();
        started.wait_for(Option::is_some).await.ok().and_then(|first| first.clone()).transpose()?;
        let (feed, changes) = Changes::channel();
        let number = source.audience.seat(feed);
        Ok(changes.holding(Seat { source, number }))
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
        let (audience, (report, started)) = (Arc::<Audience>::default(), watch::channel(None));
        let (path, query, spelling, as_declared, interval) = key.clone();
        let request =
            Request { query, spelling, as_declared, ..Request::new(Operation::Observe, path) };
        let run = Run {
            provider: self.provider.clone(),
            request,
            interval,
            audience: audience.clone(),
            report,
        };
        let task = AbortOnDropHandle::new(self.runtime.spawn(run.run()));
        let source = Arc::new(Source { audience, started, _task: task });
        sources.insert(key, Arc::downgrade(&source));
        source
    }
}

struct Run {
    provider: Arc<dyn Provider>,
    request: Request,
    interval: Duration,
    audience: Arc<Audience>,
    report: watch::Sender<Option<Result<()>>>,
}

impl Run {
    async fn run(self) {
        let attempts = async {
            let mut backoff = Backoff::default();
            loop {
                let reason = self.attempt().await;
                if self.report.borrow().is_none() && !reason.kind.is_outage() {
                    return drop(self.report.send_replace(Some(Err(reason))));
                }
                self.begin_badly(&Status::of(&reason));
                backoff.pause().await;
            }
        };
        let impatience = async {
            tokio::time::sleep(START_WITHIN).await;
            if self.report.borrow().is_none() {
                self.begin_badly(&Status::NO_COMMUNICATION);
            }
        };
        tokio::join!(attempts, impatience);
    }

    fn begin_badly(&self, status: &Status) {
        self.audience.mark_all(&self.request.path, status);
        self.report.send_replace(Some(Ok(())));
    }

    /// Runs until something goes wrong, and says what.
    async fn attempt(&self) -> Error {
        let started = || drop(self.report.send_replace(Some(Ok(()))));
        match poll::in_time(self.provider.observe(self.request.clone())).await {
            Ok(changes) => {
                started();
                self.pass_on(changes).await
            }
            Err(error) if error.kind == ErrorKind::Unsupported => {
                let poll = Poll {
                    provider: &*self.provider,
                    request: &self.request,
                    audience: &self.audience,
                };
                poll.run(self.interval, started).await
            }
            Err(error) => error,
        }
    }

    async fn pass_on(&self, mut changes: Changes) -> Error {
        let path = &self.request.path;
        let present = async {
            tokio::time::sleep(FIRST_VALUE_WITHIN).await;
            let read = Request { operation: Operation::Read, ..self.request.clone() };
            let answer = timeout(poll::PATIENCE, self.provider.call(read)).await;
            answer.ok()?.ok()?.body.and_then(poll::reading)
        };
        let mut next = tokio::select! {
            biased;
            first = changes.next() => first,
            present = present => {
                match present {
                    Some(reading) => self.audience.tell(Change::value(path.clone(), reading), 0),
                    None => self.audience.take_back(path, Status::NO_VALUE),
                }
                changes.next().await
            }
        };
        if next.as_ref().is_ok_and(|first| *first.change.path != *path) {
            self.audience.take_back(path, Status::GOOD);
        }
        loop {
            match next {
                Ok(delivery) => self.audience.tell(delivery.change, delivery.missed),
                Err(reason) => return reason,
            }
            tokio::task::consume_budget().await;
            next = changes.next().await;
        }
    }
}

impl Audience {
    pub fn tell(&self, change: Arc<Change>, missed: usize) {
        let seats = &mut *self.0.lock();
        match &change.what {
            Changed::Value(reading) if reading.status == Status::GONE && seats.latest.len() > 1 => {
                seats.latest.remove(&change.path);
            }
            Changed::Value(_)
                if seats.latest.len() < MOST_PATHS || seats.latest.contains_key(&change.path) =>
            {
                seats.latest.insert(change.path.clone(), change.clone());
            }
            _ => {}
        }
        for feed in seats.feeds.values() {
            feed.expect_sources(seats.latest.len());
            feed.send(change.clone(), missed);
        }
    }

    /// Tells of a reading unless only its times differ from the last one's.
    pub fn tell_if_new(&self, path: &Path, reading: Reading) {
        let is_same = self.0.lock().latest.get(path).is_some_and(|last| {
            matches!(&last.what, Changed::Value(last) if poll::says_the_same(last, &reading))
        });
        if !is_same {
            self.tell(Change::value(path.clone(), reading), 0);
        }
    }

    /// Replaces the bad status that the watched path itself was given during an outage.
    pub fn take_back(&self, watched: &Path, status: Status) {
        if self.0.lock().latest.contains_key(watched) {
            self.tell_if_new(watched, Reading::empty(status));
        }
    }

    fn mark_all(&self, watched: &Path, status: &Status) {
        let mut paths: Vec<_> = self.0.lock().latest.keys().cloned().collect();
        if paths.is_empty() {
            paths.push(watched.clone().into());
        }
        paths.iter().for_each(|path| self.tell_if_new(path, Reading::empty(status.clone())));
    }

    fn seat(&self, feed: Feed) -> u64 {
        let seats = &mut *self.0.lock();
        feed.expect_sources(seats.latest.len());
        seats.latest.values().for_each(|change| feed.send(change.clone(), 0));
        seats.feeds_ever += 1;
        seats.feeds.insert(seats.feeds_ever, feed);
        seats.feeds_ever
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.source.audience.0.lock().feeds.remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::Relaxed};

    use spokewise_core::{Response, async_trait};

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
