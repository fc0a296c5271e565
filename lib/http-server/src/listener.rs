//! What every HTTP listener has in common: its socket, TLS, and who is let in.

use std::io;
use std::net::{SocketAddr, TcpListener};

use actix_tls::accept::rustls_0_23::TlsStream;
use actix_web::HttpRequest;
use actix_web::dev::Extensions;
use spokewise_core::{Error, ErrorKind, Result};
use spokewise_net::ClientCertificate;

use crate::origin::{check_host, check_origin};

/// The rules that apply on an HTTP listener.
#[derive(Debug, Clone)]
pub struct Rules {
    pub largest_body: usize,
    /// The domains by which the hub may be addressed, besides addresses and names without a dot.
    pub hosts: Vec<String>,
    pub tls: Option<rustls::ServerConfig>,
    pub needs_certificate: bool,
}

impl Rules {
    /// Refuses a client without its certificate, and what a web page of another origin may have
    /// sent.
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

pub fn store_certificate(connection: &TlsStream<tokio::net::TcpStream>, data: &mut Extensions) {
    let chain = connection.get_ref().1.peer_certificates();
    if let Some(certificate) = chain.and_then(|all| ClientCertificate::of(all.first()?)) {
        data.insert(certificate);
    }
}

/// Returns the listening socket and the address that the system gave it.
pub fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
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
        let socket = TcpListener::from(socket);
        socket.local_addr().map(|bound| (socket, bound))
    };
    listen().map_err(|fault: io::Error| Error::cannot_listen(address, &fault))
}
