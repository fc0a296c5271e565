//! The settings that name a broker, the version of MQTT and the login.

use std::sync::Arc;

use schemars::JsonSchema;
use serde_json::json;
use spokewise_core::{Error, Result, Secret, Settings, Shape, Target, parse_settings};

use crate::codec::Version;

pub const SECRETS: &[&str] = &["password", "clientKey"];

pub struct Access {
    pub target: Target,
    /// `None` tries version 5 first.
    pub version: Option<Version>,
    pub client_id: Option<String>,
    pub login: Option<(String, Secret)>,
    pub tls: Option<Arc<rustls::ClientConfig>>,
}

#[derive(serde::Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct AccessSettings {
    /// Of MQTT. Absent, 5 is tried first and then 3.1.1.
    version: Option<serde_json::Value>,
    /// Absent, the hub makes one up.
    #[schemars(length(min = 1))]
    client_id: Option<String>,
    /// For the broker.
    username: Option<String>,
    /// Goes with `username`.
    password: Option<Secret>,
}

impl Access {
    pub fn shape(url_key: &str) -> Shape {
        let url = json!({
            "description": "The broker, as `mqtt://host:port` or `mqtts://host:port`.",
            "type": "string",
            "pattern": "^mqtts?://",
        });
        Shape::from_type::<AccessSettings>()
            .with("version", json!({"enum": ["5", 5, "3.1.1"]}))
            .with(url_key, url)
            .requiring(url_key)
            .rule(json!({"dependentRequired": {"password": ["username"]}}))
            .and(Shape::from_type::<spokewise_net::ClientTls>())
    }

    /// Takes its keys out of `settings`. `url_key` is the key of the broker's URL.
    pub fn take(settings: &mut Settings, url_key: &str) -> Result<Self> {
        let url = settings
            .remove(url_key)
            .ok_or_else(|| Error::invalid(format!("{url_key} is missing")))?;
        let target =
            Target::parse(url.as_str().unwrap_or_default(), &[("mqtt", 1883), ("mqtts", 8883)]);
        let target = target.map_err(|error| error.at(url_key))?;
        let tls = spokewise_net::ClientTls::take(settings)?.config(target.scheme == "mqtts")?;
        let taken = ["version", "clientId", "username", "password"]
            .into_iter()
            .filter_map(|key| settings.remove_entry(key));
        let stated: AccessSettings = parse_settings(&taken.collect())?;
        let version = stated.version.map(|version| match version.to_string().trim_matches('"') {
            "5" | "5.0" => Ok(Version::V5),
            "3.1.1" => Ok(Version::V311),
            _ => Err(Error::invalid("version: must be \"5\" or \"3.1.1\"")),
        });
        let is_field = |text: &str| text.len() <= 4096 && !text.contains(char::is_control);
        if stated
            .client_id
            .as_ref()
            .is_some_and(|id| id.is_empty() || id.starts_with(' ') || !is_field(id))
        {
            return Err(Error::invalid("clientId: must be a short, printable name"));
        }
        let login = match (stated.username, stated.password) {
            (None, Some(_)) => return Err(Error::invalid("password: needs a username")),
            (name, password) => {
                name.map(|name| (name, password.unwrap_or_else(|| Secret::new(""))))
            }
        };
        if login.as_ref().is_some_and(|(name, password)| {
            !is_field(name) || password.reveal().len() > u16::MAX.into()
        }) {
            return Err(Error::invalid("the username or password is too long or not printable"));
        }
        Ok(Self { target, version: version.transpose()?, client_id: stated.client_id, login, tls })
    }
}
