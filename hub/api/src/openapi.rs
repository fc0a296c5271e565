//! The OpenAPI description: the management routes from their handlers, and the HTTP face beside them.

use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{model, outbox, sessions, status};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Spokewise",
        description = "An on-demand translator between industrial protocols."
    ),
    paths(
        sessions::list,
        sessions::create,
        sessions::show,
        sessions::put,
        sessions::delete,
        model::candidates,
        model::thing,
        outbox::show,
        outbox::list_waiting,
        outbox::cancel,
        outbox::list,
        outbox::retry,
        outbox::discard,
        status::health,
        status::readiness,
        status::metrics,
        status::openapi,
    )
)]
struct Management;

/// Routes that other parts of the hub serve.
pub struct MoreRoutes {
    pub description: utoipa::openapi::OpenApi,
    /// Returns an operation's response for failures, if that is not a problem document.
    pub failure_of: fn(&Value) -> Option<Value>,
}

impl From<utoipa::openapi::OpenApi> for MoreRoutes {
    fn from(description: utoipa::openapi::OpenApi) -> Self {
        Self { description, failure_of: |_| None }
    }
}

pub fn describe(more: Vec<MoreRoutes>) -> String {
    let merge = |all: utoipa::openapi::OpenApi, routes: &MoreRoutes| {
        all.merge_from(routes.description.clone())
    };
    let mut document = json!(more.iter().fold(Management::openapi(), merge));
    document["paths"]["/s/{id}/{path}"] = face("data", "");
    document["paths"]["/sessions/{id}/nodes/{path}"] = face("nodes", "Node");
    // Every route but Arrowhead's fails in the same way, so that is said once.
    let problem = json!({"description": "Why it failed", "content": {"application/problem+json": {"schema": schema("Problem")}}});
    let items = document["paths"].as_object_mut().into_iter().flat_map(|paths| paths.values_mut());
    for operation in items
        .filter_map(Value::as_object_mut)
        .flat_map(|item| item.values_mut())
        .filter(|member| member.is_object())
    {
        let refusal = more.iter().find_map(|routes| (routes.failure_of)(operation));
        let is_relaying = operation["tags"][0] == "data" || operation["tags"][0] == "nodes";
        let name = if is_relaying { "ProblemOrRelayed" } else { "Problem" };
        operation["responses"]["default"] =
            refusal.unwrap_or_else(|| json!({"$ref": format!("#/components/responses/{name}")}));
    }
    let components = &mut document["components"];
    let mut relayed = problem.clone();
    relayed["description"] = "Why it failed, or an HTTP or CoAP device's own answer".into();
    relayed["content"]["*/*"] = json!({});
    components["responses"] = json!({"Problem": problem, "ProblemOrRelayed": relayed});
    components["securitySchemes"] = json!({"token": {
        "type": "http",
        "scheme": "bearer",
        "description": "The management token if the hub has one; under /s/, the session's token if it has one",
    }});
    for (name, shape) in shapes() {
        components["schemas"][name] = shape;
    }
    let named = json!({"type": "object", "required": ["$secret"], "properties": {"$secret": {"type": "string"}}, "additionalProperties": false});
    components["schemas"]["SessionRequest"]["properties"]["token"]["oneOf"] =
        json!([{"type": "string", "minLength": 1}, named, {"type": "null"}]);
    document["security"] = json!([{"token": []}, {}]);
    format!("{document:#}\n")
}

fn schema(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

/// Describes the routes of the HTTP face. `noun` makes the ids of the operations unique.
fn face(tag: &str, noun: &str) -> Value {
    let in_path = |name, description| json!({"name": name, "in": "path", "required": true, "description": description, "schema": {"type": "string"}});
    let in_query = |(name, description)| json!({"name": name, "in": "query", "description": description, "schema": {"type": "string"}});
    let any = |types: &[&str]| {
        types
            .iter()
            .map(|name| ((*name).to_owned(), json!({"schema": {}})))
            .collect::<serde_json::Map<_, _>>()
    };
    let senml = ["application/senml+json", "application/senml+cbor", "application/senml+xml"];
    let bodies = any(&[
        &[
            "application/json",
            "application/cbor",
            "application/xml",
            "text/plain",
            "application/octet-stream",
        ][..],
        &senml,
    ]
    .concat());
    let mut answers = bodies.clone();
    answers.extend(any(&[
        "application/link-format",
        "text/event-stream",
        spokewise_wot::MEDIA_TYPE,
        "*/*",
    ]));
    answers["application/json"]["schema"] = json!({"anyOf": [schema("Reading"), schema("Node"), schema("History"), {"description": "A batch's results, a device's own payload, or a bare value from $plain"}]});
    let change = |id, summary| {
        json!({
            "tags": [tag], "operationId": format!("{id}{noun}"), "summary": summary,
            "requestBody": {"required": true, "content": bodies},
            "responses": {
                "200": {"description": "A method's outputs, a batch's results, or a device's own answer", "content": any(&["application/json", "application/cbor", "application/xml", "*/*"])},
                "201": {"description": "The node was created"},
                "202": {"description": "The change was taken on, and is not yet confirmed"},
                "204": {"description": "The provider confirmed the change"},
            },
        })
    };
    let queries = [
        ("from", "History: the first time, in RFC 3339"),
        ("to", "History: the last time"),
        ("limit", "References or values on a page"),
        ("depth", "Thing Descriptions: how many levels to flatten"),
        ("interval", "Streams: the sampling interval, such as 250ms"),
        ("deadband", "Streams: the least change that is reported, such as 0.5 or 2%"),
    ];
    let description = match tag {
        "data" => "The endpoint of a session whose consumer is HTTP",
        _ => {
            "As under /s/, for any session, with the management token in the place of the session's"
        }
    };
    json!({
        "description": description,
        "parameters": [in_path("id", "The session"), in_path("path", "The provider's path, slashes and all, such as 2/Speed/13")],
        "get": {
            "tags": [tag], "operationId": format!("read{noun}"), "summary": "Browse a node, or read or observe a value",
            "parameters": queries.map(in_query),
            "responses": {
                "200": {"description": "In the media type that Accept asks for. An HTTP or CoAP device's own answer is passed on as it is", "content": answers},
                "304": {"description": "If-None-Match names the present version"},
            },
        },
        "post": change("update", "Write a value or a SenML pack, call a method, or change references"),
        "put": change("create", "Create a node, or write a value"),
        "patch": change("patch", "Change part of a resource, where the provider can"),
        "delete": {
            "tags": [tag], "operationId": format!("delete{noun}"), "summary": "Delete a node",
            "responses": {
                "202": {"description": "The change was taken on, and is not yet confirmed"},
                "204": {"description": "It is gone, with its references"},
            },
        },
    })
}

/// The end-to-end tests check the face's real answers against these.
fn shapes() -> [(&'static str, Value); 4] {
    let object = |required: &[&str], texts: &[&str], others: Value| {
        let mut properties: serde_json::Map<_, _> =
            texts.iter().map(|name| ((*name).to_owned(), json!({"type": "string"}))).collect();
        properties.extend(others.as_object().cloned().unwrap_or_default());
        json!({"type": "object", "required": required, "properties": properties})
    };
    let list = |items: Value| json!({"type": "array", "items": items});
    let (integer, boolean) = (json!({"type": "integer"}), json!({"type": "boolean"}));
    let unit = object(&["symbol"], &["symbol", "description", "code"], json!({}));
    let argument = object(
        &["name", "dataType", "valueRank"],
        &["name", "dataType", "description"],
        json!({"valueRank": integer}),
    );
    let reference = object(
        &["type", "forward", "browseName", "nodeClass"],
        &["type", "path", "nodeId", "browseName", "displayName", "nodeClass"],
        json!({"forward": boolean, "hierarchical": boolean, "unit": unit}),
    );
    let failure = object(
        &["index", "name", "detail"],
        &["name", "detail", "kind", "nativeStatus"],
        json!({"index": integer}),
    );
    [
        (
            "Problem",
            object(
                &["status", "kind", "detail"],
                &["title", "kind", "detail", "nativeStatus"],
                json!({"status": integer, "failures": list(failure)}),
            ),
        ),
        (
            "Reading",
            object(
                &["value", "type", "status"],
                &["type", "symbol", "status", "sourceTimestamp", "serverTimestamp", "path"],
                json!({"value": {}, "missed": integer}),
            ),
        ),
        ("History", object(&["values"], &["next"], json!({"values": list(schema("Reading"))}))),
        (
            "Node",
            object(
                &["path", "nodeId", "browseName", "displayName", "nodeClass", "references"],
                &[
                    "path",
                    "nodeId",
                    "namespace",
                    "browseName",
                    "displayName",
                    "description",
                    "nodeClass",
                    "typeDefinition",
                    "valuePath",
                    "dataType",
                    "next",
                ],
                json!({
                    "valueRank": integer, "access": list(json!({"enum": ["read", "write", "history"]})), "unit": unit,
                    "inputs": list(argument.clone()), "outputs": list(argument), "references": list(reference),
                }),
            ),
        ),
    ]
}
