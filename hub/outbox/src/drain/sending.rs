//! Chooses the writes to send, and acts on how their attempts end.

use std::collections::HashSet;
use std::time::Duration;

use spokewise_core::{ErrorKind, State, Timestamp};
use tokio::task::{AbortHandle, JoinError};
use tokio::time::Instant;

use super::{BATCH_SIZE, Drain};
use crate::attempt::{Attempt, between};
use crate::record::Record;
use crate::{is_temporary, metrics};

/// If a connected device answers one write ambiguously this often, the write is probably at fault.
const MAX_UNCONFIRMED: usize = 5;
const MIN_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(3);
const MIN_WINDOW: usize = 32;
const MAX_WINDOW: usize = 256;
/// With the attempts that have gone silent, which take no place in the window.
const MAX_UNDER_WAY: usize = 2 * MAX_WINDOW;
/// Writes that have failed get only a part of the window, so that they cannot hold up the others.
const MAX_RETRIES: usize = MIN_WINDOW / 2;
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(60);

pub struct Job {
    /// The provider has asked not to get it before then.
    not_before: Instant,
    pause: Duration,
    unconfirmed: usize,
    paused_until: Option<Instant>,
    is_retry: bool,
    /// When its last attempt began, and whether that was slow to fail.
    began: Instant,
    was_slow: bool,
    task: Option<AbortHandle>,
}

/// How much is sent, and how often.
pub struct Pace {
    /// How many writes may be under way. It grows while they are answered quickly.
    window: usize,
    /// These were under way while nothing was answered for long, so their device may be away.
    silent: HashSet<u64>,
    /// When a write was last sent or delivered.
    quiet_since: Instant,
    retries: usize,
    retry_at: Instant,
    /// A provider that is down gets a write now and then, in case only that shows its return.
    probe_at: Instant,
    probe_interval: Duration,
}

impl Pace {
    pub fn new() -> Self {
        let now = Instant::now();
        let (probe_at, probe_interval) = (now + MAX_PAUSE, MAX_PAUSE);
        Self {
            window: MIN_WINDOW,
            silent: HashSet::new(),
            quiet_since: now,
            retries: 0,
            retry_at: now,
            probe_at,
            probe_interval,
        }
    }

    fn limit(&self) -> usize {
        MAX_UNDER_WAY.min(self.window + self.silent.len())
    }

    fn put_off_probe(&mut self, interval: Duration) {
        self.probe_interval = interval.min(MAX_PROBE_INTERVAL);
        self.probe_at = Instant::now() + self.probe_interval;
    }
}

impl Drain<'_> {
    /// An answer that takes this long is slow.
    fn patience(&self) -> Duration {
        self.outbox.deadline / 8
    }

    /// Frees a window that a silent device has filled. One that is only slow gets no more writes.
    fn pass_over_silent(&mut self) {
        if self.attempts.len() >= self.pace.limit()
            && self.pace.quiet_since.elapsed() >= self.patience()
        {
            let under_way = self.jobs.iter().filter(|(_, job)| job.task.is_some());
            self.pace.silent = under_way.map(|(number, _)| *number).collect();
            self.pace.quiet_since = Instant::now();
        }
    }

    fn next_retry(&self) -> Option<Instant> {
        let first = self.paused.first().filter(|_| self.pace.retries < MAX_RETRIES);
        first.map(|(due, _)| self.pace.retry_at.max(*due))
    }

    pub(super) fn next_sending(&self) -> Option<Instant> {
        let ready = self.outbox.schedule.lock().has_ready().then(Instant::now);
        let due = ready.or(self.next_retry()).filter(|_| self.attempts.len() < MAX_UNDER_WAY)?;
        let is_full = self.attempts.len() >= self.pace.limit();
        Some(if is_full { due.max(self.pace.quiet_since + self.patience()) } else { due })
    }

    /// Returns the writes to send after the next commit.
    pub(super) async fn pick(&mut self) -> Option<Vec<(u64, Record)>> {
        let (outbox, mut starting) = (self.outbox, Vec::new());
        self.pass_over_silent();
        for _ in 0..BATCH_SIZE {
            if self.attempts.len() + starting.len() >= self.pace.limit() {
                break;
            }
            let now = Instant::now();
            let is_retry = self.next_retry().is_some_and(|due| due <= now);
            let next = match is_retry {
                true => self.paused.pop_first().map(|(_, number)| number),
                false => outbox.schedule.lock().take_ready(),
            };
            let Some(number) = next else { break };
            let Some(record) = self.load(number).await? else {
                self.finish(number);
                self.leaving.push(number);
                continue;
            };
            if let Some(reason) = outbox.reason_to_drop(&record, &record.request()) {
                self.finish(number);
                self.dying.insert(number, reason);
                continue;
            }
            let asked = record.not_before.map(|time| between(Timestamp::now(), time));
            let job = self.jobs.entry(number).or_insert(Job {
                not_before: now + asked.unwrap_or_default(),
                pause: MIN_PAUSE,
                unconfirmed: 0,
                paused_until: None,
                is_retry: false,
                began: now,
                was_slow: false,
                task: None,
            });
            let is_probe = self.state != State::Connected;
            let earliest = job.not_before.max(if is_probe { self.pace.probe_at } else { now });
            if earliest > now {
                self.pause(number, earliest.min(now + outbox.time_left(&record)));
                continue;
            }
            (job.paused_until, job.is_retry) = (None, is_retry);
            self.pace.retries += usize::from(is_retry);
            if is_probe {
                self.pace.put_off_probe(2 * self.pace.probe_interval);
            }
            starting.push((number, record));
        }
        Some(starting)
    }

    pub(super) fn launch(&mut self, starting: Vec<(u64, Record)>) {
        for (number, record) in starting {
            let outbox = self.outbox.clone();
            outbox.doubts.note_sending(number, &record);
            let task = self.attempts.spawn(async move { (number, outbox.attempt(record).await) });
            let now = Instant::now();
            self.jobs.entry(number).and_modify(|job| (job.task, job.began) = (Some(task), now));
            self.pace.quiet_since = now;
        }
    }

    pub(super) fn note(&mut self, ended: Result<(u64, Attempt), JoinError>) {
        let ended = ended.or_else(|fault| {
            let is_its = |job: &Job| job.task.as_ref().is_some_and(|task| task.id() == fault.id());
            let mut panicked = self.jobs.iter().filter(|(_, job)| is_its(job));
            let error = ErrorKind::Internal.because("the hub failed while it sent this");
            let attempt = Attempt::Failed { error, may_have_arrived: true, places: None };
            panicked.next().map(|(number, _)| (*number, attempt)).ok_or(())
        });
        // A write that was cancelled has no job any more.
        let Ok((number, attempt)) = ended else { return };
        let patience = self.patience();
        let Some(job) = self.jobs.get_mut(&number) else { return };
        let was_retry = std::mem::take(&mut job.is_retry);
        (job.task, job.was_slow) = (None, job.began.elapsed() >= patience);
        self.pace.silent.remove(&number);
        self.pace.retries -= usize::from(was_retry);
        let (error, may_have_arrived, places) = match attempt {
            Attempt::Failed { error, may_have_arrived, places } => {
                (error, may_have_arrived, places)
            }
            Attempt::Delivered { took } => {
                self.pace.quiet_since = Instant::now();
                let step = if took < patience { 1 } else { -1 };
                self.pace.window =
                    self.pace.window.saturating_add_signed(step).clamp(MIN_WINDOW, MAX_WINDOW);
                self.finish(number);
                self.leaving.push(number);
                return metrics::count("delivered", 1);
            }
        };
        self.outbox.doubts.note_failure(number, error.clone(), may_have_arrived);
        job.unconfirmed +=
            usize::from(error.kind == ErrorKind::Unconfirmed && error.native.is_some());
        if !is_temporary(&error) || job.unconfirmed == MAX_UNCONFIRMED {
            // Its followers wait until it is a dead letter, or a crash could send it after them.
            self.dying.insert(number, error);
            return;
        }
        let now = Instant::now();
        let due = now + job.pause;
        job.not_before = now + error.retry_after().unwrap_or_default();
        job.pause = MAX_PAUSE.min(2 * job.pause);
        self.pause(number, due);
        if was_retry {
            self.pace.retry_at = now + MIN_PAUSE;
        }
        self.outbox.schedule.lock().stall(number, places.unwrap_or_default());
        self.outbox.changed.send_replace(());
    }

    fn pause(&mut self, number: u64, until: Instant) {
        self.jobs.entry(number).and_modify(|job| job.paused_until = Some(until));
        self.paused.insert((until, number));
    }

    /// The provider's health has changed, so what failed may work now.
    pub(super) fn resume(&mut self, state: State) {
        if std::mem::replace(&mut self.state, state) != state {
            self.pace.put_off_probe(MAX_PAUSE);
        }
        self.scan_at = self.scan_at.map(|_| Instant::now());
        self.jobs.values_mut().for_each(|job| (job.unconfirmed, job.paused_until) = (0, None));
        for (_, number) in std::mem::take(&mut self.paused) {
            // Those that were slow to fail stay retries, or they would fill the window again.
            match self.jobs.get(&number).is_some_and(|job| job.was_slow) {
                true => self.pause(number, Instant::now()),
                false => self.outbox.schedule.lock().put_back(number),
            }
        }
    }

    /// Gives the write up, and lets its followers go on.
    pub(super) fn finish(&mut self, number: u64) {
        self.outbox.schedule.lock().finish(number);
        let Some(job) = self.jobs.remove(&number) else { return };
        self.pace.retries -= usize::from(job.is_retry);
        self.pace.silent.remove(&number);
        job.task.iter().for_each(AbortHandle::abort);
        if let Some(until) = job.paused_until {
            self.paused.remove(&(until, number));
        }
    }
}
