//! The hub as a member of an Eclipse Arrowhead local cloud.
//!
//! Both generations' contracts are adapters over sessions: a request for a v4 hub or a v5 bridge
//! becomes a session, whose face and connector add what the wire needs.
//!
//! | Module | Job |
//! |---|---|
//! | `v4`, `v5` | Each generation's routes, spokes and registry |
//! | `registrar` | Keeps the hub registered, whenever there is a registry to be had |
//! | `offers` | A session's methods and variables as services |
//! | `connector` | Providers that need the operator's credentials, or a protocol of Arrowhead's |

mod api;
mod certificate;
mod connector;
mod offers;
mod peer;
mod registrar;
mod settings;
mod v4;
mod v5;
mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
pub use api::{Description, refusal_of, routes};
use certificate::Certificate;
pub use connector::CloudConnector;
use parking_lot::Mutex;
pub use registrar::Registrar;
pub use settings::Table;
use settings::{CloudSettings, Identity};
use spokewise_core::{Error, Host, Result, Target};
use spokewise_mqtt::broker::{Access, Broker, LastSeen, Plan, Received};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
pub use v4::{HUB_FACE, HubFace};
pub use v5::{BRIDGE_FACE, BridgeFace};

use crate::settings::Settings;

pub const CONNECTOR: &str = "arrowhead";

/// What the parts of this module share.
pub struct Cloud {
    host: Arc<dyn Host>,
    settings: CloudSettings,
    /// Where the management listener is bound, and how other systems reach it.
    listen: SocketAddr,
    address: Target,
    /// As a client in a cloud with TLS.
    certificate: Option<Certificate>,
    has_dtls_port: bool,
    runtime: Handle,
    largest_body: usize,
    patience: Duration,
    standing: Mutex<registrar::Standing>,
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
        // Joining a cloud with TLS is what grants its systems the hub's certificate.
        let is_granted = settings.registry.as_ref().is_some_and(|own| own.scheme == "https");
        let cloud = Self {
            address: Target::parse(&address, wire::SCHEMES).context("publicHost")?,
            certificate: credentials
                .as_ref()
                .filter(|_| is_granted)
                .map(Certificate::new)
                .transpose()?,
            has_dtls_port: hub.coaps_listen.is_some(),
            runtime: Handle::current(),
            largest_body: hub.max_body,
            patience: hub.request_timeout.0,
            standing: Mutex::default(),
            v5: v5::State::load(&*host, &settings).await?,
            settings,
            host,
            listen,
        };
        cloud.check(hub).await.context("arrowhead")?;
        Ok(Arc::new(cloud))
    }

    /// What the `arrowhead` table cannot tell by itself.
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
        let own = self.certificate.as_ref().filter(|_| hub.tls_client_ca.is_some());
        own.ok_or_else(|| needs("tlsCertificate and tlsClientCa"))?
            .check_name(&settings.system_name)?;
        if hub.token.is_none() && !hub.insecure {
            return Err(needs(
                "a management token, or every system of the cloud could manage the hub",
            ));
        }
        Ok(())
    }

    /// Whether consumers may come without TLS or DTLS.
    fn takes_plain_consumers(&self) -> bool {
        self.address.scheme == "http" || self.settings.plain_consumers
    }

    /// The operator's login goes to the operator's broker, and to no other.
    fn broker_access(&self, url: &str) -> Result<Access> {
        let mut stated = spokewise_core::Settings::from_iter([("url".to_owned(), url.into())]);
        let mut access = Access::take(&mut stated, "url")?;
        let granted = self.settings.broker.as_ref().filter(|own| own.is_at(&access.target));
        if let Some(granted) = granted {
            access = granted.access()?;
        }
        if access.tls.is_some()
            && !granted.is_some_and(settings::BrokerSettings::has_certificates)
            && let Some(own) = &self.certificate
        {
            access.tls = Some(own.client.clone());
        }
        Ok(access)
    }

    /// The broker keeps nothing for this connection, so no request is ever delivered twice.
    async fn join_broker(
        &self,
        url: &str,
        filters: Vec<String>,
    ) -> Result<(Broker, mpsc::Receiver<Received>)> {
        let access = self.broker_access(url)?;
        self.host.permit_target(&access.target).await?;
        let plan = Plan {
            client_id: format!("spokewise{:014x}", rand::random::<u64>() >> 8),
            access,
            filters,
            will: None,
            keep_for: None,
            last_seen: LastSeen(None),
            largest_body: self.largest_body,
        };
        Ok(Broker::start(self.host.clone(), plan))
    }
}
