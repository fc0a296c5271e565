//! Delivers values to the watchers: from a notification, or from a read that replaces one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use opcua::types::{AttributeId, DataValue, StatusCode, VariantScalarTypeId};
use spokewise_core::join::join_all;
use spokewise_core::{Changed, Reading, Status};
use tokio::time::Instant;

use super::{Item, ItemKey, ItemState, Monitor, Topic};
use crate::model::Link;

/// A server without subscriptions is small, so it is not read more often than this.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(500);
const POLL_TICK: Duration = Duration::from_millis(100);
/// How long a unit is cached. It is looked up again at once if the server says that it has changed.
const UNIT_LIFETIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Notified {
        follows_loss: bool,
    },
    /// The value was read after notifications were lost.
    Recovered,
    Polled,
}

struct Sample {
    handle: u32,
    key: Arc<ItemKey>,
    shows_unit: bool,
    value: DataValue,
    missed: usize,
}

impl Monitor {
    /// Reads the present values, after some notifications were lost and cannot be republished.
    pub(super) async fn resynchronise(&self, link: &Link, subscription: u32) {
        let mut wanted = Vec::new();
        {
            let state = &mut *self.state.lock();
            for (handle, item) in &state.items {
                match (
                    item.server_ids().filter(|at| at.subscription == subscription),
                    &item.key.topic,
                ) {
                    (Some(_), Topic::Values { .. }) => wanted.push(*handle),
                    (Some(server_ids), Topic::Events(_)) => {
                        state.to_refresh.push(server_ids);
                        self.has_work.notify_one();
                    }
                    (None, _) => {}
                }
            }
        }
        wanted.sort_unstable();
        self.pass_values(link, self.read(link, wanted).await, Origin::Recovered).await;
    }

    /// Polls the items of a server that has no subscriptions.
    pub(super) async fn poll(&self, link: &Link) -> ! {
        loop {
            if !self.state.lock().lacks_subscriptions {
                self.polling.notified().await;
            }
            tokio::time::sleep(POLL_TICK).await;
            let (now, mut due) = (Instant::now(), Vec::new());
            for (handle, item) in &mut self.state.lock().items {
                if let (ItemState::Polled(next), Topic::Values { sampling, .. }) =
                    (&mut item.place, &item.key.topic)
                    && *next <= now
                {
                    *next = now + sampling.interval.max(MIN_POLL_INTERVAL);
                    due.push(*handle);
                }
            }
            due.sort_unstable();
            self.pass_values(link, self.read(link, due).await, Origin::Polled).await;
        }
    }

    pub(super) async fn read(&self, link: &Link, handles: Vec<u32>) -> Vec<(u32, DataValue)> {
        let reads = handles.into_iter().filter_map(|handle| {
            let key = self.key(handle)?;
            Some(async move { (handle, read_item(link, &key).await) })
        });
        join_all(reads).await
    }

    pub(super) async fn pass_values(
        &self,
        link: &Link,
        values: Vec<(u32, DataValue)>,
        origin: Origin,
    ) {
        let mut samples: Vec<_> = {
            let state = self.state.lock();
            let known = values.into_iter().filter_map(|(handle, value)| {
                // After a cut, node-opcua sends a value for an item that watches events.
                let is_of_values = |item: &&Item| matches!(item.key.topic, Topic::Values { .. });
                let item = state.items.get(&handle).filter(is_of_values)?;
                let (key, missed) = (item.key.clone(), value.status().overflow().into());
                let shows_unit = item.sinks.iter().any(|(_, sink)| sink.shows_unit);
                Some(Sample { handle, key, shows_unit, value, missed })
            });
            known.collect()
        };
        // The values are converted together, so that the look-ups which they need are merged.
        let version = link.types.version();
        let mut readings = join_all(samples.iter().map(|sample| reading(link, sample))).await;
        if link.types.version() != version {
            samples = read_structures_again(link, samples).await;
            readings = join_all(samples.iter().map(|sample| reading(link, sample))).await;
        }
        link.stop_if_closed().await;
        let mut state = self.state.lock();
        for (Sample { handle, missed, .. }, reading) in samples.into_iter().zip(readings) {
            let Some(item) = state.items.get_mut(&handle) else { continue };
            let has_vanished = reading.status == Status::GONE;
            item.pass_value(reading, missed, origin);
            if has_vanished && item.place != ItemState::Waiting {
                state.retire(handle);
                self.has_work.notify_one();
            }
        }
    }

    pub(super) fn key(&self, handle: u32) -> Option<Arc<ItemKey>> {
        self.state.lock().items.get(&handle).map(|item| item.key.clone())
    }
}

impl Item {
    fn pass_value(&mut self, reading: Reading, missed: usize, origin: Origin) {
        let last = self.current.first().and_then(|(_, what)| match what {
            Changed::Value(last) => Some(last),
            Changed::Event(_) => None,
        });
        let is_unchanged = last.is_some_and(|last| is_same_value(last, &reading));
        let is_news = match origin {
            Origin::Notified { .. }
                if matches!(self.key.topic, Topic::Values { range: Some(_), .. }) =>
            {
                !is_unchanged
            }
            // The read that followed a loss may have been quicker than this notification.
            Origin::Notified { .. } if self.was_recovered => {
                !is_unchanged || last.is_some_and(|last| last.source_time != reading.source_time)
            }
            Origin::Notified { .. } => true,
            Origin::Recovered | Origin::Polled => !is_unchanged,
        };
        self.was_recovered = origin == Origin::Recovered && (is_news || self.was_recovered);
        if !is_news && !self.is_interrupted {
            return;
        }
        let follows_loss =
            matches!(origin, Origin::Recovered | Origin::Notified { follows_loss: true });
        let has_lost = follows_loss && is_news && last.is_some() && reading.status != Status::GONE;
        let what = Changed::Value(reading);
        self.notify(&what, missed.max(has_lost.into()));
        self.current.clear();
        self.current.push((String::new(), what));
        self.is_interrupted = false;
    }
}

/// NaN is not equal to itself, but must count as unchanged.
fn is_same_value(one: &Reading, other: &Reading) -> bool {
    use spokewise_payload::json::encode;
    one.status == other.status
        && (one.value == other.value
            || one.value != one.value.clone() && encode(&one.value) == encode(&other.value))
}

async fn read_item(link: &Link, key: &ItemKey) -> DataValue {
    let Topic::Values { attribute, .. } = key.topic else { return DataValue::null() };
    link.read(&key.node, attribute).await.unwrap_or_else(|error| DataValue {
        status: Some(crate::status::of(&error).code.into()),
        ..DataValue::null()
    })
}

/// After a definition has changed, it is unknown which layout each of these structures has. So one
/// new read replaces each variable's structures.
async fn read_structures_again(link: &Link, samples: Vec<Sample>) -> Vec<Sample> {
    let (mut kept, mut places) = (Vec::<Sample>::new(), HashMap::new());
    for sample in samples {
        let kind = sample.value.value.as_ref().and_then(|value| value.scalar_type_id());
        if kind != Some(VariantScalarTypeId::ExtensionObject) {
            kept.push(sample);
            continue;
        }
        let place = *places.entry(sample.handle).or_insert(kept.len());
        match kept.get_mut(place) {
            Some(first) => first.missed += 1 + sample.missed,
            None => kept.push(sample),
        }
    }
    let places = &places;
    let reads = kept.into_iter().enumerate().map(|(place, mut sample)| async move {
        if places.get(&sample.handle) == Some(&place) {
            sample.value = read_item(link, &sample.key).await;
        }
        sample
    });
    join_all(reads).await
}

async fn reading(link: &Link, Sample { key, value, shows_unit, .. }: &Sample) -> Reading {
    // Servers differ in which of the two they send for a node that was deleted.
    if [StatusCode::BadNodeIdUnknown, StatusCode::BadNodeIdInvalid].contains(&value.status()) {
        return Reading::empty(Status::GONE);
    }
    let Topic::Values { attribute, range, .. } = &key.topic else {
        return Reading::empty(Status::UNDECODABLE);
    };
    let (link, mut value) = (&*key.view(link), value.clone());
    let variable = (*attribute == AttributeId::Value as u32).then_some(&key.node);
    link.renumber(variable, &mut value);
    if range.as_ref().is_some_and(|range| range.cut_read(&mut value).is_err()) {
        return Reading::empty(crate::status::status(StatusCode::BadIndexRangeNoData));
    }
    let reading = link.reading(value, variable).await;
    let mut reading = reading.unwrap_or_else(|_| Reading::empty(Status::UNDECODABLE));
    if let Some(variable) = variable.filter(|_| *shows_unit) {
        reading.unit =
            Box::pin(link.unit(variable, UNIT_LIFETIME)).await.ok().flatten().map(Box::new);
    }
    reading
}
