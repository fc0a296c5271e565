//! Puts the hub together, and takes it apart again in the right order.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use actix_web::web;
use spokewise_api::Api;
use spokewise_cluster::Cluster;
use spokewise_core::Host;
use spokewise_host::{Network, callbacks};
use spokewise_http_server::Server;
use spokewise_sessions::{Sessions, Spokes};
use spokewise_settings::Settings;
use spokewise_store::Store;
use tokio::signal::unix::{SignalKind, signal};

#[cfg(feature = "arrowhead")]
use crate::arrowhead::{self, Cloud, Registrar};
use crate::routes;
use crate::spokes::{self, Faces, Listeners, Parts};

pub struct Hub {
    pub sessions: Arc<Sessions>,
    pub network: Arc<Network>,
    pub api: web::Data<Api>,
    /// Where the management API is.
    pub url: String,
    http: Server,
    faces: Faces,
    #[cfg(feature = "arrowhead")]
    registrar: Registrar,
}

impl Hub {
    pub async fn start(settings: &Settings) -> anyhow::Result<Self> {
        spokewise_http_server::raise_descriptor_limit();
        let mut network = settings.network();
        let credentials = settings.credentials()?;
        let rules = settings.http_rules(&network, credentials.as_ref())?;
        let (callbacks, max_body) = (network.callbacks.clone(), settings.max_body);
        for address in
            [settings.listen, settings.coap_listen].into_iter().chain(settings.coaps_listen)
        {
            network.permit_listener(address)?;
        }
        let (listener, http_address) =
            spokewise_http_server::bind(settings.listen).map_err(|error| error.at("HTTP"))?;
        (callbacks.origin)
            .get_or_init(|| format!("{}://{}", rules.scheme(), network.advertise(http_address)));

        let data_dir = settings.data_dir()?;
        let (cluster, store) = match settings.cluster_options()? {
            Some(options) => {
                let cluster = Cluster::join(options).await?;
                (Some(cluster.clone()), Store::on(cluster.log.clone()))
            }
            None => (None, Store::open(&data_dir)?),
        };
        (network.store, network.cluster) = (Some(store.clone()), cluster.clone());
        let network = Arc::new(network);

        let parts = Parts::new(network.clone(), &data_dir);
        let listeners =
            Listeners { rules: rules.clone(), http_address, credentials, is_check: false };
        let (mut faces, mut connectors) =
            (parts.faces(settings, listeners)?, parts.connectors(settings));
        #[cfg(feature = "arrowhead")]
        let cloud = Cloud::new(network.clone(), settings, http_address).await?;
        #[cfg(feature = "arrowhead")]
        spokes::add_arrowhead(&mut faces, &mut connectors, &cloud, rules.clone())?;
        let all = Spokes { faces: std::mem::take(&mut faces.all), connectors };
        let sessions = Sessions::start(store, cluster, all, settings.session_options()).await?;
        network.sessions.get_or_init(|| Arc::downgrade(&sessions));
        #[cfg(feature = "arrowhead")]
        let registrar = Registrar::start(&cloud, &sessions)?;

        let api = web::Data::new(Api {
            sessions: sessions.clone(),
            rules: rules.clone(),
            token: settings.token.clone().into(),
            description: routes::describe,
        });
        let coap =
            faces.coap_address().map(|address| format!("coap://{}", network.advertise(address)));
        let console = spokewise_console::routes(&sessions.spokes, &spokes::CONSOLE_ORDER, coap);
        #[cfg(feature = "http")]
        let face = faces.http.clone();
        let served = api.clone();
        let routes = move |app: &mut web::ServiceConfig| {
            #[cfg(feature = "http")]
            app.service(web::scope("/s").default_service(web::to({
                let face = face.clone();
                move |request, body| face.clone().serve(request, body)
            })));
            #[cfg(feature = "opcua")]
            app.app_data(web::Data::from(parts.pki.clone()));
            let receivers = callbacks.clone();
            let call_back = move |request, body| receivers.clone().serve(request, body, max_body);
            app.service(web::scope(callbacks::PREFIX).default_service(web::to(call_back)));
            #[cfg(feature = "arrowhead")]
            app.app_data(web::Data::from(cloud.clone())).configure(arrowhead::routes);
            app.app_data(served.clone())
                .configure(&console)
                .configure(routes::add)
                .configure(spokewise_api::routes);
        };
        Ok(Self {
            sessions,
            network,
            api,
            url: format!("{}://{http_address}", rules.scheme()),
            http: Server::start(listener, &rules, routes)?,
            faces,
            #[cfg(feature = "arrowhead")]
            registrar,
        })
    }

    pub fn coap_address(&self) -> Option<SocketAddr> {
        self.faces.coap_address()
    }

    pub fn announce(&self) {
        let (http, coap) = (&self.url, self.coap_address());
        let version = env!("CARGO_PKG_VERSION");
        tracing::info!(%http, coap = coap.map(tracing::field::display), version, "ready");
        let coap = coap.map(|address| format!(" and coap://{address}")).unwrap_or_default();
        let (line, (done, written)) =
            (format!("Spokewise is ready on {http}{coap}"), mpsc::channel());
        // A standard output that is closed, or that nobody reads, is no reason to stop.
        let _ = std::thread::Builder::new()
            .spawn(move || done.send(writeln!(std::io::stdout(), "{line}")));
        let _ = written.recv_timeout(Duration::from_millis(200));
    }

    /// Requests in progress get their answers before any connection or listener is closed.
    pub async fn stop(self) {
        tracing::info!("stopping");
        #[cfg(feature = "arrowhead")]
        self.registrar.stop().await;
        self.sessions.pause_all().await;
        tokio::join!(self.http.stop(), self.faces.close());
        tracing::info!("stopped");
    }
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
