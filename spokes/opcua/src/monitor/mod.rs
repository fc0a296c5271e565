//! Subscriptions, and the monitored items that watchers share. All of it lasts as long as one link.

mod events;
mod manage;
mod publish;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

pub use events::EventChoice;
use opcua::types::NodeId;
use parking_lot::Mutex;
use spokewise_core::{Change, Changed, Feed, Path, Result, Unit};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::client::{Fault, Link};
use crate::types::Range;

/// Watchers with equal keys share one monitored item.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ItemKey {
    pub node: NodeId,
    pub topic: Topic,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Topic {
    Values { attribute: u32, range: Option<Range>, sampling: Sampling },
    Events(EventChoice),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sampling {
    pub interval: Duration,
    pub deadband: Option<Deadband>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Deadband {
    /// The bits of a double, which can be compared and hashed.
    size: u64,
    is_percent: bool,
}

impl Deadband {
    pub fn new(size: f64, is_percent: bool) -> Self {
        Self { size: size.to_bits(), is_percent }
    }
}

/// Where one watcher wants an item's changes.
pub struct Sink {
    pub feed: Feed,
    pub path: Arc<Path>,
    pub unit: Option<Box<Unit>>,
}

/// One watcher's hold on a monitored item. The item goes with the last of them.
pub struct Share {
    link: Weak<Link>,
    handle: u32,
    number: u64,
}

#[derive(Default)]
pub struct Monitor {
    state: Mutex<State>,
    /// There are items to create or delete.
    chores: Notify,
    subscribed: Notify,
}

#[derive(Default)]
struct State {
    handles: HashMap<Arc<ItemKey>, u32>,
    items: HashMap<u32, Item>,
    subscriptions: HashMap<u32, Subscription>,
    to_create: Vec<u32>,
    to_delete: Vec<Placement>,
    /// Event items whose present alarms are to be asked for.
    to_refresh: Vec<Placement>,
    issued: u64,
    is_closed: bool,
}

/// The server's names for a monitored item.
#[derive(Clone, Copy)]
struct Placement {
    subscription: u32,
    id: u32,
}

struct Item {
    key: Arc<ItemKey>,
    placement: Option<Placement>,
    awaiting_creation: Vec<oneshot::Sender<Result<()>>>,
    sinks: Vec<(u64, Sink)>,
    /// What a newcomer is told first: the last value, or each alarm that still needs attention.
    current: Vec<(String, Changed)>,
    /// Events were lost since the last one that was passed on.
    has_gap: bool,
}

struct Subscription {
    items: usize,
    is_full: bool,
    next_sequence: u32,
    last_heard: Instant,
    keep_alive: Duration,
}

impl Item {
    /// Watchers that see the change alike share one copy of it.
    fn tell(&self, what: &Changed, missed: usize) {
        let mut shared: Option<(&Sink, Arc<Change>)> = None;
        for (_, sink) in &self.sinks {
            let alike =
                shared.filter(|(other, _)| other.path == sink.path && other.unit == sink.unit);
            let change = alike.map_or_else(|| sink.dress(what), |(_, change)| change);
            sink.feed.send(change.clone(), missed);
            shared = Some((sink, change));
        }
    }
}

impl Sink {
    fn dress(&self, what: &Changed) -> Arc<Change> {
        let mut what = what.clone();
        if let Changed::Value(reading) = &mut what {
            reading.unit.clone_from(&self.unit);
        }
        Arc::new(Change { path: self.path.clone(), what })
    }
}

impl State {
    /// Takes an item out of use, and has the server delete it.
    fn retire(&mut self, handle: u32) -> Option<Item> {
        let item = self.items.remove(&handle)?;
        self.handles.remove(&item.key);
        self.to_delete.extend(item.placement);
        Some(item)
    }
}

impl Link {
    /// Adds a watcher at once. The future resolves when the server monitors the item.
    pub fn join(&self, key: ItemKey, sink: Sink) -> impl Future<Output = Result<Share>> + use<> {
        let (created, creation) = oneshot::channel();
        let mut state = self.monitor.state.lock();
        state.issued += 1;
        let number = state.issued;
        let State { handles, items, to_create, is_closed, .. } = &mut *state;
        let handle = handles.get(&key).copied().unwrap_or_else(|| {
            let mut handle = number as u32;
            while items.contains_key(&handle) {
                handle = handle.wrapping_add(1);
            }
            handle
        });
        if !*is_closed {
            let item = items.entry(handle).or_insert_with(|| {
                let key = Arc::new(key);
                handles.insert(key.clone(), handle);
                to_create.push(handle);
                self.monitor.chores.notify_one();
                Item {
                    key,
                    placement: None,
                    awaiting_creation: Vec::new(),
                    sinks: Vec::new(),
                    current: Vec::new(),
                    has_gap: false,
                }
            });
            item.current.iter().for_each(|(_, what)| sink.feed.send(sink.dress(what), 0));
            item.sinks.push((number, sink));
            match item.placement {
                Some(_) => drop(created.send(Ok(()))),
                None => item.awaiting_creation.push(created),
            }
        }
        let share = Share { link: self.shared.clone(), handle, number };
        async { creation.await.unwrap_or_else(|_| Err(Fault::Lost.error(false))).map(|()| share) }
    }
}

impl Share {
    /// The node has gone, and a new item is needed if it comes back.
    pub fn is_dead(&self) -> bool {
        self.key().is_none()
    }

    pub fn serves(&self, key: &ItemKey) -> bool {
        self.key().is_some_and(|own| *own == *key)
    }

    fn key(&self) -> Option<Arc<ItemKey>> {
        Some(self.link.upgrade()?.monitor.state.lock().items.get(&self.handle)?.key.clone())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let Some(link) = self.link.upgrade() else { return };
        let mut state = link.monitor.state.lock();
        let Some(item) = state.items.get_mut(&self.handle) else { return };
        item.sinks.retain(|(number, _)| *number != self.number);
        if item.sinks.is_empty() {
            state.retire(self.handle);
            link.monitor.chores.notify_one();
        }
    }
}

impl Monitor {
    pub async fn run(&self, link: &Link) -> ! {
        tokio::select! {
            never = self.manage(link) => never,
            never = self.publish(link) => never,
        }
    }

    pub fn close(&self) {
        *self.state.lock() = State { is_closed: true, ..State::default() };
    }
}
