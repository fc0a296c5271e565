//! Creates and deletes monitored items, and the subscriptions that hold them. What is waiting goes
//! into one call, within the server's limit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use opcua::types::*;
use spokewise_core::Result;
use tokio::time::Instant;

use super::{ItemKey, Monitor, Placement, Subscription, Topic};
use crate::client::{Fault, Link};
use crate::status;

const PUBLISHING_INTERVAL_MS: f64 = 50.0;
const KEEP_ALIVE_COUNT: u32 = 40;
const LIFETIME_COUNT: u32 = 1200;
const NOTIFICATIONS_PER_PUBLISH: u32 = 10_000;
/// Changes that the server keeps for an item between two publishes.
const VALUE_QUEUE: u32 = 100;
const EVENT_QUEUE: u32 = 1000;

impl Monitor {
    pub(super) async fn manage(&self, link: &Link) -> ! {
        loop {
            self.chores.notified().await;
            let (to_delete, to_create) = {
                let mut state = self.state.lock();
                (std::mem::take(&mut state.to_delete), std::mem::take(&mut state.to_create))
            };
            self.delete(link, to_delete).await;
            for handles in to_create.chunks(link.limits.monitored_items) {
                if let Err(error) = self.create(link, handles).await {
                    handles.iter().for_each(|handle| self.settle(*handle, Err(error.clone())));
                }
            }
            let to_refresh = std::mem::take(&mut self.state.lock().to_refresh);
            for placement in to_refresh {
                refresh_conditions(link, placement).await;
            }
            self.drop_empty_subscriptions(link).await;
        }
    }

    async fn create(&self, link: &Link, handles: &[u32]) -> Result<()> {
        let wanted: Vec<(u32, Arc<ItemKey>)> = {
            let state = self.state.lock();
            handles
                .iter()
                .filter_map(|handle| Some((*handle, state.items.get(handle)?.key.clone())))
                .collect()
        };
        if wanted.is_empty() {
            return Ok(());
        }
        let subscription = self.subscription_with_room(link).await?;
        let request = CreateMonitoredItemsRequest {
            subscription_id: subscription,
            timestamps_to_return: TimestampsToReturn::Both,
            items_to_create: Some(
                wanted.iter().map(|(handle, key)| item_request(*handle, key)).collect(),
            ),
            ..Default::default()
        };
        let results = match link.channel.attempt(request, link.channel.timeout).await {
            Ok(response) => response.results.filter(|results| results.len() == wanted.len()),
            // Some servers refuse the whole call rather than the items that do not fit.
            Err(Fault::Refused(StatusCode::BadTooManyMonitoredItems)) if wanted.len() > 1 => {
                let (first, second) = handles.split_at(handles.len() / 2);
                Box::pin(self.create(link, first)).await?;
                return Box::pin(self.create(link, second)).await;
            }
            Err(Fault::Refused(status_code @ StatusCode::BadTooManyMonitoredItems)) => {
                Some(vec![MonitoredItemCreateResult { status_code, ..Default::default() }])
            }
            Err(fault) => {
                // The server may now hold items that we cannot name. A new session is rid of them.
                if fault == Fault::Silent {
                    link.channel.abort(
                        StatusCode::BadTimeout,
                        "the server did not answer a request to monitor",
                    );
                }
                return Err(fault.error(false));
            }
        };
        let results = results.ok_or_else(|| Fault::Unreadable.error(false))?;
        let added = results.iter().filter(|result| !result.status_code.is_bad()).count();
        let is_full =
            results.iter().any(|result| result.status_code == StatusCode::BadTooManyMonitoredItems);
        // A full subscription that holds something shows a limit on each one, not on the server.
        let another_may_help =
            self.state.lock().subscriptions.get_mut(&subscription).is_some_and(|own| {
                own.items += added;
                own.is_full = is_full;
                own.items > 0
            });
        for ((handle, _), result) in wanted.into_iter().zip(results) {
            match result.status_code {
                StatusCode::BadTooManyMonitoredItems if another_may_help => {
                    self.state.lock().to_create.push(handle);
                    self.chores.notify_one();
                }
                code if code.is_bad() => self.settle(handle, Err(status::error(code))),
                _ => self
                    .settle(handle, Ok(Placement { subscription, id: result.monitored_item_id })),
            }
        }
        Ok(())
    }

    fn settle(&self, handle: u32, outcome: Result<Placement>) {
        let mut state = self.state.lock();
        let Some(item) = state.items.get_mut(&handle) else {
            // Its last watcher left while it was being created.
            state.to_delete.extend(outcome.ok());
            return self.chores.notify_one();
        };
        if item.placement.is_some() {
            return;
        }
        item.placement = outcome.as_ref().ok().copied();
        for waiting in item.awaiting_creation.drain(..) {
            let _ = waiting.send(outcome.clone().map(drop));
        }
        match (outcome, &item.key.topic) {
            (Ok(placement), Topic::Events(_)) => state.to_refresh.push(placement),
            (Ok(_), Topic::Values { .. }) => {}
            (Err(_), _) => drop(state.retire(handle)),
        }
    }

    async fn subscription_with_room(&self, link: &Link) -> Result<u32> {
        if let Some((id, _)) = self.state.lock().subscriptions.iter().find(|(_, own)| !own.is_full)
        {
            return Ok(*id);
        }
        let request = CreateSubscriptionRequest {
            requested_publishing_interval: PUBLISHING_INTERVAL_MS,
            requested_lifetime_count: LIFETIME_COUNT,
            requested_max_keep_alive_count: KEEP_ALIVE_COUNT,
            max_notifications_per_publish: NOTIFICATIONS_PER_PUBLISH,
            publishing_enabled: true,
            ..Default::default()
        };
        let created = link.channel.call(request).await?;
        let seconds = created.revised_publishing_interval
            * f64::from(created.revised_max_keep_alive_count)
            / 1000.0;
        let keep_alive = Duration::try_from_secs_f64(seconds.min(3600.0)).unwrap_or_default();
        let subscription = Subscription {
            items: 0,
            is_full: false,
            next_sequence: 1,
            last_heard: Instant::now(),
            keep_alive,
        };
        self.state.lock().subscriptions.insert(created.subscription_id, subscription);
        self.subscribed.notify_one();
        Ok(created.subscription_id)
    }

    async fn delete(&self, link: &Link, placements: Vec<Placement>) {
        let mut by_subscription = BTreeMap::<u32, Vec<u32>>::new();
        for Placement { subscription, id } in placements {
            by_subscription.entry(subscription).or_default().push(id);
        }
        for (subscription_id, ids) in by_subscription {
            if let Some(own) = self.state.lock().subscriptions.get_mut(&subscription_id) {
                own.items = own.items.saturating_sub(ids.len());
                own.is_full = false;
            }
            for ids in ids.chunks(link.limits.monitored_items) {
                let monitored_item_ids = Some(ids.to_vec());
                let request = DeleteMonitoredItemsRequest {
                    subscription_id,
                    monitored_item_ids,
                    ..Default::default()
                };
                if let Err(error) = link.channel.call(request).await {
                    tracing::debug!(%error, "monitored items could not be deleted");
                }
            }
        }
    }

    async fn drop_empty_subscriptions(&self, link: &Link) {
        let empty: Vec<u32> = self
            .state
            .lock()
            .subscriptions
            .extract_if(|_, own| own.items == 0)
            .map(|(id, _)| id)
            .collect();
        if !empty.is_empty() {
            let request =
                DeleteSubscriptionsRequest { subscription_ids: Some(empty), ..Default::default() };
            if let Err(error) = link.channel.call(request).await {
                tracing::debug!(%error, "subscriptions could not be deleted");
            }
        }
    }
}

fn item_request(client_handle: u32, key: &ItemKey) -> MonitoredItemCreateRequest {
    let (attribute_id, sampling_interval, queue_size, filter) = match &key.topic {
        Topic::Events(choice) => (
            AttributeId::EventNotifier as u32,
            0.0,
            EVENT_QUEUE,
            Some(ExtensionObject::new(choice.filter())),
        ),
        Topic::Values { attribute, sampling, .. } => {
            let filter = sampling.deadband.map(|deadband| DataChangeFilter {
                trigger: DataChangeTrigger::StatusValue,
                deadband_type: if deadband.is_percent {
                    DeadbandType::Percent
                } else {
                    DeadbandType::Absolute
                } as u32,
                deadband_value: f64::from_bits(deadband.size),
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
async fn refresh_conditions(link: &Link, Placement { subscription, id }: Placement) {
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
