//! The process's descriptors, shared among the connections of all HTTP listeners.
//!
//! Consumers' requests and streams may fill only a part of them. The rest cannot be held either,
//! since an idle connection gives way to a new one. So the management API stays within reach.

use std::collections::BTreeMap;
use std::fs::File;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use spokewise_core::{ErrorKind, Result};
use tokio_util::sync::CancellationToken;

/// Linux's usual ceiling. Some systems state no hard limit, and yet refuse to lift the soft one.
const WANTED_DESCRIPTORS: [u64; 2] = [1 << 20, 10_240];
const MAX_IDLE: usize = 50_000;
/// Connections that consumers leave free for the management API.
const MANAGEMENT_ROOM: usize = 64;
const SPARE_DESCRIPTORS: usize = 8;
/// One consumer may hold this many times what it leaves to the others.
const MAX_SHARE: usize = 7;
const CONSUMER_SLOTS: usize = 4096;

static ALL: LazyLock<Connections> = LazyLock::new(|| {
    let limit = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
    Connections::new(limit.unwrap_or(usize::MAX))
});

tokio::task_local! {
    static CURRENT: Arc<Connection>;
}

/// Raises the soft limit on descriptors as far as the system lets. Call it before any listener
/// starts.
pub fn raise_descriptor_limit() {
    let Rlimit { current: Some(soft), maximum } = getrlimit(Resource::Nofile) else { return };
    let wanted = WANTED_DESCRIPTORS.map(|wanted| wanted.min(maximum.unwrap_or(wanted)));
    let raise = |to| setrlimit(Resource::Nofile, Rlimit { current: Some(to), maximum }).is_ok();
    // A service's filter may forbid the call, so it is made only if it would gain something.
    let _ = wanted.into_iter().find(|wanted| *wanted > soft && raise(*wanted));
}

pub struct Connections {
    max_open: usize,
    /// By their numbers, and so the oldest first.
    open: Mutex<BTreeMap<u64, Arc<Connection>>>,
    last_number: AtomicU64,
    busy: AtomicUsize,
    /// The busy connections of each consumer, by a hash. Two that collide share their limit.
    busy_by_consumer: Box<[AtomicUsize]>,
    hasher: RandomState,
    /// These are closed one by one when something else has taken all other descriptors.
    spares: Mutex<Vec<File>>,
    is_exhausted: AtomicBool,
}

pub struct Connection {
    /// Cancelling it closes the connection.
    pub closing: CancellationToken,
    is_busy: AtomicBool,
}

/// A connection's place in the list, until this is dropped.
pub struct Registration {
    all: &'static Connections,
    number: u64,
    connection: Arc<Connection>,
}

/// A consumer's request or stream holds its connection for as long as this is kept.
pub struct Busy {
    all: &'static Connections,
    slot: usize,
    pub connection: Arc<Connection>,
}

impl Connections {
    pub fn get() -> &'static Self {
        &ALL
    }

    /// An eighth of the descriptors is left to providers, other faces and the store.
    fn new(descriptors: usize) -> Self {
        let all = Self {
            max_open: descriptors - (descriptors / 8).max(64).min(descriptors / 2),
            open: Mutex::default(),
            last_number: AtomicU64::new(0),
            busy: AtomicUsize::new(0),
            busy_by_consumer: (0..CONSUMER_SLOTS).map(|_| AtomicUsize::new(0)).collect(),
            hasher: RandomState::new(),
            spares: Mutex::default(),
            is_exhausted: AtomicBool::new(false),
        };
        all.refill_spares();
        all
    }

    pub fn register(&'static self, closing: CancellationToken) -> Registration {
        let connection = Arc::new(Connection { closing, is_busy: AtomicBool::new(false) });
        let open = self.open.lock().len();
        if open >= self.max_open.min(MAX_IDLE + self.busy.load(Relaxed)) {
            self.close_oldest_idle();
        }
        let number = self.last_number.fetch_add(1, Relaxed);
        self.open.lock().insert(number, connection.clone());
        Registration { all: self, number, connection }
    }

    /// Frees a descriptor after accepting has failed for lack of one.
    pub fn make_room(&self) {
        self.is_exhausted.store(true, Relaxed);
        if self.spares.lock().pop().is_none() {
            self.close_oldest_idle();
        }
    }

    fn close_oldest_idle(&self) {
        let mut open = self.open.lock();
        let mut idle = open.extract_if(.., |_, connection| !connection.is_busy.load(Relaxed));
        if let Some((_, oldest)) = idle.next() {
            oldest.closing.cancel();
        }
    }

    /// Returns whether all are back.
    fn refill_spares(&self) -> bool {
        let mut spares = self.spares.lock();
        let missing = SPARE_DESCRIPTORS - spares.len();
        let mut opened = std::iter::repeat_with(|| File::open("/dev/null")).take(missing);
        let is_exhausted = opened.any(|spare| match spare {
            Ok(spare) => {
                spares.push(spare);
                false
            }
            Err(fault) => is_out_of_descriptors(&fault),
        });
        self.is_exhausted.store(is_exhausted, Relaxed);
        !is_exhausted
    }

    /// Marks the connection whose request is being served. Outside a listener there is none.
    pub fn occupy(consumer: impl Hash) -> Result<Option<Busy>> {
        CURRENT
            .try_with(|connection| Self::get().admit(connection.clone(), consumer))
            .ok()
            .transpose()
    }

    fn admit(&'static self, connection: Arc<Connection>, consumer: impl Hash) -> Result<Busy> {
        let max_busy = self.max_open - MANAGEMENT_ROOM.min(self.max_open / 2);
        let slot = self.hasher.hash_one(consumer) as usize % CONSUMER_SLOTS;
        let free = max_busy.saturating_sub(self.busy.load(Relaxed));
        if self.busy_by_consumer[slot].load(Relaxed) >= free.saturating_mul(MAX_SHARE)
            || self.is_exhausted.load(Relaxed) && !self.refill_spares()
        {
            return Err(ErrorKind::Overloaded.because(
                "the hub is short of descriptors, and keeps the last ones for others; raise its \
                 hard limit on open files",
            ));
        }
        self.busy.fetch_add(1, Relaxed);
        self.busy_by_consumer[slot].fetch_add(1, Relaxed);
        connection.is_busy.store(true, Relaxed);
        Ok(Busy { all: self, slot, connection })
    }
}

pub fn is_out_of_descriptors(fault: &std::io::Error) -> bool {
    use rustix::io::Errno;
    matches!(Errno::from_io_error(fault), Some(Errno::MFILE | Errno::NFILE))
}

impl Registration {
    /// Serves the connection until it ends or is closed.
    pub async fn run(self, serving: impl Future) {
        let closing = self.connection.closing.run_until_cancelled(serving);
        CURRENT.scope(self.connection.clone(), closing).await;
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.all.open.lock().remove(&self.number);
        self.connection.closing.cancel();
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.connection.is_busy.store(false, Relaxed);
        self.all.busy.fetch_sub(1, Relaxed);
        self.all.busy_by_consumer[self.slot].fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn watch(all: &'static Connections, consumer: u32) -> Option<(Registration, Busy)> {
        let registration = all.register(CancellationToken::new());
        let busy = all.admit(registration.connection.clone(), consumer).ok()?;
        Some((registration, busy))
    }

    #[test]
    fn a_greedy_consumer_leaves_room_for_others_and_all_leave_room_for_management() {
        let all = Box::leak(Box::new(Connections::new(1024)));
        let greedy: Vec<_> = (0..2000).map_while(|_| watch(all, 0)).collect();
        let others: Vec<_> = (1..2000).filter_map(|consumer| watch(all, consumer)).collect();
        assert_eq!((greedy.len(), others.len()), (728, 104));
        let management = all.register(CancellationToken::new());
        assert!(!management.connection.closing.is_cancelled());
        drop(greedy);
        assert!(watch(all, 0).is_some());
    }

    #[test]
    fn the_oldest_idle_connection_gives_way_and_a_busy_one_never_does() {
        let all = Box::leak(Box::new(Connections::new(128)));
        let (_registration, stream) = watch(all, 0).unwrap();
        let idle: Vec<_> = (0..65).map(|_| all.register(CancellationToken::new())).collect();
        let closed = idle.iter().map(|idle| idle.connection.closing.is_cancelled());
        assert!(closed.eq((0..65).map(|age| age < 2)));
        assert!(!stream.connection.closing.is_cancelled());
    }
}
