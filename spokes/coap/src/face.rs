//! Sessions under `/s/{id}` on a shared port, or on a port of their own.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use serde::Deserialize;
use spokewise_core::{
    Binding, Ending, Endpoint, Error, Face, Host, Provider, Result, async_trait, parse_settings,
};
use spokewise_net::Credentials;

use crate::dtls::{Context, Keys};
use crate::server::{Limits, Listener, Routes};

type Sessions = Arc<RwLock<BTreeMap<String, Arc<dyn Provider>>>>;

pub struct CoapFace {
    host: Arc<dyn Host>,
    options: Options,
    plain: (Listener, Sessions),
    /// It serves other sessions than the plain one, so that none can be reached around DTLS.
    secure: Option<(Listener, Sessions)>,
}

pub struct Options {
    pub listen: SocketAddr,
    pub secure_listen: Option<SocketAddr>,
    pub keys: Keys,
    pub credentials: Option<Credentials>,
    pub limits: Limits,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConsumerSettings {
    listen: Option<SocketAddr>,
    #[serde(default)]
    dtls: bool,
    psk: Option<Keys>,
}

impl CoapFace {
    /// Opens the shared ports.
    pub fn listen(host: Arc<dyn Host>, options: Options) -> Result<Self> {
        let open = |address, dtls| {
            let sessions = Sessions::default();
            Ok::<_, Error>((
                Listener::open(address, dtls, Routes::Shared(sessions.clone()), options.limits)?,
                sessions,
            ))
        };
        let secure = options.secure_listen.map(|own| {
            open(own, Some(Context::server(&options.keys, options.credentials.as_ref())?))
        });
        Ok(Self { host, plain: open(options.listen, None)?, secure: secure.transpose()?, options })
    }

    pub fn address(&self) -> SocketAddr {
        self.plain.0.address
    }

    pub async fn close(&self) {
        futures_util::future::join_all(
            self.secure.iter().chain([&self.plain]).map(|own| own.0.close()),
        )
        .await;
    }
}

#[async_trait]
impl Face for CoapFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        crate::require_keys(binding.settings)?;
        let ConsumerSettings { listen, dtls, psk } = parse_settings(binding.settings)?;
        let is_secure = dtls || psk.is_some();
        let url = |address| {
            format!("coap{}://{}", if is_secure { "s" } else { "" }, self.host.advertise(address))
        };
        let Some(listen) = listen.or(psk.as_ref().map(|_| ([127, 0, 0, 1], 0).into())) else {
            let shared = if is_secure { self.secure.as_ref() } else { Some(&self.plain) };
            let (listener, sessions) = shared
                .ok_or_else(|| Error::invalid("dtls: needs listen, or the hub's coapsListen"))?;
            let id = binding.session.to_owned();
            sessions.write().insert(id.clone(), binding.provider);
            let url = format!("{}/s/{id}", url(listener.address));
            return Ok(Box::new(CoapEndpoint { url, place: Place::Shared(sessions.clone(), id) }));
        };
        self.host.permit_listener(listen)?;
        let context = match &psk {
            Some(keys) => Some(Context::server(keys, None).map_err(|error| error.at("psk"))?),
            None => is_secure
                .then(|| Context::server(&self.options.keys, self.options.credentials.as_ref()))
                .transpose()?,
        };
        let listener = Listener::open(
            binding.pin(listen),
            context,
            Routes::Dedicated(binding.provider),
            self.options.limits,
        )?;
        Ok(Box::new(CoapEndpoint { url: url(listener.address), place: Place::Own(listener) }))
    }

    fn secrets(&self) -> &'static [&'static str] {
        &["psk"]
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
