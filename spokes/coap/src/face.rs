//! Sessions under `/s/{id}` on the shared port, or on a port of their own.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use serde::Deserialize;
use spokewise_core::{
    Binding, Ending, Endpoint, Face, Host, Provider, Result, async_trait, parse_settings,
};

use crate::server::{Listener, Routes};

type Sessions = Arc<RwLock<BTreeMap<String, Arc<dyn Provider>>>>;

pub struct CoapFace {
    host: Arc<dyn Host>,
    shared: Listener,
    sessions: Sessions,
    largest_body: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConsumerSettings {
    listen: Option<SocketAddr>,
}

impl CoapFace {
    /// Opens the shared port.
    pub fn listen(host: Arc<dyn Host>, address: SocketAddr, largest_body: usize) -> Result<Self> {
        let sessions = Sessions::default();
        let shared = Listener::open(address, Routes::Shared(sessions.clone()), largest_body)?;
        Ok(Self { host, shared, sessions, largest_body })
    }

    pub fn address(&self) -> SocketAddr {
        self.shared.address
    }

    pub async fn close(&self) {
        self.shared.close().await;
    }
}

#[async_trait]
impl Face for CoapFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let url = |address| format!("coap://{}", self.host.advertise(address));
        let Some(listen) = parse_settings::<ConsumerSettings>(binding.settings)?.listen else {
            let id = binding.session.to_owned();
            self.sessions.write().insert(id.clone(), binding.provider);
            let url = format!("{}/s/{id}", url(self.shared.address));
            return Ok(Box::new(CoapEndpoint {
                url,
                place: Place::Shared(self.sessions.clone(), id),
            }));
        };
        self.host.permit_listener(listen)?;
        let listener = Listener::open(
            binding.pin(listen),
            Routes::Dedicated(binding.provider),
            self.largest_body,
        )?;
        Ok(Box::new(CoapEndpoint { url: url(listener.address), place: Place::Own(listener) }))
    }
}

struct CoapEndpoint {
    url: String,
    place: Place,
}

enum Place {
    Shared(Sessions, String),
    Own(Listener),
}

#[async_trait]
impl Endpoint for CoapEndpoint {
    fn url(&self) -> String {
        self.url.clone()
    }

    fn port(&self) -> Option<u16> {
        if let Place::Own(listener) = &self.place { Some(listener.address.port()) } else { None }
    }

    async fn close(&self, _: Ending) {
        match &self.place {
            Place::Shared(sessions, id) => drop(sessions.write().remove(id)),
            Place::Own(listener) => listener.close().await,
        }
    }
}
