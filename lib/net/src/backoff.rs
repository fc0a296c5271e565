use std::time::Duration;

use tokio::time::Instant;

const SHORTEST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(3);

/// Pauses between attempts to connect: doubling, jittered, and short again after a good spell.
#[derive(Default)]
pub struct Backoff {
    last: Option<(Duration, Instant)>,
}

impl Backoff {
    pub async fn pause(&mut self) {
        let pause = match self.last {
            Some((pause, ended)) if ended.elapsed() < 2 * LONGEST => LONGEST.min(2 * pause),
            _ => SHORTEST,
        };
        tokio::time::sleep(pause.mul_f64(rand::random_range(0.75..1.0))).await;
        self.last = Some((pause, Instant::now()));
    }
}
