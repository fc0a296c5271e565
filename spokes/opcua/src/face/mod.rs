//! An OPC UA server over any provider.
//!
//! | Module | Job |
//! |---|---|
//! | `settings`, `access` | Endpoints, users, roles and their permissions |
//! | `spot`, `space` | Identifiers made from paths, and the provider's nodes as OPC UA shows them |
//! | `manager` | The library's node manager, which hands each service to its module |

mod access;
mod attributes;
mod browse;
mod call;
mod codes;
mod filters;
mod history;
mod manage;
mod manager;
mod monitor;
pub mod nodeset;
mod recent;
mod reshaping;
mod settings;
mod space;
mod spot;
mod values;
mod xml_values;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use manager::Manager;
use opcua::server::node_manager::ServerContext;
use opcua::server::{Limits, ServerBuilder, ServerHandle};
use opcua::types::BuildInfo;
use parking_lot::Mutex;
use settings::ConsumerSettings;
pub use space::{Shown, Space, dimensions};
use spokewise_core::{
    Binding, Claim, Draft, Ending, Endpoint, Error, ErrorKind, Face, Health, Host, Result, Shape,
    async_trait,
};
pub use spot::{Part, Spot, type_id};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::security::Pki;

const CLOSE_WITHIN: Duration = Duration::from_secs(2);
const TIDY_EVERY: Duration = Duration::from_secs(10);

pub struct OpcUaFace {
    host: Arc<dyn Host>,
    pki: Arc<Pki>,
    largest_body: usize,
}

impl OpcUaFace {
    pub fn new(host: Arc<dyn Host>, pki: Arc<Pki>, largest_body: usize) -> Self {
        Self { host, pki, largest_body }
    }

    fn plan(&self, draft: Draft<'_>) -> Result<(ConsumerSettings, Arc<access::Access>)> {
        let settings = ConsumerSettings::parse(draft.settings)?;
        self.host.permit_listener(settings.listen)?;
        let access = Arc::new(settings.access(draft.token)?);
        Ok((settings, access))
    }
}

#[async_trait]
impl Face for OpcUaFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let (settings, access) = self.plan(binding.draft())?;
        let own = self.pki.own().await?;
        let address = binding.pin(settings.listen);
        let (listener, address) =
            bind(address).map_err(|fault| Error::cannot_listen(address, &fault))?;
        let authority = self.host.advertise(address);
        let url = format!("opc.tcp://{authority}/");

        let mut builder =
            self.pki.identify(&own, ServerBuilder::new(), settings.trusts_any_client())?;
        for (name, endpoint) in settings.endpoints() {
            builder = builder.add_endpoint(name, endpoint);
        }
        let has_outbox = binding.spool.is_some();
        let space =
            Arc::new(Space::new(binding.provider, binding.token, access.clone(), has_outbox));
        let (served, health) = (space.clone(), space.health.subscribe());
        let (server, handle) = builder
            .application_name(format!("Spokewise {}", binding.session))
            .product_uri("urn:spokewise")
            .build_info(BuildInfo {
                product_name: "Spokewise".into(),
                software_version: env!("CARGO_PKG_VERSION").into(),
                ..BuildInfo::default()
            })
            .host(authority.rsplit_once(':').map_or("", |(host, _)| host))
            .port(address.port())
            .discovery_urls(vec![url.clone()])
            .limits(limits(self.largest_body))
            .subscription_poll_interval_ms(25)
            // Longer than any client's keep-alive, or quiet subscriptions would log faults.
            .publish_timeout_default_ms(3_600_000)
            .with_authenticator(access)
            .with_node_manager(move |context: ServerContext| Manager::new(served, &context))
            .build()
            .map_err(|fault| ErrorKind::Internal.because(fault))?;
        *handle.info().type_loaders.write() = filters::loaders();
        let (pki, subscriptions) = (self.pki.clone(), handle.subscriptions().clone());
        let running = tokio::spawn(async move {
            let tidy = async {
                loop {
                    tokio::time::sleep(TIDY_EVERY).await;
                    pki.tidy().unwrap_or_else(
                        |error| tracing::warn!(%error, "cannot tidy the certificates"),
                    );
                }
            };
            tokio::select! {
                ended = server.run_with(listener) => ended.unwrap_or_else(|fault| tracing::error!(fault, "the OPC UA server failed")),
                () = reshaping::follow(&space, &subscriptions) => {}
                () = tidy => {}
            }
        });
        let running = Mutex::new(Some(AbortOnDropHandle::new(running)));
        Ok(Box::new(OpcUaEndpoint { url, port: address.port(), handle, running, health }))
    }

    async fn check(&self, draft: Draft<'_>) -> Result<Claim> {
        Ok(Claim::Tcp(self.plan(draft)?.0.listen))
    }

    fn shape(&self) -> Shape {
        Shape::of::<ConsumerSettings>()
    }

    fn secrets(&self) -> &'static [&'static str] {
        &["users"]
    }
}

fn bind(address: SocketAddr) -> std::io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Connections inherit it, and the library does not set it.
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    let listener = socket.listen(256)?;
    let bound = listener.local_addr()?;
    Ok((listener, bound))
}

/// The library's own limits suit a small device, not a gateway.
fn limits(largest_body: usize) -> Limits {
    let mut limits = Limits {
        max_array_length: largest_body,
        max_string_length: largest_body,
        max_byte_string_length: largest_body,
        max_message_size: (4 * largest_body).max(16 << 20),
        max_chunk_count: 4096,
        max_browse_continuation_points: 64,
        max_history_continuation_points: 64,
        max_sessions: 100,
        ..Limits::default()
    };
    let subscriptions = &mut limits.subscriptions;
    subscriptions.min_sampling_interval_ms = 0.0;
    subscriptions.min_publishing_interval_ms = 25.0;
    subscriptions.max_subscriptions_per_session = 100;
    subscriptions.max_monitored_items_per_sub = 100_000;
    subscriptions.max_monitored_item_queue_size = 1000;
    let operations = &mut limits.operational;
    operations.max_nodes_per_translate_browse_paths_to_node_ids = 10_000;
    operations.max_monitored_items_per_call = 10_000;
    operations.max_nodes_per_read = 10_000;
    operations.max_nodes_per_write = 10_000;
    limits
}

struct OpcUaEndpoint {
    url: String,
    port: u16,
    handle: ServerHandle,
    health: watch::Receiver<Health>,
    running: Mutex<Option<AbortOnDropHandle<()>>>,
}

#[async_trait]
impl Endpoint for OpcUaEndpoint {
    fn url(&self) -> String {
        self.url.clone()
    }

    fn port(&self) -> Option<u16> {
        Some(self.port)
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.clone()
    }

    async fn close(&self, _: Ending) {
        let Some(mut running) = self.running.lock().take() else { return };
        self.handle.cancel();
        if tokio::time::timeout(CLOSE_WITHIN, &mut running).await.is_err() {
            running.abort();
            let _ = running.await;
        }
        self.handle
            .node_managers()
            .get_of_type::<Manager>()
            .inspect(|manager| manager.monitor.clear());
    }
}
