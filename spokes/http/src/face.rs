//! Sessions under `/s/{id}` on the hub's listener, or on a port of their own.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use actix_web::dev::ServerHandle;
use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use parking_lot::RwLock;
use serde::Deserialize;
use spokewise_core::{
    Binding, Ending, Endpoint, Error, ErrorKind, Face, Host, Provider, Result, async_trait,
    excerpt, parse_settings,
};

use crate::origin::{check_host, check_origin};
use crate::{exchange, problem};

type Sessions = Arc<RwLock<HashMap<String, Arc<dyn Provider>>>>;

/// What holds on every HTTP listener.
#[derive(Debug, Clone)]
pub struct Rules {
    pub largest_body: usize,
    /// The domains by which the hub may be addressed, besides addresses and names without a dot.
    pub hosts: Vec<String>,
}

impl Rules {
    /// Refuses what a web page of another origin may have sent.
    pub fn admit(&self, request: &HttpRequest) -> Result<()> {
        check_origin(request).and_then(|()| check_host(request, &self.hosts))
    }
}

pub struct HttpFace {
    host: Arc<dyn Host>,
    rules: Arc<Rules>,
    shared_address: SocketAddr,
    sessions: Sessions,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConsumerSettings {
    listen: Option<SocketAddr>,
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
            exchange::serve(
                &request,
                body,
                &*provider.ok_or_else(absent)?,
                &self.rules,
                (base, path),
            )
            .await
        };
        served.await.unwrap_or_else(|error| problem(&error))
    }

    fn open_own_port(
        &self,
        listener: TcpListener,
        provider: Arc<dyn Provider>,
    ) -> io::Result<OwnPort> {
        let (address, rules) = (listener.local_addr()?, self.rules.clone());
        let serve = move |request: HttpRequest, body: web::Payload| {
            let (provider, rules) = (provider.clone(), rules.clone());
            async move {
                let served = async {
                    rules.admit(&request)?;
                    exchange::serve(&request, body, &*provider, &rules, ("", request.uri().path()))
                        .await
                };
                served.await.unwrap_or_else(|error| problem(&error))
            }
        };
        let server = HttpServer::new(move || App::new().default_service(web::to(serve.clone())))
            .workers(1)
            .tcp_nodelay(true)
            .disable_signals()
            .shutdown_timeout(1)
            .listen(listener)?
            .run();
        let handle = server.handle();
        tokio::spawn(server);
        Ok(OwnPort {
            url: format!("http://{}", self.host.advertise(address)),
            port: address.port(),
            handle,
        })
    }
}

#[async_trait]
impl Face for HttpFace {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        let Some(listen) = parse_settings::<ConsumerSettings>(binding.settings)?.listen else {
            let id = binding.session.to_owned();
            self.sessions.write().insert(id.clone(), binding.provider);
            let url = format!("http://{}/s/{id}", self.host.advertise(self.shared_address));
            return Ok(Box::new(Mounted { url, id, sessions: self.sessions.clone() }));
        };
        self.host.permit_listener(listen)?;
        let address = binding.pin(listen);
        let endpoint = self.open_own_port(bind(address)?, binding.provider);
        Ok(Box::new(endpoint.map_err(|fault| Error::cannot_listen(address, &fault))?))
    }
}

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listen = || {
        let socket = socket2::Socket::new(
            socket2::Domain::for_address(address),
            socket2::Type::STREAM,
            None,
        )?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        // The standard library's queue of 128 overflows when many clients connect at once.
        socket.listen(2048)?;
        Ok(socket.into())
    };
    listen().map_err(|fault: io::Error| Error::cannot_listen(address, &fault))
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

struct OwnPort {
    url: String,
    port: u16,
    handle: ServerHandle,
}

#[async_trait]
impl Endpoint for OwnPort {
    fn url(&self) -> String {
        self.url.clone()
    }

    fn port(&self) -> Option<u16> {
        Some(self.port)
    }

    async fn close(&self, _: Ending) {
        self.handle.stop(true).await;
    }
}
