//! The loop that keeps a connection up.

use std::time::Duration;

use spokewise_core::Health;
use tokio::sync::watch;

use crate::Backoff;

/// Paces the attempts to connect, and reports why each one ended.
///
/// ```no_run
/// # use {spokewise_net::Reconnect, tokio::sync::watch, tokio_util::sync::CancellationToken};
/// # async fn connect_and_serve() -> String { String::new() }
/// # async fn run(health: watch::Sender<spokewise_core::Health>, stop: CancellationToken) {
/// let mut reconnect = Reconnect::new(&health);
/// while reconnect.next_attempt_unless(stop.cancelled()).await {
///     let reason = connect_and_serve().await;
///     reconnect.report_down(reason);
/// }
/// # }
/// ```
pub struct Reconnect<'a> {
    health: &'a watch::Sender<Health>,
    /// This is `None` before the first attempt.
    backoff: Option<Backoff>,
    extra_pause: Option<Duration>,
}

impl<'a> Reconnect<'a> {
    pub fn new(health: &'a watch::Sender<Health>) -> Self {
        Self { health, backoff: None, extra_pause: None }
    }

    /// Waits until the next attempt is due, for a task that is stopped by aborting it. The first
    /// attempt is due at once.
    pub async fn next_attempt(&mut self) {
        if let Some(pause) = self.extra_pause.take() {
            tokio::time::sleep(pause).await;
        }
        match &mut self.backoff {
            Some(backoff) => backoff.pause().await,
            None => self.backoff = Some(Backoff::default()),
        }
    }

    /// Like [`Self::next_attempt`], but returns false as soon as `stop` is ready.
    pub async fn next_attempt_unless(&mut self, stop: impl Future) -> bool {
        tokio::select! {
            biased;
            _ = stop => false,
            () = self.next_attempt() => true,
        }
    }

    /// Adds to the next pause, for example so that a refused password does not lock an account.
    pub fn delay_next_attempt(&mut self, pause: Duration) {
        self.extra_pause = Some(pause);
    }

    /// Returns whether the reason is new, and so worth a line in the log.
    pub fn report_down(&self, reason: impl ToString) -> bool {
        report_health(self.health, Health::down(reason))
    }
}

/// Sets the health, and wakes its watchers if it changed. Returns whether it changed.
pub fn report_health(sender: &watch::Sender<Health>, health: Health) -> bool {
    sender.send_if_modified(|current| std::mem::replace(current, health) != *current)
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    async fn pause_in_ms(reconnect: &mut Reconnect<'_>) -> u128 {
        let start = Instant::now();
        reconnect.next_attempt().await;
        start.elapsed().as_millis()
    }

    #[tokio::test(start_paused = true)]
    async fn pauses_double_up_to_three_seconds_and_shrink_after_a_lasting_connection() {
        let health = watch::Sender::default();
        let mut reconnect = Reconnect::new(&health);
        for limit in [0, 100, 200, 400, 800, 1600, 3000, 3000] {
            assert!((limit * 3 / 4..=limit).contains(&pause_in_ms(&mut reconnect).await));
        }
        sleep(Duration::from_secs(6)).await;
        assert!(pause_in_ms(&mut reconnect).await <= 100);
    }

    #[tokio::test(start_paused = true)]
    async fn a_delay_applies_to_one_attempt() {
        let health = watch::Sender::default();
        let mut reconnect = Reconnect::new(&health);
        reconnect.next_attempt().await;
        reconnect.delay_next_attempt(Duration::from_secs(30));
        assert!(pause_in_ms(&mut reconnect).await > 30_000);
        assert!(pause_in_ms(&mut reconnect).await <= 200);
    }

    #[tokio::test(start_paused = true)]
    async fn stopping_ends_a_pause_and_prevents_an_attempt_that_is_due() {
        let health = watch::Sender::default();
        let mut reconnect = Reconnect::new(&health);
        assert!(!reconnect.next_attempt_unless(async {}).await);
        assert!(reconnect.next_attempt_unless(sleep(Duration::from_millis(10))).await);
        assert!(!reconnect.next_attempt_unless(sleep(Duration::from_millis(10))).await);
    }

    #[test]
    fn the_same_reason_is_reported_once() {
        let (health, watcher) = watch::channel(Health::connected());
        let reconnect = Reconnect::new(&health);
        let reports = ["refused", "refused", "silent"].map(|reason| reconnect.report_down(reason));
        assert_eq!(reports, [true, false, true]);
        assert_eq!(*watcher.borrow(), Health::down("silent"));
    }
}
