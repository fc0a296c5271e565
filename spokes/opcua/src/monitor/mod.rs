//! Subscriptions, and the monitored items that watchers share. They last as long as the server
//! keeps them, which is longer than one link if an outage is short.

mod deliver;
mod events;
mod manage;
mod publish;
mod sequence;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

pub use events::EventChoice;
use opcua::types::NodeId;
use parking_lot::Mutex;
use sequence::Sequence;
use spokewise_core::{Change, Changed, Feed, Path, Reading, Result, Status, Unit};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::client::Fault;
use crate::model::{Link, SharedLink};
use crate::namespaces::Namespaces;
use crate::types::Range;

/// If an outage loses the answer about new items, the server has items whose ids we do not know.
/// After this many such answers, a new session is started to get rid of them.
const MAX_LOST_ANSWERS: usize = 3;
/// The limit on links in a row that deliver nothing. A message that is too large for its own server
/// ends each link that asks for it.
const MAX_FRUITLESS_LINKS: usize = 3;

/// Watchers with equal keys share one monitored item.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ItemKey {
    pub node: NodeId,
    pub topic: Topic,
    /// This is present if the watcher's session has other namespace indexes than the server.
    namespaces: Option<Arc<Namespaces>>,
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

impl ItemKey {
    pub fn new(link: &Link, node: NodeId, topic: Topic) -> Self {
        let namespaces = link.namespaces.session_table().map(|_| link.namespaces.clone());
        Self { node, topic, namespaces }
    }

    /// Returns the link as this item's watchers see it.
    fn view<'a>(&self, link: &'a Link) -> Cow<'a, Link> {
        self.namespaces.clone().map_or(Cow::Borrowed(link), |namespaces| {
            Cow::Owned(Link { shared: link.shared.clone(), namespaces })
        })
    }
}

/// Where one watcher wants an item's changes.
pub struct Sink {
    pub feed: Feed,
    pub path: Arc<Path>,
    pub shows_unit: bool,
    /// The watcher wants only this item, so it need not wait behind the thousands of items of a
    /// tree.
    pub is_alone: bool,
}

/// One watcher's share in a monitored item. The item is deleted with the last share.
pub struct Share {
    monitor: Weak<Monitor>,
    handle: u32,
    number: u64,
}

#[derive(Default)]
pub struct Monitor {
    state: Mutex<State>,
    /// This is notified when there are items to create or delete.
    has_work: Notify,
    subscribed: Notify,
    polling: Notify,
}

#[derive(Default)]
struct State {
    handles: HashMap<Arc<ItemKey>, u32>,
    items: HashMap<u32, Item>,
    subscriptions: BTreeMap<u32, Subscription>,
    to_create_first: VecDeque<u32>,
    to_create: VecDeque<u32>,
    to_delete: Vec<ServerIds>,
    /// The event items whose present alarms must be asked for.
    to_refresh: Vec<ServerIds>,
    /// Subscriptions that the server has published for, and that we may not know.
    unknown_subscriptions: BTreeSet<u32>,
    issued: u64,
    lacks_subscriptions: bool,
    is_creating: bool,
    lost_answers: usize,
    fruitless_links: usize,
    is_invalid: bool,
}

/// The server's ids for a monitored item.
#[derive(Clone, Copy, PartialEq)]
struct ServerIds {
    subscription: u32,
    id: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum ItemState {
    Waiting,
    Monitored(ServerIds),
    /// The item is polled, and this is the time of the next read.
    Polled(Instant),
}

struct Item {
    key: Arc<ItemKey>,
    place: ItemState,
    awaiting_creation: Vec<oneshot::Sender<Result<()>>>,
    sinks: Vec<(u64, Sink)>,
    /// What a new watcher is sent first: the last value, or each alarm that still needs attention.
    current: Vec<(String, Changed)>,
    /// Events were lost since the last one that was passed on.
    has_gap: bool,
    /// The watchers were told of an outage, and `current` has not been confirmed since.
    is_interrupted: bool,
    /// The last value came from a read that followed a loss.
    was_recovered: bool,
    /// The event fields that the server has refused, by their positions in the filter.
    refused_fields: Vec<usize>,
    /// The server has refused the deadband, so the hub alone applies it.
    lacks_deadband: bool,
}

struct Subscription {
    items: usize,
    is_full: bool,
    is_interrupted: bool,
    sequence: Sequence,
    last_heard: Instant,
    keep_alive: Duration,
}

impl Item {
    fn new(key: Arc<ItemKey>) -> Self {
        Self {
            key,
            place: ItemState::Waiting,
            awaiting_creation: Vec::new(),
            sinks: Vec::new(),
            current: Vec::new(),
            has_gap: false,
            is_interrupted: false,
            was_recovered: false,
            refused_fields: Vec::new(),
            lacks_deadband: false,
        }
    }

    fn server_ids(&self) -> Option<ServerIds> {
        if let ItemState::Monitored(server_ids) = self.place { Some(server_ids) } else { None }
    }

    /// Watchers that see the same change share one copy of it.
    fn notify(&self, what: &Changed, missed: usize) {
        let mut shared: Option<(&Sink, Arc<Change>)> = None;
        for (_, sink) in &self.sinks {
            let alike = shared.filter(|(other, _)| {
                other.path == sink.path && other.shows_unit == sink.shows_unit
            });
            let change = alike.map_or_else(|| sink.change(what.clone()), |(_, change)| change);
            sink.feed.send(change.clone(), missed);
            shared = Some((sink, change));
        }
    }
}

impl Sink {
    fn change(&self, mut what: Changed) -> Arc<Change> {
        if let Changed::Value(reading) = &mut what {
            reading.unit.take_if(|_| !self.shows_unit);
        }
        Arc::new(Change { path: self.path.clone(), what })
    }
}

impl State {
    /// Takes an item out of use, and queues its deletion on the server.
    fn retire(&mut self, handle: u32) -> Option<Item> {
        let item = self.items.remove(&handle)?;
        self.handles.remove(&item.key);
        self.to_delete.extend(item.server_ids());
        Some(item)
    }

    /// The subscription has delivered all from the time of an outage, so unchanged values are good
    /// again.
    fn caught_up(&mut self, subscription: u32) {
        self.fruitless_links = 0;
        let known = self.subscriptions.get_mut(&subscription);
        if !known.is_some_and(|known| std::mem::take(&mut known.is_interrupted)) {
            return;
        }
        for item in self.in_order() {
            if item.server_ids().is_some_and(|server_ids| server_ids.subscription == subscription)
                && std::mem::take(&mut item.is_interrupted)
            {
                item.current.iter().for_each(|(_, what)| item.notify(what, 0));
            }
        }
    }

    fn in_order(&mut self) -> impl Iterator<Item = &mut Item> {
        let mut items: Vec<_> = self.items.iter_mut().collect();
        items.sort_unstable_by_key(|(handle, _)| **handle);
        items.into_iter().map(|(_, item)| item)
    }
}

impl Monitor {
    /// Adds a watcher at once. The future resolves when the server monitors the item. `unit` is
    /// for a value that the item holds already.
    pub fn join(
        self: &Arc<Self>,
        link: &Link,
        key: ItemKey,
        sink: Sink,
        unit: Option<Box<Unit>>,
    ) -> impl Future<Output = Result<Share>> + use<> {
        let (created, creation) = oneshot::channel();
        let mut state = self.state.lock();
        state.issued += 1;
        let number = state.issued;
        let State { handles, items, to_create, to_create_first, .. } = &mut *state;
        let handle = handles.get(&key).copied().unwrap_or_else(|| {
            let mut handle = number as u32;
            while items.contains_key(&handle) {
                handle = handle.wrapping_add(1);
            }
            handle
        });
        if !link.channel.state.closed.is_cancelled() {
            let item = items.entry(handle).or_insert_with(|| {
                let key = Arc::new(key);
                handles.insert(key.clone(), handle);
                if sink.is_alone { to_create_first } else { to_create }.push_back(handle);
                self.has_work.notify_one();
                Item::new(key)
            });
            for (_, what) in &mut item.current {
                if let (Changed::Value(reading), true) = (&mut *what, sink.shows_unit) {
                    reading.unit.clone_from(&unit);
                }
                if !item.is_interrupted {
                    sink.feed.send(sink.change(what.clone()), 0);
                }
            }
            item.sinks.push((number, sink));
            match item.place {
                ItemState::Waiting => item.awaiting_creation.push(created),
                _ => drop(created.send(Ok(()))),
            }
        }
        let share = Share { monitor: Arc::downgrade(self), handle, number };
        async { creation.await.unwrap_or_else(|_| Err(Fault::Lost.error(false))).map(|()| share) }
    }
}

impl SharedLink {
    /// Never returns if the link has ended. The work in progress may then be wrong for that reason
    /// alone, and the next link asks for the same message again.
    async fn stop_if_closed(&self) {
        if self.channel.state.closed.is_cancelled() {
            std::future::pending().await
        }
    }
}

impl Share {
    /// Whether the node or the subscription has gone, so that a new item is needed.
    pub fn is_dead(&self) -> bool {
        self.key().is_none()
    }

    pub fn serves(&self, key: &ItemKey) -> bool {
        self.key().is_some_and(|served| *served == *key)
    }

    fn key(&self) -> Option<Arc<ItemKey>> {
        self.monitor.upgrade()?.key(self.handle)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let Some(monitor) = self.monitor.upgrade() else { return };
        let mut state = monitor.state.lock();
        let Some(item) = state.items.get_mut(&self.handle) else { return };
        item.sinks.retain(|(number, _)| *number != self.number);
        if item.sinks.is_empty() {
            state.retire(self.handle);
            monitor.has_work.notify_one();
        }
    }
}

impl Monitor {
    pub async fn run(&self, shared: &Arc<SharedLink>) -> ! {
        let link = &shared.link();
        self.state
            .lock()
            .subscriptions
            .values_mut()
            .for_each(|one| one.last_heard = Instant::now());
        self.has_work.notify_one();
        tokio::select! {
            never = self.manage(link) => never,
            never = self.publish(link) => never,
            never = self.poll(link) => never,
        }
    }

    /// Tells the watchers that the link has ended. The items wait for the next link.
    pub fn suspend(&self, link: &SharedLink) {
        let mut state = self.state.lock();
        let cut = Changed::Value(Reading::empty(Status::NO_COMMUNICATION));
        for item in state.in_order() {
            if !std::mem::replace(&mut item.is_interrupted, true) {
                item.notify(&cut, 0);
            }
        }
        let unplaced = state.items.iter().filter(|(_, item)| item.place == ItemState::Waiting);
        for handle in unplaced.map(|(handle, _)| *handle).collect::<Vec<_>>() {
            state.retire(handle);
        }
        state.subscriptions.values_mut().for_each(|one| one.is_interrupted = true);
        state.lost_answers += usize::from(std::mem::take(&mut state.is_creating));
        state.fruitless_links += usize::from(!state.subscriptions.is_empty());
        if state.fruitless_links == MAX_FRUITLESS_LINKS {
            link.limits.notifications.lower_to(link.limits.notifications.get() / 4);
        }
    }

    /// Notes that the server's subscriptions no longer match this state, so that they cannot be
    /// resumed.
    pub fn invalidate(&self) {
        self.state.lock().is_invalid = true;
    }

    pub fn can_resume(&self) -> bool {
        let state = self.state.lock();
        !state.is_invalid
            && state.lost_answers <= MAX_LOST_ANSWERS
            && state.fruitless_links < MAX_FRUITLESS_LINKS
    }

    pub fn subscriptions(&self) -> Vec<u32> {
        self.state.lock().subscriptions.keys().copied().collect()
    }

    pub fn close(&self) {
        *self.state.lock() = State { is_invalid: true, ..State::default() };
    }
}
