//! One device as a session serves it. Its configuration never changes: a new device replaces it.

mod scan;
mod watchers;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{Error, ErrorKind, Path, Reading, Result, Status, Target, Timestamp, Value};
use tokio::sync::Notify;
use tokio::time::Instant;
use watchers::PointWatchers;

use crate::identity::{Verdict, Verifier};
use crate::link::plan::ReadRange;
use crate::link::{Fault, Route, SharedLink, Work, WriteFunctions};
use crate::points::{Edit, Layout, Point, Table};

const MAX_RECONNECTIONS: usize = 3;

pub struct DeviceConfig {
    /// The first segment of its paths.
    pub name: String,
    pub display_name: String,
    pub target: Target,
    pub unit: u8,
    pub layout: Layout,
    pub functions: WriteFunctions,
    /// Only a discovered device has one, since another device may take its address.
    pub verifier: Option<Verifier>,
    /// If set, the device starts disabled for this reason.
    pub disabled: Option<String>,
}

#[derive(Debug, Clone, Copy)]
pub struct Timing {
    pub scan_rate: Duration,
    pub timeout: Duration,
    pub keep_alive: Duration,
}

pub struct Device {
    pub config: DeviceConfig,
    pub watchers: PointWatchers,
    link: SharedLink,
    timing: Timing,
    state: Mutex<State>,
    /// Notified when the device becomes reachable or unreachable, or has been verified.
    on_change: Arc<Notify>,
}

#[derive(Default)]
struct State {
    /// The time of the last request, and the error if the device did not answer it.
    last: Option<(Instant, Option<Error>)>,
    /// How many requests in a row have timed out.
    timeouts: u32,
    /// Why nothing may be sent to it any more.
    disabled: Option<Error>,
}

impl Device {
    pub fn new(
        config: DeviceConfig,
        link: SharedLink,
        timing: Timing,
        on_change: Arc<Notify>,
    ) -> Self {
        let disabled =
            config.disabled.as_ref().map(|reason| ErrorKind::Unavailable.because(reason));
        let state = Mutex::new(State { disabled, ..State::default() });
        Self { config, watchers: PointWatchers::default(), link, timing, state, on_change }
    }

    pub fn point(&self, index: usize) -> &Point {
        &self.config.layout.points()[index]
    }

    pub fn path_of(&self, index: usize) -> Path {
        let point = self.point(index);
        Path::new([&*self.config.name, point.extent.table.name(), &point.name])
    }

    /// Returns the points at and under a path, or `None` if the path is not in this device.
    pub fn points_under(&self, path: &Path) -> Option<Range<usize>> {
        let layout = &self.config.layout;
        match path.segments() {
            [other, ..] if *other != self.config.name => None,
            [] | [_] => Some(0..layout.points().len()),
            [_, table] => Some(layout.table(Table::named(table)?)),
            [_, table, name] => {
                layout.find(Table::named(table)?, name).map(|index| index..index + 1)
            }
            _ => None,
        }
    }

    pub async fn read(&self, index: usize) -> Result<Reading> {
        let words = self.run(Work::Read(self.wanted(index))).await?;
        let point = self.point(index);
        Ok(reading(point, point.decode(&words).ok_or(Status::UNDECODABLE), Timestamp::now()))
    }

    pub async fn write(&self, edit: Edit) -> Result<()> {
        self.run(Work::Write(edit, self.config.functions)).await.map(drop)
    }

    /// Sends a request now. Even a refusal shows that the device is there.
    pub async fn answers(&self) -> bool {
        !self.read(0).await.is_err_and(|error| is_unreachable(&error))
    }

    /// Returns whether the device answered the last request, if there has been one.
    pub fn last_outcome(&self) -> Option<Result<()>> {
        let State { last, disabled, .. } = &*self.state.lock();
        disabled.clone().map(Err).or_else(|| Some(last.as_ref()?.1.clone().map_or(Ok(()), Err)))
    }

    pub fn disable(&self, reason: String) {
        self.state.lock().disabled = Some(ErrorKind::Unavailable.because(reason));
        self.on_change.notify_one();
    }

    pub fn is_disabled(&self) -> bool {
        self.state.lock().disabled.is_some()
    }

    fn wanted(&self, index: usize) -> ReadRange {
        ReadRange { extent: self.point(index).extent, gap: self.config.layout.gap_after(index) }
    }

    async fn run(&self, work: Work) -> Result<Vec<u16>> {
        let (verifier, is_write) = (self.config.verifier.as_ref(), matches!(work, Work::Write(..)));
        let unavailable = |detail: &str| ErrorKind::Unavailable.because(detail);
        for _ in 0..MAX_RECONNECTIONS {
            let disabled = self.state.lock().disabled.clone();
            if let Some(reason) = disabled {
                return self.record(Err(reason));
            }
            let connection = verifier.map(|verifier| verifier.connection(is_write));
            let route = Route { unit: self.config.unit, timeout: self.timing.timeout, connection };
            let number = match self.link.run(route, work.clone()).await {
                Ok(words) => return self.record(Ok(words)),
                Err(Fault::Failed(error)) => return self.record(Err(error)),
                Err(Fault::Reconnected(number)) => number,
            };
            let Some(verifier) = verifier else { continue };
            let verdict = verifier.verify(number, is_write).await;
            self.on_change.notify_one();
            match verdict {
                Verdict::Different => {
                    let detail = "what answers at its address is not as it was announced";
                    return self.record(Err(unavailable(detail)));
                }
                Verdict::Silent if is_write => {
                    return Err(unavailable(
                        "nothing is written until the device has announced itself again",
                    ));
                }
                Verdict::Same | Verdict::Silent => {}
            }
        }
        self.record(Err(unavailable("the device keeps closing its connection")))
    }

    fn record(&self, outcome: Result<Vec<u16>>) -> Result<Vec<u16>> {
        let outage = outcome.as_ref().err().filter(|error| is_unreachable(error));
        let State { last, timeouts, .. } = &mut *self.state.lock();
        let is_timeout = outage.is_some_and(|error| error.kind == ErrorKind::Timeout);
        *timeouts = if is_timeout { timeouts.saturating_add(1) } else { 0 };
        let earlier = last.replace((Instant::now(), outage.cloned()));
        if earlier.is_none_or(|(_, earlier)| earlier.as_ref() != outage) {
            self.on_change.notify_one();
        }
        outcome
    }
}

/// Returns whether the error means that the device was not reached. That includes a host name
/// outside the allow-list, which the hub denies without a native status.
pub fn is_unreachable(error: &Error) -> bool {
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
