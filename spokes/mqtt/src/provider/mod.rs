//! A broker's topics as a provider: a path is a topic.

mod names;
mod topics;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use names::Names;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_adapt::{Dial, Listed, Resources};
use spokewise_core::{
    Body, Changes, Ending, Error, ErrorKind, FormField, Health, Host, Identity, MediaType, Opaque,
    Operation, Outcome, Path, Payload, Profile, Provider, Request, Response, Result, Settings,
    Shape, State, Timestamp, async_trait, parse_settings,
};
use spokewise_mqtt_client::{
    Access, Broker, DeviceTopics, Handover, LastSeen, Message, Options, Received, Role,
};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot, watch};
use topics::Topics;

/// How long a write waits to see itself come back, so that a read after it finds it.
const ECHO_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_CALLS: usize = 4096;
const DEFAULT_MAX_TOPICS: usize = 10_000;

pub struct MqttDial {
    pub host: Arc<dyn Host>,
    pub largest_body: usize,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct ProviderSettings {
    /// The topic filters, beneath the URL's path.
    #[schemars(extend("default" = ["#"]))]
    subscribe: Option<Vec<String>>,
    /// For what is published.
    #[serde(default)]
    retain: bool,
    /// Topics kept for reading and browsing.
    #[schemars(extend("default" = DEFAULT_MAX_TOPICS))]
    max_topics: Option<usize>,
    /// Where answers to calls arrive. Absent, it is under `spokewise-reply/`.
    response_topic: Option<String>,
}

impl MqttDial {
    async fn check_settings(
        &self,
        mut settings: Settings,
    ) -> Result<(Options, Names, ProviderSettings)> {
        let access = Access::take(&mut settings, "url")?;
        let mut settings: ProviderSettings = parse_settings(&settings)?;
        let client_name = format!("spokewise{:014x}", rand::random::<u64>() >> 8);
        let names = Names::new(
            &access.target.path,
            settings.subscribe.take(),
            settings.response_topic.take(),
            &client_name,
        )?;
        self.host.permit_target(&access.target).await.map_err(|error| error.at("url"))?;
        let options = Options {
            client_id: access.client_id.clone().unwrap_or(client_name),
            access,
            filters: names.filters.clone(),
            will: None,
            // What a broker had kept for us would look like news.
            keep_for: None,
            last_seen: LastSeen(None),
            largest_body: self.largest_body,
        };
        Ok((options, names, settings))
    }
}

#[async_trait]
impl Dial for MqttDial {
    async fn dial(&self, settings: Settings, runtime: &Handle) -> Result<Arc<dyn Resources>> {
        let (options, names, settings) = self.check_settings(settings).await?;
        let _entered = runtime.enter();
        let (broker, received) = Broker::start_as(self.host.clone(), options, Role::Mirror);
        let provider = Arc::new(MqttProvider {
            _devices: DeviceTopics::register(&broker, names.base.segments()),
            broker,
            names,
            topics: Topics::new(settings.max_topics.unwrap_or(DEFAULT_MAX_TOPICS).min(1_000_000)),
            calls: Mutex::default(),
            retains: settings.retain,
            health: watch::Sender::default(),
        });
        runtime.spawn(provider.clone().run(received));
        Ok(provider)
    }

    async fn check(&self, settings: Settings) -> Result<()> {
        self.check_settings(settings).await.map(drop)
    }

    fn shape(&self) -> Shape {
        Shape::from_type::<ProviderSettings>().and(Access::shape("url"))
    }

    fn secrets(&self) -> &'static [&'static str] {
        spokewise_mqtt_client::SECRETS
    }

    fn profile(&self) -> Profile {
        let url =
            FormField::address("mqtt", "broker:1883").help("A path after it narrows the topics.");
        Profile::new("MQTT", "Topics on a broker")
            .confirmation("The broker took it, which does not show that a device did.")
            .schemes(&["mqtt", "mqtts"])
            .fields([url])
            .fields(FormField::login())
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["url"])
    }
}

struct MqttProvider {
    broker: Broker,
    names: Names,
    topics: Topics,
    /// The calls that wait for an answer, by their correlation data.
    calls: Mutex<HashMap<Bytes, oneshot::Sender<Message>>>,
    retains: bool,
    health: watch::Sender<Health>,
    _devices: Arc<DeviceTopics>,
}

impl MqttProvider {
    /// Takes in messages until the client is closed.
    async fn run(self: Arc<Self>, mut received: mpsc::Receiver<Received>) {
        let (mut connection, mut number, mut overflow) = (self.broker.health.clone(), 0, None);
        loop {
            tokio::select! {
                biased;
                Ok(()) = connection.changed() => {
                    let mut health = connection.borrow_and_update().clone();
                    if health.state == State::Down {
                        self.topics.disconnected();
                        overflow = None;
                    }
                    self.topics.expect_retained();
                    health.warnings.extend(overflow.clone());
                    self.health.send_replace(health);
                }
                next = received.recv() => {
                    let Some(Received { message, is_duplicate, connection, .. }) = next else { return };
                    // What still waits from an ended connection may since have been superseded.
                    if connection <= self.broker.connections.borrow().ended {
                        continue;
                    }
                    if connection != std::mem::replace(&mut number, connection) {
                        self.topics.forget_values();
                    }
                    if let Err(warning) = self.take(message, is_duplicate)
                        && overflow.replace(warning.clone()).is_none()
                    {
                        self.health.send_modify(|health| health.warnings.push(warning));
                    }
                }
            }
        }
    }

    /// Fails with a warning if there is no room for the message.
    fn take(&self, message: Message, is_duplicate: bool) -> Result<(), String> {
        if self.names.response_topic.as_ref() == Some(&message.topic) {
            let caller = message.correlation.as_ref().and_then(|key| self.calls.lock().remove(key));
            let _ = caller.and_then(|caller| caller.send(message).ok());
        } else if let Some(path) = self.names.path(&message.topic)
            && !(is_duplicate && self.topics.last(&path).is_some())
        {
            self.topics.take(path, message.is_retained, content(message))?;
        }
        Ok(())
    }

    /// Waits until a topic that has no message is known to have no retained one.
    async fn settled(&self) -> Result<()> {
        let mut link = self.broker.link.clone();
        let _ = link.wait_for(|link| !link.awaits_retained).await;
        self.topics.settled().await;
        Health::require(self.broker.health.clone()).await
    }

    async fn connected(&self) -> Result<()> {
        Health::require(self.health.subscribe()).await
    }

    /// `done` is the outcome if the broker confirms the message.
    async fn publish(&self, path: &Path, message: Message, done: Outcome) -> Result<Response> {
        let is_heard =
            self.names.refusal(&message.topic, &self.broker.link.borrow().refused).is_none();
        let echo = is_heard.then(|| self.topics.next_at(path));
        let handover = self.broker.publish_command(message).await?;
        if let Some(mut echo) = echo {
            let _ = tokio::time::timeout(ECHO_TIMEOUT, echo.next()).await;
        }
        Ok(if handover == Handover::Confirmed { done } else { Outcome::Accepted }.into())
    }

    async fn invoke(&self, message: Message) -> Result<Response> {
        let response_topic = self
            .names
            .response_topic
            .clone()
            .filter(|_| self.broker.connections.borrow().has_properties);
        if response_topic.is_none() {
            return Err(ErrorKind::Unsupported
                .because("a call needs MQTT 5, and a responseTopic if subscribe is narrowed"));
        }
        if let Some(topic) = response_topic.as_deref()
            && let Some(reason) = self.names.refusal(topic, &self.broker.link.borrow().refused)
        {
            return Err(ErrorKind::Denied.because(format!("no answer could come: {reason}")));
        }
        let (key, (caller, answer)) =
            (Bytes::from(rand::random::<[u8; 16]>().to_vec()), oneshot::channel());
        {
            let mut calls = self.calls.lock();
            calls.retain(|_, caller| !caller.is_closed());
            if calls.len() >= MAX_CALLS {
                return Err(ErrorKind::Overloaded
                    .because(format!("{MAX_CALLS} calls are already waiting for their answers")));
            }
            calls.insert(key.clone(), caller);
        }
        self.broker
            .publish_command(Message {
                response_topic,
                correlation: Some(key),
                is_retained: false,
                ..message
            })
            .await?;
        let answer = answer
            .await
            .map_err(|_| ErrorKind::Unconfirmed.because("the call was sent, and no answer came"))?;
        Ok(Response { outcome: Outcome::Changed, ..Body::Opaque(content(answer)).into() })
    }
}

fn content(message: Message) -> Opaque {
    // The payload is copied, since it is a slice of the connection's much larger buffer.
    Opaque {
        bytes: Bytes::copy_from_slice(&message.payload),
        media_type: message.content_type.map(MediaType::new),
    }
}

#[async_trait]
impl Resources for MqttProvider {
    async fn list(&self, top: &Path) -> Result<Vec<Listed>> {
        self.connected().await?;
        self.settled().await?;
        Ok(self.topics.list(top).into_iter().map(|path| Listed { path, title: None }).collect())
    }

    fn has(&self, path: &Path) -> bool {
        self.topics.has(path)
    }

    fn is_bus(&self) -> bool {
        true
    }

    async fn read_with_time(&self, request: Request) -> Result<(Response, Option<Timestamp>)> {
        self.names.topic(&request.path)?;
        request.query.expect_only(&[])?;
        self.connected().await?;
        self.names.check_subscribed(&request.path, false, &self.broker.link.borrow().refused)?;
        let mut last = self.topics.last(&request.path);
        if last.is_none() {
            self.settled().await?;
            last = self.topics.last(&request.path);
        }
        let (content, arrival) = last.ok_or_else(|| self.topics.absence(&request.path))?;
        request.check_precondition(true, None)?;
        let response = match request.is_unchanged(None) {
            true => Outcome::Unchanged.into(),
            false => Body::Opaque(content).into(),
        };
        Ok((response, Some(arrival)))
    }
}

#[async_trait]
impl Provider for MqttProvider {
    async fn call(&self, request: Request) -> Result<Response> {
        if !request.operation.changes_something() {
            return self.read_with_time(request).await.map(|(response, _)| response);
        }
        let topic = self.names.topic(&request.path)?;
        request.query.expect_only(&["retain"])?;
        let is_retained = match request.query.get("retain") {
            None => self.retains,
            Some("true" | "1" | "") => true,
            Some("false" | "0") => false,
            Some(_) => return Err(Error::invalid("retain: must be true or false")),
        };
        if request.query.get("retain").is_some()
            && request.operation == if is_retained { Operation::Invoke } else { Operation::Delete }
        {
            return Err(Error::invalid("retain: a call is never retained, and a deletion always"));
        }
        if request.has_precondition() {
            return Err(Error::precondition_failed("a broker cannot make a message conditional"));
        }
        self.connected().await?;
        if topic.starts_with('$') {
            return Err(ErrorKind::Denied.because("topics that start with $ are the broker's own"));
        }
        let mut message = Message { is_retained, ..Message::new(topic, "") };
        match request.payload.filter(|_| request.operation != Operation::Delete) {
            Some(Payload::Opaque(Opaque { bytes, media_type })) => {
                let stated =
                    media_type.filter(|media| !media.is("application/x-www-form-urlencoded"));
                message.content_type = stated
                    .map(|media| media.to_string())
                    .filter(|media| media.len() < 1024 && !media.contains(char::is_control));
                message.payload = bytes;
            }
            Some(Payload::Value(_)) => return Err(Error::invalid("MQTT carries only payloads")),
            None => {}
        }
        match request.operation {
            Operation::Invoke => self.invoke(message).await,
            Operation::Patch => {
                Err(ErrorKind::Unsupported.because("a message is published whole; use POST"))
            }
            Operation::Delete => {
                let message = Message { is_retained: true, ..message };
                self.publish(&request.path, message, Outcome::Deleted).await
            }
            _ => self.publish(&request.path, message, Outcome::Changed).await,
        }
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        request.query.expect_only(&[])?;
        self.names.check_subscribed(&request.path, true, &[])?;
        self.connected().await?;
        self.names.check_subscribed(&request.path, true, &self.broker.link.borrow().refused)?;
        Ok(self.topics.watch(&request.path))
    }

    async fn model_changes(&self) -> Result<Changes> {
        Ok(self.topics.watch_model())
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    async fn close(&self, ending: Ending) {
        self.broker.close(ending).await;
    }
}
