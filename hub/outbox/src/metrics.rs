//! The outbox's Prometheus metric.

use std::sync::LazyLock;

use prometheus::{IntCounterVec, register_int_counter_vec};

static EVENTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "What has happened to writes in outboxes";
    register_int_counter_vec!("spokewise_outbox_total", help, &["event"])
        .expect("the metric is registered once")
});

pub fn count(event: &'static str, count: usize) {
    EVENTS.with_label_values(&[event]).inc_by(count as u64);
}
