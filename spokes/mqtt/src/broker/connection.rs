//! The task that owns a broker connection.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use spokewise_core::{Ending, ErrorKind, Health, Host, State};
use spokewise_net::Backoff;
use tokio::sync::{Notify, Semaphore, mpsc, watch};
use tokio::time::timeout;

use super::dialect::{self, Cause, Client, Event, Events, Failure, Gone, Greeting, Version};
use super::{
    Command, Confirmation, Connections, Message, Plan, Receipt, Received, count_shed, is_topic,
};

const FAREWELL: Duration = Duration::from_secs(2);
/// A message that keeps ending the connection is probably why.
const MOST_ATTEMPTS: u8 = 4;

pub struct Owner {
    pub host: Arc<dyn Host>,
    pub plan: Plan,
    pub inbox: mpsc::Sender<Received>,
    pub room: Arc<Semaphore>,
    pub health: watch::Sender<Health>,
    pub connections: watch::Sender<Connections>,
    pub ending: watch::Receiver<Option<Ending>>,
}

/// Publications that the broker does not have yet, oldest first. They outlive a connection.
#[derive(Default)]
struct Unconfirmed {
    /// Sent, each with its packet id.
    sent: VecDeque<(u16, Attempt)>,
    /// Handed to the client, or to be handed to the next one.
    waiting: VecDeque<Attempt>,
}

struct Attempt {
    message: Message,
    failures: u8,
    confirm: Option<Confirmation>,
}

struct Live {
    client: Client,
    number: u64,
    largest_packet: usize,
    /// The filters whose subscription has no packet id yet, and those that have one.
    subscribing: Mutex<(VecDeque<String>, HashMap<u16, String>)>,
    all_confirmed: Notify,
}

impl Owner {
    pub async fn run(self, mut commands: mpsc::Receiver<Command>) {
        let (unconfirmed, mut backoff) = (Mutex::default(), Backoff::default());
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
                Ok((client, events, greeted)) => {
                    let served =
                        self.serve(client, events, greeted, &mut commands, &unconfirmed).await;
                    let Err(failure) = served else { break };
                    self.connections.send_if_modified(|seen| {
                        seen.ended = seen.all;
                        false
                    });
                    unconfirmed.lock().requeue();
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
    async fn connect(
        &self,
        keep_for: Option<Duration>,
    ) -> Result<(Client, Events, Event), Failure> {
        let (plan, access) = (&self.plan, &self.plan.access);
        let mut failure = other("it has no address");
        let addresses = self.host.resolve(&access.target).await.map_err(other)?;
        // With TLS the library dials the name, and so may reach any of its addresses.
        if access.tls.is_some() {
            let mut all =
                tokio::net::lookup_host(access.target.authority()).await.map_err(other)?;
            if let Some(outside) = all.find(|address| !addresses.contains(address)) {
                return Err(other(format!("its address {outside} is outside the allow-list")));
            }
        }
        for address in addresses {
            for version in [Version::V5, Version::V311]
                .into_iter()
                .filter(|v| access.version.is_none_or(|fixed| fixed == *v))
            {
                let (client, mut events) = dialect::connect(Greeting {
                    version,
                    // The library takes the name that TLS checks from the host that it dials.
                    host: match address {
                        _ if access.tls.is_some() => access.target.host.clone(),
                        std::net::SocketAddr::V6(v6) => format!("[{}]", v6.ip()),
                        v4 => v4.ip().to_string(),
                    },
                    port: address.port(),
                    client_id: &plan.client_id,
                    login: access.login.as_ref(),
                    tls: access.tls.clone(),
                    will: plan.will.as_ref().filter(|_| keep_for.is_some()),
                    keep_for,
                    largest_incoming: plan.largest_incoming(),
                });
                match events.next().await {
                    Ok(greeted) => return Ok((client, events, greeted)),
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
        let (client, mut events, _) = self.connect(None).await?;
        let _ = client.disconnect().await;
        while !matches!(events.next().await?, Event::SaidGoodbye) {}
        Ok(())
    }

    /// `Ok` when the connection was closed on purpose.
    async fn serve(
        &self,
        client: Client,
        mut events: Events,
        greeted: Event,
        commands: &mut mpsc::Receiver<Command>,
        unconfirmed: &Mutex<Unconfirmed>,
    ) -> Result<(), Failure> {
        let Event::Connected { resumed, largest_packet } = greeted else {
            return Err(other("the broker did not greet"));
        };
        self.connections.send_modify(|seen| {
            (seen.all, seen.fresh) = (seen.all + 1, seen.fresh + u64::from(!resumed));
            seen.has_properties = matches!(client, Client::V5(_));
        });
        let live = Live {
            client,
            number: self.connections.borrow().all,
            largest_packet: largest_packet.unwrap_or(usize::MAX),
            subscribing: Mutex::new((self.plan.filters.iter().cloned().collect(), HashMap::new())),
            all_confirmed: Notify::new(),
        };
        if self.plan.filters.is_empty() {
            self.report_connected();
        }
        let drive = async {
            loop {
                match events.next().await? {
                    Event::SaidGoodbye => return Ok(()),
                    event => self.note(event, &live, unconfirmed)?,
                }
            }
        };
        let lacks_expiry = matches!(live.client, Client::V311(_)) && self.plan.keep_for.is_some();
        if !lacks_expiry {
            self.plan.last_seen.forget();
        }
        tokio::select! {
            ended = drive => ended,
            never = self.plan.last_seen.keep_fresh(self.plan.keep_for.unwrap_or_default()), if lacks_expiry => never,
            Err(Gone) = self.forward(&live, commands, unconfirmed) => Err(other("the connection ended")),
            () = async { self.ended().await; tokio::time::sleep(FAREWELL).await } => Ok(()),
        }
    }

    /// Feeds the client, which may mean waiting for room.
    async fn forward(
        &self,
        live: &Live,
        commands: &mut mpsc::Receiver<Command>,
        unconfirmed: &Mutex<Unconfirmed>,
    ) -> Result<(), Gone> {
        // Even a broker that remembers us is asked, since it may not have granted them before.
        for filter in &self.plan.filters {
            live.client.subscribe(filter).await?;
        }
        let left_over: Vec<_> =
            unconfirmed.lock().waiting.iter().map(|attempt| attempt.message.clone()).collect();
        for message in left_over {
            live.client.publish(message).await?;
        }
        let publish = async |message: Message, confirm: Option<Confirmation>| {
            // Its sender has been told that time ran out, and a late command is dangerous.
            if confirm.as_ref().is_some_and(Confirmation::is_closed) {
                return Ok(());
            }
            if message.size() > live.largest_packet || !is_topic(&message.topic) {
                count_shed("unsendable");
                confirm.map(|confirm| {
                    confirm.send(Err(
                        ErrorKind::TooLarge.because("the message is too large for the broker")
                    ))
                });
                tracing::warn!(topic = ?spokewise_core::excerpt(&message.topic), "a message is too large for the broker");
                return Ok(());
            }
            unconfirmed.lock().waiting.push_back(Attempt {
                message: message.clone(),
                failures: 0,
                confirm,
            });
            live.client.publish(message).await
        };
        loop {
            let command = tokio::select! {
                biased;
                Some(command) = commands.recv() => command,
                _ = self.ended() => break,
            };
            if *self.ending.borrow() == Some(Ending::Lost) {
                break;
            }
            match command {
                Command::Publish(message, confirm) => publish(message, confirm).await?,
                Command::Acknowledge(receipt) if receipt.connection == live.number => {
                    live.client.acknowledge(receipt.packet_id).await?
                }
                Command::Acknowledge(_) => {}
            }
        }
        if let Some(will) = self.plan.will.clone() {
            publish(will, None).await?;
        }
        while !unconfirmed.lock().is_empty() {
            live.all_confirmed.notified().await;
        }
        live.client.disconnect().await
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

    fn note(
        &self,
        event: Event,
        live: &Live,
        unconfirmed: &Mutex<Unconfirmed>,
    ) -> Result<(), Failure> {
        match event {
            Event::Received { message, id, is_duplicate } => {
                let receipt = message
                    .is_confirmable
                    .then_some(Receipt { packet_id: id, connection: live.number });
                let room = self
                    .room
                    .clone()
                    .try_acquire_many_owned(u32::try_from(message.size()).unwrap_or(u32::MAX))
                    .ok();
                let queued = room.and_then(|_room| {
                    self.inbox
                        .try_send(Received {
                            message,
                            receipt,
                            is_duplicate,
                            connection: live.number,
                            _room,
                        })
                        .ok()
                });
                match (queued, receipt) {
                    (Some(()), _) => {}
                    (None, None) => count_shed("inbox"),
                    // It is not acknowledged, so the broker will send it again on the next connection.
                    (None, Some(_)) => return Err(other("more requests arrived than can wait")),
                }
            }
            Event::Published(id) => {
                let mut unconfirmed = unconfirmed.lock();
                if let Some(attempt) = unconfirmed.waiting.pop_front().filter(|_| id != 0) {
                    unconfirmed.sent.push_back((id, attempt));
                }
                live.all_confirmed.notify_one();
            }
            Event::Acknowledged { id, refusal } => {
                let sent = &mut unconfirmed.lock().sent;
                let done = sent
                    .iter()
                    .position(|(own, _)| *own == id)
                    .and_then(|place| sent.remove(place));
                if let Some((_, attempt)) = done {
                    self.conclude(attempt, refusal);
                }
                live.all_confirmed.notify_one();
            }
            Event::Subscribing(id) => {
                let (unsent, sent) = &mut *live.subscribing.lock();
                sent.extend(unsent.pop_front().map(|filter| (id, filter)));
            }
            Event::Subscribed { id, refusal } => {
                let (unsent, sent) = &mut *live.subscribing.lock();
                if let (Some(filter), Some(refusal)) = (sent.remove(&id), refusal) {
                    return Err(other(format!(
                        "the broker refused the subscription to {filter}: {refusal}"
                    )));
                }
                if unsent.is_empty() && sent.is_empty() {
                    self.report_connected();
                }
            }
            Event::Connected { .. } | Event::SaidGoodbye | Event::Other => {}
        }
        Ok(())
    }
}

impl Unconfirmed {
    fn is_empty(&self) -> bool {
        self.sent.is_empty() && self.waiting.is_empty()
    }

    fn requeue(&mut self) {
        self.sent.retain(|(_, attempt)| attempt.confirm.is_none());
        self.waiting.retain(|attempt| attempt.confirm.is_none());
        self.sent.iter_mut().take(1).for_each(|(_, oldest)| oldest.failures += 1);
        while let Some((_, attempt)) = self.sent.pop_back() {
            if attempt.failures < MOST_ATTEMPTS {
                self.waiting.push_front(attempt);
            } else {
                count_shed("unsendable");
            }
        }
    }
}

fn other(reason: impl ToString) -> Failure {
    Failure { reason: reason.to_string(), cause: Cause::Other }
}
