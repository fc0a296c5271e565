//! What a face offers, and how it describes itself to clients that ask.

use opcua::crypto::SecurityPolicy;
use opcua::types::*;

use super::Server;

const TRANSPORT: &str = "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary";

pub struct Offer {
    pub url: String,
    pub name: String,
    /// They are ordered from the weakest to the strongest.
    pub endpoints: Vec<(SecurityPolicy, MessageSecurityMode)>,
    pub trusts_any_client: bool,
}

impl Offer {
    pub fn has(&self, policy: SecurityPolicy, mode: MessageSecurityMode) -> bool {
        self.endpoints.contains(&(policy, mode))
    }
}

/// A user's secret is encrypted even where nothing else is.
pub fn token_policy(channel: SecurityPolicy) -> SecurityPolicy {
    if channel == SecurityPolicy::None { SecurityPolicy::Basic256Sha256 } else { channel }
}

impl Server {
    fn description(&self) -> ApplicationDescription {
        ApplicationDescription {
            application_uri: self.own.application_uri.as_str().into(),
            product_uri: "urn:spokewise".into(),
            application_name: self.offer.name.as_str().into(),
            application_type: ApplicationType::Server,
            discovery_urls: Some(vec![self.offer.url.as_str().into()]),
            ..Default::default()
        }
    }

    pub(super) fn find_servers(&self, request: &FindServersRequest) -> Vec<ApplicationDescription> {
        is_wanted(&request.server_uris, &self.own.application_uri)
            .then(|| self.description())
            .into_iter()
            .collect()
    }

    /// `profiles` lists the transports that the client asks about. An empty list means all.
    pub(super) fn endpoints(&self, profiles: &Option<Vec<UAString>>) -> Vec<EndpointDescription> {
        let offered = (0..).zip(&self.offer.endpoints).filter(|_| is_wanted(profiles, TRANSPORT));
        let described = offered.map(|(security_level, (policy, mode))| EndpointDescription {
            endpoint_url: self.offer.url.as_str().into(),
            server: self.description(),
            server_certificate: self.own.chain.clone().into(),
            security_mode: *mode,
            security_policy_uri: policy.to_uri().into(),
            user_identity_tokens: Some(self.space.access.token_policies(token_policy(*policy))),
            transport_profile_uri: TRANSPORT.into(),
            security_level,
        });
        described.collect()
    }
}

fn is_wanted(filter: &Option<Vec<UAString>>, uri: &str) -> bool {
    filter.as_ref().is_none_or(|all| all.is_empty() || all.iter().any(|one| one.as_ref() == uri))
}
