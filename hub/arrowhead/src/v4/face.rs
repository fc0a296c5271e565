//! A hub's consumer side: a port of its own, on the address of the management listener.

use std::net::SocketAddr;
use std::sync::Arc;

use spokewise_core::{Binding, Endpoint, Face, Result, Settings, async_trait, parse_settings};
use spokewise_http_server::Rules;

use super::content::Conversion;
use super::hub::{Hub, Protocol};
use super::one_topic::OneTopic;
use super::socket_face;
use super::topic_face::Topics;
use crate::Cloud;

pub struct HubFace {
    cloud: Arc<Cloud>,
    rules: Arc<Rules>,
    /// The plain faces for HTTP, CoAP and OPC UA.
    plain: [Arc<dyn Face>; 3],
    topics: Topics,
}

impl HubFace {
    pub fn new(cloud: Arc<Cloud>, rules: Arc<Rules>, http_coap_opcua: [Arc<dyn Face>; 3]) -> Self {
        let rules = match cloud.allows_plain_consumers() {
            true => Arc::new(Rules { tls: None, needs_certificate: false, ..Rules::clone(&rules) }),
            false => rules,
        };
        Self { cloud, rules, plain: http_coap_opcua, topics: Topics::default() }
    }
}

#[async_trait]
impl Face for HubFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let hub: Hub = parse_settings(binding.settings)?;
        let mut provider = binding.provider.clone();
        // An OPC UA consumer browses nodes and gets values, so it has no payloads to convert.
        if hub.inward.protocol != Protocol::OpcUa {
            if hub.outward.protocol == Protocol::Mqtt {
                provider = Arc::new(OneTopic(provider));
            }
            if let Some(to) = hub.inward.format() {
                let conversion = Conversion { from: hub.outward.format(), to };
                provider = provider.behind(Arc::new(conversion));
            }
        }
        let listen = SocketAddr::new(self.cloud.listen.ip(), 0);
        let mut settings = Settings::from_iter([("listen".to_owned(), listen.to_string().into())]);
        let is_secure = !self.cloud.allows_plain_consumers();
        match hub.inward.protocol {
            Protocol::Http => settings.insert("tls".to_owned(), is_secure.into()),
            Protocol::Coap => settings.insert("dtls".to_owned(), is_secure.into()),
            _ => None,
        };
        let binding = Binding { provider, settings: &settings, ..binding };
        let [http, coap, opcua] = &self.plain;
        match hub.inward.protocol {
            Protocol::Http => http.open(binding).await,
            Protocol::Coap => coap.open(binding).await,
            Protocol::OpcUa => opcua.open(binding).await,
            Protocol::Mqtt => self.topics.open(&self.cloud, &hub, binding).await,
            Protocol::Ws => {
                let (address, provider) = (binding.pin(listen), binding.provider);
                let server = socket_face::SocketServer {
                    provider,
                    rules: self.rules.clone(),
                    format: hub.inward.format(),
                };
                socket_face::open(&self.cloud, address, server)
            }
        }
    }
}
