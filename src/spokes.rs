//! The one file that names the spokes. A new protocol is a line here.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use spokewise_adapt::ResourceConnector;
use spokewise_coap::{CoapDial, CoapFace};
use spokewise_core::{Connector, Error, Face, Host, Result, excerpt};
use spokewise_dtdl::{DtdlConnector, DtdlFace};
use spokewise_http::{HttpDial, HttpFace, Rules};
use spokewise_modbus::ModbusConnector;
use spokewise_mqtt::{MqttDial, MqttFace};
use spokewise_net::Credentials;
use spokewise_onem2m::{OneM2mConnector, OneM2mFace, Registry};
use spokewise_opcua::{OpcUaConnector, OpcUaFace, Options, Pki};

use crate::arrowhead::{self, BridgeFace, Cloud, CloudConnector, HubFace};
use crate::settings::Settings;

/// The faces, or the connectors, by protocol.
pub struct Catalogue<T: ?Sized>(Vec<(&'static str, Arc<T>)>);

impl<T: ?Sized> Catalogue<T> {
    pub fn all(&self) -> impl Iterator<Item = (&'static str, &Arc<T>)> {
        self.0.iter().map(|(name, spoke)| (*name, spoke))
    }

    pub fn find(&self, protocol: &str) -> Result<(&'static str, &Arc<T>)> {
        let found = self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(protocol));
        found.map(|(name, spoke)| (*name, spoke)).ok_or_else(|| {
            let names: Vec<_> = self.0.iter().map(|(name, _)| *name).collect();
            Error::invalid(format!(
                "the protocol {} is not one of {}",
                excerpt(protocol),
                names.join(", ")
            ))
        })
    }
}

/// What a protocol's face and its connector have in common.
pub struct Shared {
    pub pki: Arc<Pki>,
    registry: Arc<Registry>,
}

impl Shared {
    pub fn new(data_dir: &Path) -> Self {
        Self { pki: Pki::new(data_dir.join("opcua")), registry: Arc::default() }
    }
}

pub fn connectors(
    host: &Arc<dyn Host>,
    settings: &Settings,
    shared: &Shared,
) -> Catalogue<dyn Connector> {
    let options = Options {
        pki: shared.pki.clone(),
        strict_trust: settings.strict_trust,
        request_timeout: settings.request_timeout.0,
    };
    let (host, largest_body) = (|| host.clone(), settings.max_body);
    Catalogue(vec![
        ("opcua", Arc::new(OpcUaConnector::new(host(), options))),
        ("onem2m", Arc::new(OneM2mConnector::new(host(), shared.registry.clone()))),
        ("dtdl", Arc::new(DtdlConnector::new(host()))),
        ("modbus", Arc::new(ModbusConnector::new(host()))),
        ("http", Arc::new(ResourceConnector::new(HttpDial { host: host(), largest_body }))),
        ("coap", Arc::new(ResourceConnector::new(CoapDial { host: host(), largest_body }))),
        ("mqtt", Arc::new(ResourceConnector::new(MqttDial { host: host(), largest_body }))),
    ])
}

/// The protocol that a URL on the command line means.
pub fn protocol_of(url: &str) -> &str {
    match url.split_once("://").map_or("", |(scheme, _)| scheme) {
        "opc.tcp" => "opcua",
        "https" => "http",
        "mqtts" => "mqtt",
        "coaps" => "coap",
        other => other,
    }
}

/// The faces, two of which have a listener that sessions share.
pub struct Faces {
    pub http: Arc<HttpFace>,
    pub coap: Arc<CoapFace>,
    pub mqtt: Arc<MqttFace>,
    pub all: Catalogue<dyn Face>,
}

pub fn coap_options(
    settings: &Settings,
    credentials: Option<Credentials>,
) -> Result<spokewise_coap::Options> {
    let keys = settings
        .coaps_keys
        .iter()
        .map(|(identity, key)| Ok((identity.clone(), settings.secrets.token(key, true)?)));
    Ok(spokewise_coap::Options {
        listen: settings.coap_listen,
        secure_listen: settings.coaps_listen,
        keys: keys.collect::<Result<_>>()?,
        credentials,
        limits: spokewise_coap::Limits {
            largest_body: settings.max_body,
            most_transfers: settings.max_transfers,
        },
    })
}

pub fn faces(
    host: &Arc<dyn Host>,
    settings: &Settings,
    data_dir: &Path,
    shared: &Shared,
    rules: Arc<Rules>,
    http_address: SocketAddr,
    coap: CoapFace,
) -> Faces {
    let http = Arc::new(HttpFace::new(host.clone(), rules, http_address));
    let coap = Arc::new(coap);
    let mqtt = Arc::new(MqttFace::new(host.clone(), settings.max_body, data_dir.join("mqtt")));
    let all = Catalogue::<dyn Face>(vec![
        ("http", http.clone()),
        ("coap", coap.clone()),
        ("onem2m", Arc::new(OneM2mFace { host: host.clone(), registry: shared.registry.clone() })),
        ("dtdl", Arc::new(DtdlFace::new(host.clone()))),
        ("opcua", Arc::new(OpcUaFace::new(host.clone(), shared.pki.clone(), settings.max_body))),
        ("mqtt", mqtt.clone()),
    ]);
    Faces { http, coap, mqtt, all }
}

/// Arrowhead's spokes are built on the plain ones.
pub fn add_arrowhead(
    faces: &mut Catalogue<dyn Face>,
    connectors: &mut Catalogue<dyn Connector>,
    cloud: &Arc<Cloud>,
    rules: Arc<Rules>,
    mqtt: Arc<MqttFace>,
) -> Result<()> {
    let face = |name| faces.find(name).map(|(_, face)| face.clone());
    let connector = |name| connectors.find(name).map(|(_, connector)| connector.clone());
    let hubs = HubFace::new(cloud.clone(), rules, [face("http")?, face("coap")?, face("opcua")?]);
    let bridges = BridgeFace { cloud: cloud.clone(), coap: face("coap")?, mqtt };
    let providers = CloudConnector::new(
        cloud.clone(),
        [connector("http")?, connector("coap")?, connector("mqtt")?],
    );
    faces.0.push((arrowhead::HUB_FACE, Arc::new(hubs)));
    faces.0.push((arrowhead::BRIDGE_FACE, Arc::new(bridges)));
    connectors.0.push((arrowhead::CONNECTOR, Arc::new(providers)));
    Ok(())
}
