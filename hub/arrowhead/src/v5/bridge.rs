//! One call across a bridge, whatever the consumer's protocol.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use spokewise_core::{
    Accept, Body, Error, ErrorKind, Opaque, Operation, Payload, Provider, Request, Response,
    Result, Secret, Turnstile, Value, async_trait,
};
use spokewise_payload::document;
use spokewise_payload::incoming::Incoming;
use spokewise_payload::outgoing::Presenter;
use tokio::sync::Semaphore;

use super::models::Translator;
use super::order::bridge_id;
use super::reports::Event;
use crate::Cloud;

pub const MAX_CALLS_IN_FLIGHT: usize = 256;

pub struct Bridge {
    pub cloud: Arc<Cloud>,
    pub session: String,
    pub id: Secret,
    pub provider: Arc<dyn Provider>,
    /// The request that every call sends to the provider, without its payload.
    pub request: Request,
    pub input: Option<Translator>,
    pub result: Option<Translator>,
    /// Whether the manager asked to end the bridge. It then needs no report of that.
    pub is_aborted: AtomicBool,
    /// Whether the bridge has ended. A late call must not be reported after the end.
    pub is_closed: AtomicBool,
    pub permits: Semaphore,
    /// Keeps calls in order while their inputs are translated.
    pub arrivals: Turnstile<()>,
}

impl Bridge {
    pub fn admit(&self, token: Option<&Secret>) -> Result<()> {
        match token.and_then(|token| bridge_id(token.reveal()).ok()) {
            Some(presented) if presented == self.id => Ok(()),
            Some(_) => Err(ErrorKind::Denied.because("the token is not this bridge's")),
            None => {
                Err(ErrorKind::Unauthenticated.because("this needs the bridge's id as its token"))
            }
        }
    }

    pub fn report(&self, event: Event) {
        self.cloud.v5.reports.add(&self.session, &self.id, event, &self.is_closed);
    }

    /// Forwards one call from a consumer that was admitted, and returns an opaque body. A failure
    /// affects only this call.
    pub async fn forward(&self, asked: Request) -> Result<Response> {
        asked.query.expect_only(&[])?;
        let busy =
            |_| ErrorKind::Overloaded.because(format!("{MAX_CALLS_IN_FLIGHT} calls are under way"));
        let _permit = self.permits.try_acquire().map_err(busy)?;
        let turn = self.arrivals.enter([()]);
        self.report(Event::Used);
        let request = Request {
            payload: self.payload(asked.payload).await?,
            // The consumer's `Accept` applies to the translated answer, not to the provider's.
            accept: if self.result.is_some() { Accept::default() } else { asked.accept },
            if_tag: asked.if_tag,
            // The consumer's POST cannot be answered with "not modified".
            unless_tag: asked.unless_tag.filter(|_| self.request.operation.changes_something()),
            ..self.request.clone()
        };
        let presenter = Presenter::new(&request);
        let mut response = turn.start(self.provider.call(request)).await?;
        let Some(body) = response.body.take() else { return Ok(response) };
        let mut answer = presenter.body(body, "")?;
        if let Some(translator) = self.result.as_ref().filter(|_| !answer.bytes.is_empty()) {
            let translated = translator.translate(&self.cloud, &answer.bytes).await;
            answer =
                translated.map_err(|error| match self.request.operation.changes_something() {
                    // "Unavailable" would make the consumer repeat the operation.
                    true => ErrorKind::Failed
                        .because(format!("the operation was carried out, and then {error}")),
                    false => error,
                })?;
        }
        Ok(Response { body: Some(Body::Opaque(answer)), location: None, tag: None, ..response })
    }

    async fn payload(&self, mut body: Option<Payload>) -> Result<Option<Payload>> {
        let non_empty = |body: &Option<Payload>| match body {
            Some(Payload::Opaque(opaque)) if !opaque.bytes.is_empty() => Some(opaque.clone()),
            _ => None,
        };
        if let Some(translator) = &self.input {
            let input = non_empty(&body)
                .ok_or_else(|| Error::invalid("the request has no body to translate"))?;
            let translated = translator.translate(&self.cloud, &input.bytes).await;
            body = Some(Payload::Opaque(translated.map_err(|error| error.at("nothing was done"))?));
        }
        let non_empty = non_empty(&body).map(Payload::Opaque);
        Ok(match self.request.operation {
            Operation::Invoke => {
                let arguments =
                    non_empty.map(|given| Incoming::new(&given).document()).transpose()?;
                Some(Payload::Value(Value::record([("arguments", arguments)])))
            }
            Operation::Read | Operation::Delete => non_empty,
            _ => body,
        })
    }
}

/// Returns the provider's status and body.
pub fn reply(response: Response) -> (u16, Option<Opaque>) {
    let default_status = document::outcome_status(response.outcome, response.body.is_some());
    let body = if let Some(Body::Opaque(body)) = response.body { Some(body) } else { None };
    (response.relayed.map_or(default_status, |relayed| relayed.status), body)
}

/// Returns the provider's error response unchanged, or else a text that starts with the status.
pub fn refusal(error: Error) -> (u16, Option<Opaque>) {
    let status = document::status_of(&error);
    let as_text = || Opaque {
        bytes: format!("{status} {error}").into(),
        media_type: Some(spokewise_payload::Format::Text.media_type()),
    };
    (
        status,
        Some(
            error.relayed.as_ref().and_then(|relayed| relayed.body.clone()).unwrap_or_else(as_text),
        ),
    )
}

/// This lets a plain face serve a bridge.
#[async_trait]
impl Provider for Bridge {
    async fn call(&self, mut request: Request) -> Result<Response> {
        self.admit(request.query.take("token").map(Secret::new).or(request.token.take()).as_ref())?;
        if request.operation != Operation::Update || !request.path.segments().is_empty() {
            return Err(ErrorKind::Unsupported.because("a bridge takes only POST, at its own path"));
        }
        self.forward(request).await
    }
}

#[cfg(test)]
mod tests {
    use spokewise_testkit::{Scripted, request, write};

    use super::*;

    async fn bridge_to(device: &Arc<Scripted>) -> Bridge {
        Bridge {
            cloud: crate::testing::cloud(serde_json::json!({})).await,
            session: "bridge".to_owned(),
            id: Secret::new("id"),
            provider: device.provider(),
            request: request(Operation::Update, "/speed"),
            input: None,
            result: None,
            is_aborted: false.into(),
            is_closed: false.into(),
            permits: Semaphore::new(1),
            arrivals: Turnstile::default(),
        }
    }

    #[tokio::test]
    async fn preconditions_reach_the_provider() {
        let device = Scripted::new([("/speed", 1)]);
        let (if_tag, unless_tag) = (Some("\"1\"".to_owned()), Some("\"2\"".to_owned()));
        let asked = Request { if_tag, unless_tag, ..write("/", 2) };
        bridge_to(&device).await.forward(asked.clone()).await.unwrap();
        let sent = device.requests().remove(0);
        assert_eq!((sent.if_tag, sent.unless_tag), (asked.if_tag, asked.unless_tag));
    }

    #[tokio::test]
    async fn a_query_is_refused() {
        let device = Scripted::new([("/speed", 1)]);
        let refused = bridge_to(&device).await.forward(write("/?index=1", 2)).await;
        assert_eq!((refused.unwrap_err().kind, device.requests().len()), (ErrorKind::Invalid, 0));
    }
}
