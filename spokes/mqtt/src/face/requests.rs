//! Answers the requests that arrive at `<prefix>/<verb>/<path>`.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture, Shared};
use futures_util::stream::{FuturesOrdered, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use spokewise_core::{
    Accept, Error, ErrorKind, MediaType, Opaque, Operation, Payload, Provider, Query, Request,
    Result, Secret,
};
use spokewise_mqtt_client::{Broker, Message, Receipt, Received, ResponseTopics, is_topic};
use spokewise_payload::outgoing::Presenter;
use spokewise_payload::{Format, document, json};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::prefixes::Prefixes;
use super::verbs::VERBS;

const MAX_UNDER_WAY: usize = 1024;
const MAX_REMEMBERED: usize = 4096;
const LAST_ANSWERS_TIMEOUT: Duration = Duration::from_secs(1);

/// Resolves once the provider has answered and the reply is queued. It gives false if the request
/// must not be acknowledged.
type Work = Shared<BoxFuture<'static, bool>>;

struct Answer {
    status: u16,
    body: Opaque,
    tag: Option<String>,
}

pub struct Server {
    pub broker: Broker,
    pub provider: Arc<dyn Provider>,
    pub prefix: Arc<str>,
    pub prefixes: Prefixes,
    pub response_topics: ResponseTopics,
    pub token: Option<Secret>,
    /// The session has `readOnly` or `allow`.
    pub is_restricted: bool,
    pub largest_body: usize,
}

impl Server {
    /// Acknowledgements follow the provider's answers, and keep the order of their requests.
    pub async fn run(self, mut received: mpsc::Receiver<Received>, stop: CancellationToken) {
        let server = Arc::new(self);
        let (mut confirmable, mut others) = (FuturesOrdered::new(), FuturesUnordered::new());
        let mut unacknowledged = HashMap::<u16, (Message, Work)>::new();
        // An acknowledgement can be lost on its way, so the latest are remembered by fingerprint.
        let (mut acknowledged, hasher) = (VecDeque::<u64>::new(), RandomState::new());
        let mut due = VecDeque::<Receipt>::new();
        let serve = async {
            loop {
                let under_way = confirmable.len() + others.len() + due.len();
                let next_due = due.front().copied();
                tokio::select! {
                    biased;
                    Some(is_sent) = OptionFuture::from(next_due.map(|due| server.broker.acknowledge(due))) => {
                        let id = due.pop_front().filter(|_| is_sent).map(|receipt| receipt.packet_id);
                        if let Some((id, (message, _))) = id.and_then(|id| unacknowledged.remove_entry(&id)) {
                            acknowledged.push_front(hasher.hash_one((id, &message)));
                            acknowledged.truncate(MAX_REMEMBERED);
                        }
                    }
                    Some((receipt, is_answered)) = confirmable.next() => due.extend(Some(receipt).filter(|_| is_answered)),
                    Some(_) = others.next() => {}
                    () = stop.cancelled(), if under_way == 0 => return,
                    Some(next) = received.recv(), if under_way < MAX_UNDER_WAY && !stop.is_cancelled() => {
                        let Some(receipt) = next.receipt else {
                            others.push(server.start(next, false));
                            continue;
                        };
                        // A request that comes again over a new connection is not acted on twice.
                        let id = receipt.packet_id;
                        let earlier = unacknowledged.remove(&id);
                        let earlier = earlier.filter(|(message, _)| next.is_duplicate && *message == next.message);
                        let was_answered = next.is_duplicate && acknowledged.contains(&hasher.hash_one((id, &next.message)));
                        let (message, work) = earlier.unwrap_or_else(|| (next.message.clone(), server.start(next, was_answered)));
                        unacknowledged.insert(id, (message, work.clone()));
                        confirmable.push_back(work.map(move |is_answered| (receipt, is_answered)));
                    }
                    else => return,
                }
            }
        };
        tokio::select! {
            () = serve => {}
            () = stop.cancelled().then(|()| tokio::time::sleep(LAST_ANSWERS_TIMEOUT)) => {}
        }
    }

    // The first poll is made here, so that requests reach the provider in their order of arrival.
    fn start(self: &Arc<Self>, received: Received, was_answered: bool) -> Work {
        let work = self.clone().answer(received, was_answered).boxed().shared();
        let _ = work.clone().now_or_never();
        work
    }

    async fn answer(self: Arc<Self>, received: Received, was_answered: bool) -> bool {
        let message = &received.message;
        let rest = message
            .topic
            .strip_prefix(&*self.prefix)
            .and_then(|rest| rest.strip_prefix('/'))
            .unwrap_or_default();
        let (verb, link) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        // A broker may deliver other topics, such as those of an earlier session with this client id.
        let Some(&(_, operation)) = VERBS.iter().find(|(known, _)| *known == verb) else {
            return true;
        };
        let is_trusted = self.is_trusted(message, link);
        let response_topic = message
            .response_topic
            .as_deref()
            .map(|topic| self.check_response_topic(topic, is_trusted))
            .transpose();
        let outcome = match &response_topic {
            // The answer is not "done", since a broker that reuses packet ids may mean a new, equal
            // request.
            Ok(_) if was_answered && operation.changes_something() => Err(ErrorKind::Unconfirmed
                .because(
                    "the broker repeats a request that was already answered; it is not run again",
                )),
            Ok(_) => self.ask(operation, link, &received).await,
            Err(error) => Err(error.clone()),
        };
        // The hub is stopping and did nothing, so the broker should keep the request.
        if outcome.as_ref().is_err_and(Error::is_shutdown) && received.receipt.is_some() {
            return false;
        }
        // The right token may have expired.
        let is_trusted = is_trusted
            && !outcome.as_ref().is_err_and(|error| error.kind == ErrorKind::Unauthenticated);
        let topic = response_topic.ok().flatten();
        let topic =
            topic.filter(|topic| is_trusted || self.check_response_topic(topic, false).is_ok());
        let default_topic = || format!("{}/reply{}", self.prefix, without_token(link));
        let envelope = Message {
            is_confirmable: message.is_confirmable,
            correlation: message.correlation.clone(),
            ..Message::new(topic.map_or_else(default_topic, str::to_owned), "")
        };
        let reply = outcome.unwrap_or_else(|error| Answer::of(&error)).within(envelope.clone());
        let substitute = move || {
            let detail = "the broker does not take the answer, which may be too large for it; \
                          the request may have been carried out";
            Some(Answer::of(&ErrorKind::Failed.because(detail)).within(envelope))
        };
        self.broker.publish_or(reply, Box::new(substitute)).await;
        true
    }

    async fn ask(&self, operation: Operation, link: &str, received: &Received) -> Result<Answer> {
        let message = &received.message;
        if message.is_retained {
            return Err(Error::invalid(
                "a retained request would run again on every connection, so it is ignored",
            ));
        }
        if received.expires_at.is_some_and(|expiry| expiry < Instant::now()) {
            return Err(ErrorKind::Overloaded
                .because("the request expired while it waited its turn; nothing was done"));
        }
        if message.property("If-Unmodified-Since").is_some() {
            return Err(Error::precondition_failed("If-Unmodified-Since: use If-Match"));
        }
        if message.payload.len() > self.largest_body {
            return Err(ErrorKind::TooLarge.because(format!(
                "the body is larger than the limit of {} bytes",
                self.largest_body
            )));
        }
        let (path, mut query) = Query::split(link)?;
        // MQTT 3.1.1 has no properties, so the topic's query replaces them.
        let mut stated =
            |key, property: Option<&str>| query.take(key).or(property.map(str::to_owned));
        let accept =
            stated("accept", message.property("accept")).map(|ranges| Accept::parse(&ranges));
        let media_type = stated("contentType", message.content_type.as_deref()).map(MediaType::new);
        let request = Request {
            query,
            payload: Payload::received(message.payload.clone(), media_type)
                .filter(|_| operation.changes_something()),
            accept: accept.unwrap_or_default(),
            token: message.property("token").map(Secret::new),
            redelivered: received.is_duplicate,
            if_tag: list(message, "If-Match"),
            unless_tag: list(message, "If-None-Match"),
            ..Request::new(operation, path)
        };
        // Some clients expect `status` to be the only property, so the ETag has to be asked for.
        let wants_tag = request.if_tag.is_some() || request.unless_tag.is_some();
        let presenter = Presenter::new(&request);
        let response = self.provider.call(request).await?;
        let usual = document::outcome_status(response.outcome, response.body.is_some());
        let status = response.relayed.map_or(usual, |relayed| relayed.status);
        let confirmation = || Opaque {
            bytes: json::encode(&document::confirmation(response.outcome)).into(),
            media_type: Some(Format::Json.media_type()),
        };
        let body =
            response.body.map_or_else(|| Ok(confirmation()), |body| presenter.body(body, ""))?;
        Ok(Answer { status, body, tag: response.tag.filter(|_| wants_tag) })
    }

    /// Returns whether the session lets this requester write anywhere.
    fn is_trusted(&self, message: &Message, link: &str) -> bool {
        let presented = || {
            let in_query = Query::split(link).ok().and_then(|(_, mut query)| query.take("token"));
            in_query.or(message.property("token").map(str::to_owned)).map(Secret::new)
        };
        !self.is_restricted && (self.token.is_none() || self.token == presented())
    }

    /// A reply must not be turned into a request, a change, a status or a command in the hub's name.
    fn check_response_topic<'a>(&self, topic: &'a str, is_trusted: bool) -> Result<&'a str> {
        if self.prefixes.is_reserved(topic) || !is_topic(topic) || topic.starts_with('$') {
            return Err(Error::invalid(
                "the response topic is not a plain topic, or is one of the hub's own; nothing was done",
            ));
        }
        let link = self.broker.link.borrow().clone();
        self.response_topics.check(&link, &self.prefix, topic, is_trusted).map(|()| topic)
    }
}

impl Answer {
    fn of(error: &Error) -> Self {
        let media_type = Some(MediaType::from_static("application/problem+json"));
        let body = Opaque { bytes: json::encode(&document::problem(error)).into(), media_type };
        Self { status: document::status_of(error), body, tag: None }
    }

    fn within(self, envelope: Message) -> Message {
        // These texts come from a device, and a broker hangs up on a control character.
        let is_plain = |text: &String| text.len() < 1024 && !text.contains(char::is_control);
        let tag = self.tag.filter(is_plain).map(|tag| ("ETag".to_owned(), tag));
        let status = ("status".to_owned(), self.status.to_string());
        Message {
            payload: self.body.bytes,
            content_type: self.body.media_type.map(|media| media.to_string()).filter(is_plain),
            properties: [status].into_iter().chain(tag).collect(),
            ..envelope
        }
    }
}

/// Joins the user properties of one name, as HTTP joins a header's lines.
fn list(message: &Message, name: &str) -> Option<String> {
    let named = message.properties.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name));
    named.map(|(_, value)| value.clone()).reduce(|all, next| format!("{all}, {next}"))
}

fn without_token(link: &str) -> String {
    let Some((path, query)) = link.split_once('?') else { return link.to_owned() };
    let is_token = |pair: &str| {
        pair.split('=')
            .next()
            .and_then(|key| key.parse::<Query>().ok())
            .is_some_and(|key| key.get("token").is_some())
    };
    let kept: Vec<_> = query.split('&').filter(|pair| !is_token(pair)).collect();
    if kept.is_empty() { path.to_owned() } else { format!("{path}?{}", kept.join("&")) }
}
