//! Forms, by the W3C binding templates for HTTP, CoAP and MQTT, and by OPC 10101 for OPC UA.

use serde_json::{Value as Json, json};
use spokewise_core::{Access, Path, Query};

use super::security::{self, Scheme};
use super::site::{Face, Site, Topics};
use super::{CALL, PLAIN};

const JSON: &str = "application/json";
const COAP_JSON: u16 = 50;
const OBSERVE: [&str; 2] = ["observeproperty", "unobserveproperty"];

impl Site {
    /// The vocabularies that the forms use, beyond the standard's own.
    pub fn vocabularies(&self) -> Json {
        let mut context = json!({"spokewise": "urn:spokewise:"});
        match self.face {
            Face::Coap => context["cov"] = "https://www.w3.org/2019/wot/coap".into(),
            Face::Mqtt(_) => context["mqv"] = "https://www.w3.org/2019/wot/mqtt#".into(),
            Face::OpcUa => context["uav"] = "http://opcfoundation.org/UA/WoT-Binding/".into(),
            Face::Http | Face::Other => {}
        }
        context
    }

    /// Where the HTTP forms point, if there are any, and what they need.
    fn http(&self) -> Option<(String, &[Scheme])> {
        match (&self.face, &self.management) {
            (Face::Http, _) => Some((self.endpoint.clone(), &self.security)),
            (Face::Mqtt(_) | Face::Other, Some(own)) => {
                Some((format!("{}/nodes", own.url), &own.security))
            }
            _ => None,
        }
    }

    /// What a form needs unless it says otherwise.
    pub fn usual_security(&self) -> &[Scheme] {
        self.http().map_or(&self.security, |(_, security)| security)
    }

    /// Clients of server-sent events often cannot set a header.
    pub fn has_token_variable(&self) -> bool {
        self.has_token && matches!(self.face, Face::Http)
    }

    pub fn property_forms(&self, node: &Path, value: &Path, access: Access) -> Vec<Json> {
        let (plain, mut forms) = (value.join(PLAIN), Vec::new());
        let mut offer = |is_allowed: bool, form| forms.extend(is_allowed.then_some(form));
        match &self.face {
            Face::Coap => {
                let form = |op, method| self.coap(&plain.to_string(), op, method);
                let mut observe = form(json!(OBSERVE), "GET");
                observe["subprotocol"] = "cov:observe".into();
                offer(access.read, form(json!(["readproperty"]), "GET"));
                offer(access.write, form(json!(["writeproperty"]), "PUT"));
                offer(access.read, observe);
            }
            Face::OpcUa => {
                offer(access.read, self.opc_ua(node, json!(["readproperty"])));
                offer(access.write, self.opc_ua(node, json!(["writeproperty"])));
                offer(access.read, self.opc_ua(node, json!(OBSERVE)));
            }
            Face::Mqtt(topics) => {
                offer(access.write, self.publish(topics, &plain.to_string(), "writeproperty"));
            }
            Face::Http | Face::Other => {}
        }
        if let Some((base, _)) = self.http() {
            let href = format!("{base}{plain}");
            let variable = if self.has_token_variable() { "{?token}" } else { "" };
            let mut observe = http(format!("{href}{variable}"), json!(OBSERVE), "GET");
            observe["subprotocol"] = "sse".into();
            offer(access.read, http(href.clone(), json!(["readproperty"]), "GET"));
            offer(access.write, http(href, json!(["writeproperty"]), "PUT"));
            offer(access.read, observe);
        }
        forms
    }

    pub fn action_forms(&self, method: &Path, object: Option<&Path>) -> Vec<Json> {
        let query = object.map(|own| Query::default().with("object", own)).unwrap_or_default();
        let (link, op) = (format!("{}{query}", method.join(CALL)), || json!(["invokeaction"]));
        let own = match &self.face {
            Face::Coap => Some(self.coap(&link, op(), "POST")),
            Face::OpcUa => Some(self.opc_ua(method, op())),
            Face::Mqtt(topics) => Some(self.publish(topics, &link, "invokeaction")),
            Face::Http | Face::Other => None,
        };
        let over_http = self.http().map(|(base, _)| http(base + &link, op(), "POST"));
        own.into_iter().chain(over_http).collect()
    }

    fn coap(&self, link: &str, op: Json, method: &str) -> Json {
        json!({
            "href": format!("{}{link}", self.endpoint), "op": op, "contentType": JSON,
            "cov:method": method, "cov:contentFormat": COAP_JSON, "cov:accept": COAP_JSON,
        })
    }

    fn opc_ua(&self, node: &Path, op: Json) -> Json {
        let href = format!("{}/?id={}", self.endpoint, node_id(node).replace('%', "%25"));
        json!({"href": href, "op": op, "contentType": "application/octet-stream"})
    }

    fn publish(&self, topics: &Topics, link: &str, op: &str) -> Json {
        json!({
            "href": topics.broker, "op": [op], "contentType": JSON,
            "security": security::names(&self.security),
            "mqv:controlPacket": "publish", "mqv:topic": format!("{}/post{link}", topics.prefix),
            "mqv:qos": "1", "mqv:retain": false,
            "spokewise:replyTopic": format!("{}/reply{link}", topics.prefix),
        })
    }

    /// `beneath` follows the topic under which changes are published.
    pub fn subscription(&self, topics: &Topics, beneath: &str) -> Json {
        // What is published needs no token.
        let at_broker = self.security.iter().map(|(name, _)| *name).find(|name| *name != "token");
        json!({
            "href": topics.broker, "op": ["subscribeevent", "unsubscribeevent"],
            "contentType": JSON, "security": [at_broker.unwrap_or("none")],
            "mqv:filter": format!("{}/data{beneath}", topics.prefix),
        })
    }
}

fn http(href: String, op: Json, method: &str) -> Json {
    json!({"href": href, "op": op, "contentType": JSON, "htv:methodName": method})
}

/// As the OPC UA face names a node.
pub fn node_id(path: &Path) -> String {
    match path.segments() {
        [] => "i=85".to_owned(),
        _ => format!("nsu=urn:spokewise:provider;s={path}"),
    }
}
