//! A change as a JSON NetworkMessage of OPC UA PubSub (Part 14, version 1.05).

use spokewise_core::{Changed, Delivery, Reading, Timestamp, Value};

/// The built-in types, from number 1.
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
const DOUBLE: usize = 11;
const EXTENSION_OBJECT: usize = 22;
const VARIANT: usize = 24;
/// The namespace of the structures that have no DataType node, such as a device's JSON object.
const OWN_TYPES: &str = "urn:spokewise:types";

/// What a message says of its data set, besides the change.
#[derive(Clone, Default)]
pub struct Header {
    pub writer_id: Option<u16>,
    pub sequence: u32,
    /// The NodeId of a structure's DataType, if the provider has one.
    pub type_id: Option<String>,
}

/// Each path is a data set of its own, with one field named after the path.
pub fn network_message(publisher: &str, delivery: &Delivery, header: &Header) -> Value {
    let name = delivery.change.path.to_string();
    let (kind, payload) = match &delivery.change.what {
        Changed::Value(reading) => {
            let field = data_value(reading, header.type_id.as_deref());
            ("ua-keyframe", Value::Struct(vec![(name.clone().into(), field)]))
        }
        Changed::Event(fields) => ("ua-event", fields.clone()),
    };
    let data_set = Value::record([
        ("DataSetWriterId", header.writer_id.map(Value::UInt16)),
        ("DataSetWriterName", Some(name.into())),
        ("SequenceNumber", Some(header.sequence.into())),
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

/// Returns whether a reading holds structures of a type that its provider may be able to name.
pub fn has_named_structure(reading: &Reading) -> bool {
    let mut first = &reading.value;
    while let Value::Array(items) = first
        && let Some(item) = items.first()
    {
        first = item;
    }
    matches!(first, Value::Struct(_))
        && reading.data_type != "Structure"
        && built_in(&reading.data_type).is_none()
}

fn built_in(name: &str) -> Option<usize> {
    TYPES.iter().position(|known| *known == name).map(|index| index + 1)
}

fn data_value(reading: &Reading, type_id: Option<&str>) -> Value {
    let status = &reading.status;
    let status = (status.code != 0).then(|| {
        Value::record([
            ("Code", Some(status.code.into())),
            ("Symbol", Some(status.name.as_ref().into())),
        ])
    });
    Value::record(variant(&reading.value, &reading.data_type, type_id).into_iter().chain([
        ("Status", status),
        ("SourceTimestamp", reading.source_time.map(Value::from)),
        ("ServerTimestamp", reading.server_time.map(Value::from)),
    ]))
}

/// Returns the members of a Variant (Part 6, 5.4.2.17). A null has none.
fn variant(value: &Value, name: &str, type_id: Option<&str>) -> [(&'static str, Option<Value>); 3] {
    let (cells, dimensions) = flatten(value);
    let own_type = |cell: &&Value| match cell {
        Value::Struct(_) => EXTENSION_OBJECT,
        Value::Decimal(_) => DOUBLE,
        other => other.scalar().map_or(VARIANT, |scalar| scalar as usize + 1),
    };
    let common = cells.first().map(own_type);
    let common = common.filter(|first| cells.iter().all(|cell| own_type(cell) == *first));
    let number = match built_in(name) {
        _ if cells.iter().any(|cell| matches!(cell, Value::Array(_))) => VARIANT,
        // Only an array's elements may be Variants.
        Some(VARIANT) if dimensions.is_empty() => common.unwrap_or(VARIANT),
        Some(stated) => stated,
        None => common.unwrap_or(VARIANT),
    };
    let mut encoded = cells.into_iter().map(|cell| match (number, cell) {
        (_, Value::Null) => Value::Null,
        (VARIANT, _) => element(cell),
        (EXTENSION_OBJECT, _) => extension_object(cell, name, type_id),
        _ => cell.clone(),
    });
    let value = match dimensions.is_empty() {
        true => encoded.next().filter(|single| *single != Value::Null),
        false => Some(Value::Array(encoded.collect())),
    };
    let is_matrix = dimensions.len() > 1;
    [
        ("UaType", value.is_some().then(|| number.into())),
        ("Value", value),
        (
            "Dimensions",
            is_matrix.then(|| Value::Array(dimensions.into_iter().map(Value::from).collect())),
        ),
    ]
}

/// Returns the cells of a matrix and its dimensions. Rows of unequal length stay arrays.
fn flatten(value: &Value) -> (Vec<&Value>, Vec<usize>) {
    fn items(value: &Value) -> Option<&[Value]> {
        if let Value::Array(items) = value { Some(items) } else { None }
    }
    let (mut cells, mut dimensions) = (vec![value], Vec::new());
    while let Some(length) = cells.first().and_then(|first| items(first)).map(<[_]>::len)
        && cells.iter().all(|cell| items(cell).is_some_and(|row| row.len() == length))
    {
        dimensions.push(length);
        cells = cells.into_iter().filter_map(items).flatten().collect();
    }
    (cells, dimensions)
}

/// Encodes an element of an array of Variants, which a provider may have labelled with its type.
fn element(cell: &Value) -> Value {
    let is_pair = matches!(cell, Value::Struct(fields) if fields.len() == 2);
    let label = cell.field("type").and_then(Value::as_str);
    Value::record(match cell.field("value").zip(label) {
        Some((value, name)) if is_pair && is_label_of(name, value) => variant(value, name, None),
        _ => variant(cell, "Structure", None),
    })
}

/// A device's own object may have a `value` and a `type` too.
fn is_label_of(name: &str, value: &Value) -> bool {
    let first = flatten(value).0.first().and_then(|first| first.scalar());
    built_in(name).is_some_and(|number| match first {
        Some(scalar) => number == scalar as usize + 1 || number > 15 && value.as_str().is_some(),
        None => true,
    })
}

/// Part 6, 5.4.2.16: a structure names its type in `UaTypeId`, ahead of its fields.
fn extension_object(cell: &Value, name: &str, type_id: Option<&str>) -> Value {
    let Value::Struct(fields) = cell else { return cell.clone() };
    if name == "ExtensionObject" && cell.field("undecoded").is_some() {
        return Value::record([
            ("UaTypeId", cell.field("typeId").cloned()),
            ("UaEncoding", Some(1.into())),
            ("UaBody", cell.field("body").cloned()),
        ]);
    }
    if cell.field("UaTypeId").is_some() {
        return cell.clone();
    }
    let name = if built_in(name).is_some() { "Structure" } else { name };
    let id = type_id.map_or_else(|| format!("nsu={OWN_TYPES};s={name}"), str::to_owned);
    Value::Struct([("UaTypeId".into(), id.into())].into_iter().chain(fields.clone()).collect())
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use spokewise_core::Opaque;
    use spokewise_payload::{fields, json};

    use super::*;

    fn encoded(reading: Reading, type_id: Option<&str>) -> serde_json::Value {
        let field = data_value(&Reading { server_time: None, ..reading }, type_id);
        serde_json::from_str(&json::encode(&field)).unwrap()
    }

    fn of_payload(text: &'static str) -> serde_json::Value {
        encoded(fields::reading(Opaque { bytes: text.into(), media_type: None }), None)
    }

    fn typed(name: &'static str, value: Value) -> Reading {
        Reading { data_type: name.into(), ..Reading::good(value) }
    }

    #[test]
    fn each_structure_names_its_type() {
        let id = "nsu=urn:spokewise:types;s=Structure";
        let document = json!({"UaType": 22, "Value": {"UaTypeId": id, "X": 1.0}});
        assert_eq!(of_payload(r#"{"X": 1}"#), document);
        assert_eq!(
            of_payload(r#"[{"X": 1}, null]"#),
            json!({"UaType": 24, "Value": [document, null]})
        );

        let ranges = typed("Range", vec![Value::record([("Low", Some(1.into()))])].into());
        assert!(has_named_structure(&ranges));
        assert_eq!(
            encoded(ranges, Some("i=884"))["Value"],
            json!([{"UaTypeId": "i=884", "Low": 1}])
        );

        let bytes = json::decode(r#"{"undecoded": true, "typeId": "ns=2;i=7", "body": "AQID"}"#);
        assert_eq!(
            encoded(typed("ExtensionObject", bytes.unwrap()), None)["Value"],
            json!({"UaTypeId": "ns=2;i=7", "UaEncoding": 1, "UaBody": "AQID"})
        );
    }

    #[test]
    fn only_rows_of_equal_length_are_a_matrix() {
        let row = |cells: &[i32]| Value::Array(cells.iter().map(|cell| (*cell).into()).collect());
        assert_eq!(
            encoded(typed("Int32", vec![row(&[1, 2]), row(&[3, 4])].into()), None),
            json!({"UaType": 6, "Value": [1, 2, 3, 4], "Dimensions": [2, 2]})
        );
        assert_eq!(
            of_payload("[[1, 2], [3]]"),
            json!({"UaType": 24, "Value": [
                {"UaType": 11, "Value": [1.0, 2.0]}, {"UaType": 11, "Value": [3.0]},
            ]})
        );
    }

    #[test]
    fn a_single_value_is_no_variant_and_an_element_keeps_its_label() {
        assert_eq!(
            encoded(typed("Duration", 1.5.into()), None),
            json!({"UaType": 11, "Value": 1.5})
        );
        assert_eq!(
            encoded(typed("Variant", true.into()), None),
            json!({"UaType": 1, "Value": true})
        );
        assert_eq!(encoded(typed("Double", Value::Null), None), json!({}));
        let labelled =
            Value::record([("value", Some(Value::Int16(5))), ("type", Some("Int16".into()))]);
        assert_eq!(
            encoded(typed("Variant", vec![labelled, "a".into()].into()), None)["Value"],
            json!([{"UaType": 4, "Value": 5}, {"UaType": 12, "Value": "a"}])
        );
    }
}
