//! Decodes requests. A faulty index range or value makes only its own operation fail.

use std::sync::Arc;

use opcua::core::RequestMessage;
use opcua::types::*;

use crate::wire::Reader;

/// An error comes with the request's handle, as far as that could be read.
pub fn decode(
    body: Vec<u8>,
    codec: &Arc<ContextOwned>,
) -> Result<RequestMessage, (u32, StatusCode)> {
    let mut reader = Reader::new(body).with_codec(codec.clone());
    let start = reader.next::<NodeId>().zip(reader.peek::<RequestHeader>());
    let (encoding, header) = start.ok_or((0, StatusCode::BadDecodingError))?;
    let refuse = |code| (header.request_handle, code);
    let service = encoding.as_object_id().map_err(|_| refuse(StatusCode::BadServiceUnsupported))?;
    use RequestMessage::{AddNodes, Call, Write};
    match request(service, &mut reader) {
        // Their texts would reach the device with letters missing.
        Some(Call(_) | AddNodes(_)) if !reader.is_exact() => None,
        // Bytes that are left over show that some value has been misread.
        Some(Call(_) | AddNodes(_) | Write(_)) if !reader.is_at_end() => None,
        decoded => decoded,
    }
    .ok_or(refuse(StatusCode::BadDecodingError))
}

fn request(service: ObjectId, reader: &mut Reader) -> Option<RequestMessage> {
    use ObjectId::*;
    Some(match service {
        ReadRequest_Encoding_DefaultBinary => ReadRequest {
            request_header: reader.next()?,
            max_age: reader.next()?,
            timestamps_to_return: reader.next()?,
            nodes_to_read: Some(reader.list(read_value_id)?),
        }
        .into(),
        WriteRequest_Encoding_DefaultBinary => WriteRequest {
            request_header: reader.next()?,
            nodes_to_write: Some(reader.list(write_value)?),
        }
        .into(),
        CallRequest_Encoding_DefaultBinary => CallRequest {
            request_header: reader.next()?,
            methods_to_call: Some(reader.list(method_to_call)?),
        }
        .into(),
        CreateMonitoredItemsRequest_Encoding_DefaultBinary => CreateMonitoredItemsRequest {
            request_header: reader.next()?,
            subscription_id: reader.next()?,
            timestamps_to_return: reader.next()?,
            items_to_create: Some(reader.list(item_to_create)?),
        }
        .into(),
        HistoryReadRequest_Encoding_DefaultBinary => HistoryReadRequest {
            request_header: reader.next()?,
            history_read_details: reader.next()?,
            timestamps_to_return: reader.next()?,
            release_continuation_points: reader.next()?,
            nodes_to_read: Some(reader.list(history_value_id)?),
        }
        .into(),
        _ => reader.request(service)?,
    })
}

/// A range that cannot be read becomes a descending one, which every service refuses.
fn range(reader: &mut Reader) -> Option<NumericRange> {
    Some(reader.next::<UAString>()?.as_ref().parse().unwrap_or(NumericRange::Range(1, 0)))
}

fn read_value_id(reader: &mut Reader) -> Option<ReadValueId> {
    Some(ReadValueId {
        node_id: reader.next()?,
        attribute_id: reader.next()?,
        index_range: range(reader)?,
        data_encoding: reader.next()?,
    })
}

fn write_value(reader: &mut Reader) -> Option<WriteValue> {
    Some(WriteValue {
        node_id: reader.next()?,
        attribute_id: reader.next()?,
        index_range: range(reader)?,
        value: reader.data_value()?,
    })
}

fn method_to_call(reader: &mut Reader) -> Option<CallMethodRequest> {
    Some(CallMethodRequest {
        object_id: reader.next()?,
        method_id: reader.next()?,
        input_arguments: Some(reader.list(Reader::whole_variant)?),
    })
}

fn item_to_create(reader: &mut Reader) -> Option<MonitoredItemCreateRequest> {
    Some(MonitoredItemCreateRequest {
        item_to_monitor: read_value_id(reader)?,
        monitoring_mode: reader.next()?,
        requested_parameters: reader.next()?,
    })
}

fn history_value_id(reader: &mut Reader) -> Option<HistoryReadValueId> {
    Some(HistoryReadValueId {
        node_id: reader.next()?,
        index_range: range(reader)?,
        data_encoding: reader.next()?,
        continuation_point: reader.next()?,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire;

    fn write(values: Vec<Variant>) -> (Vec<u8>, Arc<ContextOwned>) {
        let nodes_to_write = values.into_iter().map(|value| WriteValue {
            node_id: NodeId::new(2, "/valve"),
            value: DataValue::value_only(value),
            ..Default::default()
        });
        let request =
            WriteRequest { nodes_to_write: Some(nodes_to_write.collect()), ..Default::default() };
        let codec = wire::codec(DecodingOptions::default());
        (wire::body(request.type_id(), &request, &codec.context()).unwrap(), Arc::new(codec))
    }

    #[test]
    fn a_write_with_bytes_left_over_is_refused() {
        let (body, codec) = write(vec![1.5.into()]);
        assert!(decode(body.clone(), &codec).is_ok());
        assert_eq!(
            decode([body, vec![0]].concat(), &codec),
            Err((0, StatusCode::BadDecodingError))
        );
    }

    #[test]
    fn a_damaged_request_is_decoded_or_refused() {
        let range = ExtensionObject::new(Range { low: 0.0, high: 1.0 });
        let (body, codec) = write(vec!["open".into(), vec![1, 2].into(), range.into()]);
        let config = ProptestConfig {
            cases: 5000,
            rng_seed: prop::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..Default::default()
        };
        proptest!(config, |(changes in prop::collection::vec((0..body.len(), any::<u8>()), 1..4))| {
            let mut damaged = body.clone();
            changes.into_iter().for_each(|(place, byte)| damaged[place] = byte);
            if let Err((_, code)) = decode(damaged, &codec) {
                prop_assert!([StatusCode::BadDecodingError, StatusCode::BadServiceUnsupported].contains(&code));
            }
        });
    }
}
