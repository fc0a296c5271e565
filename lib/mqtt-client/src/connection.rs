//! The task that owns a broker connection.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use spokewise_core::{Ending, ErrorKind, Health, Host, State};
use spokewise_net::Reconnect;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::coop::consume_budget;
use tokio::time::timeout;

use crate::codec::{
    Cause, ConnectAck, ConnectRequest, Failure, IncomingPacket, MAX_IN_FLIGHT, OutgoingPacket,
    Version,
};
use crate::unconfirmed::{Attempt, Unconfirmed};
use crate::wire::Wire;
use crate::{
    Command, Connections, LastSeen, Message, Options, Receipt, Received, WillMaker, count_shed,
    is_topic,
};

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct ConnectionTask {
    pub host: Arc<dyn Host>,
    pub options: Options,
    pub make_will: Option<WillMaker>,
    pub inbox: mpsc::Sender<Received>,
    pub room: Arc<Semaphore>,
    pub health: watch::Sender<Health>,
    pub connections: watch::Sender<Connections>,
    pub ending: watch::Receiver<Option<Ending>>,
}

/// A connection that the broker has just accepted.
struct Accepted {
    wire: Wire,
    ack: ConnectAck,
    will: Option<Message>,
}

/// A connection that is in use.
struct Connection<'a> {
    wire: Wire,
    number: u64,
    /// The client publishes this itself when it closes.
    will: Option<Message>,
    max_packet_bytes: usize,
    unconfirmed: &'a mut Unconfirmed,
    /// The filters that are not granted yet, by packet id.
    subscribing: BTreeMap<u16, &'a str>,
}

impl ConnectionTask {
    pub async fn run(self, mut commands: mpsc::Receiver<Command>) {
        let (mut unconfirmed, mut reconnect) =
            (Unconfirmed::default(), Reconnect::new(&self.health));
        let last_seen = &self.options.last_seen;
        let (mut away_since, mut must_discard) =
            (last_seen.off_runtime(LastSeen::read).await, false);
        while reconnect.next_attempt_unless(self.ended()).await {
            // MQTT 3.1.1 has no expiry of its own, and old requests are dangerous.
            let absence = away_since.map(|since| since.elapsed().unwrap_or(Duration::MAX));
            let discards =
                self.options.keep_for.is_some_and(|limit| must_discard || absence > Some(limit));
            let connecting = async {
                if discards {
                    self.discard_session().await?;
                }
                self.connect(self.options.keep_for, true).await
            };
            let connected = tokio::select! {
                connected = connecting => connected,
                _ = self.ended() => break,
            };
            let failure = match connected {
                Ok(accepted) => {
                    let served = self.serve(accepted, &mut commands, &mut unconfirmed).await;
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
            let broker = &self.options.access.target;
            if reconnect.report_down(format!("{broker}: {}", failure.reason)) {
                tracing::warn!(%broker, reason = failure.reason, "down");
            } else {
                // Messages may have come before this failure, so watchers must hear of it too.
                self.health.send_modify(|_| {});
            }
        }
        if self.ended().await == Ending::Deleted {
            last_seen.off_runtime(LastSeen::forget).await;
            if self.connections.borrow().all > 0 && self.options.keep_for.is_some() {
                let _ = timeout(CLOSE_TIMEOUT, self.discard_session()).await;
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
    async fn connect(
        &self,
        keep_for: Option<Duration>,
        has_will: bool,
    ) -> Result<Accepted, Failure> {
        let (options, access) = (&self.options, &self.options.access);
        let mut failure = other("it has no address");
        for address in self.host.resolve(&access.target).await.map_err(other)? {
            for version in [Version::V5, Version::V311]
                .into_iter()
                .filter(|version| access.version.is_none_or(|fixed| fixed == *version))
            {
                let mut will = options.will.clone();
                let request = || ConnectRequest {
                    version,
                    client_id: &options.client_id,
                    login: access.login.as_ref(),
                    will: if has_will { self.next_will(&mut will) } else { None },
                    keep_for,
                    max_incoming_bytes: options.max_incoming_bytes(),
                };
                match Wire::open(address, access, request).await {
                    Ok((wire, ack)) => return Ok(Accepted { wire, ack, will }),
                    Err(failed) => failure = failed,
                }
                if failure.cause != Cause::MaybeVersion {
                    break;
                }
            }
        }
        Err(failure)
    }

    /// Returns the will for a CONNECT packet, and leaves in `on_close` what the client publishes.
    fn next_will(&self, on_close: &mut Option<Message>) -> Option<Message> {
        match &self.make_will {
            Some(make_will) => {
                let number = self.connections.borrow().all + 1;
                Some(on_close.insert(make_will(number)).clone())
            }
            None => {
                let fixed =
                    self.options.will.clone().filter(|_| self.options.keep_for.is_some())?;
                Some(Message { is_confirmable: true, is_retained: true, ..fixed })
            }
        }
    }

    async fn discard_session(&self) -> Result<(), Failure> {
        self.connect(None, false).await?.wire.close().await
    }

    /// Returns `Ok` when the connection was closed on purpose.
    async fn serve(
        &self,
        Accepted { wire, ack, will }: Accepted,
        commands: &mut mpsc::Receiver<Command>,
        unconfirmed: &mut Unconfirmed,
    ) -> Result<(), Failure> {
        self.connections.send_modify(|seen| {
            (seen.all, seen.fresh) = (seen.all + 1, seen.fresh + u64::from(!ack.is_resumed));
            seen.has_properties = wire.version == Version::V5;
        });
        if self.options.filters.is_empty() {
            self.report_connected();
        }
        let lacks_expiry = wire.version == Version::V311 && self.options.keep_for.is_some();
        if !lacks_expiry {
            self.options.last_seen.off_runtime(LastSeen::forget).await;
        }
        unconfirmed.allow(ack.in_flight);
        let filters = self.options.filters.iter().map(String::as_str);
        let live = Connection {
            wire,
            will,
            number: self.connections.borrow().all,
            max_packet_bytes: ack.max_packet_bytes,
            unconfirmed,
            // The lower ids are those of publications.
            subscribing: (MAX_IN_FLIGHT + 1..=u16::MAX).zip(filters).collect(),
        };
        tokio::select! {
            ended = self.exchange_packets(live, commands) => ended,
            never = self.options.last_seen.keep_fresh(self.options.keep_for.unwrap_or_default()), if lacks_expiry => never,
            () = async { self.ended().await; tokio::time::sleep(CLOSE_TIMEOUT).await } => Ok(()),
        }
    }

    async fn exchange_packets(
        &self,
        mut live: Connection<'_>,
        commands: &mut mpsc::Receiver<Command>,
    ) -> Result<(), Failure> {
        // Even a broker that remembers us is asked, since it may not have granted them before.
        for (id, filter) in &live.subscribing {
            live.wire.send(OutgoingPacket::Subscribe(filter, *id))?;
        }
        let (mut ended, mut is_leaving) = (pin!(self.ended()), false);
        loop {
            while let Some(packet) = live.wire.receive()? {
                self.handle(packet, &mut live)?;
                // Yielding lets the inbox be emptied during a flood.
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
                    live.wire.send(OutgoingPacket::Acknowledge(receipt.packet_id))?
                }
                Some(Command::Acknowledge(_)) => {}
                None => {
                    is_leaving = true;
                    let will = live.will.take();
                    will.map(|will| live.publish(Attempt::new(will, None))).transpose()?;
                }
            }
        }
    }

    fn report_connected(&self) {
        tracing::info!(broker = %self.options.access.target, "connected");
        let security = self.options.access.tls.as_ref().map(|_| "TLS".to_owned());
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

    fn handle(&self, packet: IncomingPacket, live: &mut Connection<'_>) -> Result<(), Failure> {
        match packet {
            IncomingPacket::Received { message, id, is_duplicate } => {
                let receipt = message
                    .is_confirmable
                    .then_some(Receipt { packet_id: id, connection: live.number });
                match (self.queue(message, receipt, is_duplicate, live.number), receipt) {
                    (Some(()), _) => {}
                    (None, None) => count_shed("inbox"),
                    // It is not acknowledged, so the broker will send it again on the next
                    // connection.
                    (None, Some(_)) => return Err(other("more requests arrived than can wait")),
                }
            }
            IncomingPacket::Acknowledged { id, refusal } => {
                if let Some(attempt) = live.unconfirmed.acknowledge(id) {
                    self.conclude(attempt, refusal);
                }
            }
            IncomingPacket::Subscribed { id, refusal } => {
                match (live.subscribing.remove(&id), refusal) {
                    (Some(filter), Some(refusal)) => {
                        return Err(other(format!(
                            "the broker refused the subscription to {filter}: {refusal}"
                        )));
                    }
                    (Some(_), None) if live.subscribing.is_empty() => self.report_connected(),
                    _ => {}
                }
            }
            IncomingPacket::Connected(_) | IncomingPacket::Other => {}
        }
        Ok(())
    }

    /// Returns `None` if the inbox has no room.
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

impl Connection<'_> {
    fn has_room(&self) -> bool {
        self.wire.has_room() && self.unconfirmed.has_room()
    }

    fn publish(&mut self, attempt: Attempt) -> Result<(), Failure> {
        let message = &attempt.message;
        // Its sender has been told that time ran out, and a late command is dangerous.
        if attempt.confirm.as_ref().is_some_and(|confirm| confirm.is_closed()) {
            return Ok(());
        }
        if message.size() > self.max_packet_bytes || !is_topic(&message.topic) {
            count_shed("unsendable");
            tracing::warn!(topic = ?spokewise_core::excerpt(&message.topic), "a message is too large for the broker");
            let refusal = ErrorKind::TooLarge.because("the message is too large for the broker");
            attempt.confirm.map(|confirm| confirm.send(Err(refusal)));
            return Ok(());
        }
        let (message, id) =
            if message.is_confirmable { self.unconfirmed.send(attempt) } else { (message, 0) };
        self.wire.send(OutgoingPacket::Publish(message, id))
    }
}

fn other(reason: impl ToString) -> Failure {
    Cause::Other.because(reason)
}
