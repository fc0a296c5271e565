//! The hub's spokes, on a host that looks nothing up, lets nobody connect and keeps nothing.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use spokewise_coap::CoapFace;
use spokewise_core::{
    Callback, Connector, Error, ErrorKind, Face, Host, Result, Scope, Secret, Storage, Target,
    async_trait,
};

use crate::arrowhead::Cloud;
use crate::network::Network;
use crate::settings::{Gathered, Settings};
use crate::spokes::{self, Catalogue, Faces};

/// They can check settings and describe them, and must open nothing.
pub struct Spokes {
    pub faces: Catalogue<dyn Face>,
    pub connectors: Catalogue<dyn Connector>,
    pub host: Arc<Offline>,
}

pub struct Offline {
    network: Network,
    /// The names whose addresses the allow-list would have judged.
    pub unresolved: Mutex<BTreeSet<String>>,
}

impl Spokes {
    pub async fn with_defaults() -> Result<Self> {
        Self::assemble(&mut Gathered::default()).await
    }

    /// As `Hub::start` does. What is at fault is noted and left out, so that the rest is checked.
    pub async fn assemble(gathered: &mut Gathered) -> Result<Self> {
        let network = Network::new(&gathered.settings);
        network.callbacks.origin.get_or_init(|| format!("http://{}", gathered.settings.listen));
        let secured = gathered.settings.credentials().and_then(|credentials| {
            Ok((
                crate::hub::rules(&gathered.settings, &network, credentials.as_ref())?,
                credentials,
            ))
        });
        let (rules, credentials) = match gathered.note("tlsCertificate", secured.map_err(flat)) {
            Some(sound) => sound,
            None => {
                let own = &mut gathered.settings;
                (own.tls_certificate, own.tls_key, own.tls_client_ca) = (None, None, None);
                (crate::hub::rules(own, &network, None)?, None)
            }
        };
        let offline = Arc::new(Offline { network, unresolved: Mutex::default() });
        let host: Arc<dyn Host> = offline.clone();
        let data_dir = gathered.settings.data_dir().unwrap_or_default();
        let shared = spokes::Shared::new(&data_dir);
        let faces = |settings: &Settings| {
            let coap = spokes::coap_options(settings, credentials.clone())?;
            let coap = CoapFace::unbound(host.clone(), coap)?;
            let (rules, address) = (rules.clone(), settings.listen);
            Ok(spokes::faces(&host, settings, &data_dir, &shared, rules, address, coap))
        };
        let key = if gathered.settings.coaps_keys.is_empty() { "coapsListen" } else { "coapsKeys" };
        let first_try = faces(&gathered.settings);
        let Faces { mqtt, mut all, .. } = match gathered.note(key, first_try) {
            Some(faces) => faces,
            None => {
                gathered.settings.coaps_keys.clear();
                gathered.settings.coaps_listen = None;
                faces(&gathered.settings)?
            }
        };
        let mut connectors = spokes::connectors(&host, &gathered.settings, &shared);
        let cloud = Cloud::new(host, &gathered.settings, gathered.settings.listen).await;
        if let Some(cloud) = gathered.note("arrowhead", cloud.map_err(flat)) {
            spokes::add_arrowhead(&mut all, &mut connectors, &cloud, rules, mqtt)?;
        }
        Ok(Self { faces: all, connectors, host: offline })
    }
}

/// An error with its causes in its text.
pub fn flat(cause: anyhow::Error) -> Error {
    Error::invalid(format!("{cause:#}"))
}

#[async_trait]
impl Host for Offline {
    /// Gives no address, even for a target that is allowed.
    async fn resolve(&self, target: &Target) -> Result<Vec<SocketAddr>> {
        if !self.network.permit_unresolved(target)? {
            self.unresolved.lock().insert(target.host.clone());
        }
        Err(ErrorKind::Unavailable.because("a check connects to nothing"))
    }

    fn permit_listener(&self, address: SocketAddr) -> Result<()> {
        self.network.permit_listener(address)
    }

    fn advertise(&self, address: SocketAddr) -> String {
        self.network.advertise(address)
    }

    fn callback(&self, to: Weak<dyn Callback>, key: Option<&Secret>) -> Result<(String, String)> {
        self.network.callback(to, key)
    }

    fn storage(&self, _: Scope<'_>) -> Result<Arc<dyn Storage>> {
        Ok(Arc::new(Forgetful))
    }
}

struct Forgetful;

#[async_trait]
impl Storage for Forgetful {
    async fn load(&self) -> Result<Vec<(String, String)>> {
        Ok(Vec::new())
    }

    async fn change(&self, _: Vec<(String, Option<String>)>) -> Result<()> {
        Ok(())
    }
}
