//! The task that owns a broker connection.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use spokewise_core::{Ending, ErrorKind, Health, Host, State};
use spokewise_net::Backoff;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::coop::consume_budget;
use tokio::time::timeout;

use super::dialect::{Cause, Failure, Greeting, Heard, IN_FLIGHT, Said, Terms, Version};
use super::unconfirmed::{Attempt, Unconfirmed};
use super::wire::Wire;
use super::{Command, Connections, Message, Plan, Receipt, Received, count_shed, is_topic};

const FAREWELL: Duration = Duration::from_secs(2);

pub struct Owner {
    pub host: Arc<dyn Host>,
    pub plan: Plan,
    pub inbox: mpsc::Sender<Received>,
    pub room: Arc<Semaphore>,
    pub health: watch::Sender<Health>,
    pub connections: watch::Sender<Connections>,
    pub ending: watch::Receiver<Option<Ending>>,
}

/// One connection.
struct Live<'a> {
    wire: Wire,
    number: u64,
    largest_packet: usize,
    unconfirmed: &'a mut Unconfirmed,
    /// The filters that are not granted yet, by packet id.
    subscribing: BTreeMap<u16, &'a str>,
}

impl Owner {
    pub async fn run(self, mut commands: mpsc::Receiver<Command>) {
        let (mut unconfirmed, mut backoff) = (Unconfirmed::default(), Backoff::default());
        let (mut away_since, mut must_discard) = (self.plan.last_seen.read(), false);
        loop {
            // MQTT 3.1.1 has no expiry of its own, and old requests are dangerous.
            let absence = away_since.map(|since| since.elapsed().unwrap_or(Duration::MAX));
            let discards =
                self.plan.keep_for.is_some_and(|limit| must_discard || absence > Some(limit));
            let connecting = async {
                if discards {
                    self.discard_session().await?;
                }
                self.connect(self.plan.keep_for).await
            };
            let connected = tokio::select! {
                connected = connecting => connected,
                _ = self.ended() => break,
            };
            let failure = match connected {
                Ok((wire, terms)) => {
                    let served = self.serve(wire, terms, &mut commands, &mut unconfirmed).await;
                    let Err(failure) = served else { break };
                    self.connections.send_if_modified(|seen| {
                        seen.ended = seen.all;
                        false
                    });
                    unconfirmed.requeue();
                    (away_since, must_discard) =
                        (Some(SystemTime::now()), failure.cause == Cause::Oversized);
                    failure
                }
                Err(failure) => failure,
            };
            let down = Health::down(format!("{}: {}", self.plan.access.target, failure.reason));
            if self.health.send_replace(down.clone()) != down {
                tracing::warn!(broker = %self.plan.access.target, reason = failure.reason, "down");
            }
            tokio::select! {
                () = backoff.pause() => {}
                _ = self.ended() => break,
            }
        }
        if self.ended().await == Ending::Deleted {
            self.plan.last_seen.forget();
            if self.connections.borrow().all > 0 && self.plan.keep_for.is_some() {
                let _ = timeout(FAREWELL, self.discard_session()).await;
            }
        }
    }

    async fn ended(&self) -> Ending {
        let mut ending = self.ending.clone();
        ending
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|ending| *ending)
            .unwrap_or(Ending::Paused)
    }

    /// Tries each address, and version 3.1.1 where version 5 seems not to be understood.
    async fn connect(&self, keep_for: Option<Duration>) -> Result<(Wire, Terms), Failure> {
        let (plan, access) = (&self.plan, &self.plan.access);
        let mut failure = other("it has no address");
        for address in self.host.resolve(&access.target).await.map_err(other)? {
            for version in [Version::V5, Version::V311]
                .into_iter()
                .filter(|v| access.version.is_none_or(|fixed| fixed == *v))
            {
                let greeting = Greeting {
                    version,
                    client_id: &plan.client_id,
                    login: access.login.as_ref(),
                    will: plan.will.as_ref().filter(|_| keep_for.is_some()),
                    keep_for,
                    largest_incoming: plan.largest_incoming(),
                };
                match Wire::open(address, access, &greeting).await {
                    Ok(opened) => return Ok(opened),
                    Err(failed) => failure = failed,
                }
                if failure.cause != Cause::MaybeVersion {
                    break;
                }
            }
        }
        Err(failure)
    }

    async fn discard_session(&self) -> Result<(), Failure> {
        self.connect(None).await?.0.close().await
    }

    /// `Ok` when the connection was closed on purpose.
    async fn serve(
        &self,
        wire: Wire,
        terms: Terms,
        commands: &mut mpsc::Receiver<Command>,
        unconfirmed: &mut Unconfirmed,
    ) -> Result<(), Failure> {
        self.connections.send_modify(|seen| {
            (seen.all, seen.fresh) = (seen.all + 1, seen.fresh + u64::from(!terms.is_resumed));
            seen.has_properties = wire.version == Version::V5;
        });
        if self.plan.filters.is_empty() {
            self.report_connected();
        }
        let lacks_expiry = wire.version == Version::V311 && self.plan.keep_for.is_some();
        if !lacks_expiry {
            self.plan.last_seen.forget();
        }
        unconfirmed.allow(terms.in_flight);
        let filters = self.plan.filters.iter().map(String::as_str);
        let live = Live {
            wire,
            number: self.connections.borrow().all,
            largest_packet: terms.largest_packet,
            unconfirmed,
            // The lower ids are those of publications.
            subscribing: (IN_FLIGHT + 1..=u16::MAX).zip(filters).collect(),
        };
        tokio::select! {
            ended = self.converse(live, commands) => ended,
            never = self.plan.last_seen.keep_fresh(self.plan.keep_for.unwrap_or_default()), if lacks_expiry => never,
            () = async { self.ended().await; tokio::time::sleep(FAREWELL).await } => Ok(()),
        }
    }

    async fn converse(
        &self,
        mut live: Live<'_>,
        commands: &mut mpsc::Receiver<Command>,
    ) -> Result<(), Failure> {
        // Even a broker that remembers us is asked, since it may not have granted them before.
        for (id, filter) in &live.subscribing {
            live.wire.say(Said::Subscribe(filter, *id))?;
        }
        let (mut ended, mut is_leaving) = (pin!(self.ended()), false);
        loop {
            while let Some(heard) = live.wire.hear()? {
                self.note(heard, &mut live)?;
                // Lets the inbox be emptied during a flood.
                consume_budget().await;
            }
            while live.has_room()
                && let Some(attempt) = live.unconfirmed.unsent.pop_front()
            {
                live.publish(attempt)?;
            }
            if is_leaving && live.unconfirmed.is_empty() {
                return live.wire.close().await;
            }
            let takes_more = live.has_room() && !is_leaving;
            // Commands come first, so that all those which are waiting leave together.
            let command = tokio::select! {
                biased;
                Some(command) = commands.recv(), if takes_more => Some(command),
                _ = &mut ended, if takes_more => None,
                exchanged = live.wire.exchange() => {
                    exchanged?;
                    continue;
                }
                () = live.unconfirmed.gathered() => continue,
            };
            match command.filter(|_| *self.ending.borrow() != Some(Ending::Lost)) {
                Some(Command::Publish(message, confirm)) => {
                    live.publish(Attempt::new(message, confirm))?
                }
                Some(Command::Acknowledge(receipt)) if receipt.connection == live.number => {
                    live.wire.say(Said::Acknowledge(receipt.packet_id))?
                }
                Some(Command::Acknowledge(_)) => {}
                None => {
                    is_leaving = true;
                    let will = self.plan.will.clone();
                    will.map(|will| live.publish(Attempt::new(will, None))).transpose()?;
                }
            }
        }
    }

    fn report_connected(&self) {
        tracing::info!(broker = %self.plan.access.target, "connected");
        let security = self.plan.access.tls.as_ref().map(|_| "TLS".to_owned());
        self.health.send_replace(Health { state: State::Connected, security, ..Health::default() });
    }

    fn conclude(&self, Attempt { message, confirm, .. }: Attempt, refusal: Option<String>) {
        let refusal = refusal.map(|code| {
            let kind = match code.as_str() {
                "NotAuthorized" => ErrorKind::Denied,
                "QuotaExceeded" => ErrorKind::Overloaded,
                "TopicNameInvalid" | "PayloadFormatInvalid" => ErrorKind::Invalid,
                _ => ErrorKind::Failed,
            };
            kind.because(format!("the broker refused a message to {:?}", message.topic))
                .with_native(code)
        });
        match (confirm, refusal) {
            (Some(confirm), refusal) => drop(confirm.send(refusal.map_or(Ok(()), Err))),
            (None, Some(refusal)) => {
                count_shed("refused");
                self.health.send_modify(|health| health.warnings = vec![refusal.to_string()]);
            }
            (None, None) => {}
        }
    }

    fn note(&self, heard: Heard, live: &mut Live<'_>) -> Result<(), Failure> {
        match heard {
            Heard::Received { message, id, is_duplicate } => {
                let receipt = message
                    .is_confirmable
                    .then_some(Receipt { packet_id: id, connection: live.number });
                match (self.queue(message, receipt, is_duplicate, live.number), receipt) {
                    (Some(()), _) => {}
                    (None, None) => count_shed("inbox"),
                    // It is not acknowledged, so the broker will send it again on the next connection.
                    (None, Some(_)) => return Err(other("more requests arrived than can wait")),
                }
            }
            Heard::Acknowledged { id, refusal } => {
                if let Some(attempt) = live.unconfirmed.acknowledge(id) {
                    self.conclude(attempt, refusal);
                }
            }
            Heard::Subscribed { id, refusal } => match (live.subscribing.remove(&id), refusal) {
                (Some(filter), Some(refusal)) => {
                    return Err(other(format!(
                        "the broker refused the subscription to {filter}: {refusal}"
                    )));
                }
                (Some(_), None) if live.subscribing.is_empty() => self.report_connected(),
                _ => {}
            },
            Heard::Welcome(_) | Heard::Other => {}
        }
        Ok(())
    }

    /// `None` if the inbox has no room.
    fn queue(
        &self,
        message: Message,
        receipt: Option<Receipt>,
        is_duplicate: bool,
        connection: u64,
    ) -> Option<()> {
        let size = u32::try_from(message.size()).ok()?;
        let _room = self.room.clone().try_acquire_many_owned(size).ok()?;
        self.inbox.try_send(Received { message, receipt, is_duplicate, connection, _room }).ok()
    }
}

impl Live<'_> {
    fn has_room(&self) -> bool {
        self.wire.has_room() && self.unconfirmed.has_room()
    }

    fn publish(&mut self, attempt: Attempt) -> Result<(), Failure> {
        let message = &attempt.message;
        // Its sender has been told that time ran out, and a late command is dangerous.
        if attempt.confirm.as_ref().is_some_and(|confirm| confirm.is_closed()) {
            return Ok(());
        }
        if message.size() > self.largest_packet || !is_topic(&message.topic) {
            count_shed("unsendable");
            tracing::warn!(topic = ?spokewise_core::excerpt(&message.topic), "a message is too large for the broker");
            let refusal = ErrorKind::TooLarge.because("the message is too large for the broker");
            attempt.confirm.map(|confirm| confirm.send(Err(refusal)));
            return Ok(());
        }
        let (message, id) =
            if message.is_confirmable { self.unconfirmed.send(attempt) } else { (message, 0) };
        self.wire.say(Said::Publish(message, id))
    }
}

fn other(reason: impl ToString) -> Failure {
    Cause::Other.because(reason)
}
