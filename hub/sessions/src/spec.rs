//! A session as an orchestrator asks for it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use spokewise_core::{Error, Path, Result, Secret, Settings, Span, Timestamp, excerpt};
use spokewise_outbox::OutboxSettings;
use utoipa::ToSchema;

use crate::guards;
use crate::secrets::Stated;

const MAX_ID_LENGTH: usize = 64;
const MAX_FALLBACKS: usize = 8;
const MAX_PREFIXES: usize = 10_000;
/// The one setting of a provider that is the hub's and not its spoke's.
pub const BASE_PATH: &str = "path";

/// What to join, and under which rules.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schema(as = SessionRequest)]
pub struct Spec {
    /// Letters, digits, `-`, `_` and `.`. The hub makes one up if none is given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
    #[schemars(pattern("^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"))]
    pub id: Option<String>,
    #[schema(example = json!({"protocol": "coap"}))]
    #[schemars(skip)]
    pub consumer: Side,
    #[schema(example = json!({"protocol": "opcua", "url": "opc.tcp://127.0.0.1:4840/"}))]
    #[schemars(skip)]
    pub provider: Side,
    /// Used in this order while the provider is down. Each of these, and the provider, may have a
    /// `path` that the session's own paths lie beneath.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<Settings>")]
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
    #[schemars(with = "Option<Secret>")]
    pub token: Option<Stated>,
    /// From then on the token is refused, and streams end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(format = DateTime)]
    pub token_expires: Option<String>,
    /// Keeps on disk what cannot be delivered now, and delivers it later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outbox: Option<OutboxSettings>,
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

/// One of a session's providers, with its names.
pub struct ProviderPlace<'a> {
    pub side: &'a Side,
    /// As errors name it: `provider` or `fallbacks[0]`.
    pub name: String,
    /// Each provider stores its data in a scope of its own.
    pub scope: String,
}

impl Spec {
    pub const MAX_FALLBACKS: usize = MAX_FALLBACKS;

    pub fn from_document(document: serde_json::Value) -> Result<Self> {
        let serde_json::Value::Object(mut members) = document else {
            return Err(Error::invalid("a session is an object with a consumer and a provider"));
        };
        // Serde would quote a side that is a string, and that may be a URL with a password.
        if let Some(side) = ["consumer", "provider"]
            .into_iter()
            .find(|side| members.get(*side).is_some_and(|given| !given.is_object()))
        {
            return Err(Error::invalid(format!("{side}: must be an object with a protocol")));
        }
        let is_list_of_sides = |list: &serde_json::Value| {
            list.as_array().is_some_and(|all| {
                all.len() <= MAX_FALLBACKS && all.iter().all(|side| side.is_object())
            })
        };
        if !members.get("fallbacks").is_none_or(is_list_of_sides) {
            return Err(Error::invalid(format!(
                "fallbacks: must be a list of at most {MAX_FALLBACKS} providers"
            )));
        }
        guards::check_nulls(&members)?;
        let allow = members.get("allow").and_then(serde_json::Value::as_array);
        check_prefix_count(allow.map_or(0, Vec::len))?;
        // Serde would copy a side twice, and a register map or a model may be large.
        let settings = ["consumer", "provider"].map(|side| take_settings(members.get_mut(side)));
        let mut spec: Self = spokewise_core::parse_settings(&members)?;
        [spec.consumer.settings, spec.provider.settings] = settings;
        spec.id.as_deref().map(check_id).transpose()?;
        for (index, prefix) in spec.allow.iter().flatten().enumerate() {
            guards::check_prefix(prefix)
                .map_err(|error| error.at(format_args!("allow[{index}]")))?;
        }
        spec.allowed_paths()?;
        if spec.token == Some(Stated::Text(Secret::new(""))) {
            return Err(Error::invalid("token: must not be empty"));
        }
        if spec.expiry()?.is_some() && spec.token.is_none() {
            return Err(Error::invalid("tokenExpires: needs a token"));
        }
        if spec.outbox.is_some_and(|outbox| outbox.max_size < 1024 || outbox.max_age.0.is_zero()) {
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

    pub fn provider_places(&self, id: &str) -> impl Iterator<Item = ProviderPlace<'_>> {
        self.providers().enumerate().map(move |(index, side)| {
            let scope = if index == 0 { id.to_owned() } else { format!("{id}/{index}") };
            ProviderPlace { side, name: provider_name(index), scope }
        })
    }

    pub fn allowed_paths(&self) -> Result<Option<Vec<Path>>> {
        check_prefix_count(self.allow.as_ref().map_or(0, Vec::len))?;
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

    /// The id of a configured session that has none. It is stored and is part of endpoints, so this
    /// formula must not change. Sessions that it cannot tell apart are asked for ids of their own.
    pub fn derived_id(&self) -> String {
        let keys = ["url", "broker", "prefix", "listen"];
        let end = |side: &Side| {
            serde_json::json!([side.protocol, keys.map(|key| side.settings.get(key))])
        };
        short_digest(&format!("{}{}", end(&self.consumer), end(&self.provider)))
    }
}

fn check_prefix_count(count: usize) -> Result<()> {
    let refusal = || Error::invalid(format!("allow: takes at most {MAX_PREFIXES} prefixes"));
    (count <= MAX_PREFIXES).then_some(()).ok_or_else(refusal)
}

/// Takes all but the protocol out of a side.
fn take_settings(side: Option<&mut serde_json::Value>) -> Settings {
    let Some(serde_json::Value::Object(side)) = side else { return Settings::new() };
    let protocol = side.shift_remove_entry("protocol");
    std::mem::replace(side, protocol.into_iter().collect())
}

/// The name of the provider at this position among a session's providers.
pub fn provider_name(index: usize) -> String {
    index.checked_sub(1).map_or_else(|| "provider".to_owned(), |rank| format!("fallbacks[{rank}]"))
}

/// Takes the path that a session's own paths lie under out of a provider's settings.
pub fn take_base(settings: &mut Settings) -> Result<Path> {
    let Some(path) = settings.shift_remove(BASE_PATH) else { return Ok(Path::default()) };
    let path = path.as_str().ok_or_else(|| Error::invalid("must be text"));
    path.and_then(str::parse).map_err(|error| error.at(BASE_PATH))
}

pub fn short_digest(text: &str) -> String {
    Sha256::digest(text)[..6].iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn check_id(id: &str) -> Result<()> {
    let is_valid = id.len() <= MAX_ID_LENGTH
        && id.starts_with(|first: char| first.is_ascii_alphanumeric())
        && id.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_.".contains(letter));
    is_valid.then_some(()).ok_or_else(|| {
        Error::invalid(format!("the id {} must be 1 to {MAX_ID_LENGTH} letters, digits, - _ or . and start with a letter or digit", excerpt(id)))
    })
}

pub fn random_id() -> String {
    const LETTERS: &[u8] = b"abcdefghijkmnpqrstuvwxyz23456789";
    (0..12).map(|_| char::from(LETTERS[rand::random_range(0..LETTERS.len())])).collect()
}
