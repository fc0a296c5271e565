//! Passes the changes of one source to all its watchers, and keeps the newest for late ones.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{Change, Changed, Feed, Path, Reading, Status};

use crate::reading;

const MAX_PATHS: usize = 100_000;

#[derive(Default)]
pub struct Fanout(Mutex<FanoutState>);

#[derive(Default)]
struct FanoutState {
    feeds: HashMap<u64, Feed>,
    last_number: u64,
    latest: BTreeMap<Arc<Path>, Arc<Change>>,
}

impl Fanout {
    pub fn send(&self, change: Arc<Change>, missed: usize) {
        let state = &mut *self.0.lock();
        match &change.what {
            Changed::Value(reading) if reading.status == Status::GONE && state.latest.len() > 1 => {
                state.latest.remove(&change.path);
            }
            Changed::Value(_)
                if state.latest.len() < MAX_PATHS || state.latest.contains_key(&change.path) =>
            {
                state.latest.insert(change.path.clone(), change.clone());
            }
            _ => {}
        }
        for feed in state.feeds.values() {
            feed.expect_sources(state.latest.len());
            feed.send(change.clone(), missed);
        }
    }

    /// Sends a reading unless only its times differ from the last one's. Returns whether it did.
    pub fn send_if_new(&self, path: &Path, reading: Reading) -> bool {
        let is_same = self.0.lock().latest.get(path).is_some_and(
            |last| matches!(&last.what, Changed::Value(last) if reading::is_same(last, &reading)),
        );
        if !is_same {
            self.send(Change::value(path.clone(), reading), 0);
        }
        !is_same
    }

    /// Replaces the bad status that the watched path itself was given during an outage.
    pub fn clear_outage(&self, watched: &Path, status: Status) {
        if self.0.lock().latest.contains_key(watched) {
            self.send_if_new(watched, Reading::empty(status));
        }
    }

    pub fn mark_all(&self, watched: &Path, status: &Status) {
        let mut paths: Vec<_> = self.0.lock().latest.keys().cloned().collect();
        if paths.is_empty() {
            paths.push(watched.clone().into());
        }
        for path in paths {
            self.send_if_new(&path, Reading::empty(status.clone()));
        }
    }

    pub fn subscribe(&self, feed: Feed) -> u64 {
        let state = &mut *self.0.lock();
        feed.expect_sources(state.latest.len());
        state.latest.values().for_each(|change| feed.send(change.clone(), 0));
        state.last_number += 1;
        state.feeds.insert(state.last_number, feed);
        state.last_number
    }

    pub fn unsubscribe(&self, number: u64) {
        self.0.lock().feeds.remove(&number);
    }
}
