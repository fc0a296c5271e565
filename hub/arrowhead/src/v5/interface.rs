//! Interfaces, which say where an operation is served and in which protocol.

use serde::Deserialize;
use serde_json::{Value, json};
use spokewise_core::{Error, Result, Target, excerpt, parse_settings};

use crate::{Cloud, names};

pub const MANAGEMENT_PATH: &str = "/interface/translator/bridge/mgmt";
pub const DYNAMIC_PATH: &str = "/interface/translator/dynamic";

#[derive(Clone, Copy, PartialEq)]
pub struct Template {
    pub name: &'static str,
    pub scheme: &'static str,
    protocol: &'static str,
}

/// The order matters: a template's index is part of the version that its service is registered
/// with.
pub const TEMPLATES: [Template; 7] = [
    Template { name: "generic_http", scheme: "http", protocol: "http" },
    Template { name: "generic_https", scheme: "https", protocol: "https" },
    Template { name: "generic_mqtt", scheme: "mqtt", protocol: "tcp" },
    Template { name: "generic_mqtts", scheme: "mqtts", protocol: "ssl" },
    Template { name: "generic_coap", scheme: "coap", protocol: "coap" },
    Template { name: "generic_coaps", scheme: "coaps", protocol: "coaps" },
    Template { name: "generic_opcua", scheme: "opc.tcp", protocol: "opc.tcp" },
];

impl Template {
    pub fn named(name: &str, among: &[Self]) -> Result<Self> {
        let normal = name.trim().to_ascii_lowercase().replace('-', "_");
        among.iter().find(|template| template.name == normal).copied().ok_or_else(|| {
            let names: Vec<_> = among.iter().map(|template| template.name).collect();
            Error::invalid(format!("{} is not one of {}", excerpt(name), names.join(", ")))
        })
    }

    /// Returns the templates that this hub can serve to consumers with its current settings.
    pub fn for_consumers(cloud: &Cloud) -> Vec<Self> {
        let broker = cloud.settings.broker.as_ref().map(|broker| broker.target.scheme.as_str());
        let schemes = [
            Some(cloud.address.scheme.as_str()),
            broker,
            cloud.allows_plain_consumers().then_some("coap"),
            cloud.has_dtls_port.then_some("coaps"),
        ];
        TEMPLATES.into_iter().filter(|template| schemes.contains(&Some(template.scheme))).collect()
    }

    pub fn is_secure(self) -> bool {
        self.scheme.ends_with('s')
    }

    pub fn carries_tokens(self) -> bool {
        self.is_mqtt() || self.scheme.starts_with("http")
    }

    pub fn is_mqtt(self) -> bool {
        self.scheme.starts_with("mqtt")
    }
}

/// Builds the interface of something that the hub serves, with `more` as extra properties.
pub fn describe(at: &Target, policy: Value, more: Value) -> Value {
    let template = TEMPLATES.iter().find(|template| template.scheme == at.scheme);
    let mut properties = json!({"accessAddresses": [at.host], "accessPort": at.port});
    for (name, value) in more.as_object().into_iter().flatten() {
        properties[name] = value.clone();
    }
    json!({
        "templateName": template.map(|template| template.name),
        "protocol": template.map(|template| template.protocol),
        "policy": policy,
        "properties": properties,
    })
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Properties {
    access_addresses: Vec<String>,
    access_port: u16,
    pub base_path: Option<String>,
    pub base_topic: Option<String>,
    #[serde(default)]
    operations: Value,
}

#[derive(Deserialize)]
pub struct Route {
    pub method: String,
    pub path: String,
}

impl Properties {
    pub fn read(given: &Value) -> Result<Self> {
        parse_settings(given.as_object().ok_or_else(|| Error::invalid("must be an object"))?)
    }

    pub fn url(&self, scheme: &str, path: &str) -> Result<String> {
        let first = self.access_addresses.first();
        let first = first.ok_or_else(|| Error::invalid("accessAddresses: is empty"))?;
        names::url(scheme, first, self.access_port, path)
    }

    /// Returns `None` if the operation is not listed.
    pub fn route(&self, operation: &str) -> Result<Option<Route>> {
        let Some(listed) = self.operations.get(operation).and_then(Value::as_object) else {
            return Ok(None);
        };
        let route: Route = parse_settings(listed).map_err(|error| error.at(operation))?;
        Ok(Some(Route { method: route.method.trim().to_ascii_uppercase(), ..route }))
    }

    pub fn lists(&self, operation: &str) -> bool {
        self.operations.as_array().is_some_and(|names| names.iter().any(|name| name == operation))
    }

    /// Returns an operation's method and full path. The given route applies if none is listed.
    pub fn locate(
        &self,
        operation: &str,
        (method, path): (&str, &str),
    ) -> Result<(reqwest::Method, String)> {
        let default_route = || Route { method: method.to_owned(), path: path.to_owned() };
        let route = self.route(operation)?.unwrap_or_else(default_route);
        let unknown = |_| Error::invalid(format!("{} is not a method", excerpt(&route.method)));
        Ok((route.method.parse().map_err(unknown)?, self.under_base_path(&route.path)?))
    }

    pub fn under_base_path(&self, path: &str) -> Result<String> {
        let base =
            self.base_path.as_deref().ok_or_else(|| Error::invalid("basePath is missing"))?;
        let base = if path.starts_with('/') { base.trim_end_matches('/') } else { base };
        names::checked_path(&[base, path].concat())
    }
}
