//! All subscriptions of one face, and the Publish requests that wait for them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use opcua::types::{NotificationMessage, PublishRequest, PublishResponse, ReadValueId, StatusCode};
use tokio::time::Instant;

use super::subscription::{Subscription, SubscriptionParameters};
use crate::face::access::Owner;
use crate::face::responder::Responder;
use crate::face::standard::{MAX_OPERATIONS, MAX_SESSIONS, MAX_SUBSCRIPTIONS};

/// A session may have this many waiting Publish requests, and one more for each subscription.
const MAX_WAITING: usize = 20;
/// How long a subscription waits for a new session after its own has ended.
const ORPHAN_LIFETIME: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Table {
    pub subscriptions: BTreeMap<u32, Subscription>,
    sessions: HashMap<u32, Client>,
    last_id: Option<u32>,
}

#[derive(Default)]
struct Client {
    waiting: VecDeque<Waiting>,
    /// The messages about subscriptions that the session no longer has.
    closing_messages: VecDeque<(u32, NotificationMessage)>,
}

struct Waiting {
    responder: Responder,
    acknowledged: Vec<StatusCode>,
    deadline: Option<Instant>,
}

impl Waiting {
    fn answer(
        self,
        subscription_id: u32,
        message: NotificationMessage,
        subscription: Option<&Subscription>,
    ) {
        let response = PublishResponse {
            response_header: self.responder.header(),
            subscription_id,
            available_sequence_numbers: subscription.map(Subscription::available),
            more_notifications: subscription.is_some_and(|one| one.due_since.is_some()),
            notification_message: message,
            results: Some(self.acknowledged),
            diagnostic_infos: None,
        };
        self.responder.send(Ok(response));
    }
}

impl Table {
    /// Returns an id for a subscription or an item. The start is random, so that an id from before
    /// a restart is unknown.
    pub fn new_id(&mut self) -> u32 {
        let last = self.last_id.unwrap_or_else(|| rand::random_range(0..1 << 30));
        *self.last_id.insert(last.checked_add(1).unwrap_or(1))
    }

    fn of(&self, session: u32) -> impl Iterator<Item = &Subscription> {
        self.subscriptions.values().filter(move |one| one.session == Some(session))
    }

    /// Returns the session's items, each with its subscription's id and its own id.
    pub fn items_of(&self, session: u32) -> Vec<(u32, u32, ReadValueId)> {
        let held = self.subscriptions.iter().filter(|(_, one)| one.session == Some(session));
        held.flat_map(|(id, one)| {
            one.items.iter().map(|(item, held)| (*id, *item, held.asked.clone()))
        })
        .collect()
    }

    /// Any service that names a subscription shows that its client is alive.
    pub fn get(&mut self, session: u32, id: u32) -> Result<&mut Subscription, StatusCode> {
        let found = self.subscriptions.get_mut(&id).filter(|one| one.session == Some(session));
        let subscription = found.ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        subscription.unserved = 0;
        Ok(subscription)
    }

    pub fn create(
        &mut self,
        session: u32,
        owner: Owner,
        terms: SubscriptionParameters,
        is_enabled: bool,
    ) -> Result<u32, StatusCode> {
        if self.of(session).count() >= MAX_SUBSCRIPTIONS
            || self.subscriptions.len() >= MAX_SESSIONS * MAX_SUBSCRIPTIONS
        {
            return Err(StatusCode::BadTooManySubscriptions);
        }
        let id = self.new_id();
        self.subscriptions
            .insert(id, Subscription::new(session, owner, terms, is_enabled, Instant::now()));
        Ok(id)
    }

    pub fn delete(&mut self, session: u32, id: u32) -> Result<(), StatusCode> {
        self.get(session, id)?;
        self.subscriptions.remove(&id);
        self.serve(session, Instant::now());
        Ok(())
    }

    /// Returns the sequence numbers of the messages that can be republished.
    pub fn transfer(
        &mut self,
        session: u32,
        owner: &Owner,
        id: u32,
        resends: bool,
    ) -> Result<Vec<u32>, StatusCode> {
        let is_full = self.of(session).count() >= MAX_SUBSCRIPTIONS;
        let subscription =
            self.subscriptions.get_mut(&id).ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        if subscription.owner != *owner {
            return Err(StatusCode::BadUserAccessDenied);
        }
        if is_full && subscription.session != Some(session) {
            return Err(StatusCode::BadTooManySubscriptions);
        }
        let earlier = subscription.session.replace(session).filter(|earlier| *earlier != session);
        (subscription.ends_at, subscription.unserved) = (None, 0);
        if resends {
            subscription.resend();
        }
        let available = subscription.available();
        let closing_message = subscription.closing_message(StatusCode::GoodSubscriptionTransferred);
        if let Some(earlier) = earlier {
            self.send_closing_message(earlier, id, closing_message);
        }
        Ok(available)
    }

    fn send_closing_message(&mut self, session: u32, id: u32, message: NotificationMessage) {
        let closing_messages = &mut self.sessions.entry(session).or_default().closing_messages;
        if closing_messages.len() < MAX_SUBSCRIPTIONS {
            closing_messages.push_back((id, message));
        }
        self.serve(session, Instant::now());
    }

    pub fn publish(&mut self, session: u32, request: PublishRequest, responder: Responder) {
        let (acknowledgements, now) =
            (request.subscription_acknowledgements.unwrap_or_default(), Instant::now());
        if acknowledgements.len() > MAX_OPERATIONS {
            return responder.refuse(StatusCode::BadTooManyOperations);
        }
        let acknowledged = acknowledgements.iter().map(|one| {
            let subscription = self.get(session, one.subscription_id);
            subscription.map_or_else(|code| code, |known| known.acknowledge(one.sequence_number))
        });
        let acknowledged = acknowledged.collect();
        let hint = Duration::from_millis(request.request_header.timeout_hint.into());
        let deadline = (!hint.is_zero()).then(|| now + hint);
        let mut max = MAX_WAITING;
        for subscription in
            self.subscriptions.values_mut().filter(|one| one.session == Some(session))
        {
            subscription.unserved = 0;
            max += 1;
        }
        let waiting = &mut self.sessions.entry(session).or_default().waiting;
        waiting.push_back(Waiting { responder, acknowledged, deadline });
        if waiting.len() > max
            && let Some(oldest) = waiting.pop_front()
        {
            oldest.responder.refuse(StatusCode::BadTooManyPublishRequests);
        }
        self.serve(session, now);
    }

    /// Runs the cycles that are due, and says when the next one is.
    pub fn tick(&mut self, now: Instant) -> Option<Instant> {
        let (mut due, mut expired) = (Vec::new(), Vec::new());
        for (id, subscription) in &mut self.subscriptions {
            let client = subscription.session.and_then(|session| self.sessions.get(&session));
            let has_request = || {
                client.is_some_and(|client| {
                    client.waiting.iter().any(|one| one.responder.is_connected())
                })
            };
            if subscription.ends_at.is_some_and(|end| end <= now)
                || subscription.next_cycle <= now && !subscription.cycle(has_request(), now)
            {
                expired.push(*id);
            } else if subscription.due_since.is_some() {
                due.extend(subscription.session);
            }
        }
        for id in expired {
            if let Some(subscription) = self.subscriptions.remove(&id)
                && let Some(session) = subscription.session
            {
                self.send_closing_message(
                    session,
                    id,
                    subscription.closing_message(StatusCode::BadTimeout),
                );
            }
        }
        due.sort_unstable();
        due.dedup();
        due.into_iter().for_each(|session| self.serve(session, now));
        let times = self.subscriptions.values().flat_map(|one| [Some(one.next_cycle), one.ends_at]);
        times.flatten().min()
    }

    /// Answers the session's waiting requests for as long as there is anything to send.
    fn serve(&mut self, session: u32, now: Instant) {
        let Some(client) = self.sessions.get_mut(&session) else { return };
        while let Some(request) = client.waiting.pop_front() {
            if !request.responder.is_connected() || request.deadline.is_some_and(|end| end < now) {
                request.responder.refuse(StatusCode::BadTimeout);
                continue;
            }
            if let Some((id, message)) = client.closing_messages.pop_front() {
                request.answer(id, message, None);
                continue;
            }
            let held =
                self.subscriptions.iter_mut().filter(|(_, one)| one.session == Some(session));
            // With equal priorities, the subscription that has waited longest comes first.
            match held.max_by_key(|(_, one)| {
                one.due_since.map(|since| (one.terms.priority, Reverse(since)))
            }) {
                None => request.responder.refuse(StatusCode::BadNoSubscription),
                Some((_, quiet)) if quiet.due_since.is_none() => {
                    return client.waiting.push_front(request);
                }
                Some((id, subscription)) => {
                    let message = subscription.message(request.responder.room, Instant::now());
                    request.answer(*id, message, Some(subscription));
                }
            }
        }
    }

    /// Refuses the requests whose handle `is_meant` selects, and returns their number.
    pub fn refuse_waiting(
        &mut self,
        session: u32,
        code: StatusCode,
        is_meant: impl Fn(u32) -> bool,
    ) -> u32 {
        let Some(client) = self.sessions.get_mut(&session) else { return 0 };
        let all = std::mem::take(&mut client.waiting).into_iter();
        let refused: VecDeque<_>;
        (refused, client.waiting) = all.partition(|one| is_meant(one.responder.handle));
        refused.into_iter().map(|one| one.responder.refuse(code)).count() as u32
    }

    /// Returns the longest time that a request which is waiting now may have to wait.
    pub fn max_publish_wait(&self, session: u32) -> Duration {
        let waiting = self.sessions.get(&session).and_then(|client| client.waiting.front());
        let silences = self.of(session).map(|one| one.terms.interval * one.terms.keep_alive);
        silences
            .min()
            .filter(|_| waiting.is_some_and(|one| one.responder.is_connected()))
            .unwrap_or_default()
    }

    pub fn end_session(&mut self, session: u32, deletes_subscriptions: bool, now: Instant) {
        self.refuse_waiting(session, StatusCode::BadSessionClosed, |_| true);
        self.sessions.remove(&session);
        self.subscriptions.retain(|_, subscription| {
            if subscription.session.take_if(|holder| *holder == session).is_none() {
                return true;
            }
            subscription.ends_at = Some(now + ORPHAN_LIFETIME);
            !deletes_subscriptions && subscription.owner != Owner::Session(session)
        });
    }
}
