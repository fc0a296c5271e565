//! Forms, by the W3C binding templates for HTTP, CoAP and MQTT, and by OPC 10101 for OPC UA.

use serde_json::{Value as Json, json};
use spokewise_core::{Access, Path, Query};

use super::reserved::{CALL, PLAIN};
use super::security::{self, Scheme};
use super::session::{Face, Topics};
use super::site::Site;

const JSON: &str = "application/json";
const COAP_JSON: u16 = 50;
const OBSERVE: [&str; 2] = ["observeproperty", "unobserveproperty"];

impl Site {
    /// Returns the vocabularies that the forms use in addition to the standard one.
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

    /// Returns the base URL and the security schemes of the HTTP forms, if there are any.
    fn http(&self) -> Option<(String, &[Scheme])> {
        match (&self.face, &self.management) {
            (Face::Http, _) => Some((self.endpoint.clone(), &self.security)),
            (Face::Mqtt(_) | Face::Other, Some(management)) => {
                Some((format!("{}/nodes", management.url), &management.security))
            }
            _ => None,
        }
    }

    /// Returns the security schemes of a form that names none.
    pub fn default_security(&self) -> &[Scheme] {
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
        let query =
            object.map(|object| Query::default().with("object", object)).unwrap_or_default();
        let (link, op) = (format!("{}{query}", method.join(CALL)), || json!(["invokeaction"]));
        let over_face = match &self.face {
            Face::Coap => Some(self.coap(&link, op(), "POST")),
            Face::OpcUa => Some(self.opc_ua(method, op())),
            Face::Mqtt(topics) => Some(self.publish(topics, &link, "invokeaction")),
            Face::Http | Face::Other => None,
        };
        let over_http = self.http().map(|(base, _)| http(base + &link, op(), "POST"));
        over_face.into_iter().chain(over_http).collect()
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

    /// Returns the form that subscribes to changes. `suffix` follows their topic.
    pub fn subscription(&self, topics: &Topics, suffix: &str) -> Json {
        // Published changes need no token.
        let at_broker = self.security.iter().map(|(name, _)| *name).find(|name| *name != "token");
        json!({
            "href": topics.broker, "op": ["subscribeevent", "unsubscribeevent"],
            "contentType": JSON, "security": [at_broker.unwrap_or("none")],
            "mqv:filter": format!("{}/data{suffix}", topics.prefix),
        })
    }
}

fn http(href: String, op: Json, method: &str) -> Json {
    json!({"href": href, "op": op, "contentType": JSON, "htv:methodName": method})
}

/// Returns the NodeId that the OPC UA face gives to a path.
pub fn node_id(path: &Path) -> String {
    match path.segments() {
        [] => "i=85".to_owned(),
        _ => format!("nsu=urn:spokewise:provider;s={path}"),
    }
}
