//! A session as an orchestrator asks for it.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use spokewise_core::{Error, Path, Result, Secret, Settings, Span, Timestamp, excerpt};
use spokewise_net::ClientTls;
use utoipa::ToSchema;

use crate::secrets::Stated;

const LONGEST_ID: usize = 64;
const MOST_FALLBACKS: usize = 8;
const MOST_PREFIXES: usize = 10_000;

/// What to join, and under which rules.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schema(as = SessionRequest)]
pub struct Spec {
    /// Letters, digits, `-`, `_` and `.`. The hub makes one up if none is given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
    pub id: Option<String>,
    #[schema(example = json!({"protocol": "coap"}))]
    pub consumer: Side,
    #[schema(example = json!({"protocol": "opcua", "url": "opc.tcp://127.0.0.1:4840/"}))]
    pub provider: Side,
    /// Used in this order while the provider is down. Each of these, and the provider, may have a
    /// `path` that the session's own paths lie beneath.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fallbacks: Vec<Side>,
    /// The session is deleted after this long with no request and no watcher.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, example = "10m")]
    pub idle_timeout: Option<Span>,
    /// Refuses everything but reading and observing.
    #[serde(default)]
    pub read_only: bool,
    /// The path prefixes that may be used. Absent means all, and empty means none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allow: Option<Vec<String>>,
    /// What consumers must present. It is never shown again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<serde_json::Value>, write_only)]
    pub token: Option<Stated>,
    /// From then on the token is refused, and streams end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(format = DateTime)]
    pub token_expires: Option<String>,
    /// Keeps on disk what cannot be delivered now, and delivers it later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outbox: Option<crate::outbox::Terms>,
    /// Requests a second, if fewer than the hub's `maxRate`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub max_rate: Option<std::num::NonZeroU32>,
}

/// A protocol, and the settings that its page in the manual lists.
#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Side {
    pub protocol: String,
    #[serde(flatten)]
    #[schema(value_type = std::collections::HashMap<String, serde_json::Value>)]
    pub settings: Settings,
}

// The settings may hold secrets.
impl std::fmt::Debug for Side {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Side").field("protocol", &self.protocol).finish_non_exhaustive()
    }
}

impl Side {
    fn is_any_of(&self, protocols: &[&str]) -> bool {
        protocols.iter().any(|own| own.eq_ignore_ascii_case(&self.protocol))
    }

    pub fn is_same_end(&self, other: &Self) -> bool {
        let keys = ["url", "originator", "broker", "prefix", "clientId", "listen"];
        self.protocol == other.protocol
            && keys.iter().all(|key| self.settings.get(*key) == other.settings.get(*key))
    }

    pub fn without(&self, secrets: &[&str]) -> Self {
        let mut shown = self.clone();
        shown
            .settings
            .retain(|key, _| !secrets.iter().chain(ClientTls::SECRETS).any(|own| own == key));
        shown
    }
}

impl Spec {
    pub const MOST_FALLBACKS: usize = MOST_FALLBACKS;

    pub fn from_document(document: serde_json::Value) -> Result<Self> {
        let serde_json::Value::Object(members) = document else {
            return Err(Error::invalid("a session is an object with a consumer and a provider"));
        };
        // Serde would quote a side that is a string, and that may be a URL with a password.
        if let Some(side) = ["consumer", "provider"]
            .into_iter()
            .find(|side| members.get(*side).is_some_and(|given| !given.is_object()))
        {
            return Err(Error::invalid(format!("{side}: must be an object with a protocol")));
        }
        let is_list_of_sides = |own: &serde_json::Value| {
            own.as_array().is_some_and(|all| {
                all.len() <= MOST_FALLBACKS && all.iter().all(|own| own.is_object())
            })
        };
        if !members.get("fallbacks").is_none_or(is_list_of_sides) {
            return Err(Error::invalid(format!(
                "fallbacks: must be a list of at most {MOST_FALLBACKS} providers"
            )));
        }
        let spec: Self = spokewise_core::parse_settings(&members)?;
        spec.id.as_deref().map(check_id).transpose()?;
        spec.allowed_paths()?;
        if spec.token == Some(Stated::Text(Secret::new(""))) {
            return Err(Error::invalid("token: must not be empty"));
        }
        if spec.expiry()?.is_some() && spec.token.is_none() {
            return Err(Error::invalid("tokenExpires: needs a token"));
        }
        if spec.outbox.is_some_and(|own| own.max_size < 1024 || own.max_age.0.is_zero()) {
            return Err(Error::invalid(
                "outbox: maxSize must be at least 1024 bytes, and maxAge more than nothing",
            ));
        }
        Ok(spec)
    }

    pub fn expiry(&self) -> Result<Option<Timestamp>> {
        self.token_expires
            .as_deref()
            .map(str::parse)
            .transpose()
            .map_err(|error: Error| error.at("tokenExpires"))
    }

    pub fn providers(&self) -> impl Iterator<Item = &Side> {
        std::iter::once(&self.provider).chain(&self.fallbacks)
    }

    /// Whether every hub of several has its face.
    pub fn is_served_everywhere(&self) -> bool {
        self.consumer.is_any_of(&["http", "coap"])
    }

    /// Whether it keeps anything, or does anything unasked, and so must run on one hub alone.
    pub fn needs_owner(&self) -> bool {
        !self.is_served_everywhere()
            || self.outbox.is_some()
            || self.idle_timeout.is_some()
            // Such a device calls one hub.
            || self.providers().any(|side| side.settings.contains_key("reverseConnect"))
            || !self.providers().all(|own| own.is_any_of(&["opcua", "http", "coap"]))
    }

    /// The same for as long as a path means the same place. Stored writes hold it.
    pub fn destination(&self) -> String {
        let keys = ["url", "path", "set", "unitId", "devices"];
        let place = serde_json::json!([
            self.provider.protocol.to_ascii_lowercase(),
            keys.map(|key| self.provider.settings.get(key))
        ]);
        short_digest(&place.to_string())
    }

    pub fn allowed_paths(&self) -> Result<Option<Vec<Path>>> {
        if self.allow.as_ref().is_some_and(|prefixes| prefixes.len() > MOST_PREFIXES) {
            return Err(Error::invalid(format!("allow: takes at most {MOST_PREFIXES} prefixes")));
        }
        // An empty entry would allow everything, and is more likely an unset variable.
        let parse = |prefix: &String| {
            if prefix.is_empty() {
                Err(Error::invalid("a prefix is empty; / allows all"))
            } else {
                prefix.parse()
            }
        };
        let paths = self.allow.as_ref().map(|prefixes| prefixes.iter().map(parse).collect());
        paths.transpose().map_err(|error: Error| error.at("allow"))
    }

    /// For a configured session with no id: the same for as long as it joins the same two ends.
    pub fn derived_id(&self) -> String {
        let keys = ["url", "broker", "prefix", "listen"];
        let end = |side: &Side| {
            serde_json::json!([side.protocol, keys.map(|key| side.settings.get(key))])
        };
        short_digest(&format!("{}{}", end(&self.consumer), end(&self.provider)))
    }
}

fn short_digest(text: &str) -> String {
    Sha256::digest(text)[..6].iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn check_id(id: &str) -> Result<()> {
    let is_sound = id.len() <= LONGEST_ID
        && id.starts_with(|first: char| first.is_ascii_alphanumeric())
        && id.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_.".contains(letter));
    is_sound.then_some(()).ok_or_else(|| {
        Error::invalid(format!("the id {} must be 1 to {LONGEST_ID} letters, digits, - _ or . and start with a letter or digit", excerpt(id)))
    })
}

pub fn random_id() -> String {
    const LETTERS: &[u8] = b"abcdefghijkmnpqrstuvwxyz23456789";
    (0..12).map(|_| char::from(LETTERS[rand::random_range(0..LETTERS.len())])).collect()
}
