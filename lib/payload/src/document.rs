//! The shapes of the public contract, as values that any encoding can write.

use spokewise_core::{
    Argument, Body, Changed, Delivery, Error, ErrorKind, Named, Node, NodeClass, Outcome, Reading,
    Reference, Translation, Unit, Value,
};

use crate::fields;

pub fn body(body: Body) -> Value {
    match body {
        Body::Reading(read) => reading(read),
        Body::Node(browsed) => node(*browsed),
        Body::History { readings, next } => Value::record([
            ("values", Some(Value::Array(readings.into_iter().map(reading).collect()))),
            ("next", next.map(Value::from)),
        ]),
        Body::Document(document) => document,
        Body::Opaque(opaque) => reading(fields::reading(opaque)),
    }
}

pub fn reading(reading: Reading) -> Value {
    Value::record([
        ("value", Some(reading.value)),
        ("type", Some(reading.data_type.into_owned().into())),
        ("symbol", reading.symbol.map(Value::from)),
        ("status", Some(reading.status.name.into_owned().into())),
        ("sourceTimestamp", reading.source_time.map(Value::from)),
        ("serverTimestamp", reading.server_time.map(Value::from)),
    ])
}

/// A reading or an event, with its path and the count of any changes missed before it.
pub fn change(delivery: &Delivery) -> Value {
    let mut fields = match &delivery.change.what {
        Changed::Value(changed) => match reading(changed.clone()) {
            Value::Struct(fields) => fields,
            _ => Vec::new(),
        },
        Changed::Event(event) => vec![("event".into(), event.clone())],
    };
    fields.push(("path".into(), delivery.change.path.to_string().into()));
    if delivery.missed > 0 {
        fields.push(("missed".into(), delivery.missed.into()));
    }
    Value::Struct(fields)
}

/// An error as problem details (RFC 9457).
pub fn problem(error: &Error) -> Value {
    let native = |error: &Error| error.native.as_deref().map(Value::from);
    let failures = error.failures.iter().map(|failure| {
        Value::record([
            ("index", Some(failure.index.into())),
            ("name", Some(failure.name.as_str().into())),
            ("detail", Some(failure.error.detail.as_str().into())),
            ("kind", Some(failure.error.kind.name().into())),
            ("nativeStatus", native(&failure.error)),
        ])
    });
    let (status, title) = (status_of(error), error_status(error.kind).1);
    Value::record([
        ("title", Some(title.into())),
        ("status", Some(Value::UInt16(status))),
        ("kind", Some(error.kind.name().into())),
        ("detail", Some(error.detail.as_str().into())),
        ("nativeStatus", native(error)),
        ("failures", (!error.failures.is_empty()).then(|| Value::Array(failures.collect()))),
    ])
}

/// The answer to a change, for a protocol that has no status line.
pub fn confirmation(outcome: Outcome) -> Value {
    Value::record([
        ("status", Some(Value::UInt16(outcome_status(outcome, false)))),
        ("outcome", Some(format!("{outcome:?}").to_lowercase().into())),
    ])
}

pub fn status_of(error: &Error) -> u16 {
    error.relayed.as_ref().map_or(error_status(error.kind).0, |relayed| relayed.status)
}

/// The HTTP status and its title, which problem details carry on every face.
pub fn error_status(kind: ErrorKind) -> (u16, &'static str) {
    match kind {
        ErrorKind::Invalid => (400, "Bad Request"),
        ErrorKind::Unauthenticated => (401, "Unauthorized"),
        ErrorKind::Denied => (403, "Forbidden"),
        ErrorKind::NotFound => (404, "Not Found"),
        ErrorKind::Unsupported => (405, "Method Not Allowed"),
        ErrorKind::NotAcceptable => (406, "Not Acceptable"),
        ErrorKind::Conflict => (409, "Conflict"),
        ErrorKind::TooLarge => (413, "Content Too Large"),
        ErrorKind::UnsupportedMedia => (415, "Unsupported Media Type"),
        ErrorKind::Overloaded => (429, "Too Many Requests"),
        ErrorKind::Internal => (500, "Internal Server Error"),
        ErrorKind::Failed => (502, "Bad Gateway"),
        ErrorKind::Unavailable => (503, "Service Unavailable"),
        ErrorKind::Timeout | ErrorKind::Unconfirmed => (504, "Gateway Timeout"),
    }
}

pub fn outcome_status(outcome: Outcome, has_body: bool) -> u16 {
    match outcome {
        Outcome::Created => 201,
        Outcome::Accepted => 202,
        Outcome::Unchanged => 304,
        Outcome::Changed | Outcome::Deleted if !has_body => 204,
        Outcome::Content | Outcome::Changed | Outcome::Deleted => 200,
    }
}

fn node(node: Node) -> Value {
    let (variable, method) = (node.variable.as_ref(), node.method.as_ref());
    let arguments = |list: &[Argument]| Value::Array(list.iter().map(argument).collect());
    let access = variable.map(|variable| {
        let access = variable.access;
        let rights = [("read", access.read), ("write", access.write), ("history", access.history)];
        Value::Array(
            rights.into_iter().filter(|(_, has)| *has).map(|(name, _)| name.into()).collect(),
        )
    });
    Value::record([
        ("path", Some(node.path.to_string().into())),
        ("nodeId", Some(node.id.into())),
        ("namespace", node.namespace.map(Value::from)),
        ("browseName", Some(node.name.into())),
        ("displayName", Some(node.display_name.into())),
        ("description", node.description.map(Value::from)),
        ("translations", (node.translations.len() > 1).then(|| translations(node.translations))),
        ("nodeClass", Some(class(node.class))),
        ("typeDefinition", node.type_definition.as_ref().map(name)),
        ("valuePath", variable.map(|variable| variable.value_path.to_string().into())),
        ("dataType", variable.map(|variable| name(&variable.data_type))),
        ("valueRank", variable.map(|variable| variable.rank.into())),
        ("access", access),
        ("unit", variable.and_then(|variable| variable.unit.as_ref()).map(unit)),
        ("inputs", method.map(|method| arguments(&method.inputs))),
        ("outputs", method.map(|method| arguments(&method.outputs))),
        ("references", Some(Value::Array(node.references.into_iter().map(reference).collect()))),
        ("next", node.next.map(Value::from)),
    ])
}

fn translations(all: Vec<Translation>) -> Value {
    let texts = |Translation { locale, display_name, description }| {
        let texts = [("displayName", display_name), ("description", description)];
        (locale.into(), Value::record(texts.map(|(name, text)| (name, text.map(Value::from)))))
    };
    Value::Struct(all.into_iter().map(texts).collect())
}

fn reference(reference: Reference) -> Value {
    Value::record([
        ("type", Some(reference.kind.name.into())),
        ("forward", Some(reference.forward.into())),
        ("hierarchical", Some(reference.hierarchical.into())),
        ("path", reference.path.map(|path| path.to_string().into())),
        ("nodeId", Some(reference.id.into())),
        ("browseName", Some(reference.name.into())),
        ("displayName", Some(reference.display_name.into())),
        ("nodeClass", Some(class(reference.class))),
        ("unit", reference.unit.as_deref().map(unit)),
    ])
}

fn argument(argument: &Argument) -> Value {
    Value::record([
        ("name", Some(argument.name.as_str().into())),
        ("dataType", Some(name(&argument.data_type))),
        ("valueRank", Some(argument.rank.into())),
        ("description", argument.description.as_deref().map(Value::from)),
    ])
}

fn unit(unit: &Unit) -> Value {
    Value::record([
        ("symbol", Some(unit.symbol.as_str().into())),
        ("description", unit.description.as_deref().map(Value::from)),
        ("code", unit.code.as_deref().map(Value::from)),
    ])
}

fn name(named: &Named) -> Value {
    named.name.as_str().into()
}

fn class(class: NodeClass) -> Value {
    format!("{class:?}").into()
}
