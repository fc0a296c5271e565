//! A bridge's consumer over `generic_mqtt`.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{FuturesOrdered, FuturesUnordered};
use spokewise_core::{
    Accept, Ending, Endpoint, ErrorKind, Health, Payload, Response, Result, Target, async_trait,
};
use spokewise_mqtt::MqttFace;
use spokewise_mqtt::broker::{Broker, Message, Received, count_shed, is_topic};
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::bridge::{self, Bridge, MOST_UNDER_WAY};
use super::envelope::{self, Answering, Asking};

const BASE_TOPIC: &str = "arrowhead/interface/translator/dynamic/";
const LAST_ANSWERS_WITHIN: Duration = Duration::from_secs(1);

struct Server {
    bridge: Arc<Bridge>,
    broker: Broker,
    sessions: Arc<MqttFace>,
}

struct Subscribed {
    url: String,
    broker: Broker,
    stop: CancellationToken,
    task: TaskTracker,
}

pub async fn open(
    bridge: Arc<Bridge>,
    at: &Target,
    operation: &str,
    sessions: Arc<MqttFace>,
) -> Result<Box<dyn Endpoint>> {
    let topic = format!("{BASE_TOPIC}{}/{operation}", bridge.session);
    let url = format!("{at}/{topic}");
    let (broker, received) = bridge.cloud.join_broker(&url, vec![topic]).await?;
    let (stop, task) = (CancellationToken::new(), TaskTracker::new());
    task.spawn(Server { bridge, broker: broker.clone(), sessions }.run(received, stop.clone()));
    task.close();
    Ok(Box::new(Subscribed { url, broker, stop, task }))
}

impl Server {
    async fn run(self, mut received: mpsc::Receiver<Received>, stop: CancellationToken) {
        // They are first polled in the order of their arrival, and reach the provider in that order.
        let mut under_way = FuturesUnordered::new();
        let mut acknowledgements = FuturesOrdered::new();
        loop {
            tokio::select! {
                Some(()) = under_way.next() => {}
                Some(_) = acknowledgements.next() => {}
                // Beyond the bridge's own limit, so that too many are refused, not left to grow old.
                Some(next) = received.recv(), if under_way.len().max(acknowledgements.len()) < 2 * MOST_UNDER_WAY => {
                    if let Some(receipt) = next.receipt {
                        acknowledgements.push_back(self.broker.acknowledge(receipt));
                    }
                    under_way.push(self.answer(next));
                }
                () = stop.cancelled() => break,
            }
        }
        let _ = tokio::time::timeout(LAST_ANSWERS_WITHIN, under_way.count()).await;
    }

    async fn answer(&self, received: Received) {
        let Some(asking) = self.read(&received.message) else { return count_shed("envelope") };
        let (status, body) = self.ask(&asking).await.map_or_else(bridge::refusal, bridge::reply);
        let Some(topic) = asking.response_topic.filter(|topic| !topic.is_empty()) else { return };
        let nothing = || serde_json::value::to_raw_value("").ok();
        let payload = body.as_ref().map_or_else(nothing, envelope::wrap);
        let reply = envelope::encode(&Answering { status, trace_id: asking.trace_id, payload });
        let is_confirmable = asking.qos_requirement != Some(0);
        self.broker.publish(Message { is_confirmable, ..Message::new(topic, reply) }).await;
    }

    /// A retained request would run on every connection, and an answer must not pass for a request.
    fn read(&self, message: &Message) -> Option<Asking> {
        let asking: Asking = serde_json::from_slice(&message.payload).ok()?;
        let is_plain = |topic: &str| {
            is_topic(topic)
                && !topic.starts_with('$')
                && !topic.starts_with("arrowhead/interface/")
                // A translator hub of version 4 publishes its device's values there.
                && topic.strip_suffix("/out").is_none_or(|own| own.parse::<u16>().is_err())
                && !self.sessions.is_reserved(topic)
        };
        let can_be_answered =
            asking.response_topic.as_deref().is_none_or(|own| own.is_empty() || is_plain(own));
        (can_be_answered && !message.is_retained).then_some(asking)
    }

    async fn ask(&self, asking: &Asking) -> Result<Response> {
        self.bridge.admit(asking.authentication.as_ref())?;
        let (body, largest) =
            (envelope::unwrap(asking.payload.as_deref()), self.bridge.cloud.largest_body);
        if body.as_ref().is_some_and(|body| body.bytes.len() > largest) {
            return Err(
                ErrorKind::TooLarge.because(format!("the payload is larger than {largest} bytes"))
            );
        }
        self.bridge.carry(body.map(Payload::Opaque), Accept::default()).await
    }
}

#[async_trait]
impl Endpoint for Subscribed {
    fn url(&self) -> String {
        self.url.clone()
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.broker.health.clone()
    }

    async fn close(&self, ending: Ending) {
        self.stop.cancel();
        self.task.wait().await;
        self.broker.close(ending).await;
    }
}
