//! What is asked of a device unbidden: the watched points, or else one point now and then.

use std::ops::Range;
use std::time::Duration;

use spokewise_core::Status;
use tokio::time::{Instant, MissedTickBehavior, sleep, sleep_until};

use super::{Device, is_absence};
use crate::link::plan::{self, Wanted};
use crate::link::{Work, is_about_extent};

/// Watchers tend to come in crowds, which are planned for together.
const GATHERING: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Scan {
    points: Vec<usize>,
    wanted: Vec<Wanted>,
    /// A read for each, as positions in the two lists above.
    groups: Vec<Range<usize>>,
}

impl Device {
    /// Never returns.
    pub async fn attend(&self) {
        tokio::join!(self.keep_scanning(), self.keep_alive());
    }

    async fn keep_alive(&self) {
        loop {
            let asked = self.condition.lock().last.as_ref().map(|(asked, _)| *asked);
            let due = asked.map(|asked| asked + self.pace.keep_alive).max(self.rests_until());
            match due.filter(|due| *due > Instant::now()) {
                Some(due) => sleep_until(due).await,
                None => drop(self.answers().await),
            }
        }
    }

    /// Each question to a silent unit holds up the others behind its gateway, so it gets few.
    fn rests_until(&self) -> Option<Instant> {
        let condition = self.condition.lock();
        let until = condition.last.as_ref()?.0 + 2 * self.pace.timeout;
        (condition.silences > 1 && until > Instant::now()).then_some(until)
    }

    async fn keep_scanning(&self) {
        let (mut scan, mut ticks) = (Scan::default(), tokio::time::interval(self.pace.scan_rate));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = ticks.tick(), if !scan.points.is_empty() => self.scan(&mut scan, |_| true).await,
                () = self.audience.on_change.notified() => {
                    sleep(GATHERING).await;
                    if scan.points.is_empty() {
                        ticks.reset();
                    }
                    let points = self.audience.watched();
                    let wanted: Vec<_> = points.iter().map(|index| self.wanted(*index)).collect();
                    scan = Scan { groups: plan::group(&wanted), points, wanted };
                    self.scan(&mut scan, |points| self.audience.awaits_first_value(points)).await;
                }
            }
        }
    }

    /// One read at a time, so that a write never waits for a whole scan.
    async fn scan(&self, scan: &mut Scan, is_due: impl Fn(&[usize]) -> bool) {
        if self.rests_until().is_some() {
            return self.tell(&scan.points, |_| Err(Status::NO_COMMUNICATION));
        }
        let mut next = 0;
        while let Some(group) = scan.groups.get(next).cloned() {
            let (points, whole) =
                (&scan.points[group.clone()], plan::cover(&scan.wanted[group.clone()]));
            if is_due(points) {
                match self.run(Work::Read(whole)).await {
                    Ok(words) => self.tell(points, |point| {
                        point
                            .decode(point.extent.within(whole.extent, &words))
                            .ok_or(Status::UNDECODABLE)
                    }),
                    Err(error) if is_absence(&error) => {
                        return self.tell(&scan.points, |_| Err(Status::NO_COMMUNICATION));
                    }
                    Err(error)
                        if is_about_extent(&error)
                            && let Some(halves) = plan::halve(&group) =>
                    {
                        scan.groups.splice(next..=next, halves);
                        continue;
                    }
                    Err(error) => self.tell(points, |_| Err(Status::of(&error))),
                }
            }
            next += 1;
        }
    }
}
