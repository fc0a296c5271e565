//! The background reads: the watched points, or else one point as a keep-alive.

use std::ops::Range;
use std::time::Duration;

use spokewise_core::Status;
use tokio::time::{Instant, MissedTickBehavior, sleep, sleep_until};

use super::{Device, is_unreachable};
use crate::link::plan::{self, ReadRange};
use crate::link::{Work, is_about_extent};

/// Watchers often arrive together, so the scan waits this long and then plans for all of them.
const REPLAN_DELAY: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Scan {
    points: Vec<usize>,
    wanted: Vec<ReadRange>,
    /// One range of the two lists above for each read.
    groups: Vec<Range<usize>>,
}

impl Device {
    /// Scans the device and keeps its connection alive. It never returns.
    pub async fn run_background(&self) {
        tokio::join!(self.keep_scanning(), self.keep_alive());
    }

    async fn keep_alive(&self) {
        loop {
            let asked = self.state.lock().last.as_ref().map(|(asked, _)| *asked);
            let due = asked.map(|asked| asked + self.timing.keep_alive).max(self.paused_until());
            match due.filter(|due| *due > Instant::now()) {
                Some(due) => sleep_until(due).await,
                None => drop(self.answers().await),
            }
        }
    }

    /// A unit that keeps timing out gets a pause, since each try delays the others behind its
    /// gateway.
    fn paused_until(&self) -> Option<Instant> {
        let state = self.state.lock();
        let until = state.last.as_ref()?.0 + 2 * self.timing.timeout;
        (state.timeouts > 1 && until > Instant::now()).then_some(until)
    }

    async fn keep_scanning(&self) {
        let (mut scan, mut ticks) = (Scan::default(), tokio::time::interval(self.timing.scan_rate));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = ticks.tick(), if !scan.points.is_empty() => self.scan(&mut scan, |_| true).await,
                () = self.watchers.on_change.notified() => {
                    sleep(REPLAN_DELAY).await;
                    if scan.points.is_empty() {
                        ticks.reset();
                    }
                    let points = self.watchers.watched();
                    let wanted: Vec<_> = points.iter().map(|index| self.wanted(*index)).collect();
                    scan = Scan { groups: plan::group(&wanted), points, wanted };
                    self.scan(&mut scan, |points| self.watchers.awaits_first_value(points)).await;
                }
            }
        }
    }

    /// Sends one read at a time, so that a write never waits for a whole scan.
    async fn scan(&self, scan: &mut Scan, is_due: impl Fn(&[usize]) -> bool) {
        if self.paused_until().is_some() {
            return self.publish(&scan.points, |_| Err(Status::NO_COMMUNICATION));
        }
        let mut next = 0;
        while let Some(group) = scan.groups.get(next).cloned() {
            let (points, whole) =
                (&scan.points[group.clone()], plan::cover(&scan.wanted[group.clone()]));
            if is_due(points) {
                match self.run(Work::Read(whole)).await {
                    Ok(words) => self.publish(points, |point| {
                        point
                            .decode(point.extent.within(whole.extent, &words))
                            .ok_or(Status::UNDECODABLE)
                    }),
                    Err(error) if is_unreachable(&error) => {
                        return self.publish(&scan.points, |_| Err(Status::NO_COMMUNICATION));
                    }
                    Err(error)
                        if is_about_extent(&error)
                            && let Some(halves) = plan::halve(&group) =>
                    {
                        scan.groups.splice(next..=next, halves);
                        continue;
                    }
                    Err(error) => self.publish(points, |_| Err(Status::of(&error))),
                }
            }
            next += 1;
        }
    }
}
