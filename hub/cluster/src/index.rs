//! What the owner knows of the store's stream: every text, and the size of every queue's entries.

use std::collections::BTreeMap;
use std::ops::Range;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use spokewise_core::Result;
use spokewise_store::{READ_BYTES, SESSIONS, Size, codec, session_of};

use crate::SUBJECTS;

/// The payload of a scope's message: keys with their new texts, or with `None` to remove them.
pub type Texts = Vec<(String, Option<String>)>;

const SCOPE_LEVEL: &str = "kept";
const QUEUE_LEVEL: &str = "queue";
/// The bytes that a message takes in addition to its payload.
const MESSAGE_OVERHEAD: usize = 200;
/// The bytes that encoding adds to a key and its text, at most.
const TEXT_OVERHEAD: usize = 20;
/// A scope's log may waste this many bytes, so that a small scope is not compacted all the time.
const COMPACTION_SLACK: usize = 64 << 10;

#[derive(Default)]
pub struct Index {
    scopes: BTreeMap<String, Scope>,
    queues: BTreeMap<String, Queue>,
}

#[derive(Default)]
struct Scope {
    texts: BTreeMap<String, String>,
    /// The size of the current keys and texts.
    live_bytes: usize,
    /// The size of the messages since the last compaction.
    logged_bytes: usize,
}

#[derive(Default)]
struct Queue {
    /// Each entry's size, by its sequence number.
    sizes: BTreeMap<u64, usize>,
    bytes: usize,
}

pub fn scope_subject(name: &str) -> String {
    format!("{SUBJECTS}.{SCOPE_LEVEL}.{}", BASE64.encode(name))
}

pub fn queue_subject(name: &str) -> String {
    format!("{SUBJECTS}.{QUEUE_LEVEL}.{}", BASE64.encode(name))
}

/// What a subject of the stream stands for.
pub enum Place {
    Scope(String),
    Queue(String),
}

/// Returns `None` for other subjects, such as the lease's.
pub fn place_of(subject: &str) -> Option<Place> {
    let mut levels = subject.rsplit('.');
    let name = String::from_utf8(BASE64.decode(levels.next()?).ok()?).ok()?;
    match levels.next()? {
        SCOPE_LEVEL => Some(Place::Scope(name)),
        QUEUE_LEVEL => Some(Place::Queue(name)),
        _ => None,
    }
}

impl Index {
    /// Applies one message of the stream. Other subjects, such as the lease's, are ignored.
    pub fn apply(&mut self, subject: &str, sequence: u64, payload: &[u8]) -> Result<()> {
        match place_of(subject) {
            Some(Place::Scope(name)) => {
                let Scope { texts, live_bytes, logged_bytes } =
                    self.scopes.entry(name).or_default();
                *logged_bytes += payload.len() + MESSAGE_OVERHEAD;
                for (key, text) in codec::decode::<Texts>(&mut &*payload)? {
                    *live_bytes -= texts.remove(&key).map_or(0, |old| key.len() + old.len());
                    *live_bytes += text.as_ref().map_or(0, |new| key.len() + new.len());
                    texts.extend(text.map(|text| (key, text)));
                }
            }
            Some(Place::Queue(name)) => {
                let queue = self.queues.entry(name).or_default();
                queue.sizes.insert(sequence, payload.len());
                queue.bytes += payload.len();
            }
            None => {}
        }
        Ok(())
    }

    /// Drops a session's scopes and queues, and returns their subjects.
    pub fn forget_session(&mut self, id: &str) -> Vec<String> {
        // `0` is the character after `/`.
        self.forget(format!("session/{id}")..format!("session/{id}0"), |session| session == id)
    }

    /// Drops the data of sessions that no longer exist, and returns its subjects. An owner may have
    /// died between deleting a session and deleting its data.
    pub fn forget_orphans(&mut self) -> Vec<String> {
        let sessions = self.scopes.remove(SESSIONS).unwrap_or_default();
        let names = "session/".to_owned().."session0".to_owned();
        let orphans = self.forget(names, |id| !sessions.texts.contains_key(id));
        self.scopes.insert(SESSIONS.to_owned(), sessions);
        orphans
    }

    fn forget(&mut self, names: Range<String>, is_deleted: impl Fn(&str) -> bool) -> Vec<String> {
        let is_orphan = |name: &str| session_of(name).is_some_and(&is_deleted);
        let scopes = self.scopes.extract_if(names.clone(), |name, _| is_orphan(name));
        let queues = self.queues.extract_if(names, |name, _| is_orphan(name));
        let scopes = scopes.map(|(name, _)| scope_subject(&name));
        scopes.chain(queues.map(|(name, _)| queue_subject(&name))).collect()
    }

    /// Returns whether the queue had this entry. Only then may its message be deleted.
    pub fn remove_entry(&mut self, queue: &str, sequence: u64) -> bool {
        let Some(queue) = self.queues.get_mut(queue) else { return false };
        queue.sizes.remove(&sequence).inspect(|size| queue.bytes -= size).is_some()
    }

    /// Makes the scope's next compaction due, whatever its size.
    pub fn spoil(&mut self, scope: &str) {
        self.scopes.entry(scope.to_owned()).or_default().logged_bytes = usize::MAX;
    }

    /// If a scope's log has grown too long, returns the payloads that are to replace it.
    pub fn start_compaction(&mut self, scope: &str, part_limit: usize) -> Option<Vec<Texts>> {
        let scope = self.scopes.get_mut(scope)?;
        let allowed = 2 * scope.live_bytes + TEXT_OVERHEAD * scope.texts.len() + COMPACTION_SLACK;
        (scope.logged_bytes > allowed).then(|| {
            scope.logged_bytes = 0;
            in_parts(scope.texts.clone(), part_limit)
        })
    }

    pub fn texts(&self, scope: &str) -> Vec<(String, String)> {
        self.scopes.get(scope).into_iter().flat_map(|scope| scope.texts.clone()).collect()
    }

    /// The sequence numbers of a queue's next entries, until they add up to `READ_BYTES`.
    pub fn entries_after(&self, queue: &str, after: u64, limit: usize) -> Vec<u64> {
        let Some(queue) = self.queues.get(queue) else { return Vec::new() };
        let mut bytes = 0;
        let entries = queue.sizes.range(after.saturating_add(1)..).take(limit);
        let wanted = entries.take_while(|(_, size)| {
            let has_space = bytes < READ_BYTES;
            bytes += **size;
            has_space
        });
        wanted.map(|(sequence, _)| *sequence).collect()
    }

    pub fn size(&self, queue: &str) -> Size {
        let size =
            |queue: &Queue| Size { count: queue.sizes.len() as u64, bytes: queue.bytes as u64 };
        self.queues.get(queue).map(size).unwrap_or_default()
    }

    /// The names of the scopes and of the queues.
    pub fn names(&self) -> (Vec<String>, Vec<String>) {
        (self.scopes.keys().cloned().collect(), self.queues.keys().cloned().collect())
    }
}

/// Returns at least one part. Only a part with a single text can be larger than `limit`.
fn in_parts(texts: impl IntoIterator<Item = (String, String)>, limit: usize) -> Vec<Texts> {
    let (mut parts, mut part, mut bytes) = (Vec::new(), Texts::new(), 0);
    for (key, text) in texts {
        let size = key.len() + text.len() + TEXT_OVERHEAD;
        if bytes + size > limit && !part.is_empty() {
            parts.push(std::mem::take(&mut part));
            bytes = 0;
        }
        bytes += size;
        part.push((key, Some(text)));
    }
    parts.push(part);
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(index: &mut Index, scope: &str, key: &str, text: Option<&str>) {
        index.apply(&scope_subject(scope), 0, &codec::encode(&vec![(key, text)])).unwrap();
    }

    fn push(index: &mut Index, queue: &str, sequence: u64, size: usize) {
        index.apply(&queue_subject(queue), sequence, &vec![0; size]).unwrap();
    }

    #[test]
    fn stored_subjects_and_payloads_of_every_release_are_read() {
        let mut index = Index::default();
        index.apply("spokewise.store.kept.c2Vzc2lvbnM", 1, b"\x81\x82\x61a\x62{}").unwrap();
        index.apply("spokewise.store.queue.c2Vzc2lvbi9h", 2, b"write").unwrap();
        assert_eq!(index.texts(SESSIONS), [("a".to_owned(), "{}".to_owned())]);
        assert_eq!(index.size("session/a"), Size { count: 1, bytes: 5 });
        assert_eq!(scope_subject(SESSIONS), "spokewise.store.kept.c2Vzc2lvbnM");
        assert_eq!(queue_subject("session/a"), "spokewise.store.queue.c2Vzc2lvbi9h");
    }

    #[test]
    fn replay_keeps_the_last_text_of_each_key_that_was_not_removed() {
        let mut index = Index::default();
        for (key, text) in [("a", Some("1")), ("b", Some("2")), ("a", Some("3")), ("b", None)] {
            set(&mut index, "shared/x", key, text);
        }
        assert_eq!(index.texts("shared/x"), [("a".to_owned(), "3".to_owned())]);
    }

    #[test]
    fn replay_ignores_the_lease() {
        let mut index = Index::default();
        index.apply("spokewise.store.lease", 1, b"{}").unwrap();
        assert_eq!(index.names(), (vec![], vec![]));
    }

    #[test]
    fn replay_fails_on_a_damaged_message() {
        let error = Index::default().apply(&scope_subject(SESSIONS), 1, b"\x81").unwrap_err();
        assert!(error.detail.contains("damaged"), "{error}");
    }

    #[test]
    fn forgetting_a_session_spares_those_whose_ids_start_alike() {
        let mut index = Index::default();
        for scope in ["session/a", "session/a/1", "session/a-b", "session/a0", "shared/a"] {
            set(&mut index, scope, "key", Some("text"));
        }
        push(&mut index, "session/a/writes", 1, 1);
        let subjects = [
            scope_subject("session/a"),
            scope_subject("session/a/1"),
            queue_subject("session/a/writes"),
        ];
        assert_eq!(index.forget_session("a"), subjects);
        assert_eq!(index.names().0, ["session/a-b", "session/a0", "shared/a"]);
        assert!(index.names().1.is_empty());
    }

    #[test]
    fn only_data_without_a_session_is_an_orphan() {
        let mut index = Index::default();
        set(&mut index, SESSIONS, "a", Some("{}"));
        set(&mut index, "shared/x", "key", Some("text"));
        push(&mut index, "session/a/writes", 1, 1);
        push(&mut index, "session/b/writes", 2, 1);
        assert_eq!(index.forget_orphans(), [queue_subject("session/b/writes")]);
        assert_eq!(index.texts(SESSIONS).len(), 1);
    }

    #[test]
    fn an_entry_is_removed_once_and_only_from_its_own_queue() {
        let mut index = Index::default();
        push(&mut index, "a", 1, 10);
        push(&mut index, "b", 2, 20);
        push(&mut index, "a", 3, 30);
        assert_eq!(
            [1, 1, 2].map(|sequence| index.remove_entry("a", sequence)),
            [true, false, false]
        );
        assert_eq!(index.size("a"), Size { count: 1, bytes: 30 });
    }

    #[test]
    fn a_read_stops_at_its_limit_or_after_the_entry_that_fills_it() {
        let mut index = Index::default();
        for (sequence, size) in [(2, 1), (4, 1), (6, READ_BYTES + 1), (8, 1)] {
            push(&mut index, "a", sequence, size);
        }
        assert_eq!(index.entries_after("a", 0, 2), [2, 4]);
        assert_eq!(index.entries_after("a", 2, 9), [4, 6]);
        assert_eq!(index.entries_after("a", 4, 9), [6]);
        assert!(index.entries_after("a", u64::MAX, 9).is_empty());
    }

    #[test]
    fn a_scope_that_is_rewritten_often_is_compacted_to_its_current_texts() {
        let (mut index, text) = (Index::default(), "x".repeat(10_000));
        let mut compactions = Vec::new();
        for edit in 1..=20 {
            set(&mut index, "a", "key", Some(&text));
            if let Some(parts) = index.start_compaction("a", READ_BYTES) {
                assert_eq!(parts, [[("key".to_owned(), Some(text.clone()))]]);
                compactions.push(edit);
            }
        }
        assert_eq!(compactions, [9, 18]);
    }

    #[test]
    fn a_scope_that_only_grows_is_not_compacted() {
        let mut index = Index::default();
        for key in 0..100 {
            set(&mut index, "a", &key.to_string(), Some(&"x".repeat(10_000)));
        }
        assert_eq!(index.start_compaction("a", READ_BYTES), None);
    }

    #[test]
    fn parts_stay_within_the_limit_unless_a_single_text_exceeds_it() {
        let texts = [500, 30, 30, 30].map(|size| (String::new(), "x".repeat(size)));
        assert_eq!(in_parts(texts, 100).iter().map(Vec::len).collect::<Vec<_>>(), [1, 2, 1]);
    }

    #[test]
    fn an_empty_scope_still_has_a_part_to_purge_up_to() {
        assert_eq!(in_parts([], 100), [Texts::new()]);
    }
}
