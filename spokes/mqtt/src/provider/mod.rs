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
    Shape, State, async_trait, parse_settings,
};
use spokewise_mqtt_client::{Access, Broker, LastSeen, Message, Options, Received};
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
        let (broker, received) = Broker::start(self.host.clone(), options);
        let provider = Arc::new(MqttProvider {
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
}

impl MqttProvider {
    /// Takes in messages until the client is closed.
    async fn run(self: Arc<Self>, mut received: mpsc::Receiver<Received>) {
        let (mut connection, mut number) = (self.broker.health.clone(), 0);
        loop {
            tokio::select! {
                biased;
                Ok(()) = connection.changed() => {
                    let health = connection.borrow_and_update().clone();
                    if health.state == State::Down {
                        self.topics.disconnected();
                    }
                    self.topics.expect_retained();
                    self.health.send_replace(health);
                }
                next = received.recv() => {
                    let Some(Received { message, receipt, connection, .. }) = next else { return };
                    // What still waits from an ended connection may since have been superseded.
                    if connection <= self.broker.connections.borrow().ended {
                        continue;
                    }
                    if connection != std::mem::replace(&mut number, connection) {
                        self.topics.forget_values();
                    }
                    self.take(message);
                    if let Some(receipt) = receipt {
                        self.broker.acknowledge(receipt).await;
                    }
                }
            }
        }
    }

    fn take(&self, message: Message) {
        if self.names.response_topic.as_ref() == Some(&message.topic) {
            let caller = message.correlation.as_ref().and_then(|key| self.calls.lock().remove(key));
            let _ = caller.and_then(|caller| caller.send(message).ok());
        } else if let Some(path) = self.names.path(&message.topic)
            && let Err(warning) = self.topics.take(path, message.is_retained, content(message))
        {
            self.health.send_if_modified(|health| {
                std::mem::replace(&mut health.warnings, vec![warning]) != health.warnings
            });
        }
    }

    async fn connected(&self) -> Result<()> {
        Health::require(self.health.subscribe()).await
    }

    async fn publish(&self, path: &Path, message: Message) -> Result<()> {
        let echo = self.names.is_subscribed(&message.topic).then(|| self.topics.next_at(path));
        self.broker.publish_once(message).await?;
        if let Some(mut echo) = echo {
            let _ = tokio::time::timeout(ECHO_TIMEOUT, echo.next()).await;
        }
        Ok(())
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
            .publish_once(Message {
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
        self.topics.settled().await;
        Ok(self.topics.list(top).into_iter().map(|path| Listed { path, title: None }).collect())
    }

    fn has(&self, path: &Path) -> bool {
        self.topics.has(path)
    }

    fn is_bus(&self) -> bool {
        true
    }
}

#[async_trait]
impl Provider for MqttProvider {
    async fn call(&self, mut request: Request) -> Result<Response> {
        let topic = self.names.topic(&request.path)?;
        let is_retained = match request.query.take("retain").as_deref() {
            None => self.retains,
            Some("true" | "1" | "") => true,
            Some("false" | "0") => false,
            Some(_) => return Err(Error::invalid("retain: must be true or false")),
        };
        request.query.expect_only(&[])?;
        self.connected().await?;
        if !request.operation.changes_something() {
            if !self.names.is_subscribed(&topic) {
                return Err(ErrorKind::NotFound
                    .because("this topic is outside the session's \"subscribe\""));
            }
            return Ok(Body::Opaque(self.topics.last(&request.path).await?).into());
        }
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
                self.publish(&request.path, Message { is_retained: true, ..message }).await?;
                Ok(Outcome::Deleted.into())
            }
            _ => self.publish(&request.path, message).await.map(|()| Outcome::Changed.into()),
        }
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        request.query.expect_only(&[])?;
        if !self.names.overlaps(&request.path)? {
            return Err(
                ErrorKind::NotFound.because("this topic is outside the session's \"subscribe\"")
            );
        }
        self.connected().await?;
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
