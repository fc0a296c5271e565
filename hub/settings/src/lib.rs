//! The hub's settings: defaults, then a file, then `SPOKEWISE_*` variables, then flags.

mod differences;
pub mod file;
mod flags;
mod parts;
pub mod schema;
mod sources;
mod yaml;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
pub use flags::Flags;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
pub use sources::{Gathered, variable};
use spokewise_core::{ListenAddress, Secret, Span};
use spokewise_host::Rule;
use spokewise_net::Credentials;
use spokewise_sessions::Spec;
use spokewise_sessions::secrets::{Secrets, Stated};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Settings {
    /// The management API and the shared HTTP face.
    #[schemars(with = "ListenAddress")]
    pub listen: SocketAddr,
    /// The shared CoAP face.
    #[schemars(with = "ListenAddress")]
    pub coap_listen: SocketAddr,
    /// Where sessions and certificates are kept. Absent, it is `spokewise` in `XDG_STATE_HOME`, or
    /// in `~/.local/state`.
    #[schemars(with = "Option<String>")]
    pub data_dir: Option<PathBuf>,
    /// Guards the management API and the metrics, and allows listening beyond loopback.
    #[schemars(with = "Option<String>", length(min = 1))]
    pub token: Option<Secret>,
    /// A file that holds the token.
    #[schemars(with = "Option<String>")]
    pub token_file: Option<PathBuf>,
    /// A PEM or PKCS#12 file. With it every HTTP listener has TLS.
    #[schemars(with = "Option<String>")]
    pub tls_certificate: Option<PathBuf>,
    /// The key of `tlsCertificate`, if that is in a file of its own.
    #[schemars(with = "Option<String>")]
    pub tls_key: Option<PathBuf>,
    /// For an encrypted key or a PKCS#12 file.
    #[schemars(with = "Option<Secret>")]
    pub tls_password: Option<Stated>,
    /// A file with the authorities of which clients must show a certificate. Like a token, it allows
    /// listening beyond loopback.
    #[schemars(with = "Option<String>")]
    pub tls_client_ca: Option<PathBuf>,
    /// A shared CoAP port with DTLS.
    #[schemars(with = "Option<ListenAddress>")]
    pub coaps_listen: Option<SocketAddr>,
    /// Pre-shared keys for DTLS by identity, each as text or as `hex:0a1b`.
    #[schemars(with = "BTreeMap<String, Secret>")]
    pub coaps_keys: BTreeMap<String, Stated>,
    /// Secrets by name, which settings refer to as `{"$secret": name}`.
    #[schemars(extend("default" = {}))]
    pub secrets: Secrets,
    /// Logs each change that is made through a session.
    pub audit_writes: bool,
    /// Allows listening beyond loopback with no token.
    pub insecure: bool,
    /// The host in endpoints, when a listener is bound to all interfaces. Absent, it is the
    /// machine's name.
    pub public_host: Option<String>,
    /// Further names with a dot that the hub answers to.
    #[serde(deserialize_with = "list")]
    pub hosts: Vec<String>,
    /// The networks, addresses and names that sessions may connect to. Empty allows all but
    /// link-local, multicast and cloud metadata addresses.
    #[serde(deserialize_with = "list")]
    #[schemars(with = "Vec<String>", extend("default" = []))]
    pub allow_providers: Vec<Rule>,
    /// No OPC UA server's certificate is pinned on first use.
    pub strict_trust: bool,
    /// How long a provider has for each request.
    pub request_timeout: Span,
    /// Bytes in a request, on every face.
    pub max_body: usize,
    /// Sessions in the hub.
    pub max_sessions: usize,
    /// Open streams, `publish` paths included.
    pub max_watchers: usize,
    /// Open streams in one session.
    pub max_session_watchers: usize,
    /// Nesting of JSON, CBOR, XML and structures.
    #[schemars(range(min = 8, max = 64))]
    pub max_depth: usize,
    /// Requests a second, in each session.
    #[schemars(with = "u32", range(min = 1))]
    pub max_rate: NonZeroU32,
    /// Requests under way, in each session.
    #[schemars(with = "u32", range(min = 1))]
    pub max_pending: NonZeroU32,
    /// Unfinished CoAP uploads on one port.
    pub max_transfers: usize,
    /// The servers on which several hubs keep their sessions together.
    #[serde(deserialize_with = "list")]
    pub nats: Vec<String>,
    /// The user at the NATS servers.
    pub nats_user: Option<String>,
    /// The password of `natsUser`. With no user, it is a token.
    #[schemars(with = "Option<Secret>")]
    pub nats_password: Option<Stated>,
    /// For a stream that does not exist yet. Use 3 on a NATS cluster.
    pub nats_replicas: usize,
    /// `debug` logs each failed request.
    pub log_level: LogLevel,
    /// Absent, it is `text` on a terminal and else `json`. Logs go to standard error.
    pub log_format: Option<LogFormat>,
    /// The sessions that the hub has from its start.
    #[schemars(with = "Vec<spokewise_core::Settings>")]
    pub sessions: Vec<Spec>,
    /// Whether there is a configuration file. Without one, nothing says that a session has left it.
    #[serde(skip)]
    pub has_file: bool,
    /// The Arrowhead local cloud to join.
    #[schemars(with = "spokewise_core::Settings")]
    pub arrowhead: RawTable,
}

/// A table as it was written. It is parsed later, once the hub's named secrets are known.
#[derive(Default, PartialEq, Deserialize)]
pub struct RawTable(pub Option<serde_json::Value>);

// It may hold passwords.
impl std::fmt::Debug for RawTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RawTable").finish_non_exhaustive()
    }
}

#[derive(Debug, Clone, Copy, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    #[serde(alias = "Error", alias = "ERROR")]
    Error,
    #[serde(alias = "Warn", alias = "WARN")]
    Warn,
    #[serde(alias = "Info", alias = "INFO")]
    Info,
    #[serde(alias = "Debug", alias = "DEBUG")]
    Debug,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[serde(alias = "Text", alias = "TEXT")]
    Text,
    #[serde(alias = "Json", alias = "JSON")]
    Json,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 8462).into(),
            coap_listen: ([127, 0, 0, 1], 5683).into(),
            data_dir: None,
            token: None,
            token_file: None,
            tls_certificate: None,
            tls_key: None,
            tls_password: None,
            tls_client_ca: None,
            coaps_listen: None,
            coaps_keys: BTreeMap::new(),
            secrets: Secrets::default(),
            audit_writes: false,
            insecure: false,
            public_host: None,
            hosts: Vec::new(),
            allow_providers: Vec::new(),
            strict_trust: false,
            request_timeout: Span(Duration::from_secs(10)),
            max_body: 4 << 20,
            max_sessions: 20_000,
            max_watchers: 200_000,
            max_session_watchers: 100_000,
            max_depth: spokewise_payload::USUAL_DEPTH,
            max_rate: const { NonZeroU32::new(500_000).expect("it is not zero") },
            max_pending: const { NonZeroU32::new(30_000).expect("it is not zero") },
            max_transfers: 10_000,
            nats: Vec::new(),
            nats_user: None,
            nats_password: None,
            nats_replicas: 1,
            log_level: LogLevel::Info,
            log_format: None,
            sessions: Vec::new(),
            has_file: false,
            arrowhead: Default::default(),
        }
    }
}

impl Settings {
    pub fn load(flags: &Flags) -> anyhow::Result<Self> {
        Gathered::from(flags)?.relying_on(|_| true)
    }

    /// Loads the hub's certificate, and the authorities that it trusts.
    pub fn credentials(&self) -> anyhow::Result<Option<Credentials>> {
        let read = |file: &PathBuf| {
            std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))
        };
        let Some(certificate) = &self.tls_certificate else {
            ensure!(
                self.tls_key.is_none() && self.tls_client_ca.is_none(),
                "tlsKey and tlsClientCa need tlsCertificate"
            );
            return Ok(None);
        };
        let password = self
            .tls_password
            .as_ref()
            .map(|stated| self.secrets.token(stated, true))
            .transpose()?;
        let (mut credentials, key) =
            (Credentials::default(), self.tls_key.as_ref().map(read).transpose()?);
        credentials
            .identify(&read(certificate)?, key.as_deref(), password.as_ref())
            .context("tlsCertificate")?;
        if let Some(file) = &self.tls_client_ca {
            credentials.trust(&read(file)?, password.as_ref()).context("tlsClientCa")?;
        }
        Ok(Some(credentials))
    }

    pub fn data_dir(&self) -> anyhow::Result<PathBuf> {
        let under = |name, rest: &str| {
            std::env::var_os(name)
                .filter(|dir| !dir.is_empty())
                .map(|dir| Path::new(&dir).join(rest))
        };
        let usual = || {
            under("XDG_STATE_HOME", "spokewise").or_else(|| under("HOME", ".local/state/spokewise"))
        };
        self.data_dir.clone().or_else(usual).context("there is no home folder; give --data-dir")
    }
}

/// Reads a list, or the comma-separated text of a variable.
fn list<'de, D: Deserializer<'de>, T: std::str::FromStr<Err: std::fmt::Display>>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a list of strings")]
    enum Given {
        List(Vec<String>),
        Text(String),
    }
    let items = match Given::deserialize(input)? {
        Given::List(items) => items,
        Given::Text(text) => text.split(',').map(str::to_owned).collect(),
    };
    items.iter().map(|item| item.trim().parse().map_err(serde::de::Error::custom)).collect()
}
