//! The topics that have been seen, their last messages, and who watches them.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_adapt::{Ticket, Watchers};
use spokewise_core::{
    Change, Changes, Error, ErrorKind, Opaque, Path, Reading, Reshaped, Result, Status, Timestamp,
};
use spokewise_payload::fields;
use tokio::time::Instant;

const MAX_BYTES: usize = 64 << 20;
/// Some brokers answer a ping ahead of their retained messages, so these count as complete only
/// after this long without one.
const QUIET: Duration = Duration::from_millis(300);
/// Some brokers mark new messages as retained too, so that it is never quiet.
const MAX_SETTLING_TIME: Duration = Duration::from_secs(5);

pub struct Topics(Arc<Mutex<Table>>);

struct Table {
    last: BTreeMap<Path, Last>,
    hasher: RandomState,
    bytes: usize,
    max_topics: usize,
    has_overflowed: bool,
    settles_at: Instant,
    watchers: Watchers,
}

/// A topic's last message.
struct Last {
    content: Content,
    arrival: Timestamp,
}

enum Content {
    Current(Opaque),
    /// After a break, in which a newer message may have been missed, only a hash is kept.
    Stale(u64),
}

impl Last {
    fn current(&self) -> Option<&Opaque> {
        if let Content::Current(content) = &self.content { Some(content) } else { None }
    }
}

struct Watcher {
    table: Arc<Mutex<Table>>,
    ticket: Ticket,
}

impl Topics {
    pub fn new(max_topics: usize) -> Self {
        Self(Arc::new(Mutex::new(Table {
            last: BTreeMap::new(),
            hasher: RandomState::new(),
            bytes: 0,
            max_topics,
            has_overflowed: false,
            settles_at: Instant::now(),
            watchers: Watchers::default(),
        })))
    }

    /// Fails if the table has no room for the message. Watchers get it even then.
    pub fn take(&self, path: Path, is_retained: bool, content: Opaque) -> Result<(), String> {
        let table = &mut *self.0.lock();
        if is_retained {
            table.settles_at = Instant::now() + QUIET;
        }
        let held = table.last.remove(&path);
        table.bytes -= held.as_ref().map_or(0, |held| footprint(&path, held.current()));
        let arrival = match &held {
            // A dead sensor's retained message comes again on every connection.
            Some(Last { content: Content::Stale(hash), arrival })
                if is_retained && *hash == table.hasher.hash_one(&content.bytes) =>
            {
                *arrival
            }
            _ => Timestamp::now(),
        };
        // An empty message deletes a retained one.
        let is_gone = content.bytes.is_empty();
        if let mut feeds = table.watchers.at_and_above(&path).peekable()
            && feeds.peek().is_some()
        {
            let reading = if is_gone {
                Reading { server_time: Some(arrival), ..Reading::empty(Status::GONE) }
            } else {
                fields::reading_at(content.clone(), arrival)
            };
            let change = Change::value(path.clone(), reading);
            feeds.for_each(|feed| feed.send(change.clone(), 0));
        }
        let size = footprint(&path, Some(&content));
        let is_kept =
            !is_gone && table.last.len() < table.max_topics && table.bytes + size <= MAX_BYTES;
        if is_kept != held.is_some() {
            let change = if is_kept { Reshaped::Added } else { Reshaped::Deleted }.at(path.clone());
            table.watchers.of_model().for_each(|feed| feed.send(change.clone(), 0));
        }
        if is_kept {
            table.bytes += size;
            table.last.insert(path, Last { content: Content::Current(content), arrival });
        }
        table.has_overflowed |= !is_kept && !is_gone;
        if is_kept || is_gone { Ok(()) } else { Err(table.overflow()) }
    }

    /// Returns a topic's last message, and when it arrived.
    pub fn last(&self, path: &Path) -> Option<(Opaque, Timestamp)> {
        let table = self.0.lock();
        let last = table.last.get(path)?;
        Some((last.current()?.clone(), last.arrival))
    }

    /// Returns why a topic has no message.
    pub fn absence(&self, path: &Path) -> Error {
        let table = self.0.lock();
        match table.has_overflowed && table.under(path).next().is_none() {
            true => ErrorKind::Failed.because(table.overflow()),
            false => ErrorKind::NotFound.because(format!(
                "{path} has had no message since the hub connected, and no retained one"
            )),
        }
    }

    pub fn list(&self, top: &Path) -> Vec<Path> {
        self.0.lock().under(top).map(|(path, _)| path.clone()).collect()
    }

    pub fn has(&self, path: &Path) -> bool {
        self.0.lock().last.contains_key(path)
    }

    /// Streams the last messages at and under a path, and those to come.
    pub fn watch(&self, path: &Path) -> Changes {
        let mut table = self.0.lock();
        let changes = self.add_watcher(&mut table, Some(path.clone()));
        let feed = changes.feed();
        feed.expect_sources(table.max_topics);
        for (path, last) in table.under(path) {
            if let Some(content) = last.current() {
                let reading = fields::reading_at(content.clone(), last.arrival);
                feed.send(Change::value(path.clone(), reading), 0);
            }
        }
        changes
    }

    /// Streams only the messages to come.
    pub fn next_at(&self, path: &Path) -> Changes {
        self.add_watcher(&mut self.0.lock(), Some(path.clone()))
    }

    pub fn watch_model(&self) -> Changes {
        self.add_watcher(&mut self.0.lock(), None)
    }

    /// Forgets the values and ends their streams, since the connection has ended.
    pub fn disconnected(&self) {
        self.forget_values();
        self.0.lock().watchers.of_values().for_each(|feed| {
            feed.end(ErrorKind::Unavailable.because("the connection to the broker was lost"))
        });
    }

    pub fn forget_values(&self) {
        let table = &mut *self.0.lock();
        for last in table.last.values_mut() {
            if let Some(content) = last.current() {
                last.content = Content::Stale(table.hasher.hash_one(&content.bytes));
            }
        }
        table.bytes = table.last.keys().map(|path| footprint(path, None)).sum();
    }

    pub fn expect_retained(&self) {
        self.0.lock().settles_at = Instant::now() + QUIET;
    }

    pub async fn settled(&self) {
        let limit = Instant::now() + MAX_SETTLING_TIME;
        while let settles_at = { self.0.lock().settles_at.min(limit) }
            && settles_at > Instant::now()
        {
            tokio::time::sleep_until(settles_at).await;
        }
    }

    fn add_watcher(&self, table: &mut Table, path: Option<Path>) -> Changes {
        let (feed, changes) = Changes::channel();
        let ticket = table.watchers.add(path, feed);
        changes.holding(Watcher { table: self.0.clone(), ticket })
    }
}

impl Table {
    fn under(&self, top: &Path) -> impl Iterator<Item = (&Path, &Last)> {
        self.last.range(top..).take_while(|(path, _)| path.starts_with(top))
    }

    fn overflow(&self) -> String {
        format!(
            "only {} topics and {MAX_BYTES} bytes are kept for reading and browsing; narrow \"subscribe\" or raise \"maxTopics\"",
            self.max_topics
        )
    }
}

fn footprint(path: &Path, content: Option<&Opaque>) -> usize {
    let name: usize = path.segments().iter().map(|level| size_of::<String>() + level.len()).sum();
    name + content.map_or(0, |content| {
        content.bytes.len() + content.media_type.as_ref().map_or(0, |media| media.as_str().len())
    })
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.table.lock().watchers.remove(&self.ticket);
    }
}

#[cfg(test)]
mod tests {
    use spokewise_testkit::{path, readings};

    use super::*;

    #[tokio::test]
    async fn a_message_keeps_its_time_of_arrival_even_if_a_new_connection_brings_it_again() {
        let (topics, at) = (Topics::new(10), path("/dead"));
        let take = |is_retained, text: &'static str| {
            // The clock must have moved on.
            std::thread::sleep(Duration::from_millis(1));
            let content = Opaque { bytes: text.into(), media_type: None };
            topics.take(at.clone(), is_retained, content).unwrap();
            topics.last(&at).unwrap().1
        };
        let first = take(false, "21");
        topics.disconnected();
        assert!(topics.last(&at).is_none());
        assert_eq!(take(true, "21"), first);
        assert_eq!(readings(&mut topics.watch(&at))[0].1.server_time, Some(first));

        let repeated = take(false, "21");
        topics.disconnected();
        assert!(first < repeated && repeated < take(true, "22"));
    }
}
