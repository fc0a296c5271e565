//! A bridge's provider over `generic_mqtt`.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{
    Body, Ending, Error, ErrorKind, Health, Operation, Outcome, Payload, Provider, Relayed,
    Request, Response, Result, Secret, async_trait,
};
use spokewise_mqtt_client::{Broker, DeviceTopics, Message, Received, is_topic};
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::task::AbortOnDropHandle;

use super::envelope::{self, RequestEnvelope, ResponseEnvelope};
use crate::Cloud;

const MAX_PENDING_CALLS: usize = 1024;

/// The calls that wait for an answer, by trace id.
type Calls = Arc<Mutex<HashMap<String, oneshot::Sender<ResponseEnvelope>>>>;

struct EnvelopeProvider {
    broker: Broker,
    topic: String,
    response_topic: String,
    token: Option<Secret>,
    calls: Calls,
    _listening: AbortOnDropHandle<()>,
    _devices: Arc<DeviceTopics>,
}

pub async fn open(
    cloud: &Cloud,
    url: &str,
    topic: String,
    token: Option<Secret>,
) -> Result<Arc<dyn Provider>> {
    if !is_topic(&topic) || topic.starts_with('$') {
        return Err(Error::invalid(
            "requestTopic: must be a topic with no wildcard and no leading $",
        ));
    }
    let response_topic = format!("arrowhead/interface/provider/response/{}", random_id());
    let (broker, received) = cloud.connect_to_broker(url, vec![response_topic.clone()]).await?;
    let calls = Calls::default();
    let _listening =
        AbortOnDropHandle::new(tokio::spawn(listen(broker.clone(), received, calls.clone())));
    let _devices = DeviceTopics::register(&broker, &topic.split('/').collect::<Vec<_>>());
    Ok(Arc::new(EnvelopeProvider {
        broker,
        topic,
        response_topic,
        token,
        calls,
        _listening,
        _devices,
    }))
}

fn random_id() -> String {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string()
}

async fn listen(broker: Broker, mut received: mpsc::Receiver<Received>, calls: Calls) {
    while let Some(next) = received.recv().await {
        if let Ok(answer) = serde_json::from_slice::<ResponseEnvelope>(&next.message.payload) {
            let caller = answer.trace_id.as_ref().and_then(|id| calls.lock().remove(id));
            caller.map(|caller| caller.send(answer));
        }
        if let Some(receipt) = next.receipt {
            broker.acknowledge(receipt).await;
        }
    }
}

#[async_trait]
impl Provider for EnvelopeProvider {
    async fn call(&self, request: Request) -> Result<Response> {
        let payload = match (request.operation, &request.payload) {
            (Operation::Update, Some(Payload::Opaque(body))) => envelope::wrap(body),
            (Operation::Update, None) => None,
            _ => return Err(ErrorKind::Unsupported.because("an operation takes only POST")),
        };
        Health::require(self.health()).await?;
        let (trace_id, (caller, answer)) = (random_id(), oneshot::channel());
        {
            let mut calls = self.calls.lock();
            calls.retain(|_, caller| !caller.is_closed());
            if calls.len() >= MAX_PENDING_CALLS {
                return Err(ErrorKind::Overloaded
                    .because(format!("{MAX_PENDING_CALLS} calls await answers")));
            }
            calls.insert(trace_id.clone(), caller);
        }
        let outgoing = RequestEnvelope {
            trace_id: Some(trace_id),
            authentication: self.token.clone(),
            response_topic: Some(self.response_topic.clone()),
            qos_requirement: Some(1),
            payload,
        };
        self.broker.publish_command(Message::new(&self.topic, envelope::encode(&outgoing))).await?;
        interpret(answer.await.map_err(|_| ErrorKind::Unconfirmed.because("no answer came"))?)
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.broker.health.clone()
    }

    async fn close(&self, ending: Ending) {
        self.broker.close(ending).await;
    }
}

fn interpret(ResponseEnvelope { status, payload, .. }: ResponseEnvelope) -> Result<Response> {
    let body = envelope::unwrap(payload.as_deref());
    let relayed = |status, body| Some(Box::new(Relayed { status, body, ..Relayed::default() }));
    let outcome = match status {
        201 => Outcome::Created,
        202 => Outcome::Accepted,
        200..300 => Outcome::Changed,
        _ => {
            let error = ErrorKind::of_status(status, true)
                .because(format!("the provider answered {status}"));
            return Err(Error {
                relayed: relayed(status, body).filter(|_| (400..600).contains(&status)),
                ..error
            });
        }
    };
    Ok(Response { body: body.map(Body::Opaque), relayed: relayed(status, None), ..outcome.into() })
}
