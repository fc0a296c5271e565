//! A provider behind a broker: requests and replies, published changes, and a retained status.

mod prefixes;
mod publisher;
mod pubsub;
mod requests;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prefixes::{Claim, Prefixes};
use publisher::{Publisher, Spelling};
use serde::Deserialize;
use spokewise_core::{
    Binding, Draft, Ending, Endpoint, Error, Face, Health, Host, Path, Provider, Query, Result,
    Shape, Span, Value, async_trait, parse_settings,
};
use spokewise_payload::json;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use utoipa::ToSchema;

use crate::broker::{self, Access, Broker, LastSeen, Message, Plan};

const MOST_PATHS: usize = 100_000;
const SESSION_EXPIRY: Span = Span(Duration::from_secs(60));

pub struct MqttFace {
    host: Arc<dyn Host>,
    largest_body: usize,
    folder: PathBuf,
    prefixes: Prefixes,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct ConsumerSettings {
    /// What the session's topics start with. Absent, it is `spokewise/{id}`.
    prefix: Option<String>,
    /// The paths whose changes are published, each with any query.
    #[serde(default)]
    publish: Vec<String>,
    /// Of what is published. `raw` is a device's own payload.
    #[serde(default)]
    #[schema(default = "json")]
    format: Spelling,
    /// For the changes that `publish` names.
    #[schema(default = 1, maximum = 1)]
    qos: Option<u8>,
    /// For the changes that `publish` names.
    #[serde(default)]
    #[schema(default = false)]
    retain: bool,
    /// How long the broker keeps requests for a hub that is away.
    #[schema(default = json!(SESSION_EXPIRY))]
    session_expiry: Option<Span>,
}

/// A session's settings, once they are known to be sound.
struct Terms {
    access: Access,
    settings: ConsumerSettings,
    prefix: Arc<str>,
    paths: Vec<(Path, Query)>,
}

impl MqttFace {
    /// `folder` keeps, over restarts, when each broker was last connected to.
    pub fn new(host: Arc<dyn Host>, largest_body: usize, folder: PathBuf) -> Self {
        Self { host, largest_body, folder, prefixes: Prefixes::default() }
    }

    /// Whether a message to this topic would pass for a session's request, change or status.
    pub fn is_reserved(&self, topic: &str) -> bool {
        self.prefixes.is_reserved(topic)
    }

    async fn terms(&self, draft: Draft<'_>) -> Result<Terms> {
        let mut settings = draft.settings.clone();
        let access = Access::take(&mut settings, "broker")?;
        let mut settings: ConsumerSettings = parse_settings(&settings)?;
        let prefix =
            settings.prefix.take().unwrap_or_else(|| format!("spokewise/{}", draft.session));
        let prefix: Arc<str> = prefix.trim_end_matches('/').into();
        if !broker::is_topic(&prefix) || prefix.starts_with('$') || prefix.len() > 1024 {
            return Err(Error::invalid(
                "prefix: must be a short topic with no wildcard and no leading $",
            ));
        }
        if settings.qos.is_some_and(|qos| qos > 1) || settings.publish.len() > MOST_PATHS {
            return Err(Error::invalid(format!(
                "qos is 0 or 1, and publish has at most {MOST_PATHS} paths"
            )));
        }
        if settings.qos == Some(0) && draft.has_outbox {
            return Err(Error::invalid(
                "qos: must be 1 with an outbox, which needs the broker's confirmation",
            ));
        }
        let paths = settings.publish.iter().map(|link| Query::split(link));
        let paths = paths.collect::<Result<Vec<_>>>().map_err(|error| error.at("publish"))?;
        self.host.permit_target(&access.target).await.map_err(|error| error.at("broker"))?;
        Ok(Terms { access, settings, prefix, paths })
    }
}

#[async_trait]
impl Face for MqttFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let Terms { access, settings, prefix, paths } = self.terms(binding.draft()).await?;
        let claim = Mutex::new(Some(self.prefixes.claim(&prefix, access.target.authority())?));
        let url = format!("{}://{}/{prefix}", access.target.scheme, access.target.authority());
        let plan = Plan {
            client_id: access
                .client_id
                .clone()
                .unwrap_or_else(|| client_id(binding.session, &prefix)),
            last_seen: LastSeen(Some(self.folder.join(client_id(binding.session, &prefix)))),
            access,
            filters: requests::VERBS.iter().map(|(verb, _)| format!("{prefix}/{verb}/#")).collect(),
            will: Some(status(&prefix, None)),
            keep_for: Some(settings.session_expiry.unwrap_or(SESSION_EXPIRY).0),
            largest_body: self.largest_body,
        };
        let (broker, received) = Broker::start(self.host.clone(), plan);
        let (tasks, stop, health) =
            (TaskTracker::new(), CancellationToken::new(), watch::Sender::default());
        let publisher = Arc::new(Publisher {
            broker: broker.clone(),
            provider: binding.provider.clone(),
            token: binding.token,
            spool: binding.spool,
            prefix: prefix.clone(),
            session: binding.session.to_owned(),
            spelling: settings.format,
            is_confirmable: settings.qos != Some(0),
            is_retained: settings.retain,
            faults: watch::Sender::default(),
        });
        for (path, query) in paths {
            tasks.spawn(
                stop.clone().run_until_cancelled_owned(publisher.clone().follow(path, query)),
            );
        }
        tasks.spawn(stop.clone().run_until_cancelled_owned(publisher.clone().unspool()));
        tasks.spawn(stop.clone().run_until_cancelled_owned(publisher.report(health.clone())));
        tasks.spawn(stop.clone().run_until_cancelled_owned(announce(
            broker.clone(),
            binding.provider.clone(),
            prefix.clone(),
        )));
        let server = requests::Server {
            broker: broker.clone(),
            provider: binding.provider,
            prefix,
            prefixes: self.prefixes.clone(),
            largest_body: self.largest_body,
        };
        tasks.spawn(server.run(received, stop.clone()));
        tasks.close();
        Ok(Box::new(MqttEndpoint { url, broker, health, tasks, stop, claim }))
    }

    async fn check(&self, draft: Draft<'_>) -> Result<spokewise_core::Claim> {
        let Terms { access, prefix, .. } = self.terms(draft).await?;
        let claim = self.prefixes.claim(&prefix, access.target.authority())?;
        Ok(spokewise_core::Claim::Held(Box::new(claim)))
    }

    fn shape(&self) -> Shape {
        Shape::of::<ConsumerSettings>().and(Access::shape("broker"))
    }

    fn secrets(&self) -> &'static [&'static str] {
        broker::SECRETS
    }
}

/// The same after a restart, so that the broker gives back what was not acknowledged. At 23
/// characters it suits every broker.
fn client_id(session: &str, prefix: &str) -> String {
    let bytes = session.bytes().chain([0]).chain(prefix.bytes());
    let fnv = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    format!("spokewise{:014x}", fnv >> 8)
}

/// `provider` is absent when the hub itself is away.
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
    let (mut connections, mut health) = (broker.connections.clone(), provider.health());
    loop {
        tokio::select! {
            Ok(()) = connections.changed() => {}
            Ok(()) = health.changed() => {}
            else => return,
        }
        let message = status(&prefix, Some(&health.borrow_and_update()));
        broker.publish(message).await;
    }
}

struct MqttEndpoint {
    url: String,
    broker: Broker,
    health: watch::Sender<Health>,
    tasks: TaskTracker,
    stop: CancellationToken,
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
        self.stop.cancel();
        self.tasks.wait().await;
        self.broker.close(ending).await;
        self.claim.lock().take();
    }
}
