//! Monitored items, fed by one stream for each variable.
//!
//! The library's items have three habits that would mislead a client, each worked around here: they
//! rewrite the source time of a value that comes sooner than their sampling interval; without a
//! filter they overlook a change of status alone; and they miss a change made while they are set up.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use opcua::server::{CreateMonitoredItem, MonitoredItemHandle, SubscriptionCache};
use opcua::types::{
    AttributeId, DataValue, DateTime, NodeId, PermissionType as May, StatusCode, Variant,
};
use parking_lot::Mutex;
use spokewise_core::{Changed, Error, Operation, Result};
use spokewise_net::Backoff;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::codes::{self, refusal};
use super::{Space, Spot};

/// A variable that has no value yet does not hold up the creation of its item for longer.
const FIRST_VALUE_WITHIN: Duration = Duration::from_millis(500);
/// Rounds to an interval of zero, which the library does not let us name.
const EVERY_CHANGE: f64 = 0.0001;

pub struct Monitor {
    space: Arc<Space>,
    subscriptions: Arc<SubscriptionCache>,
    streams: Mutex<HashMap<NodeId, Weak<Stream>>>,
    items: Mutex<HashMap<MonitoredItemHandle, Arc<Stream>>>,
}

struct Stream {
    outlet: Arc<Outlet>,
    /// How the start went, once that is known.
    started: watch::Receiver<Option<Result<()>>>,
    _task: AbortOnDropHandle<()>,
}

struct Outlet {
    node: NodeId,
    subscriptions: Arc<SubscriptionCache>,
    state: Mutex<State>,
}

struct State {
    latest: DataValue,
    items: HashMap<MonitoredItemHandle, Habits>,
}

#[derive(Clone, Copy)]
struct Habits {
    would_rewrite_time: bool,
    overlooks_status: bool,
}

impl Monitor {
    pub fn new(space: Arc<Space>, subscriptions: Arc<SubscriptionCache>) -> Self {
        Self { space, subscriptions, streams: Mutex::default(), items: Mutex::default() }
    }

    pub async fn create(
        &self,
        roles: &[String],
        item: &mut CreateMonitoredItem,
        has_filter: bool,
    ) -> Result<()> {
        let asked = item.item_to_monitor();
        let spot = Spot::of(&asked.node_id)?;
        if asked.attribute_id == AttributeId::EventNotifier {
            return Err(refusal(StatusCode::BadNotReadable));
        }
        if asked.attribute_id != AttributeId::Value || spot.part.is_some() {
            let whole = opcua::server::node_manager::ParsedReadValueId {
                index_range: Default::default(),
                ..asked.clone()
            };
            item.set_initial_value(self.space.read(roles, &whole, Duration::ZERO).await?);
            return Ok(());
        }
        self.space.require(roles, &spot.path, May::Read).await?;
        let stream = self.stream(spot);
        let mut started = stream.started.clone();
        started.wait_for(Option::is_some).await.ok().and_then(|first| first.clone()).transpose()?;
        item.revise_sampling_interval(EVERY_CHANGE);
        let habits = Habits {
            would_rewrite_time: item.sampling_interval() < 0.0,
            overlooks_status: !has_filter,
        };
        let mut state = stream.outlet.state.lock();
        state.items.insert(item.handle(), habits);
        item.set_initial_value(habits.suit(&state.latest));
        drop(state);
        self.items.lock().insert(item.handle(), stream);
        Ok(())
    }

    /// Sends these items their present values once the library has set them up. They drop repeats.
    pub fn catch_up(&self, handles: impl Iterator<Item = MonitoredItemHandle>) {
        let items = self.items.lock();
        let due: Vec<_> = handles
            .filter_map(|handle| Some((handle, items.get(&handle)?.outlet.clone())))
            .collect();
        tokio::spawn(async move {
            for pause in [20, 500, 3000] {
                tokio::time::sleep(Duration::from_millis(pause)).await;
                for (handle, outlet) in &due {
                    let state = outlet.state.lock();
                    outlet.send(
                        state.items.get(handle).map(|habits| (handle, habits.suit(&state.latest))),
                    );
                }
            }
        });
    }

    /// A modified item keeps the interval that the client asked for.
    pub fn modify(&self, handle: MonitoredItemHandle, sampling_interval: f64) {
        if let Some(stream) = self.items.lock().get(&handle)
            && let Some(habits) = stream.outlet.state.lock().items.get_mut(&handle)
        {
            *habits =
                Habits { would_rewrite_time: sampling_interval != 0.0, overlooks_status: true };
        }
    }

    pub fn delete(&self, handle: MonitoredItemHandle) {
        let stream = self.items.lock().remove(&handle);
        stream.and_then(|stream| stream.outlet.state.lock().items.remove(&handle));
    }

    pub fn clear(&self) {
        self.items.lock().clear();
    }

    fn stream(&self, spot: Spot) -> Arc<Stream> {
        let (mut streams, node) = (self.streams.lock(), spot.id());
        let is_usable = |stream: &Arc<Stream>| !matches!(*stream.started.borrow(), Some(Err(_)));
        if let Some(stream) = streams.get(&node).and_then(Weak::upgrade).filter(is_usable) {
            return stream;
        }
        if streams.len() == streams.capacity() {
            streams.retain(|_, stream| stream.strong_count() > 0);
        }
        let state = Mutex::new(State {
            latest: bad(StatusCode::BadWaitingForInitialData),
            items: HashMap::new(),
        });
        let outlet = Arc::new(Outlet {
            node: node.clone(),
            subscriptions: self.subscriptions.clone(),
            state,
        });
        let (report, started) = watch::channel(None);
        let task = AbortOnDropHandle::new(tokio::spawn(outlet.clone().run(
            self.space.clone(),
            spot,
            report,
        )));
        let stream = Arc::new(Stream { outlet, started, _task: task });
        streams.insert(node, Arc::downgrade(&stream));
        stream
    }
}

impl Outlet {
    async fn run(
        self: Arc<Self>,
        space: Arc<Space>,
        spot: Spot,
        report: watch::Sender<Option<Result<()>>>,
    ) {
        let mut backoff = Backoff::default();
        loop {
            let Err(reason) =
                self.pass_on(&space, &spot, || drop(report.send_replace(Some(Ok(()))))).await;
            if report.borrow().is_none() && !reason.kind.is_outage() {
                return drop(report.send_replace(Some(Err(reason))));
            }
            self.publish(bad(codes::of(&reason)));
            report.send_replace(Some(Ok(())));
            backoff.pause().await;
        }
    }

    async fn pass_on(
        &self,
        space: &Space,
        spot: &Spot,
        started: impl Fn(),
    ) -> Result<std::convert::Infallible, Error> {
        let shown = space.shown(spot).await?;
        let variable = shown
            .node
            .variable
            .as_ref()
            .ok_or_else(|| refusal(StatusCode::BadAttributeIdInvalid))?;
        let mut changes = space
            .provider
            .observe(space.request(Operation::Observe, variable.value_path.clone()))
            .await?;
        let mut next = tokio::time::timeout(FIRST_VALUE_WITHIN, changes.next()).await.ok();
        loop {
            if let Some(delivery) = next.transpose()?
                && let Changed::Value(reading) = &delivery.change.what
            {
                let mut value = space.data_value(spot, reading).await;
                value.status = Some(value.status().set_overflow(delivery.missed > 0));
                self.publish(value);
            }
            started();
            next = Some(changes.next().await);
        }
    }

    fn publish(&self, mut value: DataValue) {
        let state = &mut *self.state.lock();
        let last = &state.latest;
        // A time that runs backwards would be rewritten too.
        value.source_timestamp = value
            .source_timestamp
            .filter(|time| last.source_timestamp.is_none_or(|last| *time >= last));
        let is_empty = |own: &DataValue| own.value.as_ref().is_none_or(Variant::is_empty);
        let has_new_status = value.status().sub_code() != last.status().sub_code();
        if is_empty(&value) && is_empty(last) {
            // No value and an empty one are the same on the wire, and differ for the library.
            value.value = if has_new_status {
                last.value.clone().xor(Some(Variant::Empty))
            } else {
                last.value.clone()
            };
        } else if has_new_status && value.value == last.value {
            let gap =
                bad(if value.status().is_good() { StatusCode::Uncertain } else { value.status() });
            self.send(
                state
                    .items
                    .iter()
                    .filter(|(_, habits)| habits.overlooks_status)
                    .map(|(handle, _)| (handle, gap.clone())),
            );
        }
        self.send(state.items.iter().map(|(handle, habits)| (handle, habits.suit(&value))));
        state.latest = value;
    }

    fn send<'a>(&self, values: impl IntoIterator<Item = (&'a MonitoredItemHandle, DataValue)>) {
        if let Some(mut batch) =
            self.subscriptions.data_notifier().notify_for(&self.node, AttributeId::Value)
        {
            values.into_iter().for_each(|(handle, value)| batch.data_value_to_item(value, handle));
        }
    }
}

impl Habits {
    /// No source time is better than a wrong one.
    fn suit(self, value: &DataValue) -> DataValue {
        DataValue {
            source_timestamp: value.source_timestamp.filter(|_| !self.would_rewrite_time),
            ..value.clone()
        }
    }
}

fn bad(status: StatusCode) -> DataValue {
    DataValue { status: Some(status), server_timestamp: Some(DateTime::now()), ..DataValue::null() }
}
