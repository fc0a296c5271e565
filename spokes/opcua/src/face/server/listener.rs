//! Where connections come from: the listener, and clients that wait for reverse connect.

use std::sync::Arc;
use std::time::Duration;

use opcua::core::comms::tcp_types::{ErrorMessage, ReverseHelloMessage};
use opcua::types::StatusCode;
use parking_lot::Mutex;
use spokewise_core::{ErrorKind, Host, Result, Target};
use spokewise_net::Backoff;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use super::Server;
use super::connection::Connection;
use crate::wire;

const MAX_CONNECTIONS: usize = 256;
const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// With reverse connect, a client may keep the socket until it needs one. It may also be gone.
const REVERSE_HELLO_TIMEOUT: Duration = Duration::from_secs(120);

/// Each connection's channel id and the token that ends it, the oldest first.
#[derive(Default)]
pub struct Connections(Mutex<Vec<(u32, CancellationToken)>>);

impl Server {
    pub(super) async fn accept(self: &Arc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => self.serve(stream, HELLO_TIMEOUT, CancellationToken::new()),
                Err(fault) => {
                    tracing::warn!(%fault, "an OPC UA connection cannot be accepted");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }

    /// Keeps one unused socket open at a client that waits for servers (Part 6, 7.1.3).
    pub(super) async fn call_client(self: Arc<Self>, host: Arc<dyn Host>, client: Target) {
        let mut backoff = Backoff::default();
        loop {
            let called = self.call(&*host, &client).await;
            let warning = called.as_ref().err().map(|error| format!("reverseConnect: {error}"));
            self.space.warn(&client.to_string(), warning.into_iter().collect());
            if let Ok(stream) = called {
                let taken = CancellationToken::new();
                self.serve(stream, REVERSE_HELLO_TIMEOUT, taken.clone());
                taken.cancelled().await;
            }
            backoff.pause().await;
        }
    }

    async fn call(&self, host: &dyn Host, client: &Target) -> Result<TcpStream> {
        let mut stream = wire::connect(client, &host.resolve(client).await?).await?;
        let greeting = ReverseHelloMessage::new(&self.own.application_uri, &self.offer.url);
        let sent = wire::send(&mut stream, &greeting).await;
        sent.map(|()| stream).map_err(|failure| ErrorKind::Unavailable.because(failure.reason))
    }

    /// `greeted` is cancelled once the client has sent its Hello, or has gone.
    fn serve(
        self: &Arc<Self>,
        stream: TcpStream,
        hello_timeout: Duration,
        greeted: CancellationToken,
    ) {
        let (server, greeted) = (self.clone(), greeted.drop_guard());
        let Some((id, evicted)) = self.make_room() else {
            let refusal =
                ErrorMessage::new(StatusCode::BadTcpServerTooBusy, "too many connections");
            let _ = stream.try_write(&opcua::types::SimpleBinaryEncodable::encode_to_vec(&refusal));
            return;
        };
        self.spawn(async move {
            let _admission = Admission { server: &server, id };
            let work = Connection::run(&server, id, stream, hello_timeout, greeted);
            evicted.run_until_cancelled(work).await;
        });
    }

    /// At the limit, the oldest connection without a session is closed (Part 4, 5.5.2).
    fn make_room(&self) -> Option<(u32, CancellationToken)> {
        let mut all = self.connections.0.lock();
        if all.len() >= MAX_CONNECTIONS {
            let idle = all.iter().position(|(id, _)| !self.sessions.is_active_on(*id))?;
            all.remove(idle).1.cancel();
        }
        let id = self.channel_ids.fetch_add(1, std::sync::atomic::Ordering::Relaxed).max(1);
        all.push((id, CancellationToken::new()));
        all.last().cloned()
    }
}

/// Releases what a connection held, however the connection ends.
struct Admission<'a> {
    server: &'a Server,
    id: u32,
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        self.server.connections.0.lock().retain(|(id, _)| *id != self.id);
        self.server.sessions.detach(self.id);
    }
}
