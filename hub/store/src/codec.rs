//! The CBOR in which the intermediate format is stored, and sent between hubs.

use serde::Serialize;
use serde::de::DeserializeOwned;
use spokewise_core::{ErrorKind, Result};

pub fn encode(item: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(item, &mut bytes).expect("our own types can be written to memory");
    bytes
}

/// Takes one item off the front.
pub fn decode<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T> {
    ciborium::from_reader(bytes).map_err(|fault| {
        ErrorKind::Internal.because(format!("stored or forwarded data is damaged: {fault}"))
    })
}

#[cfg(test)]
mod tests {
    use spokewise_core::{Timestamp, Value};

    use super::*;

    #[test]
    fn a_value_comes_back_with_its_type_at_any_depth() {
        let time = Timestamp::from_unix_nanos(1_767_225_600_123_456_789).unwrap();
        let mut value = Value::Array(vec![
            Value::Float(0.1),
            Value::Double(f64::NEG_INFINITY),
            Value::UInt64(u64::MAX),
            Value::SByte(-1),
            Value::Decimal("1.10".into()),
            Value::ByteString(vec![0xff; 9000].into()),
            "é".repeat(9000).into(),
            time.into(),
            Value::Null,
        ]);
        for _ in 0..*spokewise_payload::DEPTHS.end() {
            value = Value::record([("a", Some(value))]);
        }
        assert_eq!(decode::<Value>(&mut &encode(&value)[..]).unwrap(), value);
    }
}
