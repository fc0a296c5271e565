//! The bodies that can be sent to a node, as opposed to one of its attributes.

use opcua::types::NodeClass;
use spokewise_core::{
    Error, Operation, Path, Request, Result, Scalar, Timestamp, VALUE_ATTRIBUTE, Value,
};
use spokewise_payload::convert::{describe, to_scalar, whole};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::meaning::{self, Verb};
use spokewise_payload::senml::{self, Record};

use crate::classes;
use crate::ids;
use crate::namespaces::Namespaces;
use crate::types::members;

pub enum Command {
    AddNode(NewNode),
    AddReference(Reference),
    DeleteReference(Reference),
    Call(Call),
    Respond(AlarmResponse),
    Pack(Vec<Record>),
}

pub struct NewNode {
    pub parent: Path,
    pub class: NodeClass,
    pub reference: Option<String>,
    pub type_definition: Option<String>,
    pub browse_name: Option<String>,
    pub display_name: Option<Value>,
    pub description: Option<Value>,
    pub data_type: Option<String>,
    pub value: Option<Value>,
}

pub struct Reference {
    pub kind: String,
    pub target: Path,
    pub class: Option<NodeClass>,
    pub forward: bool,
}

pub struct Call {
    pub object: Option<Path>,
    pub arguments: Value,
}

pub struct AlarmResponse {
    pub confirms: bool,
    pub event_id: Vec<u8>,
    pub comment: Value,
}

impl Command {
    pub fn parse(request: &Request) -> Result<Self> {
        let decoded = meaning::Command::decode_leniently(request)?;
        let Some((verb, body)) = decoded.verb() else {
            return pack(request, decoded.document()).map(Self::Pack);
        };
        let command = match verb {
            Verb::Call if request.operation == Operation::Invoke => {
                return call(body).map(Self::Call);
            }
            Verb::Call => call(body).map(Self::Call),
            Verb::AddNode => new_node(body).map(Self::AddNode),
            Verb::AddReference => reference(body).map(Self::AddReference),
            Verb::DeleteReference => reference(body).map(Self::DeleteReference),
            Verb::Acknowledge | Verb::Confirm => {
                alarm_response(body, verb == Verb::Confirm).map(Self::Respond)
            }
        };
        command.map_err(|error| error.at(verb.name()))
    }

    /// Returns the node that is touched besides the one in the request's path.
    pub fn other_node(self) -> Option<Path> {
        match self {
            Self::AddNode(new) => Some(new.parent),
            Self::AddReference(reference) | Self::DeleteReference(reference) => {
                Some(reference.target)
            }
            Self::Call(call) => call.object,
            Self::Respond(_) | Self::Pack(_) => None,
        }
    }
}

fn pack(request: &Request, document: &Value) -> Result<Vec<Record>> {
    if Incoming::required(request.payload.as_ref())?.is_senml() || senml::resembles_pack(document) {
        return senml::resolve(document, Timestamp::now());
    }
    Err(Error::invalid(format!(
        "a node takes a SenML pack, PUT of {{\"node\": ...}}, or POST of addReference, \
         deleteReference, call, acknowledge or confirm; to write a value, send it to {}",
        request.path.join(VALUE_ATTRIBUTE)
    )))
}

fn new_node(body: &Value) -> Result<NewNode> {
    let names = [
        "parent",
        "reference",
        "browsename",
        "nodeclass",
        "type",
        "displayname",
        "description",
        "datatype",
        "value",
    ];
    let [
        parent,
        reference,
        browse_name,
        class,
        type_definition,
        display_name,
        description,
        data_type,
        value,
    ] = members(body, names)?;
    Ok(NewNode {
        parent: required("parent", parent, node_path)?,
        class: required("nodeclass", class, node_class)?,
        reference: optional("reference", reference, text)?,
        type_definition: optional("type", type_definition, text)?,
        browse_name: optional("browsename", browse_name, text)?,
        display_name: display_name.cloned(),
        description: description.cloned(),
        data_type: optional("datatype", data_type, text)?,
        value: value.cloned(),
    })
}

fn reference(body: &Value) -> Result<Reference> {
    let [kind, target, class, forward] = members(body, ["type", "target", "nodeclass", "forward"])?;
    let forward = optional("forward", forward, |flag| to_scalar(flag, Scalar::Boolean))?;
    Ok(Reference {
        kind: required("type", kind, text)?,
        target: required("target", target, node_path)?,
        class: optional("nodeclass", class, node_class)?,
        forward: forward != Some(Value::Boolean(false)),
    })
}

fn call(body: &Value) -> Result<Call> {
    // An empty XML element is read as empty text.
    let is_empty = |value: &Value| value.as_str().is_some_and(|text| text.trim().is_empty());
    let [object, arguments] =
        if is_empty(body) { [None, None] } else { members(body, ["object", "arguments"])? };
    let arguments = arguments.filter(|given| !is_empty(given)).cloned().unwrap_or_default();
    Ok(Call { object: optional("object", object, node_path)?, arguments })
}

fn alarm_response(body: &Value, confirms: bool) -> Result<AlarmResponse> {
    let [event_id, comment] = members(body, ["eventId", "comment"])?;
    let event_id = match required("eventId", event_id, |id| to_scalar(id, Scalar::ByteString))? {
        Value::ByteString(bytes) => bytes.to_vec(),
        _ => Vec::new(),
    };
    Ok(AlarmResponse { confirms, event_id, comment: comment.cloned().unwrap_or_else(|| "".into()) })
}

fn optional<T>(
    name: &str,
    value: Option<&Value>,
    read: impl Fn(&Value) -> Result<T>,
) -> Result<Option<T>> {
    value.map(read).transpose().map_err(|error| error.at(name))
}

fn required<T>(name: &str, value: Option<&Value>, read: impl Fn(&Value) -> Result<T>) -> Result<T> {
    optional(name, value, read)?.ok_or_else(|| Error::invalid(format!("{name} is missing")))
}

fn text(value: &Value) -> Result<String> {
    value
        .as_str()
        .map(str::to_owned)
        .ok_or_else(|| Error::invalid(format!("{} is not text", describe(value))))
}

fn node_path(value: &Value) -> Result<Path> {
    path_of(text(value)?.trim())
}

/// A node in a body is a path, or the `nodeId` that a browse shows.
pub fn path_of(text: &str) -> Result<Path> {
    match Namespaces::default().expanded_node_id(text) {
        Ok(id) if !text.starts_with('/') && id.server_index == 0 => {
            Ok(match id.namespace_uri.as_ref() {
                "" => ids::path(&id.node_id),
                uri => Path::new([
                    uri.to_owned(),
                    ids::name(&opcua::types::NodeId { namespace: 1, ..id.node_id.clone() }),
                ]),
            })
        }
        _ => text.parse(),
    }
}

fn node_class(value: &Value) -> Result<NodeClass> {
    let is_it = |class: &NodeClass| {
        whole(value) == Some(*class as i128)
            || value.as_str().is_some_and(|name| name.eq_ignore_ascii_case(&format!("{class:?}")))
    };
    classes::ALL.iter().map(|(class, _)| *class).find(is_it).ok_or_else(|| {
        Error::invalid(format!(
            "{} is not a node class, such as 1 (Object) or 2 (Variable)",
            describe(value)
        ))
    })
}

#[cfg(test)]
mod tests {
    use spokewise_core::{MediaType, Opaque, Payload};

    use super::*;

    fn parse(operation: Operation, json: &'static str) -> Result<Command> {
        let body =
            Opaque { bytes: json.into(), media_type: Some(MediaType::new("application/json")) };
        let request = spokewise_testkit::request(operation, "/2/Pump");
        Command::parse(&Request { payload: Some(Payload::Opaque(body)), ..request })
    }

    fn refusal(operation: Operation, json: &'static str) -> String {
        parse(operation, json).err().unwrap().detail
    }

    #[test]
    fn a_call_names_its_object_whether_it_is_posted_or_invoked() {
        let posted = parse(Operation::Update, r#"{"Call": {"object": "ns=2;s=Line"}}"#);
        let invoked = parse(Operation::Invoke, r#"{"object": "/2/Line"}"#);
        for command in [posted, invoked] {
            assert_eq!(command.unwrap().other_node().unwrap().to_string(), "/2/Line");
        }
    }

    #[test]
    fn an_error_names_the_verb_only_if_the_body_has_one() {
        assert!(
            refusal(Operation::Update, r#"{"CALL": {"object": 5}}"#).starts_with("call: object:")
        );
        assert!(refusal(Operation::Invoke, r#"{"object": 5}"#).starts_with("object:"));
    }

    #[test]
    fn a_verb_with_the_wrong_operation_is_refused_with_the_path_of_the_value() {
        assert!(refusal(Operation::Create, r#"{"call": {}}"#).ends_with("send it to /2/Pump/13"));
    }

    #[test]
    fn a_new_node_may_have_a_comma_after_its_last_member() {
        let command = parse(Operation::Create, r#"{"node": {"parent": "/0/85", "nodeclass": 1,}}"#);
        assert!(matches!(command, Ok(Command::AddNode(NewNode { class: NodeClass::Object, .. }))));
    }

    #[test]
    fn plain_json_that_looks_like_senml_is_a_pack() {
        let command = parse(Operation::Update, r#"[{"n": "Speed", "v": 3}]"#);
        assert!(matches!(command, Ok(Command::Pack(records)) if records[0].name == "Speed"));
    }
}
