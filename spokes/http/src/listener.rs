//! What every HTTP listener has in common: its socket, TLS, and who is let in.

use std::any::Any;
use std::io;
use std::net::{SocketAddr, TcpListener};

use actix_tls::accept::rustls_0_23::TlsStream;
use actix_web::HttpRequest;
use actix_web::dev::Extensions;
use spokewise_core::{Error, ErrorKind, Result};
use spokewise_net::ClientCertificate;

use crate::origin::{check_host, check_origin};

/// What holds on an HTTP listener.
#[derive(Debug, Clone)]
pub struct Rules {
    pub largest_body: usize,
    /// The domains by which the hub may be addressed, besides addresses and names without a dot.
    pub hosts: Vec<String>,
    pub tls: Option<rustls::ServerConfig>,
    pub needs_certificate: bool,
}

impl Rules {
    /// Refuses a client without its certificate, and what a web page of another origin may have sent.
    pub fn admit(&self, request: &HttpRequest) -> Result<()> {
        self.admit_by_any_name(request).and_then(|()| check_host(request, &self.hosts))
    }

    pub fn admit_by_any_name(&self, request: &HttpRequest) -> Result<()> {
        if self.needs_certificate && request.conn_data::<ClientCertificate>().is_none() {
            return Err(ErrorKind::Unauthenticated.because("this needs a client certificate"));
        }
        check_origin(request)
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }
}

pub fn client_certificate(request: &HttpRequest) -> Option<ClientCertificate> {
    request.conn_data().cloned()
}

/// For `HttpServer::on_connect`.
pub fn note_certificate(connection: &dyn Any, data: &mut Extensions) {
    let chain = connection
        .downcast_ref::<TlsStream<tokio::net::TcpStream>>()
        .and_then(|own| own.get_ref().1.peer_certificates());
    if let Some(certificate) = chain.and_then(|all| ClientCertificate::of(all.first()?)) {
        data.insert(certificate);
    }
}

/// Starts an `HttpServer` on a socket, by the rules. The server's type cannot be named.
#[macro_export]
macro_rules! run {
    ($server:expr, $socket:expr, $rules:expr) => {{
        let server = $server
            .tcp_nodelay(true)
            .disable_signals()
            .shutdown_timeout(1)
            .on_connect($crate::note_certificate);
        let server = server.tls_handshake_timeout(std::time::Duration::from_secs(10));
        let listening = match $rules.tls.clone() {
            Some(tls) => server.listen_rustls_0_23($socket, tls),
            None => server.listen($socket),
        };
        listening.map(|server| {
            let running = server.run();
            let handle = running.handle();
            tokio::spawn(running);
            handle
        })
    }};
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
