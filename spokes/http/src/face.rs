//! Sessions under `/s/{id}` on the hub's listener, or on a port of their own.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use actix_web::{HttpRequest, HttpResponse, web};
use parking_lot::RwLock;
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{
    Binding, Claim, Draft, Ending, Endpoint, Error, ErrorKind, Face, FormField, Host, Identity,
    ListenAddress, Profile, Provider, Result, Settings, Shape, async_trait, excerpt,
    parse_settings,
};
use spokewise_http_server::{OwnPort, Rules, problem, serve};

type Sessions = Arc<RwLock<HashMap<String, Arc<dyn Provider>>>>;

pub struct HttpFace {
    host: Arc<dyn Host>,
    rules: Arc<Rules>,
    shared_address: SocketAddr,
    sessions: Sessions,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ConsumerSettings {
    /// A port of its own, with the session at its root. Absent, it is under `/s/{id}` on the hub's.
    #[schemars(with = "Option<ListenAddress>")]
    listen: Option<SocketAddr>,
    /// `false` leaves a port of its own without the hub's TLS; `true` insists on it.
    tls: Option<bool>,
}

impl HttpFace {
    /// The hub runs the shared listener, and passes what is under `/s/` to [`Self::serve`].
    pub fn new(host: Arc<dyn Host>, rules: Arc<Rules>, shared_address: SocketAddr) -> Self {
        Self { host, rules, shared_address, sessions: Sessions::default() }
    }

    pub async fn serve(self: Arc<Self>, request: HttpRequest, body: web::Payload) -> HttpResponse {
        let served = async {
            self.rules.admit(&request)?;
            let whole = request.uri().path();
            let rest = whole.strip_prefix("/s/").unwrap_or_default();
            let (id, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            let provider = self.sessions.read().get(id).cloned();
            let absent = || {
                ErrorKind::NotFound
                    .because(format!("there is no HTTP session {} on this listener", excerpt(id)))
            };
            let base = &whole[..whole.len() - path.len()];
            serve(&request, body, &*provider.ok_or_else(absent)?, &self.rules, (base, path)).await
        };
        served.await.unwrap_or_else(|error| problem(&error))
    }

    /// Returns the address of the session's own port, if it asks for one, and the rules that apply.
    fn validate(&self, settings: &Settings) -> Result<(Option<SocketAddr>, Arc<Rules>)> {
        let ConsumerSettings { listen, tls } = parse_settings(settings)?;
        let rules = match (tls, self.rules.tls.is_some()) {
            (Some(true), false) => {
                return Err(Error::invalid("tls: needs the hub's tlsCertificate"));
            }
            (Some(false), true) if listen.is_none() => {
                return Err(Error::invalid("tls: can be false only with listen"));
            }
            (Some(false), true) => {
                Arc::new(Rules { tls: None, needs_certificate: false, ..Rules::clone(&self.rules) })
            }
            _ => self.rules.clone(),
        };
        listen.map(|address| self.host.permit_listener(address)).transpose()?;
        Ok((listen, rules))
    }

    fn open_own_port(
        &self,
        address: SocketAddr,
        provider: Arc<dyn Provider>,
        own_rules: Arc<Rules>,
    ) -> Result<OwnPort> {
        let rules = own_rules.clone();
        let answer = move |request: HttpRequest, body: web::Payload| {
            let (provider, rules) = (provider.clone(), rules.clone());
            async move {
                rules.admit(&request)?;
                serve(&request, body, &*provider, &rules, ("", request.uri().path())).await
            }
        };
        OwnPort::open(&*self.host, (own_rules.scheme(), address), &own_rules, answer)
    }
}

#[async_trait]
impl Face for HttpFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let (listen, rules) = self.validate(binding.settings)?;
        let Some(listen) = listen else {
            let id = binding.session.to_owned();
            self.sessions.write().insert(id.clone(), binding.provider);
            let url =
                format!("{}://{}/s/{id}", rules.scheme(), self.host.advertise(self.shared_address));
            return Ok(Box::new(Mounted { url, id, sessions: self.sessions.clone() }));
        };
        Ok(Box::new(self.open_own_port(binding.pin(listen), binding.provider, rules)?))
    }

    async fn check(&self, draft: Draft<'_>) -> Result<Claim> {
        Ok(self.validate(draft.settings)?.0.map_or(Claim::Nothing, Claim::Tcp))
    }

    fn shape(&self) -> Shape {
        Shape::from_type::<ConsumerSettings>()
    }

    fn profile(&self) -> Profile {
        Profile::new("HTTP", "For curl, scripts and apps").fields([FormField::own_port()])
    }

    fn takes_anonymous_writes(&self, draft: Draft<'_>) -> bool {
        let Ok((listen, rules)) = self.validate(draft.settings) else { return false };
        let address = listen.unwrap_or(self.shared_address).ip().to_canonical();
        draft.token.is_none() && !address.is_loopback() && !rules.needs_certificate
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["listen"]).on_every_hub(true)
    }
}

struct Mounted {
    url: String,
    id: String,
    sessions: Sessions,
}

#[async_trait]
impl Endpoint for Mounted {
    fn url(&self) -> String {
        self.url.clone()
    }

    async fn close(&self, _: Ending) {
        self.sessions.write().remove(&self.id);
    }
}
