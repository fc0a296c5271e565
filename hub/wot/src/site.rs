//! What a description has to know of its session. It holds no secret.

use std::collections::HashSet;

use serde_json::Value as Json;
use sha2::{Digest, Sha256};
use spokewise_core::{Path, Query, Settings};

use super::DESCRIPTION;
use super::security::{self, Scheme};

/// A session, as the hub tells of it.
pub struct SessionFacts<'a> {
    pub id: &'a str,
    pub endpoint: &'a str,
    /// The protocols of the face and of the provider.
    pub face: &'a str,
    pub provider: &'a str,
    /// The Web of Things has a binding for each protocol, which needs that face's settings.
    pub face_settings: &'a Settings,
    pub has_token: bool,
    pub is_read_only: bool,
    pub allow: Option<Vec<Path>>,
    /// The hub's TLS listeners ask clients for a certificate.
    pub needs_certificate: bool,
}

pub struct Site {
    pub session: String,
    /// Without a trailing slash.
    pub endpoint: String,
    pub face: Face,
    /// What the face asks of a consumer.
    pub security: Vec<Scheme>,
    pub has_token: bool,
    pub is_read_only: bool,
    pub allow: Option<Vec<Path>>,
    /// The provider spells an enumeration within a structure as `Auto_4`.
    pub names_enumerations: bool,
    pub passes_accept_on: bool,
    /// Absent in a description that the face itself serves.
    pub management: Option<Management>,
}

pub enum Face {
    Http,
    Coap,
    OpcUa,
    Mqtt(Topics),
    /// One that the Web of Things has no binding for.
    Other,
}

pub struct Topics {
    pub broker: String,
    pub prefix: String,
    /// The paths whose changes are published as JSON.
    pub published: HashSet<Path>,
}

pub struct Management {
    /// Of the session: `http://hub:8462/sessions/plant`.
    pub url: String,
    pub security: Vec<Scheme>,
}

impl Management {
    pub fn new(url: String, has_token: bool, needs_certificate: bool) -> Self {
        let token = has_token.then(|| security::bearer("managementToken", "The management token"));
        Self { url, security: security::of_http(token, needs_certificate) }
    }
}

impl Site {
    pub fn new(session: &SessionFacts<'_>) -> Self {
        let face = match session.face.to_ascii_lowercase().as_str() {
            "http" => Face::Http,
            "coap" => Face::Coap,
            "opcua" => Face::OpcUa,
            "mqtt" => Face::Mqtt(Topics::new(session.endpoint, session.face_settings)),
            _ => Face::Other,
        };
        let is_provider = |protocol| session.provider.eq_ignore_ascii_case(protocol);
        Self {
            session: session.id.to_owned(),
            endpoint: session.endpoint.trim_end_matches('/').to_owned(),
            security: security::of_face(&face, session),
            face,
            has_token: session.has_token,
            is_read_only: session.is_read_only,
            allow: session.allow.clone(),
            names_enumerations: is_provider("opcua"),
            passes_accept_on: is_provider("http") || is_provider("coap"),
            management: None,
        }
    }

    /// The same for as long as the session has its endpoint. Clients file credentials under it.
    pub fn thing_id(&self, path: &Path) -> String {
        let digest = Sha256::digest(format!("{} {} {path}", self.endpoint, self.session));
        let bytes = std::array::from_fn(|index| digest[index]);
        uuid::Builder::from_custom_bytes(bytes).into_uuid().urn().to_string()
    }

    /// Where another description is, for whoever has got this one.
    pub fn link(&self, path: &Path, query: Query) -> String {
        match &self.management {
            Some(management) => format!("{}/td{}", management.url, query.with("path", path)),
            None => format!("{}{}{query}", self.endpoint, path.join(DESCRIPTION)),
        }
    }
}

impl Topics {
    fn new(endpoint: &str, settings: &Settings) -> Self {
        let slash = endpoint.match_indices('/').nth(2).map_or(endpoint.len(), |(index, _)| index);
        let (broker, prefix) = endpoint.split_at(slash);
        let is_json = settings.get("format").is_none_or(|format| format == "json");
        let links = settings.get("publish").and_then(Json::as_array).filter(|_| is_json);
        let paths = links.into_iter().flatten().filter_map(|own| Query::split(own.as_str()?).ok());
        Self {
            broker: broker.to_owned(),
            prefix: prefix.strip_prefix('/').unwrap_or(prefix).to_owned(),
            published: paths.map(|(path, _)| path).collect(),
        }
    }
}
