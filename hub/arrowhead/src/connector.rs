//! The connector for providers that a plain session cannot reach. It adds the operator's
//! credentials when a session starts, so that they are neither stored nor shown with the session.

use std::sync::Arc;

use serde::Deserialize;
use spokewise_adapt::ResourceConnector;
use spokewise_core::{
    Connector, Error, Identity, Provider, Result, Secret, Settings, Target, async_trait,
    parse_settings,
};

use super::v4::SocketDial;
use super::{Cloud, v5};

pub struct CloudConnector {
    cloud: Arc<Cloud>,
    http: Arc<dyn Connector>,
    coap: Arc<dyn Connector>,
    mqtt: Arc<dyn Connector>,
    sockets: ResourceConnector<SocketDial>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct ProviderSettings {
    url: String,
    /// The topic on which an Arrowhead 5 provider receives requests.
    request_topic: Option<String>,
    bearer_token: Option<Secret>,
}

impl CloudConnector {
    pub fn new(cloud: Arc<Cloud>, [http, coap, mqtt]: [Arc<dyn Connector>; 3]) -> Self {
        Self { sockets: ResourceConnector::new(SocketDial(cloud.clone())), cloud, http, coap, mqtt }
    }
}

#[async_trait]
impl Connector for CloudConnector {
    async fn open(&self, settings: &Settings) -> Result<Arc<dyn Provider>> {
        let ProviderSettings { url, request_topic, bearer_token } = parse_settings(settings)?;
        let schemes =
            [("https", 443), ("coaps", 5684), ("mqtt", 1883), ("mqtts", 8883), ("ws", 80)];
        let target = Target::parse(&url, &schemes).map_err(|error| error.at("url"))?;
        let certificate =
            self.cloud.certificate.as_ref().map(|certificate| &certificate.as_settings);
        let with = |granted: [Option<&Settings>; 2]| {
            granted.into_iter().flatten().chain([settings]).flat_map(Settings::clone).collect()
        };
        match (target.scheme.as_str(), request_topic) {
            ("https", None) => self.http.open(&with([certificate, None])).await,
            ("coaps", None) => self.coap.open(&with([certificate, None])).await,
            ("ws", None) => self.sockets.open(settings).await,
            ("mqtt" | "mqtts", Some(topic)) => {
                v5::open_mqtt_provider(&self.cloud, &url, topic, bearer_token).await
            }
            (scheme @ ("mqtt" | "mqtts"), None) => {
                let broker =
                    self.cloud.settings.broker.as_ref().filter(|broker| broker.is_at(&target));
                let needs_ours =
                    scheme == "mqtts" && !broker.is_some_and(|broker| broker.has_certificates());
                let granted =
                    [certificate.filter(|_| needs_ours), broker.map(|broker| &broker.written)];
                self.mqtt.open(&with(granted)).await
            }
            _ => Err(Error::invalid("requestTopic: is for MQTT only")),
        }
    }

    fn secrets(&self) -> &'static [&'static str] {
        &["bearerToken"]
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of_any_provider(settings).addressed_by(settings, &["requestTopic"])
    }
}
