//! A bridge's consumer side, in HTTP, MQTT or CoAP.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use serde::Deserialize;
use spokewise_core::{
    Binding, Ending, Endpoint, Error, Face, Health, Operation, Query, Request, Result, Settings,
    Turnstile, async_trait, parse_settings,
};
use spokewise_mqtt::MqttFace;
use tokio::sync::{Semaphore, watch};

use super::bridge::{Bridge, MAX_CALLS_IN_FLIGHT};
use super::interface::{DYNAMIC_PATH, Template};
use super::models::{Description, Translator};
use super::reports::Event;
use super::{mqtt_face, order};
use crate::Cloud;

pub struct BridgeFace {
    pub cloud: Arc<Cloud>,
    pub coap: Arc<dyn Face>,
    pub mqtt: Arc<MqttFace>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct ConsumerSettings {
    interface: String,
    operation: String,
    method: Method,
    path: String,
    input_translator: Option<Description>,
    result_translator: Option<Description>,
}

#[derive(Deserialize)]
#[serde(rename_all = "UPPERCASE")]
enum Method {
    Get,
    Post,
    Put,
    Patch,
    Delete,
    Call,
}

struct BridgeEndpoint {
    bridge: Arc<Bridge>,
    /// This is `None` for HTTP, where the management listener finds the bridge by its id.
    inner: Option<Box<dyn Endpoint>>,
}

impl BridgeFace {
    async fn bridge(&self, settings: ConsumerSettings, binding: &Binding<'_>) -> Result<Bridge> {
        let id = binding.token.as_ref().map(|token| order::bridge_id(token.reveal()));
        let id =
            id.ok_or_else(|| Error::invalid("a bridge needs its id as the session's token"))??;
        let operation = match settings.method {
            Method::Get => Operation::Read,
            Method::Post => Operation::Update,
            Method::Put => Operation::Create,
            Method::Patch => Operation::Patch,
            Method::Delete => Operation::Delete,
            Method::Call => Operation::Invoke,
        };
        let (path, query) = Query::split(&settings.path)?;
        let translator = async |key, described: Option<Description>| match described {
            Some(description) => Translator::new(&self.cloud, description)
                .await
                .map(Some)
                .map_err(|error| error.at(key)),
            None => Ok(None),
        };
        Ok(Bridge {
            cloud: self.cloud.clone(),
            session: binding.session.to_owned(),
            id,
            provider: binding.provider.clone(),
            request: Request {
                query,
                token: binding.token.clone(),
                spelling: Some(settings.path.into()),
                ..Request::new(operation, path)
            },
            input: translator("the input's translator", settings.input_translator).await?,
            result: translator("the result's translator", settings.result_translator).await?,
            is_aborted: false.into(),
            is_closed: false.into(),
            permits: Semaphore::new(MAX_CALLS_IN_FLIGHT),
            arrivals: Turnstile::default(),
        })
    }
}

#[async_trait]
impl Face for BridgeFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        // The string could be a named secret's value, and serde's error would quote it.
        let is_text =
            |key: &&&str| binding.settings.get(**key).is_some_and(|value| value.is_string());
        if let Some(key) = self.secrets().iter().find(is_text) {
            return Err(Error::invalid(format!("{key}: must be an object")));
        }
        let settings: ConsumerSettings = parse_settings(binding.settings)?;
        let template = Template::named(&settings.interface, &Template::for_consumers(&self.cloud))?;
        let operation = order::operation_name(&settings.operation)?;
        let bridge = Arc::new(self.bridge(settings, &binding).await?);
        let inner = match &self.cloud.settings.broker {
            Some(broker) if template.is_mqtt() => Some(
                mqtt_face::open(bridge.clone(), &broker.target, &operation, self.mqtt.clone())
                    .await?,
            ),
            _ if template.scheme.starts_with("coap") => {
                let settings =
                    Settings::from_iter([("dtls".to_owned(), template.is_secure().into())]);
                let binding = Binding { provider: bridge.clone(), settings: &settings, ..binding };
                Some(self.coap.open(binding).await?)
            }
            _ => None,
        };
        self.cloud.v5.bridges.write().insert(bridge.session.clone(), bridge.clone());
        Ok(Box::new(BridgeEndpoint { bridge, inner }))
    }

    /// A translator's settings are free-form, and may hold anything.
    fn secrets(&self) -> &'static [&'static str] {
        &["inputTranslator", "resultTranslator"]
    }
}

#[async_trait]
impl Endpoint for BridgeEndpoint {
    fn url(&self) -> String {
        let Bridge { cloud, session, .. } = &*self.bridge;
        let http_url = || {
            format!(
                "{}://{}{}/{session}",
                cloud.address.scheme,
                cloud.address.authority(),
                DYNAMIC_PATH
            )
        };
        self.inner.as_ref().map_or_else(http_url, |inner| inner.url())
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.inner.as_ref().map_or_else(Health::constant, |inner| inner.health())
    }

    async fn close(&self, ending: Ending) {
        let state = &self.bridge.cloud.v5;
        self.bridge.is_closed.store(true, SeqCst);
        state.bridges.write().remove(&self.bridge.session);
        if let Some(inner) = &self.inner {
            inner.close(ending).await;
        }
        match ending {
            Ending::Deleted if self.bridge.is_aborted.load(SeqCst) => {
                state.reports.forget(&self.bridge.session)
            }
            Ending::Deleted => self.bridge.report(Event::Closed),
            Ending::Paused | Ending::Lost => {}
        }
    }
}
