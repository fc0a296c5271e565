//! The hub as a member of an Eclipse Arrowhead local cloud.
//!
//! Both versions' APIs are adapters over sessions: a request for a v4 hub or a v5 bridge
//! becomes a session, whose face and connector add what Arrowhead's protocols need.
//!
//! | Module | Job |
//! |---|---|
//! | `v4`, `v5` | Each version's routes, spokes and registry |
//! | `registrar` | Keeps the hub registered, whenever the registry can be reached |
//! | `offers` | A session's methods and variables as services |
//! | `connector` | Providers that need the operator's credentials, or a protocol of Arrowhead's |

mod api;
mod certificate;
mod connector;
mod handler;
mod names;
mod offers;
mod peer;
mod registrar;
mod registry;
mod settings;
#[cfg(test)]
mod testing;
mod v4;
mod v5;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
pub use api::{Description, refusal_of, routes};
use certificate::Certificate;
pub use connector::CloudConnector;
use parking_lot::Mutex;
pub use registrar::Registrar;
pub use settings::settings_shape;
use settings::{CloudSettings, Identity};
use spokewise_core::{Error, Host, Result, Target};
use spokewise_mqtt_client::{Access, Broker, LastSeen, Options, Received};
use spokewise_settings::Settings;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
pub use v4::{HUB_FACE, HubFace};
pub use v5::{BRIDGE_FACE, BridgeFace};

pub const CONNECTOR: &str = "arrowhead";

/// The settings and the state that all parts of the Arrowhead support share.
pub struct Cloud {
    host: Arc<dyn Host>,
    settings: CloudSettings,
    /// The address that the management listener is bound to.
    listen: SocketAddr,
    /// The URL at which other systems reach that listener.
    address: Target,
    /// This is present only if the registry uses TLS.
    certificate: Option<Certificate>,
    has_dtls_port: bool,
    runtime: Handle,
    largest_body: usize,
    request_timeout: Duration,
    registration: Mutex<registrar::RegistrationStatus>,
    v5: v5::State,
}

impl Cloud {
    pub async fn new(
        host: Arc<dyn Host>,
        hub: &Settings,
        listen: SocketAddr,
    ) -> anyhow::Result<Arc<Self>> {
        let settings = CloudSettings::of(hub).context("arrowhead")?;
        anyhow::ensure!(
            settings.registry.is_none() || hub.nats.is_empty(),
            "arrowhead.registry and nats exclude each other: a registered system is one hub"
        );
        let credentials = hub.credentials()?;
        let scheme = if credentials.is_some() { "https" } else { "http" };
        let address = format!("{scheme}://{}", host.advertise(listen));
        // The hub presents its certificate to other systems only if it joins a cloud that uses TLS.
        let is_granted =
            settings.registry.as_ref().is_some_and(|registry| registry.scheme == "https");
        let cloud = Self {
            address: Target::parse(&address, names::SCHEMES).context("publicHost")?,
            certificate: credentials
                .as_ref()
                .filter(|_| is_granted)
                .map(Certificate::new)
                .transpose()?,
            has_dtls_port: hub.coaps_listen.is_some(),
            runtime: Handle::current(),
            largest_body: hub.max_body,
            request_timeout: hub.request_timeout.0,
            registration: Mutex::default(),
            v5: v5::State::load(&*host, &settings).await?,
            settings,
            host,
            listen,
        };
        cloud.check(hub).await.context("arrowhead")?;
        Ok(Arc::new(cloud))
    }

    /// Checks the rules that involve settings outside the `arrowhead` table.
    async fn check(&self, hub: &Settings) -> Result<()> {
        let settings = &self.settings;
        let broker = settings.broker.as_ref().map(|broker| &broker.target);
        for target in settings.registry.iter().chain(&settings.authentication).chain(broker) {
            self.host.permit_target(target).await?;
        }
        if settings.identity != Identity::Certificate {
            return Ok(());
        }
        let needs = |what| Error::invalid(format!("identity: certificate needs {what}"));
        let certificate = self.certificate.as_ref().filter(|_| hub.tls_client_ca.is_some());
        certificate
            .ok_or_else(|| needs("tlsCertificate and tlsClientCa"))?
            .check_name(&settings.system_name)?;
        if hub.token.is_none() && !hub.insecure {
            return Err(needs(
                "a management token, or every system of the cloud could manage the hub",
            ));
        }
        Ok(())
    }

    /// Whether consumers may connect without TLS or DTLS.
    fn allows_plain_consumers(&self) -> bool {
        self.address.scheme == "http" || self.settings.plain_consumers
    }

    /// Returns how to connect to a broker. The operator's login is sent only to the operator's
    /// broker.
    fn broker_access(&self, url: &str) -> Result<Access> {
        let mut stated = spokewise_core::Settings::from_iter([("url".to_owned(), url.into())]);
        let mut access = Access::take(&mut stated, "url")?;
        let granted = self.settings.broker.as_ref().filter(|broker| broker.is_at(&access.target));
        if let Some(granted) = granted {
            access = granted.access()?;
        }
        if access.tls.is_some()
            && !granted.is_some_and(settings::BrokerSettings::has_certificates)
            && let Some(certificate) = &self.certificate
        {
            access.tls = Some(certificate.client.clone());
        }
        Ok(access)
    }

    /// Connects with a clean session, so that the broker never delivers a request twice.
    async fn connect_to_broker(
        &self,
        url: &str,
        filters: Vec<String>,
    ) -> Result<(Broker, mpsc::Receiver<Received>)> {
        let access = self.broker_access(url)?;
        self.host.permit_target(&access.target).await?;
        let options = Options {
            client_id: format!("spokewise{:014x}", rand::random::<u64>() >> 8),
            access,
            filters,
            will: None,
            keep_for: None,
            last_seen: LastSeen(None),
            largest_body: self.largest_body,
        };
        Ok(Broker::start(self.host.clone(), options))
    }
}
