//! The one file that names the spokes. A new protocol is a feature and a line here.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use spokewise_adapt::ResourceConnector;
use spokewise_core::{Connector, Face, Host, Result};
use spokewise_http_server::Rules;
use spokewise_net::Credentials;
use spokewise_sessions::Catalogue;
use spokewise_settings::Settings;

/// The console offers these first, in this order.
pub const CONSOLE_ORDER: spokewise_console::Order = spokewise_console::Order {
    providers: &["opcua", "modbus", "mqtt", "http", "coap"],
    consumers: &["http", "mqtt", "coap", "opcua"],
};

/// What the faces and the connectors are made from.
pub struct Parts {
    host: Arc<dyn Host>,
    data_dir: PathBuf,
    #[cfg(feature = "opcua")]
    pub pki: Arc<spokewise_opcua::Pki>,
    #[cfg(feature = "onem2m")]
    registry: Arc<spokewise_onem2m::Registry>,
}

/// The hub's shared listeners, as its faces need to know them.
#[derive(Clone)]
pub struct Listeners {
    pub rules: Arc<Rules>,
    pub http_address: SocketAddr,
    pub credentials: Option<Credentials>,
    /// Faces that only check settings bind no port.
    pub is_check: bool,
}

/// The faces, and those of them that the hub also needs by their own types.
pub struct Faces {
    pub all: Catalogue<dyn Face>,
    #[cfg(feature = "http")]
    pub http: Arc<spokewise_http::HttpFace>,
    #[cfg(feature = "coap")]
    pub coap: Arc<spokewise_coap::CoapFace>,
    #[cfg(feature = "mqtt")]
    pub mqtt: Arc<spokewise_mqtt::MqttFace>,
}

impl Parts {
    pub fn new(host: Arc<dyn Host>, data_dir: &Path) -> Self {
        Self {
            host,
            data_dir: data_dir.to_owned(),
            #[cfg(feature = "opcua")]
            pki: spokewise_opcua::Pki::new(data_dir.join("opcua")),
            #[cfg(feature = "onem2m")]
            registry: Arc::default(),
        }
    }

    pub fn connectors(&self, settings: &Settings) -> Catalogue<dyn Connector> {
        let (host, largest_body) = (|| self.host.clone(), settings.max_body);
        let mut all = Catalogue::<dyn Connector>::default();
        #[cfg(feature = "opcua")]
        all.add("opcua", {
            let (strict_trust, request_timeout) =
                (settings.strict_trust, settings.request_timeout.0);
            let options =
                spokewise_opcua::Options { pki: self.pki.clone(), strict_trust, request_timeout };
            Arc::new(spokewise_opcua::OpcUaConnector::new(host(), options))
        });
        #[cfg(feature = "onem2m")]
        all.add(
            "onem2m",
            Arc::new(spokewise_onem2m::OneM2mConnector::new(host(), self.registry.clone())),
        );
        #[cfg(feature = "dtdl")]
        all.add("dtdl", Arc::new(spokewise_dtdl::DtdlConnector::new(host())));
        #[cfg(feature = "modbus")]
        all.add("modbus", Arc::new(spokewise_modbus::ModbusConnector::new(host())));
        #[cfg(feature = "http")]
        all.add("http", resources(spokewise_http::HttpDial { host: host(), largest_body }));
        #[cfg(feature = "coap")]
        all.add("coap", resources(spokewise_coap::CoapDial { host: host(), largest_body }));
        #[cfg(feature = "mqtt")]
        all.add("mqtt", resources(spokewise_mqtt::MqttDial { host: host(), largest_body }));
        all
    }

    pub fn faces(&self, settings: &Settings, listeners: Listeners) -> Result<Faces> {
        let (host, max_body) = (|| self.host.clone(), settings.max_body);
        let Listeners { rules, http_address, credentials, is_check } = listeners;
        let mut faces = Faces {
            all: Catalogue::default(),
            #[cfg(feature = "http")]
            http: Arc::new(spokewise_http::HttpFace::new(host(), rules, http_address)),
            #[cfg(feature = "coap")]
            coap: Arc::new(coap_face(host(), settings, credentials, is_check)?),
            #[cfg(feature = "mqtt")]
            mqtt: Arc::new(spokewise_mqtt::MqttFace::new(
                host(),
                max_body,
                self.data_dir.join("mqtt"),
            )),
        };
        let all = &mut faces.all;
        #[cfg(feature = "http")]
        all.add("http", faces.http.clone());
        #[cfg(feature = "coap")]
        all.add("coap", faces.coap.clone());
        #[cfg(feature = "onem2m")]
        all.add(
            "onem2m",
            Arc::new(spokewise_onem2m::OneM2mFace {
                host: host(),
                registry: self.registry.clone(),
            }),
        );
        #[cfg(feature = "dtdl")]
        all.add("dtdl", Arc::new(spokewise_dtdl::DtdlFace::new(host())));
        #[cfg(feature = "opcua")]
        all.add(
            "opcua",
            Arc::new(spokewise_opcua::OpcUaFace::new(host(), self.pki.clone(), max_body)),
        );
        #[cfg(feature = "mqtt")]
        all.add("mqtt", faces.mqtt.clone());
        Ok(faces)
    }
}

impl Faces {
    pub fn coap_address(&self) -> Option<SocketAddr> {
        cfg_select! {
            feature = "coap" => Some(self.coap.address()),
            _ => None,
        }
    }

    /// Closes the listeners that a face shares among all its sessions.
    pub async fn close(&self) {
        #[cfg(feature = "coap")]
        self.coap.close().await;
    }
}

fn resources(dial: impl spokewise_adapt::Dial) -> Arc<dyn Connector> {
    Arc::new(ResourceConnector::new(dial))
}

#[cfg(feature = "coap")]
fn coap_face(
    host: Arc<dyn Host>,
    settings: &Settings,
    credentials: Option<Credentials>,
    is_check: bool,
) -> Result<spokewise_coap::CoapFace> {
    use spokewise_coap::{CoapFace, Limits, Options};
    let keys = (settings.coaps_keys.iter())
        .map(|(identity, key)| Ok((identity.clone(), settings.secrets.token(key, true)?)));
    let options = Options {
        listen: settings.coap_listen,
        secure_listen: settings.coaps_listen,
        keys: keys.collect::<Result<_>>()?,
        credentials,
        limits: Limits { largest_body: settings.max_body, most_transfers: settings.max_transfers },
    };
    if is_check {
        return CoapFace::unbound(host, options);
    }
    CoapFace::listen(host, options).map_err(|error| error.at("CoAP"))
}

/// Arrowhead's spokes are built on the plain ones.
#[cfg(feature = "arrowhead")]
pub fn add_arrowhead(
    faces: &mut Faces,
    connectors: &mut Catalogue<dyn Connector>,
    cloud: &Arc<crate::arrowhead::Cloud>,
    rules: Arc<Rules>,
) -> Result<()> {
    use crate::arrowhead::{self, BridgeFace, CloudConnector, HubFace};
    let face = |name| faces.all.find(name).map(|(_, face)| face.clone());
    let connector = |name| connectors.find(name).map(|(_, connector)| connector.clone());
    let hubs = HubFace::new(cloud.clone(), rules, [face("http")?, face("coap")?, face("opcua")?]);
    let bridges =
        BridgeFace { cloud: cloud.clone(), coap: face("coap")?, mqtt: faces.mqtt.clone() };
    let plain = [connector("http")?, connector("coap")?, connector("mqtt")?];
    faces.all.add(arrowhead::HUB_FACE, Arc::new(hubs));
    faces.all.add(arrowhead::BRIDGE_FACE, Arc::new(bridges));
    connectors.add(arrowhead::CONNECTOR, Arc::new(CloudConnector::new(cloud.clone(), plain)));
    Ok(())
}

#[cfg(test)]
mod tests {
    use spokewise_core::{Identity, Settings, Shape};
    use spokewise_sessions::Spoke;

    /// Checks what a spoke says of itself against its schema. `usual` is what the first release
    /// took for the identity of any spoke.
    fn check(
        name: &str,
        spoke: &(impl Spoke + ?Sized),
        shape: Shape,
        usual: fn(&Settings) -> Identity,
    ) {
        let (profile, schema) = (spoke.profile(), shape.schema());
        let keys = schema["properties"].as_object().unwrap().keys();
        let settings: Settings = keys.map(|key| (key.clone(), key.as_str().into())).collect();
        if profile.title.is_empty() {
            return;
        }
        let top = |pattern: &'static str| pattern.split('.').next().unwrap();
        for field in &profile.fields {
            assert!(settings.contains_key(top(field.key)), "{name} has no setting {}", field.key);
        }
        for pattern in profile.secret_members {
            assert!(spoke.secrets().contains(&top(pattern)), "{name} would show {pattern}");
        }
        let (stated, usual) = (spoke.identity(&settings), usual(&settings));
        for key in usual.settings.keys() {
            assert!(stated.settings.contains_key(key), "{name} leaves {key} out of its identity");
        }
        for key in &usual.destinations {
            assert!(stated.destinations.contains(key), "{name} sends secrets to {key} unchecked");
        }
    }

    #[tokio::test]
    async fn each_spoke_describes_the_settings_that_it_has() {
        let spokes = crate::check::default_spokes().await.unwrap();
        for (name, face) in spokes.faces.all() {
            check(name, &**face, face.shape(), Identity::of_any_face);
        }
        for (name, connector) in spokes.connectors.all() {
            check(name, &**connector, connector.shape(), Identity::of_any_provider);
        }
    }
}
