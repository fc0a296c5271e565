use std::time::Duration;

use spokewise_core::Error;
use tokio::time::Instant;

const MIN_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(3);

/// Pauses between attempts to connect: they double, have jitter, and start short again after a
/// connection that lasted.
#[derive(Default)]
pub struct Backoff {
    last: Option<(Duration, Instant)>,
}

impl Backoff {
    pub async fn pause(&mut self) {
        let pause = match self.last {
            Some((pause, ended)) if ended.elapsed() < 2 * MAX_PAUSE => MAX_PAUSE.min(2 * pause),
            _ => MIN_PAUSE,
        };
        tokio::time::sleep(pause.mul_f64(rand::random_range(0.75..1.0))).await;
        self.last = Some((pause, Instant::now()));
    }

    /// Pauses for at least as long as the peer asked in its refusal.
    pub async fn pause_after(&mut self, refusal: &Error) {
        let earliest = Instant::now() + refusal.retry_after().unwrap_or_default();
        self.pause().await;
        tokio::time::sleep_until(earliest).await;
    }
}
