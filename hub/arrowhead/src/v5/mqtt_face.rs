//! A bridge's consumer over `generic_mqtt`.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{FuturesOrdered, FuturesUnordered};
use spokewise_core::{
    Ending, Endpoint, ErrorKind, Health, Operation, Path, Payload, Request, Response, Result,
    Target, async_trait,
};
use spokewise_mqtt::MqttFace;
use spokewise_mqtt_client::{Broker, Message, Received, count_shed, is_topic};
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::bridge::{self, Bridge, MAX_CALLS_IN_FLIGHT};
use super::envelope::{self, RequestEnvelope, ResponseEnvelope};

const BASE_TOPIC: &str = "arrowhead/interface/translator/dynamic/";
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

struct Server {
    bridge: Arc<Bridge>,
    broker: Broker,
    sessions: Arc<MqttFace>,
}

struct MqttEndpoint {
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
    let (broker, received) = bridge.cloud.connect_to_broker(&url, vec![topic]).await?;
    let (stop, task) = (CancellationToken::new(), TaskTracker::new());
    task.spawn(Server { bridge, broker: broker.clone(), sessions }.run(received, stop.clone()));
    task.close();
    Ok(Box::new(MqttEndpoint { url, broker, stop, task }))
}

impl Server {
    async fn run(self, mut received: mpsc::Receiver<Received>, stop: CancellationToken) {
        // These are first polled in order of arrival, so they reach the provider in that order.
        let mut in_flight = FuturesUnordered::new();
        let mut acknowledgements = FuturesOrdered::new();
        loop {
            tokio::select! {
                Some(()) = in_flight.next() => {}
                Some(_) = acknowledgements.next() => {}
                // This limit is above the bridge's, so that excess calls are refused and do not
                // wait.
                Some(next) = received.recv(), if in_flight.len().max(acknowledgements.len()) < 2 * MAX_CALLS_IN_FLIGHT => {
                    if let Some(receipt) = next.receipt {
                        acknowledgements.push_back(self.broker.acknowledge(receipt));
                    }
                    in_flight.push(self.answer(next));
                }
                () = stop.cancelled() => break,
            }
        }
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, in_flight.count()).await;
    }

    async fn answer(&self, received: Received) {
        let Some(request) = self.read(&received.message) else { return count_shed("envelope") };
        let (status, body) = self.call(&request).await.map_or_else(bridge::refusal, bridge::reply);
        let Some(topic) = request.response_topic.filter(|topic| !topic.is_empty()) else { return };
        let nothing = || serde_json::value::to_raw_value("").ok();
        let payload = body.as_ref().map_or_else(nothing, envelope::wrap);
        let (trace_id, is_confirmable) = (request.trace_id, request.qos_requirement != Some(0));
        let reply = move |status, payload| {
            let reply = ResponseEnvelope { status, trace_id: trace_id.clone(), payload };
            Message { is_confirmable, ..Message::new(&topic, envelope::encode(&reply)) }
        };
        let answer = reply(status, payload);
        let substitute = move || {
            let text =
                "502 the broker does not take the answer; the call may have been carried out";
            Some(reply(502, serde_json::value::to_raw_value(text).ok()))
        };
        self.broker.publish_or(answer, Box::new(substitute)).await;
    }

    /// Parses a request. It ignores a retained one, which would run again on every connection, and
    /// one whose answer could be taken for a request, a command or a device's value.
    fn read(&self, message: &Message) -> Option<RequestEnvelope> {
        let request: RequestEnvelope = serde_json::from_slice(&message.payload).ok()?;
        let (allowed, link) =
            (&self.bridge.cloud.settings.response_topics, self.broker.link.borrow().clone());
        let is_plain = |topic: &str| {
            is_topic(topic)
                && !topic.starts_with('$')
                && !topic.starts_with("arrowhead/interface/")
                // A translator hub of version 4 publishes its device's values there.
                && topic.strip_suffix("/out").is_none_or(|prefix| prefix.parse::<u16>().is_err())
                && !self.sessions.is_reserved(topic)
                // A bridge gives its consumer one operation, and so no right to other topics.
                && allowed.check(&link, BASE_TOPIC, topic, false).is_ok()
        };
        let can_be_answered = request
            .response_topic
            .as_deref()
            .is_none_or(|topic| topic.is_empty() || is_plain(topic));
        (can_be_answered && !message.is_retained).then_some(request)
    }

    async fn call(&self, request: &RequestEnvelope) -> Result<Response> {
        self.bridge.admit(request.authentication.as_ref())?;
        let (body, max_size) =
            (envelope::unwrap(request.payload.as_deref()), self.bridge.cloud.largest_body);
        if body.as_ref().is_some_and(|body| body.bytes.len() > max_size) {
            return Err(
                ErrorKind::TooLarge.because(format!("the payload is larger than {max_size} bytes"))
            );
        }
        let post = Request::new(Operation::Update, Path::default());
        self.bridge.forward(Request { payload: body.map(Payload::Opaque), ..post }).await
    }
}

#[async_trait]
impl Endpoint for MqttEndpoint {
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
