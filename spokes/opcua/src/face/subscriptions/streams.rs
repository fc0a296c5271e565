//! One stream of values for each variable, which all of its monitored items share.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use opcua::types::{AttributeId, DataValue, NodeId, StatusCode};
use parking_lot::Mutex;
use spokewise_core::{Changed, Operation, Result};
use spokewise_net::Backoff;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::Subscriptions;
use super::sample::{OVERFLOW, SEMANTICS_CHANGED, STRUCTURE_CHANGED, Sample};
use crate::face::codes::{self, refusal};
use crate::face::{NodeAddress, ServedNode, Space};

/// How long the creation of an item waits for a variable that has no value yet.
const FIRST_VALUE_TIMEOUT: Duration = Duration::from_millis(500);
/// How long it waits for the provider to start a watch. A later refusal comes as the item's status.
const START_TIMEOUT: Duration = Duration::from_secs(3);
const CLOCK_INTERVAL: Duration = Duration::from_millis(100);
/// How often a unit, or a method's arguments, are read again.
const PART_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Streams(Mutex<HashMap<NodeId, Weak<Stream>>>);

/// The values of one variable. The stream ends when the last item releases it.
pub struct Stream {
    state: Arc<StreamState>,
    _task: AbortOnDropHandle<()>,
}

struct StreamState {
    latest: Mutex<Arc<Sample>>,
    /// The subscription's id and the item's id of each attached item.
    items: Mutex<Vec<(u32, u32)>>,
    /// How the start went, once that is known.
    started: watch::Sender<Option<Result<()>>>,
}

/// One item's share in a stream.
pub struct Attachment {
    pub stream: Arc<Stream>,
    item: (u32, u32),
}

impl Stream {
    pub fn latest(&self) -> Arc<Sample> {
        self.state.latest.lock().clone()
    }

    pub fn attach(self: Arc<Self>, subscription: u32, item: u32) -> Attachment {
        self.state.items.lock().push((subscription, item));
        Attachment { stream: self, item: (subscription, item) }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let mut items = self.stream.state.items.lock();
        if let Some(place) = items.iter().position(|item| *item == self.item) {
            items.swap_remove(place);
        }
    }
}

impl Subscriptions {
    pub(super) async fn stream(self: &Arc<Self>, node: &NodeId) -> Result<Arc<Stream>> {
        let stream = self.find_or_start(node);
        let mut started = stream.state.started.subscribe();
        match tokio::time::timeout(START_TIMEOUT, started.wait_for(Option::is_some)).await {
            Ok(first) => first.ok().and_then(|first| first.clone()).transpose().map(drop)?,
            Err(_) => stream.state.begin(),
        }
        Ok(stream)
    }

    fn find_or_start(self: &Arc<Self>, node: &NodeId) -> Arc<Stream> {
        let mut streams = self.streams.0.lock();
        let is_usable =
            |stream: &Arc<Stream>| !matches!(*stream.state.started.borrow(), Some(Err(_)));
        if let Some(stream) = streams.get(node).and_then(Weak::upgrade).filter(is_usable) {
            return stream;
        }
        if streams.len() == streams.capacity() {
            streams.retain(|_, stream| stream.strong_count() > 0);
        }
        let state = Arc::new(StreamState {
            latest: Mutex::new(Sample::bad(StatusCode::BadWaitingForInitialData)),
            items: Mutex::default(),
            started: watch::Sender::new(None),
        });
        let feeder =
            Feeder { subscriptions: self.clone(), state: state.clone(), node: node.clone() };
        let stream =
            Arc::new(Stream { state, _task: AbortOnDropHandle::new(tokio::spawn(feeder.run())) });
        streams.insert(node.clone(), Arc::downgrade(&stream));
        stream
    }
}

impl StreamState {
    fn begin(&self) {
        self.started
            .send_if_modified(|started| started.is_none() && started.replace(Ok(())).is_none());
    }
}

struct Feeder {
    subscriptions: Arc<Subscriptions>,
    state: Arc<StreamState>,
    node: NodeId,
}

/// What a client has learned about a variable, and must learn again if it changes.
struct Declaration {
    served: Arc<ServedNode>,
    revisions: u32,
}

impl Declaration {
    fn changes_to(&self, new: &Self) -> u32 {
        let (Some(old_variable), Some(variable)) =
            (&self.served.node.variable, &new.served.node.variable)
        else {
            return 0;
        };
        let has_new_type = (&old_variable.data_type, old_variable.rank)
            != (&variable.data_type, variable.rank)
            || self.revisions != new.revisions && variable.data_type.standard.is_none();
        let has_new_unit = old_variable.unit != variable.unit;
        (u32::from(has_new_type) * STRUCTURE_CHANGED)
            | (u32::from(has_new_unit) * SEMANTICS_CHANGED)
    }
}

impl Feeder {
    async fn run(self) {
        let (mut backoff, mut declared) = (Backoff::default(), None);
        loop {
            let Err(reason) = match NodeAddress::of(&self.node) {
                Ok(address) if address.part.is_none() => {
                    self.observe(&address, &mut declared).await
                }
                address => self.poll(address.ok()).await,
            };
            if self.state.started.borrow().is_none() && !reason.kind.is_outage() {
                return drop(self.state.started.send_replace(Some(Err(reason))));
            }
            self.publish(Sample::bad(codes::of(&reason)), 0);
            backoff.pause().await;
        }
    }

    async fn observe(
        &self,
        address: &NodeAddress,
        declared: &mut Option<Declaration>,
    ) -> Result<Infallible> {
        let space: &Space = &self.subscriptions.space;
        let served = space.served(address).await?;
        let variable = served
            .node
            .variable
            .as_ref()
            .ok_or_else(|| refusal(StatusCode::BadAttributeIdInvalid))?;
        let request = space.request(Operation::Observe, variable.value_path.clone());
        let mut changes = space.provider.observe(request).await?;
        drop(served);
        let mut next = tokio::time::timeout(FIRST_VALUE_TIMEOUT, changes.next()).await.ok();
        loop {
            if let Some(delivery) = next.transpose()?
                && let Changed::Value(reading) = &delivery.change.what
            {
                let (value, served) = space.data_value(address, reading).await;
                let mut bits = if delivery.missed > 0 { OVERFLOW } else { 0 };
                if let Some(new) =
                    served.map(|served| Declaration { served, revisions: space.revisions() })
                {
                    bits |= declared.as_ref().map_or(0, |old| old.changes_to(&new));
                    *declared = Some(new);
                }
                self.publish(Sample::new(value), bits);
            }
            self.state.begin();
            next = Some(changes.next().await);
        }
    }

    /// Polls what no provider reports: a part of one of its nodes, or else the face's own clock.
    async fn poll(&self, part: Option<NodeAddress>) -> Result<Infallible> {
        let Subscriptions { space, about, .. } = &*self.subscriptions;
        loop {
            let value = match &part {
                Some(address) => {
                    let constant = space.recently_served(address).await?.constant.clone();
                    DataValue::new_now(
                        constant.ok_or_else(|| refusal(StatusCode::BadAttributeIdInvalid))?,
                    )
                }
                None => about.read(&self.node, AttributeId::Value).map_err(refusal)?,
            };
            self.publish(Sample::new(value), 0);
            tokio::time::sleep(if part.is_some() { PART_INTERVAL } else { CLOCK_INTERVAL }).await;
        }
    }

    /// This holds the table's lock, so that an item which is being created gets the value exactly
    /// once.
    fn publish(&self, sample: Arc<Sample>, bits: u32) {
        let (mut table, now) = (self.subscriptions.table.lock(), Instant::now());
        for (subscription, item) in self.state.items.lock().iter() {
            if let Some(subscription) = table.subscriptions.get_mut(subscription) {
                subscription.offer(*item, &sample, bits, now);
            }
        }
        *self.state.latest.lock() = sample;
        self.state.begin();
    }
}
