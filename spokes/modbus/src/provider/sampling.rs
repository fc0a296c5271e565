//! A stream's `interval`, for a watcher that wants changes less often than the device is scanned.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use spokewise_core::{Changed, Changes, Delivery, Path, Quality};
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_util::task::AbortOnDropHandle;

/// A longer time could overflow the clock.
const MAX_INTERVAL: Duration = Duration::from_secs(365 * 24 * 3600);

/// A point's first change passes at once, and so does a bad value. Of those that follow, the newest
/// passes at the end of each interval.
pub fn sample(mut source: Changes, interval: Duration) -> Changes {
    if interval.is_zero() {
        return source;
    }
    let ((feed, changes), interval) = (Changes::channel(), interval.min(MAX_INTERVAL));
    changes.holding(AbortOnDropHandle::new(tokio::spawn(async move {
        let mut ticks = interval_at(Instant::now() + interval, interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // The points that were reported lately, each with its change that waits.
        let mut recent = HashMap::<Arc<Path>, Option<Delivery>>::new();
        let send = |delivery: Delivery| feed.send(delivery.change, delivery.missed);
        let reason = loop {
            let next = tokio::select! {
                next = source.next() => next,
                _ = ticks.tick() => {
                    recent.retain(|_, waiting| waiting.take().map(send).is_some());
                    continue;
                }
            };
            let next = match next {
                Ok(next) => next,
                Err(reason) => break reason,
            };
            let is_good = matches!(&next.change.what, Changed::Value(new) if new.status.quality() == Quality::Good);
            match recent.get_mut(&next.change.path) {
                Some(waiting) if is_good => *waiting = Some(next),
                _ => {
                    recent.insert(next.change.path.clone(), None);
                    feed.expect_sources(recent.len());
                    send(next);
                }
            }
        };
        recent.into_values().flatten().for_each(send);
        feed.end(reason);
    })))
}

#[cfg(test)]
mod tests {
    use spokewise_core::{Change, Reading, Status};
    use spokewise_testkit::path;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_the_newest_good_value_of_an_interval_passes_and_a_bad_one_does_not_wait() {
        let ((feed, source), started) = (Changes::channel(), Instant::now());
        let mut sampled = sample(source, Duration::from_secs(5));
        let change = |reading| Change::value(path("/m/a"), reading);
        let mut next = async || (sampled.next().await.unwrap().change, started.elapsed().as_secs());
        (1..=3).for_each(|number| feed.send(change(Reading::good(number)), 0));
        assert_eq!(next().await, (change(Reading::good(1)), 0));
        assert_eq!(next().await, (change(Reading::good(3)), 5));
        let bad = change(Reading::empty(Status::NO_COMMUNICATION));
        feed.send(change(Reading::good(4)), 0);
        feed.send(bad.clone(), 0);
        assert_eq!(next().await, (bad, 5));
    }
}
