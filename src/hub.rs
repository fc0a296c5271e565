//! Puts the hub together, and takes it apart again in the right order.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;

use actix_web::web;
use spokewise_coap::CoapFace;
use spokewise_core::Host;
use spokewise_http::{Rules, Server};
use spokewise_net::Credentials;
use tokio::signal::unix::{SignalKind, signal};

use crate::api::{self, Api};
use crate::arrowhead::{self, Cloud, Registrar};
use crate::cluster::Cluster;
use crate::network::Network;
use crate::sessions::Sessions;
use crate::settings::Settings;
use crate::spokes::{self, Faces};
use crate::store::Store;

pub struct Hub {
    pub sessions: Arc<Sessions>,
    /// Of the management API.
    pub url: String,
    http: Server,
    coap: Arc<CoapFace>,
    registrar: Registrar,
}

impl Hub {
    pub async fn start(settings: Settings) -> anyhow::Result<Self> {
        let mut network = Network::new(&settings);
        let credentials = settings.credentials()?;
        let rules = rules(&settings, &network, credentials.as_ref())?;
        let (callbacks, largest_body) = (network.callbacks.clone(), settings.max_body);
        [settings.listen, settings.coap_listen]
            .into_iter()
            .chain(settings.coaps_listen)
            .try_for_each(|own| network.permit_listener(own))?;

        let (listener, http_address) =
            spokewise_http::bind(settings.listen).map_err(|error| error.at("HTTP"))?;
        callbacks
            .origin
            .get_or_init(|| format!("{}://{}", rules.scheme(), network.advertise(http_address)));
        let data_dir = settings.data_dir()?;
        let cluster = Cluster::join(&settings).await?;
        let store = match &cluster {
            Some(cluster) => Store::on(cluster.log.clone()),
            None => Store::open(&data_dir)?,
        };
        (network.store, network.cluster) = (Some(store.clone()), cluster.clone());
        let network = Arc::new(network);
        let host: Arc<dyn Host> = network.clone();
        let shared = spokes::Shared::new(&data_dir);
        let pki = shared.pki.clone();
        let coap = CoapFace::listen(host.clone(), spokes::coap_options(&settings, credentials)?)
            .map_err(|error| error.at("CoAP"))?;
        let Faces { http, coap, mqtt, mut all } =
            spokes::faces(&host, &settings, &data_dir, &shared, rules.clone(), http_address, coap);
        let mut connectors = spokes::connectors(&host, &settings, &shared);
        let cloud = Cloud::new(host.clone(), &settings, http_address).await?;
        spokes::add_arrowhead(&mut all, &mut connectors, &cloud, rules.clone(), mqtt)?;
        let sessions = Sessions::start(store, cluster, all, connectors, &settings).await?;
        network.sessions.get_or_init(|| Arc::downgrade(&sessions));
        let registrar = Registrar::start(&cloud, &sessions)?;

        let api = web::Data::new(Api {
            sessions: sessions.clone(),
            pki,
            rules: rules.clone(),
            token: settings.token,
        });
        let console = crate::console::routes(&host, coap.address());
        let routes = move |app: &mut web::ServiceConfig| {
            let face = http.clone();
            let serve = move |request, body| face.clone().serve(request, body);
            let receivers = callbacks.clone();
            let call_back =
                move |request, body| receivers.clone().serve(request, body, largest_body);
            app.app_data(api.clone())
                .service(web::scope("/s").default_service(web::to(serve)))
                .service(web::scope(crate::callbacks::PREFIX).default_service(web::to(call_back)))
                .app_data(web::Data::from(cloud.clone()))
                .configure(arrowhead::routes)
                .configure(&console)
                .configure(api::routes);
        };
        let http = Server::start(listener, &rules, routes)?;
        Ok(Self {
            sessions,
            url: format!("{}://{http_address}", rules.scheme()),
            http,
            coap,
            registrar,
        })
    }

    pub fn coap_address(&self) -> SocketAddr {
        self.coap.address()
    }

    pub fn announce(&self) {
        let (http, coap) = (&self.url, self.coap.address());
        tracing::info!(%http, %coap, version = env!("CARGO_PKG_VERSION"), "ready");
        // Nobody need be reading.
        let _ = writeln!(std::io::stdout(), "Spokewise is ready on {http} and coap://{coap}");
    }

    /// Requests under way get their answers before any connection or listener is closed.
    pub async fn stop(self) {
        tracing::info!("stopping");
        self.registrar.stop().await;
        self.sessions.pause_all().await;
        tokio::join!(self.http.stop(), self.coap.close());
        tracing::info!("stopped");
    }
}

/// What holds on every HTTP listener.
pub fn rules(
    settings: &Settings,
    network: &Network,
    credentials: Option<&Credentials>,
) -> spokewise_core::Result<Arc<Rules>> {
    Ok(Arc::new(Rules {
        largest_body: settings.max_body,
        hosts: settings.hosts.iter().chain([&network.public_host]).cloned().collect(),
        tls: credentials.map(Credentials::server_config).transpose()?,
        needs_certificate: settings.tls_client_ca.is_some(),
    }))
}

/// Resolves on SIGTERM or Ctrl-C. Signals count from this call, not from the first poll.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
