//! A store in memory: a copy of one that is moved to NATS, or one for tests, which can be made to fail.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use spokewise_core::{ErrorKind, Result, async_trait};

use crate::backend::{Backend, Edit, SESSIONS, Size, session_of};

#[derive(Default)]
pub struct Memory(Mutex<State>);

#[derive(Default)]
struct State {
    scopes: BTreeMap<String, BTreeMap<String, String>>,
    queues: BTreeMap<String, Queue>,
    failure: Option<ErrorKind>,
    commits: usize,
}

#[derive(Default)]
struct Queue {
    last: u64,
    entries: BTreeMap<u64, Bytes>,
}

impl Memory {
    /// From now on, commits fail with this kind. With `Unconfirmed` they are made all the same.
    pub fn fail_with(&self, failure: Option<ErrorKind>) {
        self.0.lock().failure = failure;
    }

    pub(crate) fn apply(&self, edit: Edit) {
        self.0.lock().apply(edit);
    }

    pub fn commits(&self) -> usize {
        self.0.lock().commits
    }
}

impl State {
    fn apply(&mut self, edit: Edit) {
        match edit {
            Edit::Set(scope, texts) => {
                let scope = self.scopes.entry(scope).or_default();
                for (key, text) in texts {
                    scope.remove(&key);
                    scope.extend(text.map(|text| (key, text)));
                }
            }
            Edit::RemoveSession(id) => {
                self.scopes.retain(|name, _| session_of(name) != Some(&id));
                self.queues.retain(|name, _| session_of(name) != Some(&id));
                self.apply(Edit::Set(SESSIONS.to_owned(), vec![(id, None)]));
            }
            Edit::Push(queue, entry) => {
                let queue = self.queues.entry(queue).or_default();
                queue.last += 1;
                queue.entries.insert(queue.last, entry);
            }
            Edit::Remove(queue, numbers) => {
                if let Some(queue) = self.queues.get_mut(&queue) {
                    queue.entries.retain(|number, _| !numbers.contains(number));
                }
            }
        }
        self.scopes.retain(|_, texts| !texts.is_empty());
    }
}

#[async_trait]
impl Backend for Memory {
    async fn commit(self: Arc<Self>, edits: Vec<Edit>) -> Result<()> {
        let mut state = self.0.lock();
        if state.failure.is_none_or(|kind| kind == ErrorKind::Unconfirmed) {
            state.commits += 1;
            edits.into_iter().for_each(|edit| state.apply(edit));
        }
        state.failure.map_or(Ok(()), |kind| Err(kind.because("the store was made to fail")))
    }

    fn load(&self, scope: &str) -> Result<Vec<(String, String)>> {
        Ok(self.0.lock().scopes.get(scope).cloned().unwrap_or_default().into_iter().collect())
    }

    async fn read(&self, queue: &str, after: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        let state = self.0.lock();
        let queue = state.queues.get(queue).into_iter();
        let entries = queue.flat_map(|queue| queue.entries.range(after.saturating_add(1)..));
        Ok(entries.take(limit).map(|(number, entry)| (*number, entry.clone())).collect())
    }

    fn size(&self, queue: &str) -> Size {
        let size = |queue: &Queue| Size {
            count: queue.entries.len() as u64,
            bytes: queue.entries.values().map(|entry| entry.len() as u64).sum(),
        };
        self.0.lock().queues.get(queue).map(size).unwrap_or_default()
    }

    fn names(&self) -> Result<(Vec<String>, Vec<String>)> {
        let state = self.0.lock();
        Ok((state.scopes.keys().cloned().collect(), state.queues.keys().cloned().collect()))
    }
}
