//! Several hubs on NATS JetStream. One of them, the owner, holds a lease. It alone uses the store,
//! and it runs every session that must run only once. The others copy its list of sessions.
//!
//! | Job | Decides, without NATS | Talks to NATS |
//! |---|---|---|
//! | Who is the owner | `claim`, `validity` | `lease` |
//! | The store | `index`, `integrity` | `log` |
//! | Requests to the owner | `message` | `wire`, and over it `remote` and `storage` |

mod claim;
mod index;
mod integrity;
mod lease;
mod log;
mod message;
pub mod migrate;
mod remote;
pub mod repair;
mod storage;
mod validity;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use async_nats::connection::State;
use async_nats::jetstream::{self, stream};
use async_nats::{Client, ConnectOptions, ServerAddr};
pub use lease::Term;
pub use log::Log;
pub use message::{OwnerRequest, RemoteCall};
pub use remote::{RemoteProvider, serve_provider};
use spokewise_core::{Error, ErrorKind, Result, Secret};
pub use storage::ForwardedStorage;
use tokio::sync::watch;
pub use wire::Reply;

const STREAM: &str = "SPOKEWISE";
const SUBJECTS: &str = "spokewise.store";
const NATS_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Cluster {
    client: Client,
    jetstream: jetstream::Context,
    stream: stream::Stream<()>,
    replicas: usize,
    /// A random id, which is new at each start.
    hub: u64,
    /// The last claim that was seen, while another hub holds the lease.
    owner: watch::Sender<Option<claim::Claim>>,
    pub log: Arc<Log>,
}

/// How to reach NATS.
pub struct Options {
    pub servers: Vec<ServerAddr>,
    pub user: Option<String>,
    /// Without a user, the password is sent as a token.
    pub password: Option<Secret>,
    /// With this, the client insists on TLS for every server.
    pub tls: Option<rustls::ClientConfig>,
    pub replicas: usize,
}

/// Reads the setting `nats`.
pub fn parse_servers(urls: &[String]) -> anyhow::Result<Vec<ServerAddr>> {
    let parse =
        |url: &String| url.parse::<ServerAddr>().ok().filter(|server| !server.has_user_pass());
    let servers: Option<_> = urls.iter().map(parse).collect();
    servers.context("nats: takes URLs such as nats://host:4222, without credentials")
}

impl Cluster {
    /// Returns at once, and connects in the background.
    pub async fn join(options: Options) -> anyhow::Result<Arc<Self>> {
        let (servers, replicas) = (options.servers.clone(), options.replicas);
        let options = connect_options(options);
        let client = options.connect(servers).await.context("nats")?;
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(NATS_TIMEOUT);
        let stream = jetstream.get_stream_no_info(STREAM).await?;
        let log = Arc::new(Log::new(client.clone(), stream.clone()));
        let (hub, owner) = (rand::random(), watch::Sender::default());
        Ok(Arc::new(Self { client, jetstream, stream, replicas, hub, owner, log }))
    }

    async fn ensure_stream(&self) -> Result<()> {
        let config = stream::Config {
            name: STREAM.to_owned(),
            subjects: vec![format!("{SUBJECTS}.>")],
            num_replicas: self.replicas,
            allow_rollup: true,
            ..Default::default()
        };
        self.jetstream.get_or_create_stream(config).await.map(drop).map_err(unavailable)
    }
}

fn connect_options(Options { user, password, tls, .. }: Options) -> ConnectOptions {
    let options = ConnectOptions::new()
        .name("spokewise")
        .retry_on_initial_connect()
        .ping_interval(Duration::from_secs(2))
        .connection_timeout(Duration::from_secs(2))
        .reconnect_delay_callback(|attempts| Duration::from_millis(100) * attempts.min(5) as u32);
    let options = match tls {
        Some(tls) => options.tls_client_config(tls),
        None => options,
    };
    match (user, password.map(|password| password.reveal().to_owned())) {
        (Some(user), Some(password)) => options.user_and_password(user, password),
        (None, Some(token)) => options.token(token),
        (_, None) => options,
    }
}

/// Without a connection, the client would buffer a message and send it when it is out of date.
fn require_connection(client: &Client) -> Result<()> {
    let is_connected = client.connection_state() == State::Connected;
    is_connected
        .then_some(())
        .ok_or_else(|| unavailable("there is no connection; check nats, natsUser and natsPassword"))
}

fn unavailable(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Unavailable.because(format!("NATS is not available: {cause}"))
}

/// The largest payload to send. It leaves space for headers and for the reason of a dead letter.
fn payload_limit(client: &Client) -> usize {
    client.max_payload().saturating_sub(4096).max(1024)
}

fn require_fit(client: &Client, bytes: usize) -> Result<()> {
    let too_large = || {
        ErrorKind::TooLarge.because(format!(
            "{bytes} bytes do not fit into the NATS server's max_payload of {}",
            client.max_payload()
        ))
    };
    (bytes <= payload_limit(client)).then_some(()).ok_or_else(too_large)
}
