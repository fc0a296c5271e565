//! What consumers are doing with one session: their requests under way, and their streams.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{Error, ErrorKind, Feed, Result};
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

pub struct Activity {
    state: Mutex<State>,
    in_flight: TaskTracker,
}

struct State {
    last_used: Instant,
    watchers: HashMap<u64, Feed>,
    last_watcher: u64,
    /// What every request gets once the session is closed.
    refusal: Option<Error>,
}

/// Counts a watcher for as long as it is kept.
pub struct WatcherGuard {
    activity: Arc<Activity>,
    number: u64,
}

impl Default for Activity {
    fn default() -> Self {
        let state = State {
            last_used: Instant::now(),
            watchers: HashMap::new(),
            last_watcher: 0,
            refusal: None,
        };
        Self { state: Mutex::new(state), in_flight: TaskTracker::new() }
    }
}

impl Activity {
    /// Restarts the idle clock, and fails if the session is closed.
    pub fn admit(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.last_used = Instant::now();
        state.require_open()
    }

    /// A request counts as under way for as long as this is kept.
    pub fn begin_request(&self) -> TaskTrackerToken {
        self.in_flight.token()
    }

    pub fn watchers(&self) -> usize {
        self.state.lock().watchers.len()
    }

    pub fn require_room_for_watcher(&self, max: usize) -> Result<()> {
        self.state.lock().require_room(max)
    }

    pub fn add_watcher(self: &Arc<Self>, feed: Feed, max: usize) -> Result<WatcherGuard> {
        let mut state = self.state.lock();
        state.require_open()?;
        state.require_room(max)?;
        state.last_watcher += 1;
        let number = state.last_watcher;
        state.watchers.insert(number, feed);
        Ok(WatcherGuard { activity: self.clone(), number })
    }

    pub fn idle_for(&self) -> Duration {
        let state = self.state.lock();
        if state.watchers.is_empty() && self.in_flight.is_empty() {
            state.last_used.elapsed()
        } else {
            Duration::ZERO
        }
    }

    /// Also frees what the streams hold, since a stalled watcher would never do that.
    pub fn end_streams(&self, reason: &Error) {
        let feeds: Vec<_> = self.state.lock().watchers.values().cloned().collect();
        // All end first, since releasing one stream may make a provider report to another.
        feeds.iter().for_each(|feed| feed.end(reason.clone()));
        feeds.iter().for_each(Feed::release);
    }

    /// Turns new requests and watchers away.
    pub fn refuse(&self, reason: Error) {
        self.state.lock().refusal = Some(reason);
        self.in_flight.close();
    }

    /// Turns new requests and watchers away, and ends the streams.
    pub fn close(&self, reason: Error) {
        self.refuse(reason.clone());
        self.end_streams(&reason);
    }

    /// Returns once the session is closed and no request is under way.
    pub async fn finished(&self) {
        self.in_flight.wait().await;
    }
}

impl State {
    fn require_open(&self) -> Result<()> {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    fn require_room(&self, max: usize) -> Result<()> {
        if self.watchers.len() < max {
            return Ok(());
        }
        Err(ErrorKind::Overloaded
            .because("this session has as many watchers as the hub's maxSessionWatchers allows"))
    }
}

impl Drop for WatcherGuard {
    fn drop(&mut self) {
        let mut state = self.activity.state.lock();
        state.watchers.remove(&self.number);
        state.last_used = Instant::now();
    }
}
