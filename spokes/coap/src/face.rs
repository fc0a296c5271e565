//! Sessions under `/s/{id}` on a shared port, or on a port of their own.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{
    Binding, Claim, Draft, Ending, Endpoint, Error, Face, FormField, Host, Identity, ListenAddress,
    Profile, Provider, Result, Settings, Shape, async_trait, parse_settings,
};
use spokewise_net::Credentials;

use crate::dtls::{Context, Keys, require_keys};
use crate::server::{Limits, Listener, Routes};

type Sessions = Arc<RwLock<BTreeMap<String, Arc<dyn Provider>>>>;

pub struct CoapFace {
    host: Arc<dyn Host>,
    options: Options,
    /// This is `None` in a face that only checks settings.
    plain: Option<(Listener, Sessions)>,
    /// It serves other sessions than the plain one, so that none of them can be reached without
    /// DTLS.
    secure: Option<(Listener, Sessions)>,
}

pub struct Options {
    pub listen: SocketAddr,
    pub secure_listen: Option<SocketAddr>,
    pub keys: Keys,
    pub credentials: Option<Credentials>,
    pub limits: Limits,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ConsumerSettings {
    /// A port of its own, with the session at its root. Absent, it is under `/s/{id}` on the hub's.
    #[schemars(with = "Option<ListenAddress>")]
    listen: Option<SocketAddr>,
    /// Serves the session over DTLS alone.
    #[serde(default)]
    dtls: bool,
    /// Pre-shared keys by identity, for DTLS on a port of its own with these and no others.
    psk: Option<Keys>,
}

/// Where a session is served.
enum Placement {
    Shared { is_secure: bool },
    Own(SocketAddr, Option<Context>),
}

impl Options {
    fn context(&self) -> Result<Context> {
        Context::server(&self.keys, self.credentials.as_ref())
    }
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
        let secure = options.secure_listen.map(|address| open(address, Some(options.context()?)));
        let plain = Some(open(options.listen, None)?);
        Ok(Self { host, plain, secure: secure.transpose()?, options })
    }

    /// A face with no ports, for checking settings.
    pub fn unbound(host: Arc<dyn Host>, options: Options) -> Result<Self> {
        options.secure_listen.map(|_| options.context()).transpose()?;
        Ok(Self { host, options, plain: None, secure: None })
    }

    pub fn address(&self) -> SocketAddr {
        self.plain.as_ref().map_or(self.options.listen, |(listener, _)| listener.address)
    }

    pub async fn close(&self) {
        futures_util::future::join_all(
            self.secure.iter().chain(&self.plain).map(|(listener, _)| listener.close()),
        )
        .await;
    }

    fn prepare(&self, settings: &Settings) -> Result<Placement> {
        require_keys(settings)?;
        let ConsumerSettings { listen, dtls, psk } = parse_settings(settings)?;
        let Some(listen) = listen.or(psk.as_ref().map(|_| ([127, 0, 0, 1], 0).into())) else {
            return match dtls && self.options.secure_listen.is_none() {
                true => Err(Error::invalid("dtls: needs listen, or the hub's coapsListen")),
                false => Ok(Placement::Shared { is_secure: dtls }),
            };
        };
        self.host.permit_listener(listen)?;
        let context = match &psk {
            Some(keys) => Some(Context::server(keys, None).map_err(|error| error.at("psk"))?),
            None => dtls.then(|| self.options.context()).transpose()?,
        };
        Ok(Placement::Own(listen, context))
    }
}

#[async_trait]
impl Face for CoapFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let url = |address, is_secure| {
            format!("coap{}://{}", if is_secure { "s" } else { "" }, self.host.advertise(address))
        };
        Ok(Box::new(match self.prepare(binding.settings)? {
            Placement::Shared { is_secure } => {
                let shared = if is_secure { &self.secure } else { &self.plain };
                let (listener, sessions) = shared.as_ref().ok_or_else(Error::shutdown)?;
                let id = binding.session.to_owned();
                sessions.write().insert(id.clone(), binding.provider);
                let url = format!("{}/s/{id}", url(listener.address, is_secure));
                CoapEndpoint { url, place: Place::Shared(sessions.clone(), id) }
            }
            Placement::Own(listen, context) => {
                let (address, is_secure) = (binding.pin(listen), context.is_some());
                let routes = Routes::Dedicated(binding.provider);
                let listener = Listener::open(address, context, routes, self.options.limits)?;
                CoapEndpoint { url: url(listener.address, is_secure), place: Place::Own(listener) }
            }
        }))
    }

    async fn check(&self, draft: Draft<'_>) -> Result<Claim> {
        Ok(match self.prepare(draft.settings)? {
            Placement::Shared { .. } => Claim::Nothing,
            Placement::Own(address, _) => Claim::Udp(address),
        })
    }

    fn shape(&self) -> Shape {
        Shape::from_type::<ConsumerSettings>()
    }

    fn secrets(&self) -> &'static [&'static str] {
        &["psk"]
    }

    fn profile(&self) -> Profile {
        Profile::new("CoAP", "For small devices")
            .secret_members(&["psk.*"])
            .fields([FormField::own_port()])
    }

    fn takes_anonymous_writes(&self, draft: Draft<'_>) -> bool {
        let Ok(ConsumerSettings { listen, dtls, psk }) = parse_settings(draft.settings) else {
            return false;
        };
        let Options { keys, credentials, .. } = &self.options;
        let has_authority = credentials.as_ref().is_some_and(|given| !given.roots.is_empty());
        let knows_peers = psk.is_some() || dtls && (!keys.is_empty() || has_authority);
        let shared = self.options.secure_listen.filter(|_| dtls).unwrap_or(self.options.listen);
        let is_local = listen.unwrap_or(shared).ip().to_canonical().is_loopback();
        draft.token.is_none() && !knows_peers && !is_local
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["listen"]).on_every_hub(true)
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
