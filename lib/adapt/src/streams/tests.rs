use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::Relaxed};

use spokewise_core::{Changed, Outcome, Reading, Relayed, Response, Value, async_trait};
use spokewise_testkit::{observe, pass, readings};
use tokio::time::Instant;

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
        let seen = std::iter::from_fn(|| Some(watcher.try_next()?.unwrap().change.what.clone()));
        let down = Reading::empty(Status::NO_COMMUNICATION);
        let expected = [Reading::good(0), down, Reading::good(0), Reading::good(5)];
        assert_eq!(seen.collect::<Vec<_>>(), expected.map(Changed::Value));
    }
    drop(watchers);
    let reads = counter.reads.load(Relaxed);
    tokio::time::sleep(POLL_INTERVAL * 10).await;
    assert_eq!(counter.reads.load(Relaxed), reads);
}

/// Gives one answer until the test sets another, and notes each read's second and condition.
struct Server {
    answer: Mutex<Result<(i32, Option<&'static str>)>>,
    reads: Mutex<Vec<(u64, Option<String>)>>,
    start: Instant,
}

#[async_trait]
impl Provider for Server {
    async fn call(&self, request: Request) -> Result<Response> {
        self.reads.lock().push((self.start.elapsed().as_secs(), request.unless_tag.clone()));
        let (number, tag) = self.answer.lock().clone()?;
        Ok(match request.is_unchanged(tag) {
            true => Outcome::Unchanged.into(),
            false => Response { tag: tag.map(Into::into), ..Reading::good(number).into() },
        })
    }
}

async fn polled(tag: Option<&'static str>, interval: Duration) -> (Arc<Server>, Changes) {
    let answer = Mutex::new(Ok((1, tag)));
    let server = Arc::new(Server { answer, reads: Mutex::default(), start: Instant::now() });
    let streams = Streams::new(server.clone(), interval, Handle::current());
    (server, streams.observe(observe("/n")).await.unwrap())
}

fn refusal(status: u16, retry_after: Option<u64>) -> Error {
    let retry_after = retry_after.map(Duration::from_secs);
    let relayed = Some(Box::new(Relayed { status, retry_after, ..Relayed::default() }));
    Error { relayed, ..ErrorKind::of_status(status, false).because("refused") }
}

fn newest(changes: &mut Changes) -> Option<Value> {
    readings(changes).pop().map(|(_, reading)| reading.value)
}

#[tokio::test(start_paused = true)]
async fn a_failing_device_is_polled_at_its_interval_or_when_it_asks() {
    for (failure, seconds) in [
        (refusal(500, None), &[0, 5, 10, 15, 20, 25, 30][..]),
        (refusal(404, None), &[0, 5, 10, 15, 20, 25, 30]),
        (ErrorKind::Unavailable.because("it hung up"), &[0, 5, 10, 15, 20, 25, 30]),
        (refusal(503, Some(1)), &[0, 5, 10, 15, 20, 25, 30]),
        (refusal(429, Some(12)), &[0, 5, 17, 29]),
    ] {
        let (server, mut changes) = polled(None, Duration::from_secs(5)).await;
        *server.answer.lock() = Err(failure.clone());
        pass(Duration::from_secs(31)).await;
        let reads: Vec<_> = server.reads.lock().iter().map(|(second, _)| *second).collect();
        assert_eq!(reads, seconds, "{failure:?}");
        *server.answer.lock() = Ok((2, None));
        pass(Duration::from_secs(12)).await;
        assert_eq!(newest(&mut changes), Some(2.into()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_weak_etag_or_a_date_hides_no_change() {
    for tag in [r#"W/"1""#, "Thu, 01 Jan 2026 00:00:00 GMT"] {
        let (server, mut changes) = polled(Some(tag), MIN_INTERVAL).await;
        *server.answer.lock() = Ok((2, Some(tag)));
        pass(MIN_INTERVAL * 3 / 2).await;
        assert_eq!(newest(&mut changes), Some(2.into()));
        assert!(server.reads.lock().iter().all(|(_, condition)| condition.is_none()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_strong_etag_spares_most_reads_and_hides_a_change_for_ten_seconds_at_most() {
    let (server, mut changes) = polled(Some(r#""1""#), POLL_INTERVAL).await;
    pass(Duration::from_secs(200)).await;
    let full_reads = server.reads.lock().iter().filter(|(_, tag)| tag.is_none()).count();
    assert!(full_reads < 40, "{full_reads}");
    *server.answer.lock() = Ok((2, Some(r#""1""#)));
    pass(Duration::from_secs(11)).await;
    assert_eq!(newest(&mut changes), Some(2.into()));
}

#[tokio::test(start_paused = true)]
async fn an_interval_that_is_unreadable_or_given_twice_is_refused() {
    let streams = Streams::new(Arc::new(Counter::default()), POLL_INTERVAL, Handle::current());
    for link in ["/n?interval=soon", "/n?interval=1s&interval=2s"] {
        let refusal = streams.observe(observe(link)).await.err().unwrap();
        assert!(refusal.detail.contains("interval"), "{refusal}");
    }
}
