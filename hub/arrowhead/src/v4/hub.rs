//! A translator hub as clients describe it, and the session that implements it.

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};
use spokewise_core::{Error, Query, Result, excerpt, parse_settings};
use spokewise_payload::Format;
use spokewise_sessions::{Session, Spec};
use utoipa::ToSchema;

use super::one_topic::TOPIC;
use crate::{CONNECTOR, Cloud, names};

/// The consumer protocol of a session that implements a translator hub.
pub const HUB_FACE: &str = "arrowhead-hub";

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = TranslatorHub)]
pub struct Hub {
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    id: Option<i32>,
    /// Faces the consumer.
    #[serde(rename = "in")]
    pub inward: End,
    /// Faces the provider.
    #[serde(rename = "out")]
    pub outward: End,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = TranslatorInterface)]
pub struct End {
    #[serde(skip_serializing_if = "Option::is_none")]
    ip: Option<String>,
    /// For MQTT, the number in the topic `<port>/out`. The hub chooses the consumer's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<i64>,
    #[serde(deserialize_with = "protocol")]
    pub protocol: Protocol,
    #[serde(default, deserialize_with = "content", skip_serializing_if = "Option::is_none")]
    content_type: Option<Content>,
    /// The path in the provider's URL, or what is observed for an MQTT consumer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[schema(as = TranslatorProtocol)]
pub enum Protocol {
    Http,
    Coap,
    Mqtt,
    Ws,
    OpcUa,
}

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
#[schema(as = TranslatorContentType)]
enum Content {
    Any,
    Text,
    Xml,
    Json,
    Cbor,
}

/// Parses an enum as Java does, which accepts a constant's position as well as its name.
fn constant<T: Copy + Serialize>(given: &Value, first: u64, all: &[T]) -> Result<T> {
    let is_meant =
        |(position, constant): &(u64, &T)| *given == *position || *given == json!(constant);
    let found = (first..).zip(all).find(is_meant).map(|(_, constant)| *constant);
    let text = given.as_str().map_or_else(|| given.to_string(), str::to_owned);
    found.ok_or_else(|| Error::invalid(format!("{} is not one of {}", excerpt(&text), json!(all))))
}

fn protocol<'de, D: Deserializer<'de>>(input: D) -> Result<Protocol, D::Error> {
    use Protocol::*;
    match Value::deserialize(input)? {
        given if given == "OPCUA" => Ok(OpcUa),
        given => constant(&given, 1, &[Http, Coap, Mqtt, Ws, OpcUa]).map_err(D::Error::custom),
    }
}

fn content<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Content>, D::Error> {
    use Content::*;
    let given = Option::<Value>::deserialize(input)?;
    let content = given.map(|given| constant(&given, 0, &[Any, Text, Xml, Json, Cbor]));
    content.transpose().map_err(D::Error::custom)
}

impl End {
    pub fn format(&self) -> Option<Format> {
        match self.content_type? {
            Content::Any => None,
            Content::Text => Some(Format::Text),
            Content::Xml => Some(Format::Xml),
            Content::Json => Some(Format::Json),
            Content::Cbor => Some(Format::Cbor),
        }
    }
}

pub fn session_id(hub: i32) -> String {
    format!("translator.{hub}")
}

/// Returns the configured broker, or else the fixed address that Arrowhead 4's translator uses.
pub fn broker_url(cloud: &Cloud) -> String {
    let configured = cloud.settings.broker.as_ref().map(|broker| broker.target.to_string());
    configured.unwrap_or_else(|| "mqtt://127.0.0.1:1883".to_owned())
}

impl Hub {
    /// Returns `None` for a session that was not created through `/translator`.
    pub fn of(session: &Session) -> Option<Self> {
        let consumer =
            Some(&session.record.spec.consumer).filter(|consumer| consumer.protocol == HUB_FACE)?;
        let mut hub: Self = parse_settings(&consumer.settings).ok()?;
        hub.inward.port = session.record.port.map(i64::from);
        hub.id = Some(hub.derived_id());
        Some(hub).filter(|hub| session_id(hub.derived_id()) == session.id)
    }

    /// Computes the id with Java's `String.hashCode`, since clients may compute it themselves.
    pub fn derived_id(&self) -> i32 {
        let Self { inward, outward, .. } = self;
        let parts = [
            json!(inward.protocol),
            json!(outward.ip),
            json!(outward.port),
            json!(outward.protocol),
        ];
        let text: String = parts
            .map(|part| part.as_str().map_or_else(|| part.to_string(), str::to_owned))
            .concat();
        text.encode_utf16()
            .fold(0, |hash: i32, unit| hash.wrapping_mul(31).wrapping_add(unit.into()))
    }

    pub fn spec(mut self, cloud: &Cloud) -> Result<Spec> {
        if self.inward.port.take().is_some_and(|port| port > u16::MAX.into()) {
            return Err(Error::invalid("in.port: must be at most 65535"));
        }
        if let Some(path) = &self.inward.path {
            if self.inward.protocol != Protocol::Mqtt {
                return Err(Error::invalid("in.path: is for MQTT only"));
            }
            Query::split(path).map_err(|error| error.at("in.path"))?;
        }
        let provider = self.provider(cloud).map_err(|error| error.at("out"))?;
        let is_topic = self.outward.protocol == Protocol::Mqtt;
        let mut session = json!({
            "id": session_id(self.derived_id()),
            "consumer": {"protocol": HUB_FACE, "in": self.inward, "out": self.outward},
            "provider": provider,
            // Only the provider may publish on its topic.
            "readOnly": is_topic,
        });
        if is_topic {
            session["allow"] = json!([format!("/{TOPIC}")]);
        }
        Spec::from_document(session)
    }

    fn provider(&self, cloud: &Cloud) -> Result<Value> {
        let End { ip, port, protocol, path, .. } = &self.outward;
        let ip = ip.as_deref().ok_or_else(|| Error::invalid("ip is missing"))?;
        let port = port.and_then(|port| u16::try_from(port).ok()).unwrap_or_default();
        let url = |scheme| names::url(scheme, ip, port, path.as_deref().unwrap_or_default());
        let (protocol, url) = match protocol {
            Protocol::Http => ("http", url("http")?),
            Protocol::Coap => ("coap", url("coap")?),
            Protocol::OpcUa => ("opcua", url("opc.tcp")?),
            Protocol::Ws => (CONNECTOR, url("ws")?),
            Protocol::Mqtt if path.is_some() => return Err(Error::invalid("MQTT takes no path")),
            Protocol::Mqtt => {
                (CONNECTOR, url("mqtt").map(|_| format!("{}/{port}", broker_url(cloud)))?)
            }
        };
        Ok(json!({"protocol": protocol, "url": url}))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{cloud, error_of};

    #[test]
    fn the_id_is_the_one_that_arrowhead_gives() {
        let out =
            json!({"ip": "127.0.0.1", "port": 5683, "protocol": "COAP", "contentType": "XML"});
        let hub: Hub =
            serde_json::from_value(json!({"in": {"protocol": "HTTP"}, "out": out})).unwrap();
        assert_eq!(hub.derived_id(), 821266924);
    }

    fn hub(inward: Value, outward: Value) -> Hub {
        serde_json::from_value(json!({"in": inward, "out": outward})).unwrap()
    }

    #[test]
    fn protocols_count_from_one_and_content_types_from_zero() {
        let hub = hub(json!({"protocol": 1, "contentType": 3}), json!({"protocol": "OPCUA"}));
        let expected = json!({"in": {"protocol": "HTTP", "contentType": "JSON"}, "out": {"protocol": "OPC_UA"}});
        assert_eq!(json!(hub), expected);
    }

    #[tokio::test]
    async fn an_mqtt_provider_is_read_only_and_limited_to_its_topic() {
        let hub = hub(
            json!({"protocol": "HTTP"}),
            json!({"protocol": "MQTT", "ip": "127.0.0.2", "port": 77}),
        );
        let spec = hub.spec(&*cloud(json!({})).await).unwrap();
        assert_eq!(spec.provider.settings["url"], "mqtt://127.0.0.1:1883/77");
        assert!(spec.read_only);
        assert_eq!(json!(spec.allow), json!(["/out"]));
    }

    #[tokio::test]
    async fn a_providers_port_that_is_too_large_does_not_wrap_around() {
        let hub = hub(
            json!({"protocol": "HTTP"}),
            json!({"protocol": "COAP", "ip": "127.0.0.1", "port": 65_537}),
        );
        assert_eq!(
            error_of(hub.spec(&*cloud(json!({})).await)),
            "out: the port must be 1 to 65535"
        );
    }
}
