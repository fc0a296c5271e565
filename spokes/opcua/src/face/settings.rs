//! The face's settings.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use opcua::crypto::SecurityPolicy;
use opcua::types::MessageSecurityMode;
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{
    Error, ListenAddress, Result, Secret, Settings, Target, excerpt, parse_settings,
};

use super::access::{Access, Proof, Right, Rule, User, is_provider_role, is_well_known};
use crate::security::{Certificate, documents};

const MAX_REVERSE_CLIENTS: usize = 16;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ConsumerSettings {
    /// Port 0 takes a free one, which is kept over restarts.
    #[serde(default = "any_loopback_port")]
    #[schemars(with = "ListenAddress")]
    pub listen: SocketAddr,
    /// Also offers an endpoint without security. Absent, it does so on loopback only, and not
    /// with `reverseConnect`.
    unsecured: Option<bool>,
    /// Takes any client's certificate. Absent, it is as `unsecured`.
    trust_clients: Option<bool>,
    /// Who may log in. They are never echoed.
    #[serde(default)]
    users: Vec<UserSettings>,
    /// The roles of anonymous clients. Absent, it is `Engineer` if there are no users and no token,
    /// and else none.
    anonymous: Option<Vec<String>>,
    /// What each role may do at a node and beneath it.
    #[serde(default)]
    permissions: Vec<RuleSettings>,
    /// The `opc.tcp://` addresses of clients that wait for the face to connect to them.
    #[serde(default)]
    #[schemars(skip_serializing_if = "Vec::is_empty")]
    reverse_connect: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct UserSettings {
    /// Unique among the users.
    name: String,
    /// Give this or a certificate.
    password: Option<Secret>,
    /// In PEM.
    certificate: Option<String>,
    /// `Observer`, `Operator`, `Engineer`, or one that a permission names.
    roles: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct RuleSettings {
    /// The provider's path of the node.
    path: String,
    /// The rights of each role.
    roles: BTreeMap<String, Vec<Right>>,
}

fn any_loopback_port() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 0).into()
}

impl ConsumerSettings {
    pub fn parse(settings: &Settings) -> Result<Self> {
        // Serde's own message would quote what it found, which may be a password.
        let is_list = |users: &serde_json::Value| {
            users.as_array().is_some_and(|all| all.iter().all(|user| user.is_object()))
        };
        if !settings.get("users").is_none_or(is_list) {
            return Err(Error::invalid(
                r#"users: must be a list of {"name", "password" or "certificate", "roles"}"#,
            ));
        }
        parse_settings(settings)
    }

    fn is_unsecured(&self) -> bool {
        // With reverse connect, a client may be anywhere, whatever the listener's address.
        self.unsecured.unwrap_or(self.listen.ip().is_loopback() && self.reverse_connect.is_empty())
    }

    /// If there is an unsecured endpoint, a trust list would keep nobody out.
    pub fn trusts_any_client(&self) -> bool {
        self.trust_clients.unwrap_or(self.is_unsecured())
    }

    /// Returns the endpoints from the weakest to the strongest.
    pub fn endpoints(&self) -> Vec<(SecurityPolicy, MessageSecurityMode)> {
        use MessageSecurityMode::{Sign, SignAndEncrypt};
        use SecurityPolicy::{Aes128Sha256RsaOaep, Aes256Sha256RsaPss, Basic256Sha256};
        let policies = [Aes128Sha256RsaOaep, Basic256Sha256, Aes256Sha256RsaPss];
        let secured = [Sign, SignAndEncrypt]
            .into_iter()
            .flat_map(|mode| policies.map(|policy| (policy, mode)));
        let unsecured =
            self.is_unsecured().then_some((SecurityPolicy::None, MessageSecurityMode::None));
        unsecured.into_iter().chain(secured).collect()
    }

    pub fn clients_to_call(&self) -> Result<Vec<Target>> {
        if self.reverse_connect.len() > MAX_REVERSE_CLIENTS {
            return Err(Error::invalid(format!(
                "reverseConnect: takes at most {MAX_REVERSE_CLIENTS} clients"
            )));
        }
        let parsed =
            self.reverse_connect.iter().map(|url| Target::parse(url, &[("opc.tcp", 4840)]));
        parsed.collect::<Result<_>>().map_err(|error| error.at("reverseConnect"))
    }

    pub fn access(&self, token: Option<Secret>) -> Result<Access> {
        let mut rules = Vec::<Rule>::new();
        for rule in &self.permissions {
            let path = rule.path.parse().map_err(|error: Error| error.at("permissions"))?;
            if rule.path.contains("/$") {
                return Err(Error::invalid(
                    "permissions: a field can be reached through its resource, so name that",
                ));
            }
            if rules.iter().any(|earlier| earlier.path == path) {
                return Err(Error::invalid(format!("permissions: {path} is listed twice")));
            }
            rules.push(Rule::new(path, &rule.roles));
        }
        let mut roles =
            self.users.iter().flat_map(|user| &user.roles).chain(self.anonymous.iter().flatten());
        let is_known = |role: &String| {
            is_well_known(role)
                || is_provider_role(role)
                || self.permissions.iter().any(|rule| rule.roles.contains_key(role))
        };
        if let Some(unknown) = roles.find(|role| !is_known(role)) {
            return Err(Error::invalid(format!(
                "the role {} is not Observer, Operator or Engineer, and no permission names it",
                excerpt(unknown)
            )));
        }
        let mut users = Vec::<User>::new();
        for user in &self.users {
            let refuse =
                |fault: &str| Error::invalid(format!("users: {} {fault}", excerpt(&user.name)));
            let proof = match (&user.password, &user.certificate) {
                _ if users.iter().any(|earlier| earlier.name.as_ref() == Some(&user.name)) => {
                    return Err(refuse("is listed twice"));
                }
                (Some(password), None) if !password.reveal().is_empty() => {
                    Proof::Password(password.clone())
                }
                (None, Some(pem)) => Proof::Certificate(
                    Certificate::parse(&documents(pem.as_bytes()).concat())
                        .map_err(|_| refuse("has no certificate in PEM"))?
                        .thumbprint,
                ),
                _ => return Err(refuse("needs either a password or a certificate")),
            };
            users.push(User { name: Some(user.name.clone()), proof, roles: user.roles.clone() });
        }
        let everything = || vec!["Engineer".to_owned()];
        if let Some(token) = token.filter(|_| users.is_empty()) {
            users.push(User { name: None, proof: Proof::Password(token), roles: everything() });
        }
        let anonymous = self.anonymous.clone().or_else(|| users.is_empty().then(everything));
        Ok(Access { users, anonymous: anonymous.filter(|roles| !roles.is_empty()), rules })
    }
}
