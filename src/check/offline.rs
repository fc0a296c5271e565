//! The hub's spokes, on a host that resolves no names, allows no connections and stores nothing.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use spokewise_core::{
    Callback, Error, ErrorKind, Host, Result, Scope, Secret, Storage, Target, async_trait,
};
use spokewise_host::Network;
use spokewise_sessions::Spokes;
use spokewise_settings::Gathered;

use crate::spokes::{Listeners, Parts};

pub struct Offline {
    network: Network,
    /// The host names that a running hub would resolve and check against the allow-list.
    pub unresolved: Mutex<BTreeSet<String>>,
}

/// Returns spokes that serve only to describe their settings. They must not be opened.
pub async fn default_spokes() -> Result<Spokes> {
    Ok(assemble(&mut Gathered::default()).await?.0)
}

/// Builds the spokes as `Hub::start` does. A faulty setting is noted and left out, so that the rest
/// can be checked.
pub async fn assemble(gathered: &mut Gathered) -> Result<(Spokes, Arc<Offline>)> {
    let (network, http_address) = (gathered.settings.network(), gathered.settings.listen);
    network.callbacks.origin.get_or_init(|| format!("http://{http_address}"));
    let secured = gathered.settings.credentials().and_then(|credentials| {
        Ok((gathered.settings.http_rules(&network, credentials.as_ref())?, credentials))
    });
    let (rules, credentials) = match gathered.note("tlsCertificate", secured.map_err(flatten)) {
        Some(secured) => secured,
        None => {
            let settings = &mut gathered.settings;
            (settings.tls_certificate, settings.tls_key, settings.tls_client_ca) =
                (None, None, None);
            (settings.http_rules(&network, None)?, None)
        }
    };
    let host = Arc::new(Offline { network, unresolved: Mutex::default() });
    let parts = Parts::new(host.clone(), &gathered.settings.data_dir().unwrap_or_default());
    let listeners = Listeners { rules, http_address, credentials, is_check: true };
    let key = if gathered.settings.coaps_keys.is_empty() { "coapsListen" } else { "coapsKeys" };
    let first_try = parts.faces(&gathered.settings, listeners.clone());
    let mut faces = match gathered.note(key, first_try) {
        Some(faces) => faces,
        None => {
            gathered.settings.coaps_keys.clear();
            gathered.settings.coaps_listen = None;
            parts.faces(&gathered.settings, listeners.clone())?
        }
    };
    let mut connectors = parts.connectors(&gathered.settings);
    #[cfg(feature = "arrowhead")]
    {
        let cloud =
            crate::arrowhead::Cloud::new(host.clone(), &gathered.settings, http_address).await;
        if let Some(cloud) = gathered.note("arrowhead", cloud.map_err(flatten)) {
            crate::spokes::add_arrowhead(&mut faces, &mut connectors, &cloud, listeners.rules)?;
        }
    }
    Ok((Spokes { faces: faces.all, connectors }, host))
}

/// An error with its causes in its text.
pub fn flatten(cause: anyhow::Error) -> Error {
    Error::invalid(format!("{cause:#}"))
}

#[async_trait]
impl Host for Offline {
    /// Returns no address, even for a target that is allowed.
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
        Ok(Arc::new(NoStorage))
    }
}

struct NoStorage;

#[async_trait]
impl Storage for NoStorage {
    async fn load(&self) -> Result<Vec<(String, String)>> {
        Ok(Vec::new())
    }

    async fn change(&self, _: Vec<(String, Option<String>)>) -> Result<()> {
        Ok(())
    }
}
