//! The `arrowhead` table of the hub's settings.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spokewise_core::{
    Error, Path, Result, Secret, Settings, Shape, Span, Target, excerpt, parse_settings,
};
use spokewise_mqtt_client::{Access, ResponseTopics};
use spokewise_net::ClientTls;
use spokewise_net::http::SCHEMES;

use super::names::{self, MAX_NAME_LENGTH, TRANSLATION_SERVICE};

const CHECK_EVERY: Span = Span(Duration::from_secs(15));
const BRIDGE_IDLE_TIMEOUT: Span = Span(Duration::from_secs(3600));

/// The keys of the `arrowhead` table.
pub fn settings_shape() -> Shape {
    Shape::from_type::<RawSettings>()
        .with("broker", Access::shape("url").without("clientId").schema())
}

pub struct CloudSettings {
    pub registry: Option<Target>,
    pub generation: Generation,
    pub system_name: String,
    pub identity: Identity,
    pub authentication: Option<Target>,
    pub password: Option<Secret>,
    /// The policy that protects `interfaceBridgeManagement`.
    pub policy: Policy,
    pub check_every: Duration,
    pub bridge_idle_timeout: Span,
    pub plain_consumers: bool,
    pub broker: Option<BrokerSettings>,
    pub response_topics: ResponseTopics,
    pub services: Vec<Service>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Generation {
    V4,
    V5,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Identity {
    #[default]
    Declared,
    Outsourced,
    Certificate,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Policy {
    #[serde(rename = "NONE")]
    None,
    #[serde(rename = "CERT_AUTH")]
    Certificate,
    #[serde(rename = "BASE64_SELF_CONTAINED_TOKEN_AUTH")]
    SelfContainedToken,
    #[serde(rename = "TIME_LIMITED_TOKEN_AUTH")]
    TimeLimitedToken,
    #[serde(rename = "USAGE_LIMITED_TOKEN_AUTH")]
    UsageLimitedToken,
}

/// Some of a session's nodes, offered under one name.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Service {
    /// As the registry lists it.
    pub name: String,
    /// The id of the session that has the nodes.
    pub session: String,
    /// The paths of the nodes to offer.
    #[serde(default = "whole_server")]
    pub nodes: Vec<String>,
}

fn whole_server() -> Vec<String> {
    vec!["/".to_owned()]
}

pub struct BrokerSettings {
    pub target: Target,
    pub written: Settings,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct RawSettings {
    /// The service registry's URL.
    #[schemars(pattern("^https?://"))]
    registry: Option<String>,
    /// Of Arrowhead.
    #[schemars(extend("default" = 5), range(min = 4, max = 5))]
    version: Option<u8>,
    /// Each hub needs its own. Absent, it is `Spokewise`, or `translator` in version 4.
    system_name: Option<String>,
    /// How the hub tells the cloud who it is.
    #[schemars(extend("default" = "declared"))]
    identity: Identity,
    /// For `outsourced`, the Authentication system's URL.
    #[schemars(pattern("^https?://"))]
    authentication: Option<String>,
    /// For `outsourced`, the hub's password there.
    password: Option<Secret>,
    /// What guards the management of bridges. Absent, it follows from `identity`.
    policy: Option<Policy>,
    /// How often the registration is checked.
    #[schemars(extend("default" = CHECK_EVERY))]
    check_every: Option<Span>,
    /// A bridge with no call for so long is closed.
    #[schemars(extend("default" = BRIDGE_IDLE_TIMEOUT))]
    bridge_idle_timeout: Option<Span>,
    /// Whether a hub with TLS still serves version 4 hubs and `generic_coap` bridges without it.
    plain_consumers: bool,
    /// For MQTT consumers.
    broker: Option<serde_json::Value>,
    /// Filters for the only response topics that an MQTT consumer may name.
    response_topics: Option<Vec<String>>,
    /// Sessions' nodes to offer as services.
    #[schemars(extend("default" = []))]
    services: Vec<Service>,
}

impl CloudSettings {
    pub fn of(hub: &spokewise_settings::Settings) -> Result<Self> {
        // Serde's error would quote a string given in place of a table, and that string may be a
        // URL with a password.
        let filled = |given: &serde_json::Value| {
            let table = given.as_object().ok_or_else(|| Error::invalid("must be a table"))?;
            let usage = spokewise_sessions::secrets::SecretUse {
                keys: &["password"],
                ..Default::default()
            };
            hub.secrets.fill(table.clone(), &usage, true)
        };
        let table = hub.arrowhead.0.as_ref().map(filled).transpose()?;
        let written: RawSettings = parse_settings(&table.unwrap_or_default())?;
        let url = |key, url: Option<String>| {
            let target = url.map(|url| match Target::parse(&url, SCHEMES)? {
                target if target.path == "/" => Ok(target),
                _ => Err(Error::invalid("the URL takes no path")),
            });
            target.transpose().map_err(|error| error.at(key))
        };
        let (generation, default_name) = match written.version {
            Some(4) => (Generation::V4, "translator"),
            Some(5) | None => (Generation::V5, "Spokewise"),
            Some(_) => return Err(Error::invalid("version: must be 4 or 5")),
        };
        let is_in_v5_cloud = written.registry.is_some() && generation == Generation::V5;
        let policy = match (written.policy, written.identity) {
            (Some(_), _) if !is_in_v5_cloud => {
                return Err(Error::invalid("policy: needs a registry of version 5"));
            }
            (Some(stated), _) => stated,
            _ if !is_in_v5_cloud => Policy::None,
            (None, Identity::Certificate) => Policy::Certificate,
            (None, _) => Policy::SelfContainedToken,
        };
        let broker =
            written.broker.as_ref().map(|broker| BrokerSettings::read(filled(broker)?)).transpose();
        let settings = Self {
            registry: url("registry", written.registry)?,
            generation,
            system_name: written.system_name.unwrap_or_else(|| default_name.to_owned()),
            identity: written.identity,
            authentication: url("authentication", written.authentication)?,
            password: written.password,
            policy,
            check_every: written.check_every.unwrap_or(CHECK_EVERY).0,
            bridge_idle_timeout: written.bridge_idle_timeout.unwrap_or(BRIDGE_IDLE_TIMEOUT),
            broker: broker.map_err(|error| error.at("broker"))?,
            response_topics: ResponseTopics::new(written.response_topics)?,
            plain_consumers: written.plain_consumers,
            services: written.services,
        };
        settings.check_identity()?;
        settings.check_names()?;
        Ok(settings)
    }

    fn check_identity(&self) -> Result<()> {
        let is_outsourced = self.identity == Identity::Outsourced;
        let has_certificate = self.identity == Identity::Certificate;
        let fault = match &self.registry {
            None if self.identity != Identity::Declared || !self.services.is_empty() => {
                "identity and services need a registry"
            }
            Some(registry) if has_certificate && registry.scheme != "https" => {
                "identity: certificate needs an https registry"
            }
            _ if is_outsourced && self.generation == Generation::V4 => {
                "identity: version 4 has only declared and certificate"
            }
            _ if [self.authentication.is_some(), self.password.is_some()] != [is_outsourced; 2] => {
                "authentication and password go together with the identity outsourced"
            }
            _ if self.policy == Policy::Certificate && !has_certificate => {
                "policy: CERT_AUTH needs the identity certificate"
            }
            _ => return Ok(()),
        };
        Err(Error::invalid(fault))
    }

    fn check_names(&self) -> Result<()> {
        let check = |key: &str, name: &str, is_capital: bool| {
            let is_word = name.chars().all(|letter| letter.is_ascii_alphanumeric())
                && name.starts_with(|first: char| first.is_ascii_alphabetic())
                && name.starts_with(char::is_uppercase) == is_capital;
            let (is_valid, form) = match self.generation {
                Generation::V4 => (names::is_kebab_case(name), "kebab-case"),
                Generation::V5 => (is_word, if is_capital { "PascalCase" } else { "camelCase" }),
            };
            if is_valid && name.len() <= MAX_NAME_LENGTH {
                return Ok(());
            }
            let name = excerpt(name);
            Err(Error::invalid(format!("{key}: {name} must be up to 63 letters in {form}")))
        };
        check("systemName", &self.system_name, true)?;
        for (index, service) in self.services.iter().enumerate() {
            let key = format!("services[{index}]");
            check(&key, &service.name, false)?;
            if self.services[..index].iter().any(|earlier| earlier.name == service.name) {
                return Err(Error::invalid(format!("{key}: {} is given twice", service.name)));
            }
            // Version 4 joins a service's name and an operation's with a hyphen.
            let mut names = self
                .services
                .iter()
                .map(|service| service.name.as_str())
                .chain([TRANSLATION_SERVICE]);
            let start = format!("{}-", service.name);
            if let Some(longer) = names.find(|name| name.starts_with(&start))
                && self.generation == Generation::V4
            {
                return Err(Error::invalid(format!(
                    "{key}: {longer} starts with {start}, so two operations could get one name; rename one"
                )));
            }
            for node in &service.nodes {
                node.parse::<Path>().map_err(|error| error.at(&key))?;
            }
        }
        Ok(())
    }
}

impl BrokerSettings {
    fn read(written: Settings) -> Result<Self> {
        let mut rest = written.clone();
        let Access { target, client_id, .. } = Access::take(&mut rest, "url")?;
        // Each bridge has its own connection, so they cannot share a client id.
        match rest.keys().next().map(String::as_str).or(client_id.map(|_| "clientId")) {
            Some(key) => Err(Error::invalid(format!("unknown field {}", excerpt(key)))),
            None => Ok(Self { target: Target { path: String::new(), ..target }, written }),
        }
    }

    pub fn access(&self) -> Result<Access> {
        Access::take(&mut self.written.clone(), "url")
    }

    pub fn is_at(&self, other: &Target) -> bool {
        self.target.scheme == other.scheme && self.target.authority() == other.authority()
    }

    pub fn has_certificates(&self) -> bool {
        ClientTls::PUBLIC
            .iter()
            .chain(ClientTls::SECRETS)
            .any(|key| self.written.contains_key(*key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{error_of, parse_table};
    use serde_json::json;

    const REGISTRY: &str = "https://127.0.0.1:8443";

    #[test]
    fn the_policy_follows_from_the_registry_and_the_identity() {
        let policy = |table| parse_table(table).unwrap().policy;
        assert_eq!(policy(json!({})), Policy::None);
        assert_eq!(policy(json!({"registry": REGISTRY, "version": 4})), Policy::None);
        assert_eq!(policy(json!({"registry": REGISTRY})), Policy::SelfContainedToken);
        assert_eq!(
            policy(json!({"registry": REGISTRY, "identity": "certificate"})),
            Policy::Certificate
        );
    }

    #[test]
    fn a_policy_that_no_core_could_enforce_is_refused() {
        let error = error_of(parse_table(json!({"policy": "TIME_LIMITED_TOKEN_AUTH"})));
        assert_eq!(error, "policy: needs a registry of version 5");
    }

    #[test]
    fn each_version_has_its_own_rule_for_names() {
        let named = |version, name| parse_table(json!({"version": version, "systemName": name}));
        assert!(named(4, "my-hub").is_ok() && named(5, "MyHub").is_ok());
        assert!(error_of(named(4, "MyHub")).ends_with("kebab-case"));
        assert!(error_of(named(5, "my-hub")).ends_with("PascalCase"));
    }

    #[test]
    fn version_4_refuses_services_whose_operations_could_share_a_name() {
        let services = ["pump", "pump-motor"].map(|name| json!({"name": name, "session": "s"}));
        let table = json!({"registry": REGISTRY, "version": 4, "services": services});
        assert!(
            error_of(parse_table(table)).starts_with("services[0]: pump-motor starts with pump-")
        );
    }

    #[test]
    fn a_url_in_place_of_the_brokers_table_is_not_quoted() {
        let error = error_of(parse_table(json!({"broker": "mqtt://me:password@127.0.0.1"})));
        assert_eq!(error, "broker: must be a table");
    }
}
