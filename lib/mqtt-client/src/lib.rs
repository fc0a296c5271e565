//! A client for MQTT 3.1.1 and 5. Start with [`Broker::start`].
//!
//! One task owns the connection. It reconnects with back-off, and subscribes again each time. It
//! never waits for room in a queue, so keep-alives and the broker's acknowledgements go on however
//! much is waiting to be sent.

mod access;
mod codec;
mod connection;
mod last_seen;
#[cfg(any(test, feature = "scripted"))]
pub mod scripted;
#[cfg(test)]
mod tests;
mod unconfirmed;
mod wire;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub use access::{Access, SECRETS};
use bytes::Bytes;
pub use codec::Version;
pub use last_seen::LastSeen;
use prometheus::{IntCounterVec, register_int_counter_vec};
use spokewise_core::{Ending, ErrorKind, Health, Host, Result, State};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};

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

/// Returns whether a message may have this topic. A broker disconnects a client that uses another.
pub fn is_topic(topic: &str) -> bool {
    let is_noncharacter = |letter: char| {
        matches!(u32::from(letter), 0xfdd0..=0xfdef) || u32::from(letter) & 0xfffe == 0xfffe
    };
    !topic.is_empty()
        && topic.len() <= u16::MAX.into()
        && !topic.contains(|letter: char| {
            letter.is_control() || is_noncharacter(letter) || matches!(letter, '+' | '#')
        })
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
    pub is_duplicate: bool,
    /// The number of the connection that it came on, as counted in [`Connections::all`].
    pub connection: u64,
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

/// Makes the will for the connection with this number.
type WillMaker = Box<dyn Fn(u64) -> Message + Send + Sync>;

/// Dropping it says that the message may or may not have reached the broker.
type Confirmation = oneshot::Sender<Result<()>>;

enum Command {
    Publish(Message, Option<Confirmation>),
    Acknowledge(Receipt),
}

#[derive(Clone)]
pub struct Broker {
    commands: mpsc::Sender<Command>,
    ending: watch::Sender<Option<Ending>>,
    pub health: watch::Receiver<Health>,
    pub connections: watch::Receiver<Connections>,
}

impl Broker {
    pub fn start(host: Arc<dyn Host>, options: Options) -> (Self, mpsc::Receiver<Received>) {
        Self::spawn(host, options, None)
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
        Self::spawn(host, options, Some(Box::new(make_will)))
    }

    fn spawn(
        host: Arc<dyn Host>,
        options: Options,
        make_will: Option<WillMaker>,
    ) -> (Self, mpsc::Receiver<Received>) {
        let (commands, queued) = mpsc::channel(MAX_QUEUED);
        let (inbox, received) = mpsc::channel(MAX_RECEIVED);
        let room =
            Arc::new(Semaphore::new(MAX_RECEIVED_BYTES.max(2 * options.max_incoming_bytes())));
        let (ending, health, connections) =
            (watch::Sender::new(None), watch::Sender::default(), watch::Sender::default());
        let broker = Self {
            commands,
            ending,
            health: health.subscribe(),
            connections: connections.subscribe(),
        };
        let task = connection::ConnectionTask {
            host,
            options,
            make_will,
            inbox,
            room,
            health,
            connections,
            ending: broker.ending.subscribe(),
        };
        tokio::spawn(task.run(queued));
        (broker, received)
    }

    /// Waits for room in the queue. With QoS 1 the message is sent until the broker has it.
    pub async fn publish(&self, message: Message) {
        let _ = self.commands.send(Command::Publish(message, None)).await;
    }

    /// Returns once the broker has confirmed the message, which is never sent twice.
    pub async fn publish_once(&self, message: Message) -> Result<()> {
        let (confirm, confirmation) = oneshot::channel();
        let command = Command::Publish(Message { is_confirmable: true, ..message }, Some(confirm));
        let full = |_| {
            ErrorKind::Overloaded
                .because(format!("{MAX_QUEUED} messages are already waiting for the broker"))
        };
        self.commands.try_send(command).map_err(full)?;
        let lost =
            "the connection to the broker was lost; the message may or may not have been published";
        confirmation.await.unwrap_or_else(|_| Err(ErrorKind::Unconfirmed.because(lost)))
    }

    /// Waits for room in the queue. The future that it returns gives the outcome of
    /// [`Self::publish_once`], or `None` if the connection was lost.
    pub async fn publish_in_line(
        &self,
        message: Message,
    ) -> impl Future<Output = Option<Result<()>>> + use<> {
        let (confirm, confirmation) = oneshot::channel();
        let _ = self
            .commands
            .send(Command::Publish(Message { is_confirmable: true, ..message }, Some(confirm)))
            .await;
        async { confirmation.await.ok() }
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

impl Options {
    /// This is far above the limit on bodies, so that a large body can be refused with a reply.
    fn max_incoming_bytes(&self) -> usize {
        16 * self.largest_body + (128 << 10)
    }
}
