//! The hub's settings: defaults, then a file, then `SPOKEWISE_*` variables, then flags.

pub mod file;
mod sources;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use serde::{Deserialize, Deserializer};
pub use sources::{Gathered, variable};
use spokewise_core::{Secret, Span};
use spokewise_net::Credentials;

use crate::cli::Flags;
use crate::network::Rule;
use crate::secrets::{Secrets, Stated};
use crate::sessions::Spec;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Settings {
    pub listen: SocketAddr,
    pub coap_listen: SocketAddr,
    pub data_dir: Option<PathBuf>,
    /// Guards the management API.
    pub token: Option<Secret>,
    pub token_file: Option<PathBuf>,
    /// PEM or PKCS#12 files. With these every HTTP listener has TLS.
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tls_password: Option<Stated>,
    /// The authorities of which clients must show a certificate.
    pub tls_client_ca: Option<PathBuf>,
    pub coaps_listen: Option<SocketAddr>,
    /// Pre-shared keys for DTLS, by identity.
    pub coaps_keys: BTreeMap<String, Stated>,
    pub secrets: Secrets,
    pub audit_writes: bool,
    /// Allows listening beyond loopback with no token.
    pub insecure: bool,
    /// The name in endpoints, when a listener is bound to all interfaces.
    pub public_host: Option<String>,
    #[serde(deserialize_with = "list")]
    pub hosts: Vec<String>,
    /// Empty allows every address that is not link-local.
    #[serde(deserialize_with = "list")]
    pub allow_providers: Vec<Rule>,
    pub strict_trust: bool,
    pub request_timeout: Span,
    pub max_body: usize,
    pub max_sessions: usize,
    pub max_watchers: usize,
    pub max_session_watchers: usize,
    pub max_depth: usize,
    /// Requests a second, in each session.
    pub max_rate: NonZeroU32,
    /// Requests under way, in each session.
    pub max_pending: NonZeroU32,
    pub max_transfers: usize,
    /// The servers on which several hubs keep their sessions together.
    #[serde(deserialize_with = "list")]
    pub nats: Vec<String>,
    pub nats_user: Option<String>,
    /// A token, if there is no user.
    pub nats_password: Option<Stated>,
    pub nats_replicas: usize,
    pub log_level: LogLevel,
    pub log_format: Option<LogFormat>,
    pub sessions: Vec<Spec>,
    pub arrowhead: crate::arrowhead::Table,
}

#[derive(Debug, Clone, Copy, Deserialize)]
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

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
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
            arrowhead: Default::default(),
        }
    }
}

impl Settings {
    pub fn load(flags: &Flags) -> anyhow::Result<Self> {
        Gathered::from(flags)?.relying_on(|_| true)
    }

    /// The hub's own certificate, and the authorities that it trusts.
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
        let password =
            self.tls_password.as_ref().map(|own| self.secrets.token(own, true)).transpose()?;
        let (mut own, key) = (Credentials::default(), self.tls_key.as_ref().map(read).transpose()?);
        own.identify(&read(certificate)?, key.as_deref(), password.as_ref())
            .context("tlsCertificate")?;
        if let Some(file) = &self.tls_client_ca {
            own.trust(&read(file)?, password.as_ref()).context("tlsClientCa")?;
        }
        Ok(Some(own))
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

/// A list, or the comma-separated text that a variable holds.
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
