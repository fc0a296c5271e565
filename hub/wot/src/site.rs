//! Where a session is served and how it is protected. It contains no secret.

use sha2::{Digest, Sha256};
use spokewise_core::{Path, Query};

use super::reserved::DESCRIPTION;
use super::security::{self, Scheme};
use super::session::{Face, SessionFacts};

pub struct Site {
    pub session: String,
    /// It has no trailing slash.
    pub endpoint: String,
    pub face: Face,
    /// The security schemes of the face.
    pub security: Vec<Scheme>,
    pub has_token: bool,
    pub is_read_only: bool,
    pub allow: Option<Vec<Path>>,
    /// Whether the provider writes an enumeration in a structure as `Auto_4`.
    pub names_enumerations: bool,
    pub passes_accept_on: bool,
    /// It is `None` in a description that the face itself serves.
    pub management: Option<Management>,
}

pub struct Management {
    /// The session's URL in the management API: `http://hub:8462/sessions/plant`.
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
        let face = Face::of(session);
        Self {
            session: session.id.to_owned(),
            endpoint: session.endpoint.trim_end_matches('/').to_owned(),
            security: security::of_face(&face, session),
            face,
            has_token: session.has_token,
            is_read_only: session.is_read_only,
            allow: session.allow.clone(),
            names_enumerations: session.provider.names_enumerations,
            passes_accept_on: session.provider.forwards_accept,
            management: None,
        }
    }

    /// Clients store credentials under this id, so it changes only if the endpoint does.
    pub fn thing_id(&self, path: &Path) -> String {
        let digest = Sha256::digest(format!("{} {} {path}", self.endpoint, self.session));
        let bytes = std::array::from_fn(|index| digest[index]);
        uuid::Builder::from_custom_bytes(bytes).into_uuid().urn().to_string()
    }

    /// Returns the URL of another description, on the listener that serves this one.
    pub fn link(&self, path: &Path, query: Query) -> String {
        match &self.management {
            Some(management) => format!("{}/td{}", management.url, query.with("path", path)),
            None => format!("{}{}{query}", self.endpoint, path.join(DESCRIPTION)),
        }
    }
}
