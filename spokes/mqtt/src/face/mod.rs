//! The face that puts a provider behind a broker. It answers requests, and publishes changes and
//! a retained status.

mod data_sets;
mod fnv;
mod leftover;
mod prefixes;
mod publisher;
mod pubsub;
mod requests;
#[cfg(test)]
mod tests;
mod verbs;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use data_sets::DataSets;
use leftover::Leftover;
use parking_lot::Mutex;
use prefixes::{Claim, Prefixes};
use publisher::{Encoder, MAX_TOPICS, PayloadFormat, Publisher};
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_adapt::pump::{self, Pump};
use spokewise_core::{
    Accept, Binding, Draft, Ending, Endpoint, Error, Face, FormField, Health, Host, Identity, Path,
    Profile, Provider, Query, Request, Result, Settings, Shape, Span, Value, async_trait,
    parse_settings,
};
use spokewise_mqtt_client::{
    Access, Broker, Connections, LastSeen, Message, Options, ResponseTopics, Role, is_topic,
};
use spokewise_payload::json;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

const MAX_PATHS: usize = 100_000;
const SESSION_EXPIRY: Span = Span(Duration::from_secs(60));

pub struct MqttFace {
    host: Arc<dyn Host>,
    largest_body: usize,
    folder: PathBuf,
    prefixes: Prefixes,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct ConsumerSettings {
    /// What the session's topics start with. Absent, it is `spokewise/{id}`.
    prefix: Option<String>,
    /// The paths whose changes are published, each with any query.
    #[serde(default)]
    #[schemars(skip_serializing_if = "Vec::is_empty")]
    publish: Vec<String>,
    /// Of what is published. `raw` is a device's own payload.
    #[serde(default)]
    #[schemars(extend("default" = "json"))]
    format: PayloadFormat,
    /// For the changes that `publish` names.
    #[schemars(extend("default" = 1), range(max = 1))]
    qos: Option<u8>,
    /// For the changes that `publish` names.
    #[serde(default)]
    retain: bool,
    /// How long the broker keeps requests for a hub that is away.
    #[schemars(extend("default" = SESSION_EXPIRY))]
    session_expiry: Option<Span>,
    /// Filters for the only response topics that a request may name.
    response_topics: Option<Vec<String>>,
}

/// A session's settings, once they are known to be valid.
struct CheckedSettings {
    access: Access,
    settings: ConsumerSettings,
    prefix: Arc<str>,
    paths: Vec<(Path, Query)>,
    response_topics: ResponseTopics,
}

impl MqttFace {
    /// Files in `folder` record, across restarts, when each broker was last connected to.
    pub fn new(host: Arc<dyn Host>, largest_body: usize, folder: PathBuf) -> Self {
        Self { host, largest_body, folder, prefixes: Prefixes::default() }
    }

    /// Returns whether a message to this topic would be taken for a session's request, change or
    /// status.
    pub fn is_reserved(&self, topic: &str) -> bool {
        self.prefixes.is_reserved(topic)
    }

    async fn check_settings(&self, draft: Draft<'_>) -> Result<CheckedSettings> {
        let mut settings = draft.settings.clone();
        let access = Access::take(&mut settings, "broker")?;
        let mut settings: ConsumerSettings = parse_settings(&settings)?;
        let prefix =
            settings.prefix.take().unwrap_or_else(|| format!("spokewise/{}", draft.session));
        let prefix: Arc<str> = prefix.trim_end_matches('/').into();
        if !is_topic(&prefix) || prefix.starts_with('$') || prefix.len() > 1024 {
            return Err(Error::invalid(
                "prefix: must be a short topic with no wildcard and no leading $",
            ));
        }
        if settings.qos.is_some_and(|qos| qos > 1) || settings.publish.len() > MAX_PATHS {
            return Err(Error::invalid(format!(
                "qos is 0 or 1, and publish has at most {MAX_PATHS} paths"
            )));
        }
        if settings.qos == Some(0) && draft.has_outbox {
            return Err(Error::invalid(
                "qos: must be 1 with an outbox, which needs the broker's confirmation",
            ));
        }
        let paths = settings.publish.iter().map(|link| Query::split(link));
        let paths = paths.collect::<Result<Vec<_>>>().map_err(|error| error.at("publish"))?;
        let response_topics = ResponseTopics::new(settings.response_topics.take())?;
        self.host.permit_target(&access.target).await.map_err(|error| error.at("broker"))?;
        Ok(CheckedSettings { access, settings, prefix, paths, response_topics })
    }

    async fn serve(&self, binding: Binding<'_>, is_restricted: bool) -> Result<Box<dyn Endpoint>> {
        let CheckedSettings { access, settings, prefix, paths, response_topics } =
            self.check_settings(binding.draft()).await?;
        let claim = Mutex::new(Some(self.prefixes.claim(&prefix, access.target.authority())?));
        let url = format!("{}://{}/{prefix}", access.target.scheme, access.target.authority());
        let options = Options {
            client_id: access
                .client_id
                .clone()
                .unwrap_or_else(|| client_id(binding.session, &prefix)),
            last_seen: LastSeen(Some(self.folder.join(client_id(binding.session, &prefix)))),
            access,
            filters: verbs::VERBS.iter().map(|(verb, _)| format!("{prefix}/{verb}/#")).collect(),
            will: Some(status(&prefix, None)),
            keep_for: Some(settings.session_expiry.unwrap_or(SESSION_EXPIRY).0),
            largest_body: self.largest_body,
        };
        let (tasks, health) = (Tasks::default(), watch::Sender::default());
        let own_output = Path::new(prefix.split('/')).join("data");
        let pump = Pump::new(binding.provider.clone(), binding.spool)
            .remembering(MAX_TOPICS)
            // A provider on the same broker would feed the session's output back for ever.
            .filtering(move |_, delivery| {
                (!delivery.change.path.starts_with(&own_output)).then_some(delivery)
            });
        let role = if paths.is_empty() { Role::Server } else { Role::Publisher };
        let earlier = pump.inherit::<Leftover>().and_then(|left| left.for_prefix(&prefix));
        let earlier = earlier.unwrap_or_default();
        let (broker, received) = Broker::start_after(self.host.clone(), options, role, earlier);
        let encoder = Arc::new(Encoder {
            prefix: prefix.clone(),
            session: binding.session.to_owned(),
            format: settings.format,
            is_confirmable: settings.qos != Some(0),
            is_retained: settings.retain,
            warnings: pump.warnings().clone(),
            data_sets: DataSets::new(binding.provider.clone(), binding.token.clone(), MAX_TOPICS),
        });
        let pump = Arc::new(pump);
        let publisher = || Publisher::new(broker.clone(), encoder.clone());
        let accept = Accept(vec![settings.format.format().media_type()]);
        for (path, query) in paths {
            let link = Request {
                accept: accept.clone(),
                ..pump::link(path, query, binding.token.clone())
            };
            let (pump, publisher) = (pump.clone(), publisher());
            tasks.spawn(async move { pump.follow(link, publisher).await });
        }
        tasks.spawn(pump.warnings().clone().report(broker.health.clone(), health.clone()));
        tasks.spawn(resend_when_forgotten(broker.connections.clone(), pump.clone()));
        let publisher = publisher().confirming();
        let draining = pump.clone();
        tasks.spawn(async move { draining.drain(publisher).await });
        tasks.spawn(announce(broker.clone(), binding.provider.clone(), prefix.clone()));
        let server = requests::Server {
            broker: broker.clone(),
            provider: binding.provider,
            prefix,
            prefixes: self.prefixes.clone(),
            response_topics,
            token: binding.token,
            is_restricted,
            largest_body: self.largest_body,
        };
        tasks.tracker.spawn(server.run(received, tasks.stop.clone()));
        tasks.tracker.close();
        Ok(Box::new(MqttEndpoint { url, encoder, broker, pump, health, tasks, claim }))
    }
}

#[async_trait]
impl Face for MqttFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        self.serve(binding, false).await
    }

    async fn open_restricted(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        self.serve(binding, true).await
    }

    async fn check(&self, draft: Draft<'_>) -> Result<spokewise_core::Claim> {
        let CheckedSettings { access, prefix, .. } = self.check_settings(draft).await?;
        let claim = self.prefixes.claim(&prefix, access.target.authority())?;
        Ok(spokewise_core::Claim::Held(Box::new(claim)))
    }

    fn shape(&self) -> Shape {
        Shape::from_type::<ConsumerSettings>().and(Access::shape("broker"))
    }

    fn secrets(&self) -> &'static [&'static str] {
        spokewise_mqtt_client::SECRETS
    }

    fn profile(&self) -> Profile {
        let broker = FormField::address("mqtt", "broker:1883").named("broker", "Broker");
        let prefix = FormField::new("prefix", "Topic prefix")
            .help("Leave it empty for spokewise/ and the session's name.");
        Profile::new("MQTT", "Through a broker")
            .fields([broker, prefix])
            .fields(FormField::login())
            .fields([FormField::publish()])
    }

    fn takes_anonymous_writes(&self, draft: Draft<'_>) -> bool {
        let Ok(Access { target, .. }) = Access::take(&mut draft.settings.clone(), "broker") else {
            return false;
        };
        let address = target.host.parse::<std::net::IpAddr>();
        let is_local = address.map_or(target.host == "localhost", |address| address.is_loopback());
        draft.token.is_none() && !is_local
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["broker", "prefix", "clientId"])
            .sending_secrets_to(settings, &["broker"])
    }
}

/// The id is the same after a restart, so that the broker sends again what was not acknowledged.
/// It has 23 characters, which every broker accepts.
fn client_id(session: &str, prefix: &str) -> String {
    let bytes = session.bytes().chain([0]).chain(prefix.bytes());
    format!("spokewise{:014x}", fnv::hash(bytes) >> 8)
}

/// `provider` is `None` when the hub itself is away.
fn status(prefix: &str, provider: Option<&Health>) -> Message {
    let document = Value::record([
        ("status", Some(if provider.is_some() { "online" } else { "offline" }.into())),
        ("provider", provider.map(|health| health.state.name().into())),
    ]);
    Message {
        is_confirmable: true,
        is_retained: true,
        ..Message::new(format!("{prefix}/status"), json::encode(&document))
    }
}

async fn announce(broker: Broker, provider: Arc<dyn Provider>, prefix: Arc<str>) {
    let mut health = provider.health();
    loop {
        let message = status(&prefix, Some(&health.borrow_and_update()));
        broker.announce(message).await;
        if health.changed().await.is_err() {
            return;
        }
    }
}

/// Publishes each present value again whenever the broker has forgotten what it held.
async fn resend_when_forgotten(mut connections: watch::Receiver<Connections>, pump: Arc<Pump>) {
    // What is queued before the first connection needs no repeating.
    let mut fresh = 1;
    while let Ok(now) = connections.wait_for(|now| now.fresh > fresh).await.map(|now| now.fresh) {
        fresh = now;
        pump.resend();
    }
}

#[derive(Default)]
struct Tasks {
    tracker: TaskTracker,
    stop: CancellationToken,
}

impl Tasks {
    /// Runs `task` until the session stops.
    fn spawn(&self, task: impl Future<Output: Send> + Send + 'static) {
        self.tracker.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }
}

struct MqttEndpoint {
    url: String,
    encoder: Arc<Encoder>,
    broker: Broker,
    pump: Arc<Pump>,
    health: watch::Sender<Health>,
    tasks: Tasks,
    claim: Mutex<Option<Claim>>,
}

#[async_trait]
impl Endpoint for MqttEndpoint {
    fn url(&self) -> String {
        self.url.clone()
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    async fn close(&self, ending: Ending) {
        self.tasks.stop.cancel();
        self.tasks.tracker.wait().await;
        self.broker.close(ending).await;
        self.pump.leave_behind(Leftover {
            session: self.encoder.session.clone(),
            prefix: self.encoder.prefix.clone(),
            messages: self.broker.take_undelivered(),
        });
        self.claim.lock().take();
    }
}
