//! The TranslationManager's order for a bridge, and the session that implements it.

use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use spokewise_core::{Error, Path, Query, Result, Secret, Target, excerpt};
use spokewise_mqtt_client::is_topic;
use spokewise_sessions::Spec;
use utoipa::ToSchema;
use uuid::Uuid;

use super::interface::{self, Properties, TEMPLATES, Template};
use crate::{CONNECTOR, Cloud, names};

/// The consumer protocol of a session that implements a bridge.
pub const BRIDGE_FACE: &str = "arrowhead-bridge";

/// The body of `initialize-bridge`.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = BridgeOrder)]
pub struct Order {
    #[schema(value_type = String, format = "uuid", example = "5b1f0c52-7d0e-4c59-9a53-0d6c1f6b2e11")]
    bridge_id: Secret,
    #[schema(example = "speed")]
    operation: String,
    #[schema(example = "generic_http")]
    input_interface: String,
    #[schema(example = "generic_opcua")]
    target_interface: String,
    #[schema(value_type = Object, example = json!({
        "accessAddresses": ["127.0.0.1"], "accessPort": 4840,
        "operations": {"speed": {"method": "READ", "path": "/2/Speed"}},
    }))]
    target_interface_properties: Value,
    #[schema(value_type = Option<String>)]
    authorization_token: Option<Secret>,
    input_data_model_requirement: Option<String>,
    result_data_model_requirement: Option<String>,
    input_data_model_translator: Option<Value>,
    /// Arrowhead's documentation has the other name, and its code this one.
    #[serde(alias = "outputDataModelTranslator")]
    result_data_model_translator: Option<Value>,
}

/// How one operation of a provider is reached.
pub struct Destination {
    pub url: String,
    provider: Value,
    method: String,
    link: String,
}

/// Parses a bridge's id. The id is the consumer's token, so the error does not quote it.
pub fn bridge_id(text: &str) -> Result<Secret> {
    let id =
        Uuid::try_parse(text.trim()).map_err(|_| Error::invalid("the bridge id is not a UUID"))?;
    Ok(Secret::new(id.to_string()))
}

/// Derives the endpoint's public id from the bridge's secret id, without revealing it.
pub fn endpoint_id(bridge_id: &Secret) -> String {
    let digest = Sha256::digest(bridge_id.reveal());
    uuid::Builder::from_random_bytes(std::array::from_fn(|index| digest[index]))
        .into_uuid()
        .to_string()
}

pub fn operation_name(given: &str) -> Result<String> {
    let name = given.trim().to_ascii_lowercase().replace(['_', ' '], "-");
    match names::is_kebab_case(&name) {
        true => Ok(name),
        false => Err(Error::invalid(format!("{} is not the name of an operation", excerpt(given)))),
    }
}

impl Destination {
    pub fn of(template: Template, properties: &Value, operation: &str) -> Result<Self> {
        let properties = Properties::read(properties)?;
        let unlisted = || Error::invalid(format!("operations: {operation} is not listed"));
        let url = properties.url(template.scheme, "")?;
        if template.is_mqtt() {
            let base = properties.base_topic.as_deref().filter(|base| !base.is_empty());
            let topic =
                [base.ok_or_else(|| Error::invalid("baseTopic is missing"))?, operation].concat();
            if !is_topic(&topic) || topic.starts_with('$') {
                return Err(Error::invalid(
                    "baseTopic: must be a topic with no wildcard and no leading $",
                ));
            }
            properties.lists(operation).then_some(()).ok_or_else(unlisted)?;
            let provider = json!({"protocol": CONNECTOR, "url": url, "requestTopic": topic});
            return Ok(Self { url, provider, method: "POST".into(), link: "/".into() });
        }
        let route = properties.route(operation)?.ok_or_else(unlisted)?;
        let unknown =
            |all| Error::invalid(format!("{} is not one of {all}", excerpt(&route.method)));
        let (protocol, url, method, link) = match (template.scheme, route.method.as_str()) {
            ("opc.tcp", method) => {
                let node: Path = names::checked_path(&route.path)?.parse()?;
                let (method, path) = match method {
                    "READ" => ("GET", node.join("value")),
                    "WRITE" => ("POST", node.join("value")),
                    "CALL" => ("CALL", node),
                    _ => return Err(unknown("READ, WRITE, CALL")),
                };
                let url = properties
                    .url("opc.tcp", properties.base_path.as_deref().unwrap_or_default())?;
                ("opcua", url, method, path.to_string())
            }
            (scheme, method @ ("GET" | "POST" | "PUT" | "PATCH" | "DELETE")) => {
                let protocol = if template.is_secure() { CONNECTOR } else { scheme };
                (protocol, url, method, properties.under_base_path(&route.path)?)
            }
            _ => return Err(unknown("GET, POST, PUT, PATCH, DELETE")),
        };
        // The session would read that parameter as its own token.
        if Query::split(&link)?.1.get("token").is_some() {
            return Err(Error::invalid("the operation's path cannot have a token in its query"));
        }
        Ok(Self {
            provider: json!({"protocol": protocol, "url": url}),
            url,
            method: method.to_owned(),
            link,
        })
    }
}

impl Order {
    pub fn spec(&self, cloud: &Cloud) -> Result<Spec> {
        let id = bridge_id(self.bridge_id.reveal())?;
        let operation = operation_name(&self.operation)?;
        let input = Template::named(&self.input_interface, &Template::for_consumers(cloud))
            .map_err(|error| error.at("inputInterface"))?;
        let target = Template::named(&self.target_interface, &TEMPLATES)
            .map_err(|error| error.at("targetInterface"))?;
        let Destination { mut provider, method, link, .. } =
            Destination::of(target, &self.target_interface_properties, &operation)
                .map_err(|error| error.at("targetInterfaceProperties"))?;
        match self.authorization_token.as_ref().filter(|token| !token.reveal().is_empty()) {
            Some(token) if target.carries_tokens() => provider["bearerToken"] = json!(token),
            Some(_) => {
                return Err(Error::invalid(format!(
                    "authorizationToken: {} carries none",
                    target.name
                )));
            }
            None => {}
        }
        let mut consumer = json!({
            "protocol": BRIDGE_FACE, "interface": input.name, "operation": operation, "method": method, "path": link,
        });
        for (key, translator) in [
            ("inputTranslator", &self.input_data_model_translator),
            ("resultTranslator", &self.result_data_model_translator),
        ] {
            translator.iter().for_each(|translator| consumer[key] = translator.clone());
        }
        Spec::from_document(json!({
            "id": endpoint_id(&id),
            "consumer": consumer,
            "provider": provider,
            "token": id,
            "allow": [Query::split(&link)?.0.to_string()],
            "readOnly": method == "GET",
            "idleTimeout": cloud.settings.bridge_idle_timeout,
        }))
    }

    /// Returns the interface that the consumer uses to reach a session's endpoint.
    pub fn answer(&self, endpoint: &str) -> Result<Value> {
        let (at, operation) =
            (Target::parse(endpoint, names::SCHEMES)?, operation_name(&self.operation)?);
        let (base, last) = at.path.rsplit_once('/').unwrap_or_default();
        let mut properties = match at.scheme.starts_with("mqtt") {
            true => {
                json!({"baseTopic": format!("{}/", base.trim_start_matches('/')), "operations": [operation]})
            }
            false => {
                json!({"basePath": base, "operations": {&operation: {"method": "POST", "path": format!("/{last}")}}})
            }
        };
        for (key, model) in [
            ("input", &self.input_data_model_requirement),
            ("output", &self.result_data_model_requirement),
        ] {
            model.iter().for_each(|model| properties["dataModels"][&operation][key] = json!(model));
        }
        Ok(interface::describe(&at, "TRANSLATION_BRIDGE_TOKEN_AUTH".into(), properties))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{cloud, error_of};

    const ID: &str = "5b1f0c52-7d0e-4c59-9a53-0d6c1f6b2e11";

    fn order(target: &str, method: &str, path: &str) -> Order {
        let properties = json!({
            "accessAddresses": ["127.0.0.1"], "accessPort": 9, "basePath": "/",
            "operations": {"speed": {"method": method, "path": path}},
        });
        serde_json::from_value(json!({
            "bridgeId": ID, "operation": "speed", "inputInterface": "generic_http",
            "targetInterface": target, "targetInterfaceProperties": properties,
        }))
        .unwrap()
    }

    #[tokio::test]
    async fn a_bridge_that_reads_is_read_only_and_limited_to_its_variable() {
        let spec =
            order("generic_opcua", "READ", "/2/Speed").spec(&*cloud(json!({})).await).unwrap();
        assert_eq!(spec.provider.protocol, "opcua");
        assert!(spec.read_only);
        assert_eq!(json!(spec.allow), json!(["/2/Speed/value"]));
    }

    #[tokio::test]
    async fn a_providers_token_is_refused_where_it_cannot_be_sent() {
        let order = Order {
            authorization_token: Some(Secret::new("t")),
            ..order("generic_coap", "GET", "/a")
        };
        assert_eq!(
            error_of(order.spec(&*cloud(json!({})).await)),
            "authorizationToken: generic_coap carries none"
        );
    }

    #[tokio::test]
    async fn an_operations_query_cannot_have_a_token() {
        let spec = order("generic_http", "GET", "/a?token=1").spec(&*cloud(json!({})).await);
        assert!(error_of(spec).ends_with("cannot have a token in its query"));
    }

    #[test]
    fn all_spellings_of_a_bridges_id_give_one_endpoint_that_hides_it() {
        let endpoint = |id: &str| endpoint_id(&bridge_id(id).unwrap());
        assert_eq!(endpoint(ID), endpoint(&ID.to_uppercase().replace('-', "")));
        assert_ne!(endpoint(ID), ID);
    }

    #[test]
    fn an_mqtt_consumer_is_told_the_base_topic() {
        let answer =
            order("generic_http", "GET", "/a").answer("mqtt://127.0.0.1/base/id/speed").unwrap();
        assert_eq!(answer["templateName"], "generic_mqtt");
        assert_eq!(answer["properties"]["baseTopic"], "base/id/");
    }
}
