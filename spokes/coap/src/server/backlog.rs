//! The changes that wait for one watcher, who may be slower than they come (RFC 7641, 4.5.2).

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use spokewise_core::{Changed, Changes, Delivery, Result};
use tokio::time::{Instant, timeout_at};

/// A burst that the watcher takes within this time reaches it whole.
const MAX_LAG: Duration = Duration::from_secs(2);
/// A large backlog is not gone through again for each notification.
const THINNING_PAUSE: Duration = Duration::from_millis(100);
/// Equal values in a row may be events, such as presses of a button, so this many are kept.
const MAX_REPEATS: usize = 16;

pub struct Backlog {
    arriving: Changes,
    /// What was left by the last thinning. It is older than all in `arriving`.
    kept: Changes,
    /// When nothing was waiting. No change has waited for longer than since then.
    caught_up: Instant,
    thinned: Instant,
}

impl Backlog {
    pub fn new(arriving: Changes) -> Self {
        let now = Instant::now();
        Self { arriving, kept: Changes::channel().1, caught_up: now, thinned: now }
    }

    /// The next change, or `None` if there is none by the deadline.
    pub async fn next(&mut self, deadline: Instant) -> Result<Option<Delivery>> {
        if let Some(waiting) = self.try_next() {
            return waiting.map(Some);
        }
        let next = timeout_at(deadline, self.arriving.next()).await;
        self.caught_up = Instant::now();
        next.ok().transpose()
    }

    pub fn is_stale(&self) -> bool {
        self.caught_up.elapsed() > MAX_LAG && self.thinned.elapsed() >= THINNING_PAUSE
    }

    /// Puts back a change that has not got through, skips each value that another has replaced, and
    /// returns the change to send now. Events are never skipped here.
    pub fn thin(&mut self, first: Delivery, keeps_repeats: bool) -> Delivery {
        // A variable keeps the place of its oldest change, so that a busy one is not left to last.
        let (mut runs, mut places) = (Vec::<VecDeque<Delivery>>::new(), HashMap::new());
        let waiting = std::iter::from_fn(|| self.try_next()?.ok());
        for delivery in [first.clone()].into_iter().chain(waiting) {
            let place = match delivery.change.what {
                Changed::Value(_) => {
                    *places.entry(delivery.change.path.clone()).or_insert(runs.len())
                }
                Changed::Event(_) => runs.len(),
            };
            runs.resize_with(runs.len().max(place + 1), VecDeque::new);
            let is_kept = |last: &Delivery| keeps_repeats && is_repeat(last, &delivery);
            let room = if runs[place].back().is_some_and(is_kept) { MAX_REPEATS } else { 1 };
            runs[place].push_back(delivery);
            shorten(&mut runs[place], room);
        }
        let oldest: Vec<_> = runs.iter_mut().filter_map(VecDeque::pop_front).collect();
        let mut remaining = oldest.into_iter().chain(runs.into_iter().flatten());
        let (next, feed) = (remaining.next().unwrap_or(first), self.kept.feed());
        feed.expect_sources(places.len());
        remaining.for_each(|delivery| feed.send(delivery.change, delivery.missed));
        self.thinned = Instant::now();
        next
    }

    fn try_next(&mut self) -> Option<Result<Delivery>> {
        self.kept.try_next().or_else(|| self.arriving.try_next())
    }
}

/// Drops the oldest changes of one variable, and counts them as missed.
fn shorten(run: &mut VecDeque<Delivery>, length: usize) {
    let missed: usize =
        run.drain(..run.len().saturating_sub(length)).map(|old| old.missed + 1).sum();
    run.iter_mut().take(1).for_each(|oldest| oldest.missed += missed);
}

fn is_repeat(earlier: &Delivery, later: &Delivery) -> bool {
    match (&earlier.change.what, &later.change.what) {
        (Changed::Value(earlier), Changed::Value(later)) => {
            (&earlier.value, &earlier.status) == (&later.value, &later.status)
        }
        _ => false,
    }
}
