//! The hub's Prometheus metrics. No label holds a user's text, so their number is fixed.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use prometheus::{
    Histogram, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, TextEncoder,
    register_histogram_vec, register_int_counter_vec, register_int_gauge, register_int_gauge_vec,
};
use spokewise_core::{ErrorKind, Operation, State};

const SECONDS: [f64; 9] = [0.0005, 0.002, 0.01, 0.05, 0.25, 1.0, 2.5, 10.0, 30.0];
const OPERATIONS: [&str; 7] = ["create", "read", "update", "delete", "observe", "invoke", "patch"];

struct Metrics {
    requests: IntCounterVec,
    durations: HistogramVec,
    sessions: IntGaugeVec,
    watchers: IntGauge,
    tasks: IntGauge,
    owner: IntGauge,
}

static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let register = || -> prometheus::Result<Metrics> {
        Ok(Metrics {
            requests: register_int_counter_vec!(
                "spokewise_requests_total",
                "Requests, by how they ended",
                &["consumer", "provider", "operation", "outcome"]
            )?,
            durations: register_histogram_vec!(
                "spokewise_request_duration_seconds",
                "Time from a request's arrival to the provider's answer",
                &["consumer", "provider"],
                SECONDS.to_vec()
            )?,
            sessions: register_int_gauge_vec!(
                "spokewise_sessions",
                "Sessions, by state",
                &["state"]
            )?,
            owner: register_int_gauge!(
                "spokewise_owner",
                "1 if this hub is the one that owns the sessions"
            )?,
            watchers: register_int_gauge!("spokewise_watchers", "Open streams of changes")?,
            tasks: register_int_gauge!("spokewise_tasks", "Tasks alive in the hub's main runtime")?,
        })
    };
    register().expect("each metric is registered once")
});

/// One session's counters, which are looked up once.
pub struct Meter {
    pair: [&'static str; 2],
    durations: Histogram,
    successes: [OnceLock<IntCounter>; OPERATIONS.len()],
    /// The console shows these two for each session. Metrics have no label for the session.
    requests: AtomicU64,
    failures: AtomicU64,
}

impl Meter {
    pub fn new(consumer: &'static str, provider: &'static str) -> Self {
        let pair = [consumer, provider];
        Self {
            pair,
            durations: METRICS.durations.with_label_values(&pair),
            successes: Default::default(),
            requests: AtomicU64::new(0),
            failures: AtomicU64::new(0),
        }
    }

    /// The requests so far, and how many of them failed.
    pub fn totals(&self) -> (u64, u64) {
        (self.requests.load(Relaxed), self.failures.load(Relaxed))
    }

    pub fn record(&self, operation: Operation, failure: Option<ErrorKind>, took: Duration) {
        let ([consumer, provider], index) = (self.pair, operation as usize);
        let counter = |outcome| {
            METRICS.requests.with_label_values(&[consumer, provider, OPERATIONS[index], outcome])
        };
        self.requests.fetch_add(1, Relaxed);
        if failure.is_some() {
            self.failures.fetch_add(1, Relaxed);
        }
        match failure {
            Some(kind) => counter(kind.name()).inc(),
            None => self.successes[index].get_or_init(|| counter("ok")).inc(),
        }
        self.durations.observe(took.as_secs_f64());
    }
}

pub fn render(states: &[State], watchers: usize, tasks: usize, is_owner: bool) -> String {
    METRICS.owner.set(is_owner.into());
    for state in [State::Connected, State::Connecting, State::Down] {
        let count = states.iter().filter(|other| **other == state).count();
        METRICS.sessions.with_label_values(&[state.name()]).set(count as i64);
    }
    METRICS.watchers.set(watchers as i64);
    METRICS.tasks.set(tasks as i64);
    TextEncoder::new().encode_to_string(&prometheus::gather()).unwrap_or_default()
}
