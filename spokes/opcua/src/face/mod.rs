//! An OPC UA server over any provider.
//!
//! | Module | Job |
//! |---|---|
//! | `settings`, `access`, `permissions` | Endpoints, users, roles and their permissions |
//! | `address`, `space` | Identifiers made from paths, and the provider's nodes as OPC UA shows them |
//! | `standard` | The standard's own nodes, and the face's limits |
//! | `server` | Connections and sessions, and the routing of requests |
//! | `subscriptions` | Monitored items and publishing |

mod access;
mod address;
mod attributes;
mod browse;
mod call;
mod codes;
mod data_types;
mod history;
mod manage;
mod model_changes;
pub mod nodeset;
mod order;
mod permissions;
mod points;
mod recent;
mod responder;
mod revisions;
mod server;
mod settings;
mod space;
mod standard;
mod subscriptions;
mod values;
mod xml_values;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use address::{NodeAddress, type_id};
use opcua::types::{DateTime, StatusCode};
use server::{Offer, Server};
use settings::ConsumerSettings;
use space::{ServedNode, Space};
use spokewise_core::{
    Binding, Claim, Draft, Ending, Endpoint, Error, Face, FormField, Health, Host, Identity,
    Profile, Result, Settings, Shape, Target, async_trait,
};
use standard::ServerObject;
use tokio::sync::watch;

use crate::security::Pki;
use crate::wire::bind;

pub struct OpcUaFace {
    host: Arc<dyn Host>,
    pki: Arc<Pki>,
    max_body_size: usize,
}

impl OpcUaFace {
    pub fn new(host: Arc<dyn Host>, pki: Arc<Pki>, max_body_size: usize) -> Self {
        Self { host, pki, max_body_size }
    }

    async fn validate(&self, draft: Draft<'_>) -> Result<(ConsumerSettings, Arc<access::Access>)> {
        let settings = ConsumerSettings::parse(draft.settings)?;
        self.host.permit_listener(settings.listen)?;
        for client in settings.clients_to_call()? {
            let permitted = async {
                self.host.permit_target(&client).await?;
                // Connecting to a client opens the face to that network, as listening there would.
                self.host.permit_listener(reach(&client))
            };
            permitted.await.map_err(|error| error.at("reverseConnect"))?;
        }
        let access = Arc::new(settings.access(draft.token)?);
        Ok((settings, access))
    }
}

#[async_trait]
impl Face for OpcUaFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let (settings, access) = self.validate(binding.draft()).await?;
        let own = self.pki.own().await?;
        let address = binding.pin(settings.listen);
        let (listener, address) =
            bind(address).map_err(|fault| Error::cannot_listen(address, &fault))?;
        let url = format!("opc.tcp://{}/", self.host.advertise(address));
        let offer = Offer {
            url: url.clone(),
            name: format!("Spokewise {}", binding.session),
            endpoints: settings.endpoints(),
            trusts_any_client: settings.trusts_any_client(),
        };
        let about = ServerObject {
            application_uri: own.application_uri.clone(),
            started: DateTime::now(),
            max_value_size: self.max_body_size,
        };
        let space = Space::new(binding.provider, binding.token, access, binding.spool.is_some());
        let server = Server::new(space, about, offer, own, self.pki.clone());
        server.start(listener, &self.host, settings.clients_to_call()?);
        Ok(Box::new(OpcUaEndpoint { url, port: address.port(), server }))
    }

    async fn check(&self, draft: Draft<'_>) -> Result<Claim> {
        Ok(Claim::Tcp(self.validate(draft).await?.0.listen))
    }

    fn shape(&self) -> Shape {
        Shape::from_type::<ConsumerSettings>()
    }

    fn secrets(&self) -> &'static [&'static str] {
        &["users"]
    }

    fn profile(&self) -> Profile {
        let listen = FormField::new("listen", "Listen on")
            .example("127.0.0.1:4841")
            .help("Leave it empty for a free port.");
        Profile::new("OPC UA", "A server for SCADA")
            .fields([listen])
            .secret_members(&["users.*.password"])
    }

    fn takes_anonymous_writes(&self, draft: Draft<'_>) -> bool {
        let Ok(settings) = ConsumerSettings::parse(draft.settings) else { return false };
        let called = settings.clients_to_call().unwrap_or_default();
        let mut addresses = called.iter().map(reach).chain([settings.listen]);
        addresses.any(|address| !address.ip().to_canonical().is_loopback())
            && settings.access(draft.token).is_ok_and(|access| access.lets_anyone_change())
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["listen"])
    }
}

/// Returns the listen address that would expose as much. A name other than `localhost` may lead
/// anywhere.
fn reach(client: &Target) -> SocketAddr {
    let named =
        if client.host == "localhost" { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
    SocketAddr::new(client.host.parse().unwrap_or(named.into()), client.port)
}

/// Returns the operations of a request, of which there must be at least one and at most `max`.
fn operations<T>(listed: Option<Vec<T>>, max: usize) -> Result<Vec<T>, StatusCode> {
    match listed.unwrap_or_default() {
        none if none.is_empty() => Err(StatusCode::BadNothingToDo),
        all if all.len() > max => Err(StatusCode::BadTooManyOperations),
        all => Ok(all),
    }
}

struct OpcUaEndpoint {
    url: String,
    port: u16,
    server: Arc<Server>,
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
        self.server.space.health.subscribe()
    }

    async fn close(&self, _: Ending) {
        self.server.stop();
        self.server.stopped().await;
    }
}

impl Drop for OpcUaEndpoint {
    fn drop(&mut self) {
        self.server.stop();
    }
}
