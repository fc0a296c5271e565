//! The Publish loop. It keeps notifications in order, repairs gaps and notices a dead subscription.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use opcua::types::*;
use tokio::time::Instant;

use super::deliver::Origin;
use super::sequence::{Arrival, Sequence, has_data};
use super::{Monitor, Topic};
use crate::client::Fault;
use crate::model::Link;
use crate::wire::Reader;

/// The number of requests that wait at the server, so that it never has to wait for us.
const REQUESTS_AHEAD: usize = 3;
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(3600);
const GRACE: Duration = Duration::from_secs(10);
const MAX_REPUBLISHED: usize = 1000;
/// A small server does not accept a long list.
const MAX_ACKNOWLEDGEMENTS: usize = 16;

/// Whether notifications were lost, from the least to the most certain.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Loss {
    None,
    Possible,
    Certain,
}

type Acknowledgements = Vec<SubscriptionAcknowledgement>;

impl Monitor {
    pub(super) async fn publish(&self, link: &Link) -> ! {
        let (mut requests, mut due) = (FuturesUnordered::new(), Acknowledgements::new());
        let mut ahead = REQUESTS_AHEAD;
        let began = Instant::now();
        for subscription in self.subscriptions() {
            self.republish_all(link, subscription, &mut due).await;
        }
        self.discount_busy_time(began);
        loop {
            let has_subscriptions = !self.state.lock().subscriptions.is_empty();
            while has_subscriptions && requests.len() < ahead {
                let acknowledged = due.drain(..due.len().min(MAX_ACKNOWLEDGEMENTS)).collect();
                let request = PublishRequest {
                    subscription_acknowledgements: Some(acknowledged),
                    ..Default::default()
                };
                requests.push(link.channel.attempt(request, PUBLISH_TIMEOUT));
            }
            tokio::select! {
                biased;
                Some(answer) = requests.next() => match answer {
                    Ok(response) => {
                        let began = Instant::now();
                        self.receive(link, response, &mut due).await;
                        self.discount_busy_time(began);
                    }
                    Err(Fault::Refused(StatusCode::BadTooManyPublishRequests)) if ahead > 1 => ahead -= 1,
                    Err(Fault::Refused(code) | Fault::Abandoned(code)) if is_too_large(code) => {
                        self.start_again(link, "the server's notifications are too large");
                        link.limits.notifications.lower_to(link.limits.notifications.get() / 4);
                    }
                    // If a message was lost, its number shows up as a gap and is repaired then.
                    Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
                },
                () = self.subscribed.notified() => {}
                () = tokio::time::sleep(Duration::from_secs(1)), if has_subscriptions => {}
            }
            let has_stopped = self.state.lock().subscriptions.values().any(|subscription| {
                subscription.last_heard.elapsed() > 3 * subscription.keep_alive + GRACE
            });
            if has_stopped {
                self.start_again(link, "the server stopped publishing");
                link.stop_if_closed().await;
            }
        }
    }

    /// Does not count the time since `began` as silence, because the hub was busy and did not
    /// listen.
    fn discount_busy_time(&self, began: Instant) {
        let now = Instant::now();
        for subscription in self.state.lock().subscriptions.values_mut() {
            subscription.last_heard = now.min(subscription.last_heard + (now - began));
        }
    }

    /// Ends the link and its session, so that all subscriptions are created again.
    pub(super) fn start_again(&self, link: &Link, reason: &str) {
        self.invalidate();
        link.channel.abort(StatusCode::BadTimeout, reason);
    }

    fn sequence<T>(&self, subscription: u32, work: impl FnOnce(&mut Sequence) -> T) -> Option<T> {
        let mut state = self.state.lock();
        let subscription = state.subscriptions.get_mut(&subscription)?;
        subscription.last_heard = Instant::now();
        Some(work(&mut subscription.sequence))
    }

    /// After an outage, fetches the messages that the server sent and the hub never got.
    async fn republish_all(&self, link: &Link, subscription: u32, due: &mut Acknowledgements) {
        for _ in 0..MAX_REPUBLISHED {
            let Some(next) = self.sequence(subscription, |sequence| sequence.next()) else {
                return;
            };
            match self.republish(link, subscription, next, due).await {
                Ok(Loss::None) => {}
                Ok(_) => self.resynchronise(link, subscription).await,
                Err(Fault::Refused(StatusCode::BadSubscriptionIdInvalid)) => {
                    return self.start_again(link, "the server ended the subscription");
                }
                Err(_) => return,
            }
        }
    }

    async fn republish(
        &self,
        link: &Link,
        subscription_id: u32,
        number: u32,
        due: &mut Acknowledgements,
    ) -> Result<Loss, Fault> {
        let request = RepublishRequest {
            subscription_id,
            retransmit_sequence_number: number,
            ..Default::default()
        };
        let message = link.channel.attempt(request, link.channel.timeout).await;
        link.stop_if_closed().await;
        // Some servers answer with an empty message for one that they do not have.
        let message = Some(message?.notification_message).filter(has_data);
        let message = message.filter(|message| message.sequence_number == number);
        Ok(self.pass_on(link, subscription_id, message.ok_or(Fault::Unreadable)?, false, due).await)
    }

    async fn receive(&self, link: &Link, response: PublishResponse, due: &mut Acknowledgements) {
        let (id, message) = (response.subscription_id, response.notification_message);
        let Some(arrival) = self.sequence(id, |sequence| sequence.classify(&message)) else {
            // The subscription may come from a request whose answer was lost in an outage.
            self.state.lock().unknown_subscriptions.insert(id);
            return self.has_work.notify_one();
        };
        let loss = match arrival {
            Arrival::Repeat => Loss::None,
            Arrival::Late => Loss::Possible,
            Arrival::New(skipped, is_all) => {
                let available = response.available_sequence_numbers.unwrap_or_default();
                let mut loss = if is_all { Loss::None } else { Loss::Certain };
                for number in skipped {
                    let again = match available.is_empty() || available.contains(&number) {
                        true => self.republish(link, id, number, due).await.ok(),
                        false => None,
                    };
                    let give_up = || match self.sequence(id, |sequence| sequence.give_up(number)) {
                        Some(true) => Loss::Certain,
                        _ => Loss::Possible,
                    };
                    loss = loss.max(again.unwrap_or_else(give_up));
                }
                loss.max(self.pass_on(link, id, message, loss == Loss::Certain, due).await)
            }
        };
        if loss != Loss::None {
            self.resynchronise(link, id).await;
        }
        if !response.more_notifications {
            self.state.lock().caught_up(id);
        }
    }

    async fn pass_on(
        &self,
        link: &Link,
        subscription_id: u32,
        message: NotificationMessage,
        follows_loss: bool,
        due: &mut Acknowledgements,
    ) -> Loss {
        if follows_loss {
            self.mark_gap_in_events(subscription_id);
        }
        let mut loss = Loss::None;
        for notification in message.notification_data.iter().flatten() {
            loss = loss.max(self.dispatch(link, notification, follows_loss).await);
        }
        if loss == Loss::Certain {
            self.mark_gap_in_events(subscription_id);
        }
        if has_data(&message) && due.len() < MAX_REPUBLISHED {
            let sequence_number = message.sequence_number;
            due.push(SubscriptionAcknowledgement { subscription_id, sequence_number });
        }
        self.sequence(subscription_id, |sequence| sequence.accept(&message));
        loss
    }

    fn mark_gap_in_events(&self, subscription: u32) {
        for item in self.state.lock().items.values_mut() {
            item.has_gap |= matches!(item.key.topic, Topic::Events(_))
                && item.server_ids().is_some_and(|at| at.subscription == subscription);
        }
    }

    async fn dispatch(
        &self,
        link: &Link,
        notification: &ExtensionObject,
        follows_loss: bool,
    ) -> Loss {
        use ObjectId::*;
        let is_whole = if let Some(mut changes) =
            Reader::of(notification, DataChangeNotification_Encoding_DefaultBinary)
        {
            let (values, is_whole) = changes.entries(|one| Some((one.next()?, one.data_value()?)));
            self.pass_values(link, values, Origin::Notified { follows_loss }).await;
            is_whole
        } else if let Some(mut list) =
            Reader::of(notification, EventNotificationList_Encoding_DefaultBinary)
        {
            let (events, is_whole) =
                list.entries(|one| Some((one.next()?, one.list(Reader::variant)?)));
            for (handle, fields) in events {
                self.pass_event(link, handle, fields).await;
            }
            is_whole
        } else {
            let status = notification.inner_as::<StatusChangeNotification>().map(|one| one.status);
            if status.is_some_and(|status| status.is_bad()) {
                self.start_again(link, "the server ended the subscription");
            }
            return Loss::Possible;
        };
        if is_whole { Loss::None } else { Loss::Certain }
    }
}

fn is_too_large(code: StatusCode) -> bool {
    [StatusCode::BadResponseTooLarge, StatusCode::BadEncodingLimitsExceeded].contains(&code)
}
