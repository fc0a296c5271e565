//! The Publish loop: notifications in order, gaps repaired, and a dead subscription noticed.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use opcua::types::*;
use spokewise_core::join::join_all;
use spokewise_core::{Changed, Reading, Status};
use tokio::time::Instant;

use super::{ItemKey, Monitor, Topic};
use crate::client::{Fault, Link};

/// Requests that the server holds, so that it never has to wait for us.
const REQUESTS_AHEAD: usize = 3;
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(3600);
const GRACE: Duration = Duration::from_secs(10);
const MOST_REPUBLISHED: u32 = 100;

impl Monitor {
    pub(super) async fn publish(&self, link: &Link) -> ! {
        let (mut requests, mut acknowledgements) = (FuturesUnordered::new(), Vec::new());
        let mut ahead = REQUESTS_AHEAD;
        loop {
            let has_subscriptions = !self.state.lock().subscriptions.is_empty();
            while has_subscriptions && requests.len() < ahead {
                let subscription_acknowledgements = Some(std::mem::take(&mut acknowledgements));
                let request =
                    PublishRequest { subscription_acknowledgements, ..Default::default() };
                requests.push(link.channel.attempt(request, PUBLISH_TIMEOUT));
            }
            tokio::select! {
                biased;
                Some(answer) = requests.next() => match answer {
                    Ok(response) => self.receive(link, response, &mut acknowledgements).await,
                    Err(Fault::Refused(StatusCode::BadTooManyPublishRequests)) if ahead > 1 => ahead -= 1,
                    // The message's sequence number shows up as a gap, and is repaired then.
                    Err(Fault::Unreadable) => {}
                    Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
                },
                () = self.subscribed.notified() => {}
                () = tokio::time::sleep(Duration::from_secs(1)), if has_subscriptions => {}
            }
            let state = self.state.lock();
            if state
                .subscriptions
                .values()
                .any(|own| own.last_heard.elapsed() > 3 * own.keep_alive + GRACE)
            {
                link.channel.abort(StatusCode::BadTimeout, "the server stopped publishing");
            }
        }
    }

    async fn receive(
        &self,
        link: &Link,
        response: PublishResponse,
        acknowledgements: &mut Vec<SubscriptionAcknowledgement>,
    ) {
        let (subscription_id, message) = (response.subscription_id, response.notification_message);
        let Some(expected) =
            self.state.lock().subscriptions.get(&subscription_id).map(|own| own.next_sequence)
        else {
            return;
        };
        // A keep-alive carries the number of the message that will come next.
        let (number, has_data) =
            (message.sequence_number, message.notification_data.iter().flatten().next().is_some());
        let skipped = number.wrapping_sub(expected);
        let is_repeat = skipped > u32::MAX / 2;
        let mut acknowledge = |sequence_number| {
            acknowledgements.push(SubscriptionAcknowledgement { subscription_id, sequence_number })
        };
        let mut is_whole = is_repeat || skipped <= MOST_REPUBLISHED;
        for lost in (0..if is_repeat { 0 } else { skipped.min(MOST_REPUBLISHED) })
            .map(|step| expected.wrapping_add(step))
        {
            let request = RepublishRequest {
                subscription_id,
                retransmit_sequence_number: lost,
                ..Default::default()
            };
            match link.channel.call(request).await {
                Ok(again) => is_whole &= self.dispatch(link, again.notification_message).await,
                Err(_) => is_whole = false,
            }
            acknowledge(lost);
        }
        if has_data {
            acknowledge(number);
        }
        if !is_repeat {
            is_whole &= self.dispatch(link, message).await;
        }
        if !is_whole {
            self.resynchronise(link, subscription_id).await;
        }
        let mut state = self.state.lock();
        if let Some(own) = state.subscriptions.get_mut(&subscription_id) {
            own.last_heard = Instant::now();
            if !is_repeat {
                own.next_sequence = number.wrapping_add(has_data.into()).max(1);
            }
        }
    }

    /// Returns false if the server reports something that its notifications do not show.
    async fn dispatch(&self, link: &Link, message: NotificationMessage) -> bool {
        let mut is_whole = true;
        for notification in message.notification_data.into_iter().flatten() {
            if let Some(change) = notification.inner_as::<StatusChangeNotification>() {
                if [StatusCode::BadTimeout, StatusCode::GoodSubscriptionTransferred]
                    .contains(&change.status)
                {
                    link.channel.abort(change.status, "the server ended the subscription");
                }
                is_whole = false;
            } else if notification.inner_is::<EventNotificationList>() {
                let events = notification
                    .into_inner_as::<EventNotificationList>()
                    .and_then(|list| list.events);
                for event in events.into_iter().flatten() {
                    self.pass_event(link, event).await;
                }
            } else if let Some(changes) = notification.into_inner_as::<DataChangeNotification>() {
                let changes = changes.monitored_items.into_iter().flatten();
                let values = changes.filter_map(|change| {
                    Some((change.client_handle, self.key(change.client_handle)?, change.value))
                });
                self.pass_values(link, values.collect(), false).await;
            }
        }
        is_whole
    }

    /// Some notifications are lost for good. Reading finds what they would have left behind.
    async fn resynchronise(&self, link: &Link, subscription: u32) {
        let mut wanted = Vec::new();
        {
            let state = &mut *self.state.lock();
            for (handle, item) in &mut state.items {
                match (
                    item.placement.filter(|placed| placed.subscription == subscription),
                    &item.key.topic,
                ) {
                    (Some(_), Topic::Values { attribute, .. }) => {
                        wanted.push((*handle, item.key.clone(), *attribute))
                    }
                    (Some(placement), Topic::Events(_)) => {
                        item.has_gap = true;
                        state.to_refresh.push(placement);
                        self.chores.notify_one();
                    }
                    (None, _) => {}
                }
            }
        }
        wanted.sort_unstable_by_key(|(handle, ..)| *handle);
        let reads = wanted.into_iter().map(|(handle, key, attribute)| async move {
            let unreadable =
                DataValue { status: Some(StatusCode::BadDecodingError), ..DataValue::null() };
            let read = link.read(&key.node, attribute).await.unwrap_or(unreadable);
            (handle, key, read)
        });
        self.pass_values(link, join_all(reads).await, true).await;
    }

    async fn pass_values(
        &self,
        link: &Link,
        values: Vec<(u32, Arc<ItemKey>, DataValue)>,
        after_gap: bool,
    ) {
        // All at once, so that the look-ups which first values need are merged.
        let readings = join_all(values.into_iter().map(|(handle, key, value)| async move {
            let has_overflowed = value.status().overflow();
            (handle, has_overflowed, reading(link, &key, value).await)
        }));
        let readings = readings.await;
        let mut state = self.state.lock();
        for (handle, has_overflowed, reading) in readings {
            let Some(item) = state.items.get_mut(&handle) else { continue };
            let is_part = matches!(item.key.topic, Topic::Values { range: Some(_), .. });
            let is_unchanged = matches!(item.current.first(),
                Some((_, Changed::Value(last))) if last.value == reading.value && last.status == reading.status);
            if is_unchanged && (after_gap || is_part) {
                continue;
            }
            let has_vanished = reading.status == Status::GONE;
            let what = Changed::Value(reading);
            item.tell(
                &what,
                usize::from(
                    has_overflowed || after_gap && !has_vanished && !item.current.is_empty(),
                ),
            );
            item.current.clear();
            item.current.push((String::new(), what));
            if has_vanished && item.placement.is_some() {
                state.retire(handle);
                self.chores.notify_one();
            }
        }
    }

    pub(super) fn key(&self, handle: u32) -> Option<Arc<ItemKey>> {
        self.state.lock().items.get(&handle).map(|item| item.key.clone())
    }
}

async fn reading(link: &Link, key: &ItemKey, mut value: DataValue) -> Reading {
    // Servers differ in which of the two they send for a node that was deleted.
    if [StatusCode::BadNodeIdUnknown, StatusCode::BadNodeIdInvalid].contains(&value.status()) {
        return Reading::empty(Status::GONE);
    }
    let mut variable = None;
    if let Topic::Values { attribute, range, .. } = &key.topic {
        variable = (*attribute == AttributeId::Value as u32).then_some(&key.node);
        if range.as_ref().is_some_and(|range| range.cut_read(&mut value).is_err()) {
            return Reading::empty(crate::status::status(StatusCode::BadIndexRangeNoData));
        }
    }
    link.reading(value, variable).await.unwrap_or_else(|_| Reading::empty(Status::UNDECODABLE))
}
