//! The facts about a session that its descriptions depend on.

use std::collections::HashSet;

use serde_json::Value as Json;
use spokewise_core::{Path, Profile, Query, Settings};

/// What the hub knows about a session.
pub struct SessionFacts<'a> {
    pub id: &'a str,
    pub endpoint: &'a str,
    pub provider: Profile,
    /// The face's protocol.
    pub face: &'a str,
    /// The Web of Things has a binding for each protocol, which needs that face's settings.
    pub face_settings: &'a Settings,
    pub has_token: bool,
    pub is_read_only: bool,
    pub allow: Option<Vec<Path>>,
    /// The hub's TLS listeners ask clients for a certificate.
    pub needs_certificate: bool,
}

pub enum Face {
    Http,
    Coap,
    OpcUa,
    Mqtt(Topics),
    /// A protocol for which the Web of Things has no binding.
    Other,
}

pub struct Topics {
    pub broker: String,
    pub prefix: String,
    /// The paths whose changes are published as JSON.
    pub published: HashSet<Path>,
}

impl Face {
    pub fn of(session: &SessionFacts<'_>) -> Self {
        match session.face.to_ascii_lowercase().as_str() {
            "http" => Self::Http,
            "coap" => Self::Coap,
            "opcua" => Self::OpcUa,
            "mqtt" => Self::Mqtt(Topics::new(session.endpoint, session.face_settings)),
            _ => Self::Other,
        }
    }
}

impl Topics {
    fn new(endpoint: &str, settings: &Settings) -> Self {
        let slash = endpoint.match_indices('/').nth(2).map_or(endpoint.len(), |(index, _)| index);
        let (broker, prefix) = endpoint.split_at(slash);
        let is_json = settings.get("format").is_none_or(|format| format == "json");
        let links = settings.get("publish").and_then(Json::as_array).filter(|_| is_json);
        let paths =
            links.into_iter().flatten().filter_map(|link| Query::split(link.as_str()?).ok());
        Self {
            broker: broker.to_owned(),
            prefix: prefix.strip_prefix('/').unwrap_or(prefix).to_owned(),
            published: paths.map(|(path, _)| path).collect(),
        }
    }
}
