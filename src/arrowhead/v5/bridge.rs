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
use crate::arrowhead::Cloud;

pub const MOST_UNDER_WAY: usize = 256;

pub struct Bridge {
    pub cloud: Arc<Cloud>,
    pub session: String,
    pub id: Secret,
    pub provider: Arc<dyn Provider>,
    /// What every call asks of the provider, less its payload.
    pub request: Request,
    pub input: Option<Translator>,
    pub result: Option<Translator>,
    /// The manager has asked for its end, and needs no report of that.
    pub is_aborted: AtomicBool,
    /// A call that was still arriving must not be reported after its end.
    pub is_closed: AtomicBool,
    pub places: Semaphore,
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

    /// For a consumer that was admitted. The answer's body is opaque. A failure ends only this call.
    pub async fn carry(&self, body: Option<Payload>, accept: Accept) -> Result<Response> {
        let busy =
            |_| ErrorKind::Overloaded.because(format!("{MOST_UNDER_WAY} calls are under way"));
        let _place = self.places.try_acquire().map_err(busy)?;
        let turn = self.arrivals.enter([()]);
        self.cloud.v5.reports.add(self, Event::Used);
        let request = Request {
            payload: self.payload(body).await?,
            // The consumer's wish is for the translated answer, not for the provider's.
            accept: if self.result.is_some() { Accept::default() } else { accept },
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
                    // "Unavailable" would invite the consumer to do it all again.
                    true => ErrorKind::Failed
                        .because(format!("the operation was carried out, and then {error}")),
                    false => error,
                })?;
        }
        Ok(Response { body: Some(Body::Opaque(answer)), location: None, tag: None, ..response })
    }

    async fn payload(&self, mut body: Option<Payload>) -> Result<Option<Payload>> {
        let filled = |body: &Option<Payload>| match body {
            Some(Payload::Opaque(opaque)) if !opaque.bytes.is_empty() => Some(opaque.clone()),
            _ => None,
        };
        if let Some(translator) = &self.input {
            let input = filled(&body)
                .ok_or_else(|| Error::invalid("the request has no body to translate"))?;
            let translated = translator.translate(&self.cloud, &input.bytes).await;
            body = Some(Payload::Opaque(translated.map_err(|error| error.at("nothing was done"))?));
        }
        let filled = filled(&body).map(Payload::Opaque);
        Ok(match self.request.operation {
            Operation::Invoke => {
                let arguments = filled.map(|given| Incoming::new(&given).document()).transpose()?;
                Some(Payload::Value(Value::record([("arguments", arguments)])))
            }
            Operation::Read | Operation::Delete => filled,
            _ => body,
        })
    }
}

/// The provider's status, and its body.
pub fn reply(response: Response) -> (u16, Option<Opaque>) {
    let usual = document::outcome_status(response.outcome, response.body.is_some());
    let body = if let Some(Body::Opaque(body)) = response.body { Some(body) } else { None };
    (response.relayed.map_or(usual, |relayed| relayed.status), body)
}

/// A provider's own refusal as it came, or else a text that starts with the status.
pub fn refusal(error: Error) -> (u16, Option<Opaque>) {
    let status = document::status_of(&error);
    let own = || Opaque {
        bytes: format!("{status} {error}").into(),
        media_type: Some(spokewise_payload::Format::Text.media_type()),
    };
    (
        status,
        Some(error.relayed.as_ref().and_then(|relayed| relayed.body.clone()).unwrap_or_else(own)),
    )
}

/// For a face that knows nothing of bridges.
#[async_trait]
impl Provider for Bridge {
    async fn call(&self, mut request: Request) -> Result<Response> {
        self.admit(request.query.take("token").map(Secret::new).or(request.token).as_ref())?;
        request.query.expect_only(&[])?;
        if request.operation != Operation::Update || !request.path.segments().is_empty() {
            return Err(ErrorKind::Unsupported.because("a bridge takes only POST, at its own path"));
        }
        self.carry(request.payload, request.accept).await
    }
}
