//! Which waiting writes may have arrived. A write is marked on the disk before it is sent, so that
//! the answer outlives a crash. It may then be a needless yes, and is never a false no.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spokewise_core::{Error, Result, Scope, Storage, Timestamp};
use spokewise_store::{DOUBTED, Store};
use tokio::time::Instant;

use crate::queue::Usage;
use crate::record::Record;

const KEY: &str = "sent";
/// Dead letters that were accepted up to this time may have a copy among the waiting writes.
const RETRYING: &str = "retrying";
/// The route's layout when the first release last had the session.
const LAYOUT: &str = "layout";
const FORMAT: u32 = 1;
const MAX_MARKS: usize = 1024;
/// How long to do without marks after the store has refused them.
const RETRY: Duration = Duration::from_secs(5);

/// Writes are named by when they were accepted, since their numbers change when a store is moved.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Marks {
    format: u32,
    /// Each write that was accepted up to then may have been sent.
    through: Option<i64>,
    accepted: BTreeSet<i64>,
}

/// What a run of the hub knows about a write that it has sent.
struct Tried {
    accepted: i64,
    is_under_way: bool,
    is_in_doubt: bool,
    failure: Option<Error>,
}

pub struct Doubts {
    storage: Arc<dyn Storage>,
    state: Mutex<State>,
}

struct State {
    /// What earlier runs have left.
    earlier: Marks,
    /// What the keys of these names hold.
    doubted: Option<i64>,
    retrying: Option<i64>,
    layout: String,
    tried: HashMap<u64, Tried>,
    /// With no marks on the disk, the next run doubts every write.
    on_disk: Option<Marks>,
    next_try: Instant,
}

fn nanos(time: Timestamp) -> i64 {
    time.unix_nanos().clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

fn notes(store: &Store, session: &str) -> Arc<dyn Storage> {
    store.scoped(Scope::Session(&format!("{session}/outbox")))
}

/// Notes the layout that the first release's writes were accepted under, which they do not name.
/// Call it before the session's stored settings are replaced. Only the first call counts.
pub async fn keep_released_layout(store: &Store, session: &str, layout: String) -> Result<()> {
    let (notes, usage) = (notes(store, session), Usage::of(store, session));
    if usage.bytes == 0 || notes.load().await?.iter().any(|(key, _)| key == LAYOUT) {
        return Ok(());
    }
    notes.change(vec![(LAYOUT.to_owned(), Some(layout))]).await
}

impl Marks {
    fn covers(&self, accepted: i64) -> bool {
        Some(accepted) <= self.through || self.accepted.contains(&accepted)
    }
}

impl Doubts {
    pub fn new(store: &Store, session: &str, layout: &str) -> Self {
        let (accepted, layout) = (BTreeSet::new(), layout.to_owned());
        let earlier = Marks { format: FORMAT, through: None, accepted };
        let (tried, next_try) = (HashMap::new(), Instant::now());
        Self {
            storage: notes(store, session),
            state: State {
                earlier,
                doubted: None,
                retrying: None,
                layout,
                tried,
                on_disk: None,
                next_try,
            }
            .into(),
        }
    }

    /// Doubts the writes that are there already, unless the disk has marks that say better.
    pub fn begin(&self, has_writes: bool) {
        self.state.lock().earlier.through = has_writes.then(|| nanos(Timestamp::now()));
    }

    pub async fn load(&self) -> Result<()> {
        let texts = self.storage.load().await?;
        let text = |name| texts.iter().find(|(key, _)| key == name).map(|(_, text)| text);
        let time = |name| text(name).map(|text| text.parse().unwrap_or(i64::MAX));
        let mut state = self.state.lock();
        (state.doubted, state.retrying) = (time(DOUBTED), time(RETRYING));
        if let Some(layout) = text(LAYOUT) {
            state.layout.clone_from(layout);
        }
        let marks = text(KEY).and_then(|text| serde_json::from_str::<Marks>(text).ok());
        if let Some(marks) = marks.filter(|marks| marks.format == FORMAT) {
            (state.earlier, state.on_disk) = (marks.clone(), Some(marks));
        }
        Ok(())
    }

    pub fn first_layout(&self) -> String {
        self.state.lock().layout.clone()
    }

    pub fn may_have_arrived(&self, number: u64, record: &Record) -> bool {
        let state = self.state.lock();
        record.may_have_arrived != Some(false)
            || Some(nanos(record.accepted)) <= state.doubted
            || state.earlier.covers(nanos(record.accepted))
            || state.tried.get(&number).is_some_and(|own| own.is_under_way || own.is_in_doubt)
    }

    /// A letter with no reason was moved there by a repair, which cannot know what was sent.
    pub fn letter_may_have_arrived(&self, letter: &Record) -> bool {
        let state = self.state.lock();
        letter.failure.is_none()
            || letter.may_have_arrived != Some(false)
            || Some(nanos(letter.accepted)) <= state.doubted.max(state.retrying)
    }

    /// Doubts the letters up to this time, since a crash could leave one behind while its copy is
    /// sent. Returns what to give to `end_retry` once none is left behind.
    pub async fn begin_retry(&self, newest: Timestamp) -> Result<Option<i64>> {
        let before = self.state.lock().retrying;
        let through = before.max(Some(nanos(newest)));
        self.store_retrying(through).await?;
        self.state.lock().retrying = through;
        Ok(before)
    }

    pub async fn end_retry(&self, before: Option<i64>) {
        self.state.lock().retrying = before;
        // A doubt that stays on the disk is only needless.
        let _ = self.store_retrying(before).await;
    }

    async fn store_retrying(&self, through: Option<i64>) -> Result<()> {
        self.storage.change(vec![(RETRYING.to_owned(), through.map(|time| time.to_string()))]).await
    }

    pub fn last_failure(&self, number: u64) -> Option<Error> {
        self.state.lock().tried.get(&number)?.failure.clone()
    }

    pub fn note_sending(&self, number: u64, record: &Record) {
        let accepted = nanos(record.accepted);
        let fresh = Tried { accepted, is_under_way: true, is_in_doubt: false, failure: None };
        self.state.lock().tried.entry(number).or_insert(fresh).is_under_way = true;
    }

    pub fn note_failure(&self, number: u64, failure: Error, leaves_doubt: bool) {
        if let Some(tried) = self.state.lock().tried.get_mut(&number) {
            (tried.is_under_way, tried.failure) = (false, Some(failure));
            tried.is_in_doubt |= leaves_doubt;
        }
    }

    /// These writes are off the disk.
    pub fn forget(&self, numbers: &[u64], is_queue_empty: bool) {
        let mut state = self.state.lock();
        numbers.iter().for_each(|number| drop(state.tried.remove(number)));
        if is_queue_empty {
            (state.earlier.through, state.earlier.accepted) = (None, BTreeSet::new());
        }
    }

    /// Returns the marks to store before `starting` are sent, unless those on the disk will do.
    ///
    /// Unless they must be exact, a write that is refused again and again stays marked, since it
    /// would wear the disk to mark each attempt.
    pub fn wanted(&self, starting: &[(u64, Record)], must_be_exact: bool) -> Option<Marks> {
        let state = self.state.lock();
        let mut starting = starting.iter().map(|(_, record)| nanos(record.accepted));
        let all_starting = starting.clone();
        let will_do = match &state.on_disk {
            Some(on_disk) => !must_be_exact && starting.all(|accepted| on_disk.covers(accepted)),
            None => Instant::now() < state.next_try,
        };
        if will_do {
            return None;
        }
        let is_marked = |tried: &&Tried| !must_be_exact || tried.is_under_way || tried.is_in_doubt;
        let tried = state.tried.values().filter(is_marked).map(|tried| tried.accepted);
        let mut marks = state.earlier.clone();
        marks.accepted.extend(tried.chain(all_starting));
        while marks.accepted.len() > MAX_MARKS {
            marks.through = marks.through.max(marks.accepted.pop_first());
        }
        Some(marks).filter(|marks| state.on_disk.as_ref() != Some(marks))
    }

    /// Stores the marks, or else removes the old ones, which even a full disk allows.
    pub async fn store(&self, marks: Marks) -> Result<()> {
        let text = serde_json::to_string(&marks).ok();
        // If this fails midway, nothing is known about the disk, and the next round starts over.
        self.note_disk(None, Duration::ZERO);
        let is_stored = self.storage.change(vec![(KEY.to_owned(), text)]).await.is_ok();
        if !is_stored {
            self.storage.change(vec![(KEY.to_owned(), None)]).await?;
        }
        self.note_disk(is_stored.then_some(marks), RETRY);
        Ok(())
    }

    fn note_disk(&self, marks: Option<Marks>, retry: Duration) {
        let mut state = self.state.lock();
        (state.on_disk, state.next_try) = (marks, Instant::now() + retry);
    }
}
