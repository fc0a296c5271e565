use std::collections::BTreeMap;
use std::num::NonZeroU8;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{Error, Result, Secret, Settings, Shape, Target, excerpt, parse_settings};
use spokewise_net::ClientTls;
use spokewise_net::http::SCHEMES;

pub const SECRETS: &[&str] = &["password", "bearerToken", "headers", "clientKey"];

pub struct ProviderSettings {
    pub target: Target,
    pub tls: Option<Arc<rustls::ClientConfig>>,
    /// These headers are sent to the provider's own origin only.
    pub credentials: HeaderMap,
    pub observing: Observing,
    pub max_requests: NonZeroU8,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Observing {
    #[default]
    Auto,
    Sse,
    WebSocket,
    Poll,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct RawSettings {
    /// Paths and queries pass through beneath it.
    #[schemars(pattern("^https?://"))]
    url: String,
    /// For basic authentication.
    username: Option<String>,
    /// Goes with `username`.
    password: Option<Secret>,
    /// In the place of `username` and `password`.
    bearer_token: Option<Secret>,
    /// Further headers by name, such as an API key. They are never echoed.
    #[serde(default)]
    #[schemars(skip_serializing_if = "BTreeMap::is_empty")]
    headers: BTreeMap<String, Secret>,
    /// How changes are learned of. `auto` takes the first of the others that works.
    #[serde(default)]
    #[schemars(extend("default" = "auto"))]
    observe: Observing,
    /// How many requests may be under way at once. A small device may take only one.
    #[serde(default = "usual_max_requests")]
    max_requests: NonZeroU8,
}

fn usual_max_requests() -> NonZeroU8 {
    NonZeroU8::MIN.saturating_add(31)
}

impl ProviderSettings {
    pub fn shape() -> Shape {
        Shape::from_type::<RawSettings>().and(Shape::from_type::<ClientTls>())
    }

    pub fn parse(mut settings: Settings) -> Result<Self> {
        let tls = ClientTls::take(&mut settings)?;
        // Serde's own message would quote the value.
        if settings.get("headers").is_some_and(|headers| !headers.is_object()) {
            return Err(Error::invalid("headers: must be an object of names and values"));
        }
        let raw: RawSettings = parse_settings(&settings)?;
        let target = Target::parse(&raw.url, SCHEMES).map_err(|error| error.at("url"))?;
        let authorization = match (raw.username, raw.password, raw.bearer_token) {
            (None, None, token) => token.map(|token| format!("Bearer {}", token.reveal())),
            (Some(name), password, None) if !name.contains(':') => {
                let pair = format!("{name}:{}", password.as_ref().map_or("", Secret::reveal));
                Some(format!("Basic {}", BASE64_STANDARD.encode(pair)))
            }
            _ => {
                return Err(Error::invalid(
                    "give a username without a colon and its password, or else a bearerToken",
                ));
            }
        };
        let extra = raw.headers.iter().map(|(name, value)| (name.as_str(), value.reveal()));
        let mut credentials = HeaderMap::new();
        for (name, value) in
            extra.chain(authorization.as_deref().map(|value| ("authorization", value)))
        {
            let framing = [
                header::CONTENT_LENGTH,
                header::TRANSFER_ENCODING,
                header::CONNECTION,
                header::UPGRADE,
            ];
            let parsed = HeaderName::try_from(name).ok().filter(|name| !framing.contains(name));
            let Some((parsed, mut value)) = parsed.zip(HeaderValue::try_from(value).ok()) else {
                return Err(Error::invalid(format!(
                    "the header {} cannot be sent as given",
                    excerpt(name)
                )));
            };
            value.set_sensitive(true);
            credentials.insert(parsed, value);
        }
        Ok(Self {
            tls: tls.config(target.scheme == "https")?,
            target,
            credentials,
            observing: raw.observe,
            max_requests: raw.max_requests,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use spokewise_testkit::settings;

    use super::*;

    #[test]
    fn a_login_becomes_a_sensitive_authorization_header() {
        let login = settings(json!({"url": "http://plc", "username": "me", "password": "pw"}));
        let header = &ProviderSettings::parse(login).unwrap().credentials[header::AUTHORIZATION];
        assert!(header == "Basic bWU6cHc=" && header.is_sensitive());
    }

    #[test]
    fn bad_credentials_are_refused_without_being_quoted() {
        for bad in [
            json!({"url": "http://plc", "headers": "hunter2"}),
            json!({"url": "http://plc", "headers": {"Content-Length": "hunter2"}}),
            json!({"url": "http://plc", "username": "me", "bearerToken": "hunter2"}),
        ] {
            let error = ProviderSettings::parse(settings(bad)).err().unwrap();
            assert!(!error.detail.contains("hunter2"), "{error}");
        }
    }
}
