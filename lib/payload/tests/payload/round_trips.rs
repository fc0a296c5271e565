use proptest::prelude::*;
use spokewise_core::{
    Accept, Body, ErrorKind, Operation, Path, Payload, Reading, Request, Result, Timestamp, Value,
};
use spokewise_payload::convert::to_scalar;
use spokewise_payload::incoming::Incoming;
use spokewise_payload::outgoing::Presenter;

use crate::{seeded, sent};

pub fn single() -> impl Strategy<Value = Value> {
    prop_oneof![
        any::<bool>().prop_map(Value::Boolean),
        any::<i8>().prop_map(Value::SByte),
        any::<u8>().prop_map(Value::Byte),
        any::<i16>().prop_map(Value::Int16),
        any::<u16>().prop_map(Value::UInt16),
        any::<i32>().prop_map(Value::Int32),
        any::<u32>().prop_map(Value::UInt32),
        any::<i64>().prop_map(Value::Int64),
        any::<u64>().prop_map(Value::UInt64),
        (prop::num::f32::ANY).prop_map(Value::Float),
        (prop::num::f64::ANY).prop_map(Value::Double),
        text().prop_map(Value::String),
        (0..253_402_300_799_999_999_999_i128)
            .prop_map(|nanos| Value::DateTime(Timestamp::from_unix_nanos(nanos).unwrap())),
        any::<u128>().prop_map(|bits| Value::Guid(uuid::Uuid::from_u128(bits))),
        any::<Vec<u8>>().prop_map(|bytes| Value::ByteString(bytes.into())),
    ]
}

fn text() -> impl Strategy<Value = String> {
    prop_oneof!["[ a-c<>&\"'\r\n\té😀]{0,8}", "item|field|value", "(?s).{0,6}"]
}

fn nested() -> impl Strategy<Value = Value> {
    prop_oneof![9 => single(), 1 => Just(Value::Null)].prop_recursive(3, 24, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::Array),
            prop::collection::btree_map(text(), inner, 0..4).prop_map(|fields| {
                Value::Struct(
                    fields.into_iter().map(|(name, value)| (name.into(), value)).collect(),
                )
            }),
        ]
    })
}

/// Converts `got` as a destination with the types of `model` would.
fn typed_like(model: &Value, got: Value) -> Value {
    match (model, got) {
        (Value::Array(models), Value::Array(items)) if models.len() == items.len() => {
            Value::Array(models.iter().zip(items).map(|(m, item)| typed_like(m, item)).collect())
        }
        (Value::Struct(models), Value::Struct(fields)) if models.len() == fields.len() => {
            let pairs = models.iter().zip(fields);
            Value::Struct(
                pairs.map(|((_, m), (name, field))| (name, typed_like(m, field))).collect(),
            )
        }
        (model, got) => model.scalar().and_then(|kind| to_scalar(&got, kind).ok()).unwrap_or(got),
    }
}

fn presented(value: &Value, media_type: &str) -> Result<Payload> {
    let mut request = Request::new(Operation::Read, Path::new(["x"]));
    request.accept = Accept::parse(media_type);
    Presenter::new(&request)
        .body(Body::Reading(Reading::good(value.clone())), "")
        .map(Payload::Opaque)
}

fn survives(value: &Value, media_type: &str) {
    match presented(value, media_type) {
        Ok(payload) => {
            let incoming = Incoming::new(&payload);
            let back = match (value, media_type) {
                (Value::String(_), "text/plain") => incoming.text().map(Value::String),
                _ => incoming.sample().map(|sample| sample.value),
            };
            // Debug text tells -0.0 from 0.0 and finds NaN equal to itself.
            let back = format!("{:?}", typed_like(value, back.unwrap()));
            let zero_lost_its_sign = media_type.ends_with("senml+xml") && back.ends_with("(0.0)");
            assert!(back == format!("{value:?}") || zero_lost_its_sign, "{media_type}: {back}");
        }
        Err(error) => {
            assert!(
                media_type.ends_with("xml") && error.kind == ErrorKind::NotAcceptable,
                "{error}"
            );
        }
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn any_value_survives_a_document(value in nested()) {
        for media_type in ["application/json", "application/cbor", "application/xml"] {
            survives(&value, media_type);
        }
    }

    #[test]
    fn any_single_value_survives_text_and_senml(value in single()) {
        survives(&value, "text/plain");
        for encoding in ["json", "cbor", "xml"] {
            survives(&value, &format!("application/senml+{encoding}"));
        }
    }

    #[test]
    fn noise_is_a_value_or_an_error_with_a_cause(bytes in any::<Vec<u8>>()) {
        for media_type in ["", "text/plain", "application/senml+cbor", "application/xml"] {
            if let Err(error) = Incoming::new(&sent(&bytes, media_type)).sample() {
                prop_assert!(error.kind == ErrorKind::Invalid && !error.detail.is_empty());
            }
        }
    }
}
