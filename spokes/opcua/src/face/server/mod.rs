//! The server of one face: its connections, its clients' sessions, and the routing of requests.
//!
//! The library's server is not used. It gives each server 12 MB of standard nodes, rewrites source
//! times, drops notifications that wait, and has no hook to fix these or to check a certificate.

mod connection;
mod endpoints;
mod listener;
mod login;
mod requests;
mod services;
mod sessions;

use std::sync::Arc;
use std::sync::atomic::AtomicU32;

pub use endpoints::Offer;
use opcua::types::{ContextOwned, DecodingOptions};
use sessions::Session;
use spokewise_core::{Host, Target, Turnstile};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::standard::ServerObject;
use super::subscriptions::Subscriptions;
use super::{Space, model_changes};
use crate::security::{OwnIdentity, Pki};

pub struct Server {
    pub space: Arc<Space>,
    pub about: Arc<ServerObject>,
    pub subscriptions: Arc<Subscriptions>,
    offer: Offer,
    own: Arc<OwnIdentity>,
    pki: Arc<Pki>,
    sessions: sessions::Sessions,
    connections: listener::Connections,
    codec: Arc<ContextOwned>,
    channel_ids: AtomicU32,
    arrivals: Turnstile<u32>,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Server {
    pub fn new(
        space: Space,
        about: ServerObject,
        offer: Offer,
        own: Arc<OwnIdentity>,
        pki: Arc<Pki>,
    ) -> Arc<Self> {
        let options = DecodingOptions {
            max_message_size: about.max_message_size(),
            max_string_length: about.max_value_size,
            max_byte_string_length: about.max_value_size,
            max_array_length: about.max_value_size,
            ..DecodingOptions::default()
        };
        let (space, about) = (Arc::new(space), Arc::new(about));
        Arc::new(Self {
            subscriptions: Subscriptions::new(space.clone(), about.clone()),
            space,
            about,
            offer,
            own,
            pki,
            sessions: Default::default(),
            connections: Default::default(),
            codec: Arc::new(crate::wire::codec(options)),
            // A random start keeps a client from meeting its old channel's id after a restart.
            channel_ids: AtomicU32::new(rand::random_range(1..1 << 30)),
            arrivals: Turnstile::default(),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        })
    }

    /// `clients` are those that wait for the face to connect to them.
    pub fn start(
        self: &Arc<Self>,
        listener: TcpListener,
        host: &Arc<dyn Host>,
        clients: Vec<Target>,
    ) {
        let server = self.clone();
        self.spawn(async move {
            tokio::join!(
                server.accept(listener),
                server.subscriptions.run(),
                server.expire_sessions(),
                server.follow_trust(),
                model_changes::follow(&server.space, &server.subscriptions),
            );
        });
        for client in clients {
            self.spawn(self.clone().call_client(host.clone(), client));
        }
    }

    /// The task ends when the server stops, if not before.
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(work));
    }

    pub fn stop(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.subscriptions.clear();
    }

    pub async fn stopped(&self) {
        self.tasks.wait().await;
        self.subscriptions.clear();
    }
}
