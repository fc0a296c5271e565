//! Variables as properties, methods as actions, and published changes as events.

use serde_json::{Value as Json, json};
use spokewise_core::{
    Access, Error, ErrorKind, Method, Named, Node, Path, Rank, Result, Scalar, Value, Variable,
};

use super::crawl::{Crawler, Found};
use super::forms::node_id;
use super::schema::{Place, Schemas, kind};
use super::session::Face;
use super::site::Site;

pub async fn property(
    crawler: &Crawler<'_>,
    schemas: &mut Schemas<'_>,
    found: &Found,
    variable: &Variable,
) -> Result<Json> {
    let site = crawler.site;
    let access = Access { write: variable.access.write && !site.is_read_only, ..variable.access };
    let value_path = found.respell(&variable.value_path);
    check_addressable(&value_path)?;
    if !access.read && !access.write {
        return Err(ErrorKind::Denied.because("it can be neither read nor written"));
    }
    let mut property = match document_kind(crawler, variable).await? {
        Some(name) => kind(name),
        None => schemas.of(&variable.data_type, variable.rank, Place::Alone).await?,
    };
    label(&mut property, &found.node);
    variable.unit.iter().for_each(|unit| property["unit"] = json!(unit.symbol));
    property["readOnly"] = (!access.write).into();
    property["writeOnly"] = (!access.read).into();
    property["observable"] = access.read.into();
    if site.has_token_variable() && access.read {
        let description = "The session's token, for a client that cannot set a stream's headers";
        property["uriVariables"] = json!({"token": {"type": "string", "description": description}});
    }
    property["forms"] = site.property_forms(&found.path, &value_path, access).into();
    Ok(property)
}

/// Returns the JSON type of a payload that is a document. Such a payload is declared as a String,
/// but only the OPC UA face serves it as one.
async fn document_kind(crawler: &Crawler<'_>, variable: &Variable) -> Result<Option<&'static str>> {
    let is_payload = variable.value_path.segments().iter().any(|segment| segment == "$value");
    let is_text = variable.data_type == Named::scalar(Scalar::String);
    if !is_payload || !is_text || matches!(crawler.site.face, Face::OpcUa) {
        return Ok(None);
    }
    Ok(match crawler.value(&variable.value_path).await {
        Ok(Value::Struct(_)) => Some("object"),
        Ok(Value::Array(_)) if variable.rank == Rank::SCALAR => Some("array"),
        _ => None,
    })
}

pub async fn action(
    site: &Site,
    schemas: &mut Schemas<'_>,
    (found, method): (&Found, &Method),
    object: Option<&Path>,
) -> Result<Json> {
    check_addressable(&found.path)?;
    if site.is_read_only {
        return Err(ErrorKind::Denied.because("this session is read-only"));
    }
    let mut action = json!({"synchronous": true});
    label(&mut action, &found.node);
    for (key, arguments) in [("input", &method.inputs), ("output", &method.outputs)] {
        if !arguments.is_empty() {
            action[key] = schemas.of_arguments(arguments).await?;
        }
    }
    if let (Face::OpcUa, Some(object)) = (&site.face, object) {
        action["uav:componentOf"] = json!([node_id(object)]);
    }
    action["forms"] = site.action_forms(&found.path, object).into();
    Ok(action)
}

/// Returns the event for a variable whose value the MQTT face publishes.
pub fn variable_changes(site: &Site, found: &Found, property: &Json) -> Option<Json> {
    let Face::Mqtt(topics) = &site.face else { return None };
    let path = topics.published.get(&found.respell(&found.node.variable.as_ref()?.value_path))?;
    let mut event = changes(site.subscription(topics, &path.to_string()));
    label(&mut event, &found.node);
    if let Some(unit) = property.get("unit") {
        event["data"]["properties"]["value"]["unit"] = unit.clone();
    }
    Some(event)
}

pub fn all_changes(site: &Site) -> Option<Json> {
    let Face::Mqtt(topics) = &site.face else { return None };
    let mut event = changes(site.subscription(topics, "/#"));
    event["description"] = "Everything that the session publishes".into();
    (!topics.published.is_empty()).then_some(event)
}

/// A broker passes on no errors, so each change comes with its quality.
fn changes(form: Json) -> Json {
    let time = json!({"type": "string", "format": "date-time"});
    let properties = json!({
        "path": kind("string"),
        "value": {"description": "To be trusted only if the status starts with Good"},
        "type": kind("string"),
        "status": kind("string"),
        "sourceTimestamp": time,
        "serverTimestamp": time,
        "missed": {"type": "integer", "description": "So many earlier changes were skipped"},
        "event": {"type": "object", "description": "An alarm or event, in the place of a value"},
    });
    json!({"data": {"type": "object", "required": ["path"], "properties": properties}, "forms": [form]})
}

pub fn label(described: &mut Json, node: &Node) {
    let title = if node.display_name.is_empty() { &node.name } else { &node.display_name };
    described["title"] = json!(title);
    node.description.iter().for_each(|text| described["description"] = json!(text));
}

/// Clients resolve `.` and `..` even when they are escaped, and would reach another node.
pub fn check_addressable(path: &Path) -> Result<()> {
    match path.segments().iter().any(|segment| segment == "." || segment == "..") {
        true => Err(Error::invalid("its path cannot be put into a URL")),
        false => Ok(()),
    }
}
