//! Creates and deletes monitored items, and the subscriptions that hold them. The waiting items go
//! into one call, within the server's limit and at the server's pace.

use std::time::Duration;

use opcua::types::*;
use spokewise_core::{ErrorKind, Result};
use tokio::time::Instant;

use super::deliver::Origin;
use super::{Item, ItemState, Monitor, ServerIds, Subscription, Topic};
use crate::client::Fault;
use crate::model::Link;
use crate::status;

const PUBLISHING_INTERVAL_MS: f64 = 50.0;
const KEEP_ALIVE_COUNT: u32 = 40;
const LIFETIME_COUNT: u32 = 1200;
/// The number of changes that the server keeps for an item between two publishes.
const VALUE_QUEUE: u32 = 100;
const EVENT_QUEUE: u32 = 1000;
/// Some PLCs take 20 ms to set up an item, and do nothing else meanwhile. So the first call is
/// small, and each later one is sized to take about this long, or twice as long as the quickest
/// if the server is slow whatever the size.
const TARGET_CALL_TIME: Duration = Duration::from_secs(1);
const FIRST_CALL_SIZE: usize = 8;
const MAX_GROWTH: usize = 32;
const MIN_CALL_SIZE: usize = 4;
/// A slow call can be waited for, because a dead server is detected by other means.
const CREATE_TIMEOUT: Duration = Duration::from_secs(180);

impl Monitor {
    pub(super) async fn manage(&self, link: &Link) -> ! {
        let (mut pace, mut quickest) = (FIRST_CALL_SIZE, Duration::MAX);
        loop {
            self.has_work.notified().await;
            self.delete(link).await;
            let handles = self.next_to_create(pace.min(link.limits.monitored_items.get()));
            if !handles.is_empty() {
                let began = Instant::now();
                self.create(link, &handles).await;
                let took = began.elapsed();
                quickest = quickest.min(took);
                let aim = TARGET_CALL_TIME.max(2 * quickest);
                if handles.len() == pace || took > aim {
                    let fitting = handles.len() as f64 * aim.div_duration_f64(took);
                    pace = (fitting as usize).clamp(MIN_CALL_SIZE, MAX_GROWTH * handles.len());
                }
                self.has_work.notify_one();
            }
            let to_refresh = std::mem::take(&mut self.state.lock().to_refresh);
            for server_ids in to_refresh {
                refresh_conditions(link, server_ids).await;
            }
            if handles.is_empty() {
                self.drop_unused_subscriptions(link).await;
            }
        }
    }

    fn next_to_create(&self, max: usize) -> Vec<u32> {
        let state = &mut *self.state.lock();
        let queued = std::iter::from_fn(|| {
            state.to_create_first.pop_front().or_else(|| state.to_create.pop_front())
        });
        queued.filter(|handle| state.items.contains_key(handle)).take(max).collect()
    }

    /// If the server refuses a whole call, the call is halved to find the size or the item that is
    /// the cause.
    async fn create(&self, link: &Link, handles: &[u32]) {
        let mut parts = vec![handles];
        while let Some(part) = parts.pop() {
            let subscription = match self.subscription_with_room(link).await {
                Ok(subscription) => subscription,
                Err(error) if error.kind == ErrorKind::Unsupported => {
                    self.start_polling(link, part).await;
                    continue;
                }
                Err(error) => {
                    part.iter().for_each(|handle| self.settle(*handle, Err(error.clone())));
                    continue;
                }
            };
            let fault = match self.ask_to_create(link, subscription, part).await {
                Ok(results) => {
                    self.take_results(subscription, results);
                    continue;
                }
                Err(fault) => fault,
            };
            match fault {
                Fault::Refused(
                    StatusCode::BadServiceUnsupported | StatusCode::BadNotImplemented,
                ) => {
                    self.start_polling(link, part).await;
                }
                Fault::Refused(_) if part.len() > 1 => {
                    let (first, second) = part.split_at(part.len() / 2);
                    parts.extend([second, first]);
                }
                Fault::Refused(status_code) => {
                    let result = MonitoredItemCreateResult { status_code, ..Default::default() };
                    self.take_results(subscription, vec![(part[0], result)]);
                }
                // The server may now have items whose ids we do not know.
                _ => {
                    link.stop_if_closed().await;
                    link.limits.monitored_items.lower_to(part.len() / 2);
                    part.iter().for_each(|handle| self.settle(*handle, Err(fault.error(false))));
                    return self
                        .start_again(link, "the server did not answer a request to monitor");
                }
            }
        }
    }

    async fn ask_to_create(
        &self,
        link: &Link,
        subscription_id: u32,
        handles: &[u32],
    ) -> Result<Vec<(u32, MonitoredItemCreateResult)>, Fault> {
        let (handles, items): (Vec<_>, Vec<_>) = {
            let state = self.state.lock();
            let wanted = handles.iter().filter_map(|handle| {
                Some((*handle, item_request(*handle, state.items.get(handle)?)))
            });
            wanted.unzip()
        };
        if handles.is_empty() {
            return Ok(Vec::new());
        }
        let request = CreateMonitoredItemsRequest {
            subscription_id,
            timestamps_to_return: TimestampsToReturn::Both,
            items_to_create: Some(items),
            ..Default::default()
        };
        let sizes = [(&link.limits.monitored_items, handles.len())];
        self.state.lock().is_creating = true;
        let answer = link.channel.attempt_within(&sizes, request, CREATE_TIMEOUT).await;
        link.stop_if_closed().await;
        self.state.lock().is_creating = false;
        let results = answer?.results.filter(|results| results.len() == handles.len());
        Ok(handles.into_iter().zip(results.ok_or(Fault::Unreadable)?).collect())
    }

    fn take_results(&self, subscription: u32, results: Vec<(u32, MonitoredItemCreateResult)>) {
        let codes = || results.iter().map(|(_, result)| result.status_code);
        let added = codes().filter(|code| !code.is_bad()).count();
        let is_full = codes().any(|code| code == StatusCode::BadTooManyMonitoredItems);
        // If a full subscription has items, the limit may be for each subscription, not for the
        // server.
        let another_may_help =
            self.state.lock().subscriptions.get_mut(&subscription).is_some_and(|holder| {
                holder.items += added;
                holder.is_full = is_full;
                holder.items > 0
            });
        for (handle, result) in results {
            let code = result.status_code;
            if !code.is_bad() {
                let server_ids = ServerIds { subscription, id: result.monitored_item_id };
                self.settle(handle, Ok(ItemState::Monitored(server_ids)));
                continue;
            }
            let mut state = self.state.lock();
            if code == StatusCode::BadTooManyMonitoredItems && another_may_help
                || state
                    .items
                    .get_mut(&handle)
                    .is_some_and(|item| item.drop_deadband(code) || item.ask_for_less(&result))
            {
                state.to_create_first.push_back(handle);
            } else {
                drop(state);
                self.settle(handle, Err(status::error(code)));
            }
        }
    }

    /// The first read shows whether the node can be watched at all.
    async fn start_polling(&self, link: &Link, handles: &[u32]) {
        self.state.lock().lacks_subscriptions = true;
        self.polling.notify_one();
        let mut readable = Vec::new();
        for handle in handles.iter().copied() {
            match self.key(handle).as_ref().map(|key| &key.topic) {
                Some(Topic::Values { sampling, .. })
                    if sampling.deadband.is_none_or(|deadband| !deadband.is_percent) =>
                {
                    readable.push(handle);
                }
                _ => {
                    let detail =
                        "the server has no subscriptions, which events and percent deadbands need";
                    self.settle(handle, Err(ErrorKind::Invalid.because(detail)));
                }
            }
        }
        let mut values = self.read(link, readable).await;
        values.retain(|(handle, value)| {
            let refusal = value.status.filter(|code| code.is_bad() && status::refuses_read(*code));
            let outcome = refusal
                .map_or(Ok(ItemState::Polled(Instant::now())), |code| Err(status::error(code)));
            self.settle(*handle, outcome);
            refusal.is_none()
        });
        self.pass_values(link, values, Origin::Polled).await;
    }

    fn settle(&self, handle: u32, outcome: Result<ItemState>) {
        let mut state = self.state.lock();
        let Some(item) = state.items.get_mut(&handle) else {
            // Its last watcher left while it was being created.
            if let Ok(ItemState::Monitored(server_ids)) = outcome {
                state.to_delete.push(server_ids);
            }
            return;
        };
        for waiting in item.awaiting_creation.drain(..) {
            let _ = waiting.send(outcome.clone().map(drop));
        }
        let Ok(place) = outcome else { return drop(state.retire(handle)) };
        item.place = place;
        if let (ItemState::Monitored(server_ids), Topic::Events(_)) = (place, &item.key.topic) {
            state.to_refresh.push(server_ids);
        }
    }

    async fn subscription_with_room(&self, link: &Link) -> Result<u32> {
        {
            let state = self.state.lock();
            if state.lacks_subscriptions {
                return Err(status::error(StatusCode::BadServiceUnsupported));
            }
            if let Some((id, _)) = state.subscriptions.iter().find(|(_, one)| !one.is_full) {
                return Ok(*id);
            }
        }
        let request = CreateSubscriptionRequest {
            requested_publishing_interval: PUBLISHING_INTERVAL_MS,
            requested_lifetime_count: LIFETIME_COUNT,
            requested_max_keep_alive_count: KEEP_ALIVE_COUNT,
            max_notifications_per_publish: link.limits.notifications.get() as u32,
            publishing_enabled: true,
            ..Default::default()
        };
        let created = link.channel.call(request).await?;
        let seconds = shorten_keep_alive(link, &created).await / 1000.0;
        let keep_alive = Duration::try_from_secs_f64(seconds.min(3600.0)).unwrap_or_default();
        let subscription = Subscription {
            items: 0,
            is_full: false,
            is_interrupted: false,
            sequence: Default::default(),
            last_heard: Instant::now(),
            keep_alive,
        };
        self.state.lock().subscriptions.insert(created.subscription_id, subscription);
        self.subscribed.notify_one();
        Ok(created.subscription_id)
    }

    /// An item stays on the list until its call has ended, so that an outage does not lose it.
    async fn delete(&self, link: &Link) {
        let mut max = link.limits.monitored_items.get();
        loop {
            let part: Vec<_> = {
                let waiting = &self.state.lock().to_delete;
                let Some(first) = waiting.first() else { return };
                let neighbours =
                    waiting.iter().take_while(|one| one.subscription == first.subscription);
                neighbours.take(max).copied().collect()
            };
            let subscription_id = part[0].subscription;
            let request = DeleteMonitoredItemsRequest {
                subscription_id,
                monitored_item_ids: Some(part.iter().map(|server_ids| server_ids.id).collect()),
                ..Default::default()
            };
            let sizes = [(&link.limits.monitored_items, part.len())];
            let answer = link.channel.attempt_within(&sizes, request, CREATE_TIMEOUT).await;
            link.stop_if_closed().await;
            match answer {
                Err(fault) if fault.may_succeed_in_parts() && part.len() > 1 => {
                    max = part.len() / 2;
                    continue;
                }
                Err(fault) => tracing::debug!(?fault, "monitored items could not be deleted"),
                Ok(_) => {}
            }
            let mut state = self.state.lock();
            state.to_delete.drain(..part.len());
            state.to_delete.sort_by_key(|server_ids| server_ids.subscription);
            if let Some(holder) = state.subscriptions.get_mut(&subscription_id) {
                holder.items = holder.items.saturating_sub(part.len());
                holder.is_full = false;
            }
        }
    }

    async fn drop_unused_subscriptions(&self, link: &Link) {
        let unused: Vec<u32> = {
            let state = &mut *self.state.lock();
            let mut unused = std::mem::take(&mut state.unknown_subscriptions);
            unused.retain(|id| !state.subscriptions.contains_key(id) && *id != 0);
            let empty = state.subscriptions.extract_if(.., |_, one| one.items == 0);
            unused.into_iter().chain(empty.map(|(id, _)| id)).collect()
        };
        for id in unused {
            let subscription_ids = Some(vec![id]);
            let request = DeleteSubscriptionsRequest { subscription_ids, ..Default::default() };
            if let Err(error) = link.channel.call(request).await {
                tracing::debug!(%error, "a subscription could not be deleted");
            }
        }
    }
}

/// After an outage, only a keep-alive shows that unchanged values are good. If the server has
/// slowed the subscription down, this asks for keep-alives as often as before. Returns their period
/// in milliseconds.
async fn shorten_keep_alive(link: &Link, created: &CreateSubscriptionResponse) -> f64 {
    let (interval, count) =
        (created.revised_publishing_interval, created.revised_max_keep_alive_count);
    let fitting = (PUBLISHING_INTERVAL_MS * f64::from(KEEP_ALIVE_COUNT) / interval).ceil() as u32;
    let request = ModifySubscriptionRequest {
        subscription_id: created.subscription_id,
        requested_publishing_interval: interval,
        requested_lifetime_count: created.revised_lifetime_count,
        requested_max_keep_alive_count: fitting.max(1),
        max_notifications_per_publish: link.limits.notifications.get() as u32,
        ..Default::default()
    };
    if fitting < count / 2
        && let Ok(revised) = link.channel.call(request).await
    {
        return revised.revised_publishing_interval
            * f64::from(revised.revised_max_keep_alive_count);
    }
    interval * f64::from(count)
}

impl Item {
    /// Returns whether to ask again without the deadband. One in percent needs the server's range.
    fn drop_deadband(&mut self, refusal: StatusCode) -> bool {
        let is_absolute = matches!(&self.key.topic, Topic::Values { sampling, .. }
            if sampling.deadband.is_some_and(|deadband| !deadband.is_percent));
        let refuses_filter = [
            StatusCode::BadFilterNotAllowed,
            StatusCode::BadMonitoredItemFilterUnsupported,
            StatusCode::BadMonitoredItemFilterInvalid,
            StatusCode::BadDeadbandFilterInvalid,
            StatusCode::BadNotSupported,
            StatusCode::BadNotImplemented,
        ]
        .contains(&refusal);
        is_absolute && refuses_filter && !std::mem::replace(&mut self.lacks_deadband, true)
    }
}

fn item_request(client_handle: u32, item: &Item) -> MonitoredItemCreateRequest {
    let key = &item.key;
    let (attribute_id, sampling_interval, queue_size, filter) = match &key.topic {
        Topic::Events(choice) => (
            AttributeId::EventNotifier as u32,
            0.0,
            EVENT_QUEUE,
            Some(ExtensionObject::new(choice.filter(&item.refused_fields))),
        ),
        Topic::Values { attribute, sampling, .. } => {
            let filter = sampling.deadband.filter(|_| !item.lacks_deadband).map(|deadband| {
                DataChangeFilter {
                    trigger: DataChangeTrigger::StatusValue,
                    deadband_type: if deadband.is_percent {
                        DeadbandType::Percent
                    } else {
                        DeadbandType::Absolute
                    } as u32,
                    deadband_value: f64::from_bits(deadband.size),
                }
            });
            (
                *attribute,
                sampling.interval.as_secs_f64() * 1000.0,
                VALUE_QUEUE,
                filter.map(ExtensionObject::new),
            )
        }
    };
    MonitoredItemCreateRequest {
        item_to_monitor: ReadValueId {
            node_id: key.node.clone(),
            attribute_id,
            ..Default::default()
        },
        monitoring_mode: MonitoringMode::Reporting,
        requested_parameters: MonitoringParameters {
            client_handle,
            sampling_interval,
            filter: filter.unwrap_or_default(),
            queue_size,
            discard_oldest: true,
        },
    }
}

/// Asks for the alarms that are already raised. A server without alarms refuses, which is fine.
async fn refresh_conditions(link: &Link, ServerIds { subscription, id }: ServerIds) {
    let for_the_item =
        (MethodId::ConditionType_ConditionRefresh2, vec![subscription.into(), id.into()]);
    let for_the_subscription =
        (MethodId::ConditionType_ConditionRefresh, vec![subscription.into()]);
    for (method, arguments) in [for_the_item, for_the_subscription] {
        let call = CallMethodRequest {
            object_id: ObjectTypeId::ConditionType.into(),
            method_id: method.into(),
            input_arguments: Some(arguments),
        };
        let answer = link
            .channel
            .call(CallRequest { methods_to_call: Some(vec![call]), ..Default::default() })
            .await;
        if answer.is_ok_and(|response| {
            response.results.iter().flatten().any(|result| result.status_code.is_good())
        }) {
            return;
        }
    }
}
