//! One device as a session serves it. It is never changed: another takes its place.

mod audience;
mod scan;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use audience::Audience;
use parking_lot::Mutex;
use spokewise_core::{Error, ErrorKind, Path, Reading, Result, Status, Target, Timestamp, Value};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::discovery::{Verdict, Voucher};
use crate::link::plan::Wanted;
use crate::link::{Fault, Link, Route, Work, WriteFunctions};
use crate::points::{Edit, Layout, Point, Table};

const MOST_RECONNECTIONS: usize = 3;

pub struct Profile {
    /// The first segment of its paths.
    pub name: String,
    pub display_name: String,
    pub target: Target,
    pub unit: u8,
    pub layout: Layout,
    pub functions: WriteFunctions,
    /// For a device that was discovered, and whose address may pass to another.
    pub voucher: Option<Voucher>,
    /// Why nothing may be sent to it, from the start.
    pub bar: Option<String>,
}

#[derive(Debug, Clone, Copy)]
pub struct Pace {
    pub scan_rate: Duration,
    pub timeout: Duration,
    pub keep_alive: Duration,
}

pub struct Device {
    pub profile: Profile,
    pub audience: Audience,
    link: Arc<Link>,
    pace: Pace,
    condition: Mutex<Condition>,
    /// Rung when the device comes, goes or is vouched for.
    on_change: Arc<Notify>,
}

#[derive(Default)]
struct Condition {
    /// When it was last asked, and why it did not answer.
    last: Option<(Instant, Option<Error>)>,
    /// How many requests in a row have timed out.
    silences: u32,
    /// Why nothing may be sent to it any more.
    bar: Option<Error>,
}

impl Device {
    pub fn new(profile: Profile, link: Arc<Link>, pace: Pace, on_change: Arc<Notify>) -> Self {
        let bar = profile.bar.as_ref().map(|reason| ErrorKind::Unavailable.because(reason));
        let condition = Mutex::new(Condition { bar, ..Condition::default() });
        Self { profile, audience: Audience::default(), link, pace, condition, on_change }
    }

    pub fn point(&self, index: usize) -> &Point {
        &self.profile.layout.points()[index]
    }

    pub fn path_of(&self, index: usize) -> Path {
        let point = self.point(index);
        Path::new([&*self.profile.name, point.extent.table.name(), &point.name])
    }

    /// The points at and beneath a path; `None` if it is not about this device.
    pub fn points_under(&self, path: &Path) -> Option<Range<usize>> {
        let layout = &self.profile.layout;
        match path.segments() {
            [other, ..] if *other != self.profile.name => None,
            [] | [_] => Some(0..layout.points().len()),
            [_, table] => Some(layout.table(Table::named(table)?)),
            [_, table, name] => layout.find(Table::named(table)?, name).map(|own| own..own + 1),
            _ => None,
        }
    }

    pub async fn read(&self, index: usize) -> Result<Reading> {
        let words = self.run(Work::Read(self.wanted(index))).await?;
        let point = self.point(index);
        Ok(reading(point, point.decode(&words).ok_or(Status::UNDECODABLE), Timestamp::now()))
    }

    pub async fn write(&self, edit: Edit) -> Result<()> {
        self.run(Work::Write(edit, self.profile.functions)).await.map(drop)
    }

    /// Asks now. Even a refusal is a sign of life.
    pub async fn answers(&self) -> bool {
        !self.read(0).await.is_err_and(|error| is_absence(&error))
    }

    /// How the latest request went, if there has been one.
    pub fn presence(&self) -> Option<Result<()>> {
        let Condition { last, bar, .. } = &*self.condition.lock();
        bar.clone().map(Err).or_else(|| Some(last.as_ref()?.1.clone().map_or(Ok(()), Err)))
    }

    pub fn bar(&self, reason: String) {
        self.condition.lock().bar = Some(ErrorKind::Unavailable.because(reason));
        self.on_change.notify_one();
    }

    pub fn is_barred(&self) -> bool {
        self.condition.lock().bar.is_some()
    }

    fn wanted(&self, index: usize) -> Wanted {
        Wanted { extent: self.point(index).extent, gap: self.profile.layout.gap_after(index) }
    }

    async fn run(&self, work: Work) -> Result<Vec<u16>> {
        let (voucher, is_write) = (self.profile.voucher.as_ref(), matches!(work, Work::Write(..)));
        let unavailable = |detail: &str| ErrorKind::Unavailable.because(detail);
        for _ in 0..MOST_RECONNECTIONS {
            let bar = self.condition.lock().bar.clone();
            if let Some(reason) = bar {
                return self.noted(Err(reason));
            }
            let connection = voucher.map(|voucher| voucher.connection(is_write));
            let route = Route { unit: self.profile.unit, timeout: self.pace.timeout, connection };
            let number = match self.link.run(route, work.clone()).await {
                Ok(words) => return self.noted(Ok(words)),
                Err(Fault::Failed(error)) => return self.noted(Err(error)),
                Err(Fault::Reconnected(number)) => number,
            };
            let Some(voucher) = voucher else { continue };
            let verdict = voucher.vouch(number, is_write).await;
            self.on_change.notify_one();
            match verdict {
                Verdict::Different => {
                    let detail = "what answers at its address is not as it was announced";
                    return self.noted(Err(unavailable(detail)));
                }
                Verdict::Mute if is_write => {
                    return Err(unavailable(
                        "nothing is written until the device has announced itself again",
                    ));
                }
                Verdict::Same | Verdict::Mute => {}
            }
        }
        self.noted(Err(unavailable("the device keeps closing its connection")))
    }

    fn noted(&self, outcome: Result<Vec<u16>>) -> Result<Vec<u16>> {
        let absence = outcome.as_ref().err().filter(|error| is_absence(error));
        let Condition { last, silences, .. } = &mut *self.condition.lock();
        let is_silence = absence.is_some_and(|error| error.kind == ErrorKind::Timeout);
        *silences = if is_silence { silences.saturating_add(1) } else { 0 };
        let earlier = last.replace((Instant::now(), absence.cloned()));
        if earlier.is_none_or(|(_, earlier)| earlier.as_ref() != absence) {
            self.on_change.notify_one();
        }
        outcome
    }
}

/// A name outside the allow-list is denied by the hub, and so without a status of the device's.
pub fn is_absence(error: &Error) -> bool {
    match error.kind {
        ErrorKind::Unavailable | ErrorKind::Timeout | ErrorKind::Unconfirmed => true,
        kind => kind == ErrorKind::Denied && error.native.is_none(),
    }
}

/// Modbus has no clock, so both times are those of the answer.
fn reading(point: &Point, found: Result<Value, Status>, time: Timestamp) -> Reading {
    found.map_or_else(Reading::empty, |value| Reading {
        source_time: Some(time),
        server_time: Some(time),
        unit: point.unit.clone(),
        ..Reading::good(value)
    })
}
