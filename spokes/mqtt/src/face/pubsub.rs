//! A change as a JSON NetworkMessage of OPC UA PubSub (Part 14, version 1.05).

use spokewise_core::{Changed, Delivery, Reading, Timestamp, Value};

/// The built-in types, from number 1. Any other name is a structure's.
const TYPES: [&str; 25] = [
    "Boolean",
    "SByte",
    "Byte",
    "Int16",
    "UInt16",
    "Int32",
    "UInt32",
    "Int64",
    "UInt64",
    "Float",
    "Double",
    "String",
    "DateTime",
    "Guid",
    "ByteString",
    "XmlElement",
    "NodeId",
    "ExpandedNodeId",
    "StatusCode",
    "QualifiedName",
    "LocalizedText",
    "ExtensionObject",
    "DataValue",
    "Variant",
    "DiagnosticInfo",
];
const EXTENSION_OBJECT: usize = 22;

/// Each path is a data set of its own, with one field named after the path.
pub fn network_message(publisher: &str, delivery: &Delivery, sequence: u32) -> Value {
    let name = delivery.change.path.to_string();
    let (kind, payload) = match &delivery.change.what {
        Changed::Value(reading) => {
            ("ua-keyframe", Value::Struct(vec![(name.clone().into(), data_value(reading))]))
        }
        Changed::Event(fields) => ("ua-event", fields.clone()),
    };
    let data_set = Value::record([
        ("DataSetWriterName", Some(name.into())),
        ("SequenceNumber", Some(sequence.into())),
        ("Timestamp", Some(Timestamp::now().into())),
        ("MessageType", Some(kind.into())),
        ("Payload", Some(payload)),
    ]);
    Value::record([
        (
            "MessageId",
            Some(Value::Guid(uuid::Builder::from_random_bytes(rand::random()).into_uuid())),
        ),
        ("MessageType", Some("ua-data".into())),
        ("PublisherId", Some(publisher.into())),
        ("Messages", Some(vec![data_set].into())),
    ])
}

fn data_value(reading: &Reading) -> Value {
    let has_value = reading.value != Value::Null;
    let number = TYPES
        .iter()
        .position(|name| *name == reading.data_type)
        .map_or(EXTENSION_OBJECT, |index| index + 1);
    let (mut dimensions, mut value) = (Vec::new(), reading.value.clone());
    // Part 6 writes a matrix as a flat list with its dimensions.
    while let Value::Array(rows) = &value
        && let Some(Value::Array(first)) = rows.first()
    {
        dimensions.extend(dimensions.is_empty().then(|| Value::from(rows.len())));
        dimensions.push(first.len().into());
        let cells = rows.iter().flat_map(|row| {
            if let Value::Array(cells) = row { cells.clone() } else { vec![row.clone()] }
        });
        value = Value::Array(cells.collect());
    }
    let status = &reading.status;
    let status = (status.code != 0).then(|| {
        Value::record([
            ("Code", Some(status.code.into())),
            ("Symbol", Some(status.name.as_ref().into())),
        ])
    });
    Value::record([
        ("UaType", has_value.then(|| number.into())),
        ("Value", has_value.then_some(value)),
        ("Dimensions", (!dimensions.is_empty()).then(|| dimensions.into())),
        ("Status", status),
        ("SourceTimestamp", reading.source_time.map(Value::from)),
        ("ServerTimestamp", reading.server_time.map(Value::from)),
    ])
}
