//! What the reads and the streams of one field have in common, so that they agree.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{Path, Quality, Query, Reading};
use spokewise_payload::fields::Origin;
use tokio::time::Instant;

/// A field that nobody watches stays bound to its record for this long after that was last read.
const BOUND_FOR: Duration = Duration::from_secs(600);
const MAX_UNWATCHED: usize = 10_000;

/// A field's path, and the query for the device.
pub type Key = (Path, Query);

#[derive(Default)]
pub struct Tracks(Mutex<HashMap<Key, Arc<Mutex<Track>>>>);

#[derive(Default)]
pub struct Track {
    /// The SenML record that the field stands for, and when it was last seen.
    origin: Option<(Origin, Instant)>,
    /// What the field's watchers were last told.
    pub last: Option<Reading>,
}

impl Track {
    /// Returns whether a record is the one that the field has stood for so far.
    pub fn admit(&mut self, later: Origin) -> bool {
        let Some((origin, seen)) = &mut self.origin else {
            self.origin = Some((later, Instant::now()));
            return true;
        };
        let is_same = origin.admit(later);
        if is_same {
            *seen = Instant::now();
        }
        is_same
    }

    pub fn last_good(&self) -> Option<Reading> {
        self.last.clone().filter(|last| last.status.quality() == Quality::Good)
    }
}

impl Tracks {
    /// The field counts as watched for as long as the result is kept.
    pub fn watch(&self, key: Key) -> Arc<Mutex<Track>> {
        let mut tracks = self.0.lock();
        entry(&mut tracks, key).clone()
    }

    pub fn admit(&self, key: Key, origin: Origin) -> bool {
        let mut tracks = self.0.lock();
        if tracks.len() >= MAX_UNWATCHED && !tracks.contains_key(&key) {
            tracks.retain(|_, track| is_in_use(track));
            if tracks.len() >= MAX_UNWATCHED {
                return true;
            }
        }
        entry(&mut tracks, key).lock().admit(origin)
    }

    /// Returns the value that an earlier message gave the field. Only a stream sees every message,
    /// so without one no value is known to be the newest.
    pub fn recall(&self, key: &Key) -> Option<Reading> {
        self.0.lock().get(key).filter(|track| is_watched(track))?.lock().last_good()
    }
}

/// Explains why a record was not admitted.
pub fn other_record(field: &Path) -> String {
    format!(
        "{field} has stood for a record with another base name or unit than the pack has now; \
         use the record's full name, with its unit if that differs"
    )
}

fn entry(tracks: &mut HashMap<Key, Arc<Mutex<Track>>>, key: Key) -> &Arc<Mutex<Track>> {
    if tracks.len() == tracks.capacity() && !tracks.contains_key(&key) {
        tracks.retain(|_, track| is_in_use(track));
    }
    let track = tracks.entry(key).or_default();
    if !is_in_use(track) {
        *track.lock() = Track::default();
    } else if !is_watched(track) {
        track.lock().last = None;
    }
    track
}

fn is_watched(track: &Arc<Mutex<Track>>) -> bool {
    Arc::strong_count(track) > 1
}

fn is_in_use(track: &Arc<Mutex<Track>>) -> bool {
    is_watched(track)
        || track.lock().origin.as_ref().is_some_and(|(_, seen)| seen.elapsed() < BOUND_FOR)
}
