//! A running listener. actix's own server would start separate threads for each listener.

use std::fmt::Debug;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use actix_http::body::BoxBody;
use actix_http::{HttpServiceBuilder, Request, Response, TlsAcceptorConfig};
use actix_service::{IntoServiceFactory, Service, ServiceFactory, ServiceFactoryExt, map_config};
use actix_web::dev::AppConfig;
use actix_web::{App, web};
use spokewise_core::{ErrorKind, Result};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::Rules;
use crate::connections::{Connections, Registration, is_out_of_descriptors};
use crate::listener::store_certificate;
use crate::workers::Workers;

/// Further connections wait in the system's queue.
const MAX_WAITING: usize = 16;
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// Accepting pauses for this long after a failure, such as running out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);
const READY_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Holding this keeps the port open.
pub struct Server(Arc<Shared>);

struct Shared {
    routes: Box<dyn Fn(&mut web::ServiceConfig) + Send + Sync>,
    tls: Option<rustls::ServerConfig>,
    /// Once this is cancelled, no new connection or request is accepted.
    draining: CancellationToken,
    stopped: CancellationToken,
    /// This tracks the socket and each connection.
    open: TaskTracker,
}

struct Accepted {
    stream: TcpStream,
    registration: Registration,
    tracked: TaskTrackerToken,
}

impl Server {
    pub fn start(
        socket: TcpListener,
        rules: &Rules,
        routes: impl Fn(&mut web::ServiceConfig) + Send + Sync + 'static,
    ) -> Result<Self> {
        let socket = socket.set_nonblocking(true).and_then(|()| socket.try_into());
        let socket = socket
            .map_err(|fault| ErrorKind::Internal.because(format!("cannot listen: {fault}")))?;
        // This opens the spare descriptors, while there are some.
        Connections::get();
        let shared = Arc::new(Shared {
            routes: Box::new(routes),
            tls: rules.tls.clone(),
            draining: CancellationToken::new(),
            stopped: CancellationToken::new(),
            open: TaskTracker::new(),
        });
        let accepting = shared.clone().accept(socket);
        shared.open.spawn(shared.draining.clone().run_until_cancelled_owned(accepting));
        Ok(Self(shared))
    }

    /// Gives the last answers a moment to leave, and returns once the port is free.
    pub async fn stop(&self) {
        let Shared { draining, stopped, open, .. } = &*self.0;
        draining.cancel();
        open.close();
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, open.wait()).await;
        stopped.cancel();
        open.wait().await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.draining.cancel();
        self.0.stopped.cancel();
    }
}

impl Shared {
    /// Gives the connections to the workers in turn.
    async fn accept(self: Arc<Self>, socket: tokio::net::TcpListener) {
        let workers = Workers::get();
        let mut queues = vec![None; workers.count()];
        for worker in (0..workers.count()).cycle() {
            let stream = next_connection(&socket).await;
            let queue = queues[worker].get_or_insert_with(|| {
                let ((queue, arrivals), this) = (mpsc::channel(MAX_WAITING), self.clone());
                workers.spawn(worker, move || this.work(arrivals));
                queue
            });
            let registration = Connections::get().register(self.stopped.child_token());
            let _ = queue.send(Accepted { stream, registration, tracked: self.open.token() }).await;
        }
    }

    async fn work(self: Arc<Self>, arrivals: mpsc::Receiver<Accepted>) {
        let app = App::new().configure(&self.routes).into_factory();
        let app =
            map_config(app.map_err(|fault| fault.error_response()), |()| AppConfig::default());
        let Some(tls) = self.tls.clone() else {
            return self.serve(self.http().finish(app).tcp(), arrivals).await;
        };
        let http = self.http().on_connect_ext(store_certificate).finish(app);
        let handshake = TlsAcceptorConfig::default().handshake_timeout(HANDSHAKE_TIMEOUT);
        self.serve(http.rustls_0_23_with_config(tls, handshake), arrivals).await;
    }

    fn http<T, S>(&self) -> HttpServiceBuilder<T, S>
    where
        S: ServiceFactory<
                Request,
                Config = (),
                Error: Into<Response<BoxBody>> + 'static,
                InitError: Debug,
            >,
        <S::Service as Service<Request>>::Future: 'static,
    {
        let draining = self.draining.clone();
        HttpServiceBuilder::default()
            .tcp_nodelay(true)
            .client_request_timeout(HEAD_TIMEOUT)
            .client_disconnect_timeout(CLOSE_TIMEOUT)
            .graceful_shutdown_signal(move || draining.clone().cancelled_owned())
    }

    async fn serve(
        &self,
        factory: impl ServiceFactory<
            tokio::net::TcpStream,
            Config = (),
            Service: Service<tokio::net::TcpStream, Future: 'static>,
        >,
        mut arrivals: mpsc::Receiver<Accepted>,
    ) {
        let Ok(service) = factory.new_service(()).await else { return };
        while let Some(Accepted { stream, registration, tracked }) = arrivals.recv().await {
            let ready = until_ready(&service);
            let Some(Ok(())) = self.draining.run_until_cancelled(ready).await else { continue };
            let Ok(stream) = stream.try_into() else { continue };
            let connection = registration.run(service.call(stream));
            tokio::task::spawn_local(async move {
                connection.await;
                drop(tracked);
            });
        }
    }
}

async fn next_connection(socket: &tokio::net::TcpListener) -> TcpStream {
    let mut is_reported = false;
    loop {
        let fault = match socket.accept().await.and_then(|(stream, _)| stream.into_std()) {
            Ok(stream) => return stream,
            Err(fault) => fault,
        };
        if !std::mem::replace(&mut is_reported, true) {
            tracing::warn!(%fault, "an HTTP connection cannot be accepted");
        }
        if is_out_of_descriptors(&fault) {
            Connections::get().make_room();
        }
        tokio::time::sleep(ACCEPT_PAUSE).await;
    }
}

/// The TLS service limits the handshakes on a thread by not being ready. When there is room again,
/// it wakes only the listener that asked last, so each listener has to ask again by itself.
async fn until_ready<S: Service<tokio::net::TcpStream>>(service: &S) -> Result<(), S::Error> {
    loop {
        let ready = std::future::poll_fn(|context| service.poll_ready(context));
        if let Ok(outcome) = tokio::time::timeout(READY_POLL_INTERVAL, ready).await {
            return outcome;
        }
    }
}
