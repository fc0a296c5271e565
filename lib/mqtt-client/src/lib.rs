//! A client for MQTT 3.1.1 and 5. Start with [`Broker::start`].
//!
//! One task owns the connection. It reconnects with back-off, and subscribes again each time. It
//! never waits for room to send, so keep-alives and the broker's acknowledgements go on however
//! much is queued. It keeps to the broker's [`Limits`], and its health warns of those that matter.

mod access;
mod bar;
mod codec;
mod connection;
mod decode;
mod exchange;
mod last_seen;
mod liveness;
mod negotiation;
mod outbound;
mod packets;
mod report;
mod responses;
mod retained;
#[cfg(any(test, feature = "scripted"))]
pub mod scripted;
mod subscriptions;
#[cfg(test)]
mod tests;
mod topic;
mod unconfirmed;
mod wire;

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub use access::{Access, SECRETS};
use bytes::Bytes;
pub use codec::Version;
pub use last_seen::LastSeen;
pub use packets::{Handover, Limits};
use parking_lot::Mutex;
use prometheus::{IntCounterVec, register_int_counter_vec};
pub use responses::{DeviceTopics, ResponseTopics};
use spokewise_core::{Ending, ErrorKind, Health, Host, Result, State};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio::time::Instant;
pub use topic::{filter_matches, is_filter, is_topic};
use unconfirmed::{Attempt, Origin};

const MAX_RECEIVED: usize = 16_384;
const MAX_RECEIVED_BYTES: usize = 32 << 20;
const MAX_QUEUED: usize = 1024;

static SHED: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "MQTT messages that were given up";
    register_int_counter_vec!("spokewise_mqtt_shed_total", help, &["reason"])
        .expect("the metric is registered once")
});

pub fn count_shed(reason: &str) {
    SHED.with_label_values(&[reason]).inc();
}

#[derive(Debug, Clone, Default, PartialEq, Hash)]
pub struct Message {
    pub topic: String,
    pub payload: Bytes,
    /// True means QoS 1, and false QoS 0.
    pub is_confirmable: bool,
    pub is_retained: bool,
    // MQTT 3.1.1 has none of the rest.
    pub content_type: Option<String>,
    pub response_topic: Option<String>,
    pub correlation: Option<Bytes>,
    pub properties: Vec<(String, String)>,
}

impl Message {
    pub fn new(topic: impl Into<String>, payload: impl Into<Bytes>) -> Self {
        Self { topic: topic.into(), payload: payload.into(), ..Self::default() }
    }

    pub fn property(&self, name: &str) -> Option<&str> {
        self.properties
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    /// Returns an upper bound for the size of its packet.
    fn size(&self) -> usize {
        let texts =
            [&self.content_type, &self.response_topic].into_iter().flatten().map(String::len);
        let properties = self.properties.iter().map(|(key, value)| 5 + key.len() + value.len());
        let correlation = self.correlation.as_ref().map_or(0, Bytes::len);
        24 + self.topic.len()
            + self.payload.len()
            + correlation
            + texts.chain(properties).sum::<usize>()
    }
}

/// The handle that acknowledges one received message. It is void once its connection has ended.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Receipt {
    pub packet_id: u16,
    connection: u64,
}

pub struct Received {
    pub message: Message,
    /// This is `None` for QoS 0.
    pub receipt: Option<Receipt>,
    /// For a [`Role::Mirror`], this is a retained message that the client asked for a second time.
    pub is_duplicate: bool,
    /// The number of the connection that it came on, as counted in [`Connections::all`].
    pub connection: u64,
    /// When the expiry interval that its sender gave it runs out.
    pub expires_at: Option<Instant>,
    /// Holds this message's room in the inbox.
    _room: OwnedSemaphorePermit,
}

/// What a client connects to, and what it asks of the broker.
pub struct Options {
    pub access: Access,
    pub client_id: String,
    pub filters: Vec<String>,
    /// The broker publishes this, retained, if the client vanishes and `keep_for` is set. The
    /// client publishes it when it closes. See also [`Broker::start_with_wills`].
    pub will: Option<Message>,
    /// How long the broker keeps messages while the client is away. `None` asks for a clean
    /// session.
    pub keep_for: Option<Duration>,
    pub last_seen: LastSeen,
    pub largest_body: usize,
}

/// How often the broker has been connected to, and how often it had forgotten us.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Connections {
    pub all: u64,
    pub fresh: u64,
    pub ended: u64,
    /// The last connection was in MQTT 5.
    pub has_properties: bool,
}

/// What is known of the last connection.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// The broker's host and port, as the settings give them.
    authority: Arc<str>,
    /// Where the client last tried to connect.
    address: Option<SocketAddr>,
    pub limits: Limits,
    /// The filters that are not in force, each with a sentence that says why.
    pub refused: Vec<(String, String)>,
    /// A [`Role::Mirror`] has not been sent all retained messages yet.
    pub awaits_retained: bool,
}

/// What a client's subscriptions are for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It answers requests, so it is down unless a filter is granted.
    Server,
    /// It is also of use with no subscription, so a refused filter is only a warning.
    Publisher,
    /// As a publisher, and it keeps a copy of what its filters match. No message is shed and none
    /// needs acknowledging, so the inbox must be emptied without waiting for anything.
    Mirror,
}

/// Makes the will for the connection with this number.
type WillMaker = Box<dyn Fn(u64) -> Message + Send + Sync>;

/// Makes the message that takes the place of one that the broker will never take.
pub type Substitute = Box<dyn FnOnce() -> Option<Message> + Send + Sync>;

/// Dropping it says that the message may or may not have reached the broker.
type Confirmation = oneshot::Sender<Result<Handover>>;

enum Command {
    Publish(Attempt),
    Announce(Message),
    Acknowledge(Receipt),
}

/// The messages of [`Broker::publish_or`] that a closed client could not deliver, oldest first.
#[derive(Default)]
pub struct Undelivered(Vec<Attempt>);

impl Undelivered {
    pub fn count(&self) -> usize {
        self.0.len()
    }
}

/// The task's end of a [`Broker`].
struct Client {
    host: Arc<dyn Host>,
    options: Options,
    role: Role,
    make_will: Option<WillMaker>,
    inbox: mpsc::Sender<Received>,
    room: Arc<Semaphore>,
    health: watch::Sender<Health>,
    connections: watch::Sender<Connections>,
    link: watch::Sender<Link>,
    ending: watch::Receiver<Option<Ending>>,
    undelivered: Arc<Mutex<Undelivered>>,
}

impl Client {
    async fn ended(&self) -> Ending {
        let mut ending = self.ending.clone();
        let ending = ending.wait_for(Option::is_some).await;
        ending.ok().and_then(|ending| *ending).unwrap_or(Ending::Paused)
    }
}

#[derive(Clone)]
pub struct Broker {
    commands: mpsc::Sender<Command>,
    ending: watch::Sender<Option<Ending>>,
    undelivered: Arc<Mutex<Undelivered>>,
    pub health: watch::Receiver<Health>,
    pub connections: watch::Receiver<Connections>,
    pub link: watch::Receiver<Link>,
}

impl Broker {
    pub fn start(host: Arc<dyn Host>, options: Options) -> (Self, mpsc::Receiver<Received>) {
        Self::start_as(host, options, Role::Server)
    }

    pub fn start_as(
        host: Arc<dyn Host>,
        options: Options,
        role: Role,
    ) -> (Self, mpsc::Receiver<Received>) {
        Self::start_after(host, options, role, Undelivered::default())
    }

    /// Starts a client that first sends what an earlier one could not.
    pub fn start_after(
        host: Arc<dyn Host>,
        options: Options,
        role: Role,
        earlier: Undelivered,
    ) -> (Self, mpsc::Receiver<Received>) {
        Self::spawn(host, options, role, None, earlier)
    }

    /// Starts a client that has a new will for each connection, in place of [`Options::will`].
    ///
    /// `make_will` is called for each CONNECT packet. It gets the number that [`Connections::all`]
    /// will have if the broker accepts, so a failed attempt and the next get the same number. The
    /// will keeps its QoS and retain flag, and is also set for a clean session. When the client
    /// closes, it publishes the will of its present connection itself.
    pub fn start_with_wills(
        host: Arc<dyn Host>,
        options: Options,
        make_will: impl Fn(u64) -> Message + Send + Sync + 'static,
    ) -> (Self, mpsc::Receiver<Received>) {
        Self::spawn(host, options, Role::Server, Some(Box::new(make_will)), Undelivered::default())
    }

    fn spawn(
        host: Arc<dyn Host>,
        options: Options,
        role: Role,
        make_will: Option<WillMaker>,
        Undelivered(earlier): Undelivered,
    ) -> (Self, mpsc::Receiver<Received>) {
        let (commands, queued) = mpsc::channel(MAX_QUEUED.max(earlier.len()));
        for attempt in earlier {
            let _ = commands.try_send(Command::Publish(attempt));
        }
        let (inbox, received) = mpsc::channel(MAX_RECEIVED);
        let room =
            Arc::new(Semaphore::new(MAX_RECEIVED_BYTES.max(2 * options.max_incoming_bytes())));
        let (ending, health, connections) =
            (watch::Sender::new(None), watch::Sender::default(), watch::Sender::default());
        let authority = options.access.target.authority().into();
        let link = watch::Sender::new(Link { authority, ..Link::default() });
        let broker = Self {
            commands,
            ending,
            undelivered: Arc::default(),
            health: health.subscribe(),
            connections: connections.subscribe(),
            link: link.subscribe(),
        };
        let client = Client {
            host,
            options,
            role,
            make_will,
            inbox,
            room,
            health,
            connections,
            link,
            ending: broker.ending.subscribe(),
            undelivered: broker.undelivered.clone(),
        };
        tokio::spawn(connection::run(client, queued));
        (broker, received)
    }

    /// Waits for room in the queue. With QoS 1 the message is sent until the broker has it. One
    /// that the broker will never take is given up, counted and shown in the warnings.
    pub async fn publish(&self, message: Message) {
        let _ = self.commands.send(Command::Publish(Attempt::new(message, Origin::Nobody))).await;
    }

    /// As [`Self::publish`]. If the message is given up, its substitute takes its place in the order.
    pub async fn publish_or(&self, message: Message, substitute: Substitute) {
        let attempt =
            Attempt { substitute: Some(substitute), ..Attempt::new(message, Origin::Nobody) };
        let _ = self.commands.send(Command::Publish(attempt)).await;
    }

    /// As [`Self::publish_or`] with QoS 1. The future that it returns gives the outcome, or `None` if
    /// the client has closed. Dropping that future withdraws the message.
    ///
    /// A refusal of the kind `Overloaded` is left to the caller to try again, and is not counted.
    pub async fn publish_tracked(
        &self,
        message: Message,
        substitute: Substitute,
    ) -> impl Future<Output = Option<Result<Handover>>> + use<> {
        self.enqueue(message, Origin::Tracked, Some(substitute)).await
    }

    /// Publishes a birth message now and on every later connection, in place of any earlier one.
    pub async fn announce(&self, message: Message) {
        let _ = self.commands.send(Command::Announce(message)).await;
    }

    /// Returns once the broker has the message, which is never sent twice. It is refused if it
    /// cannot be retained as it asks.
    pub async fn publish_command(&self, message: Message) -> Result<Handover> {
        let (confirm, confirmation) = oneshot::channel();
        let message = Message { is_confirmable: true, ..message };
        let full = |_| {
            ErrorKind::Overloaded
                .because(format!("{MAX_QUEUED} messages are already waiting for the broker"))
        };
        let attempt = Attempt::new(message, Origin::Command(confirm));
        self.commands.try_send(Command::Publish(attempt)).map_err(full)?;
        let lost =
            "the connection to the broker was lost; the message may or may not have been published";
        confirmation.await.unwrap_or_else(|_| Err(ErrorKind::Unconfirmed.because(lost)))
    }

    /// Returns once the broker has confirmed the message, which is never sent twice.
    pub async fn publish_once(&self, message: Message) -> Result<()> {
        self.publish_command(message).await.and_then(require_confirmation)
    }

    /// Waits for room in the queue. The future that it returns gives the outcome of
    /// [`Self::publish_once`], or `None` if the connection was lost.
    pub async fn publish_in_line(
        &self,
        message: Message,
    ) -> impl Future<Output = Option<Result<()>>> + use<> {
        let outcome = self.enqueue(message, Origin::Command, None).await;
        async { Some(outcome.await?.and_then(require_confirmation)) }
    }

    async fn enqueue(
        &self,
        message: Message,
        origin: fn(Confirmation) -> Origin,
        substitute: Option<Substitute>,
    ) -> impl Future<Output = Option<Result<Handover>>> + use<> {
        let (confirm, confirmation) = oneshot::channel();
        let message = Message { is_confirmable: true, ..message };
        let attempt = Attempt { substitute, ..Attempt::new(message, origin(confirm)) };
        let _ = self.commands.send(Command::Publish(attempt)).await;
        async { confirmation.await.ok() }
    }

    /// Returns whether a message can be queued without waiting.
    pub fn has_room(&self) -> bool {
        self.commands.capacity() > 0
    }

    /// Takes what is left once [`Self::close`] has returned.
    pub fn take_undelivered(&self) -> Undelivered {
        std::mem::take(&mut self.undelivered.lock())
    }

    /// Returns false if the receipt's connection has ended, so that the message will come again.
    pub async fn acknowledge(&self, receipt: Receipt) -> bool {
        let is_current = self.connections.borrow().all == receipt.connection
            && self.health.borrow().state != State::Down;
        let _ = self.commands.send(Command::Acknowledge(receipt)).await;
        is_current
    }

    /// Sends what is queued, if the broker is there, and returns once the connection is closed.
    pub async fn close(&self, ending: Ending) {
        self.ending.send_replace(Some(ending));
        self.commands.closed().await;
    }
}

fn require_confirmation(handover: Handover) -> Result<()> {
    match handover {
        Handover::Unconfirmed => Err(ErrorKind::Unconfirmed
            .because("the message was sent, but the broker has only QoS 0 and confirms nothing")),
        _ => Ok(()),
    }
}

impl Options {
    /// This is far above the limit on bodies, so that a large body can be refused with a reply.
    fn max_incoming_bytes(&self) -> usize {
        16 * self.largest_body + (128 << 10)
    }
}
