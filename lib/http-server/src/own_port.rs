use std::net::SocketAddr;

use actix_web::{HttpRequest, HttpResponse, web};
use futures_util::FutureExt;
use spokewise_core::{Ending, Endpoint, Host, Result, async_trait};

use crate::{Rules, Server, bind, problem};

/// A session's own listener.
pub struct OwnPort {
    url: String,
    port: u16,
    server: Server,
}

impl OwnPort {
    pub fn open<F: Future<Output = Result<HttpResponse>> + 'static>(
        host: &dyn Host,
        (scheme, address): (&str, SocketAddr),
        rules: &Rules,
        serve: impl Fn(HttpRequest, web::Payload) -> F + Clone + Send + Sync + 'static,
    ) -> Result<Self> {
        let (socket, bound) = bind(address)?;
        let answer = move |request, body| {
            serve(request, body).map(|served| served.unwrap_or_else(|error| problem(&error)))
        };
        let server = Server::start(socket, rules, move |app| {
            app.default_service(web::to(answer.clone()));
        })?;
        Ok(Self {
            url: format!("{scheme}://{}", host.advertise(bound)),
            port: bound.port(),
            server,
        })
    }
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
        self.server.stop().await;
    }
}
