use spokewise_core::{Scalar, Value};
use spokewise_payload::convert::to_scalar;
use spokewise_payload::json;

fn convert(text: &str, target: Scalar) -> Result<Value, String> {
    to_scalar(&json::decode(text).unwrap(), target).map_err(|error| error.detail)
}

#[test]
fn what_fits_is_converted_exactly() {
    for (text, expected) in [
        ("30", Value::Float(30.0)),
        ("30", Value::Int16(30)),
        ("30.0", Value::Int16(30)),
        ("3e1", Value::Byte(30)),
        ("3000e-2", Value::Byte(30)),
        ("-0.0", Value::UInt16(0)),
        ("0e999", Value::UInt16(0)),
        ("\" +30\\n\"", Value::Int32(30)),
        ("18446744073709551615", Value::UInt64(u64::MAX)),
        ("\"18446744073709551615\"", Value::UInt64(u64::MAX)),
        ("-9007199254740993.0", Value::Int64(-9_007_199_254_740_993)),
        ("0.1", Value::Float(0.1)),
        // Halfway between two floats once it has been rounded to a double, but not before.
        ("1.00000005960464477539062500001", Value::Float(1.000_000_1)),
        ("\"-Infinity\"", Value::Double(f64::NEG_INFINITY)),
        ("\"TRUE\"", Value::Boolean(true)),
        ("\"_-8\"", Value::ByteString(vec![0xff, 0xef].into())),
    ] {
        assert_eq!(convert(text, expected.scalar().unwrap()), Ok(expected), "{text}");
    }
}

#[test]
fn nothing_is_wrapped_truncated_or_guessed() {
    for (text, target) in [
        ("70000", Scalar::Int16),
        ("1.5", Scalar::Int16),
        ("1.00000000000000000000000000000000000000000001", Scalar::Int16),
        ("-1", Scalar::UInt64),
        ("18446744073709551616", Scalar::UInt64),
        ("1e999999999999", Scalar::Int64),
        ("1e39", Scalar::Float),
        ("1e-60", Scalar::Float),
        ("1e999", Scalar::Double),
        ("\"1,5\"", Scalar::Double),
        ("\"inf\"", Scalar::Double),
        ("\"\"", Scalar::Int32),
        ("\"0x10\"", Scalar::Int32),
        ("true", Scalar::Int32),
        ("1", Scalar::Boolean),
        ("null", Scalar::Double),
        ("[1]", Scalar::Double),
        ("5", Scalar::String),
        ("\"2026-01-01T00:00:00\"", Scalar::DateTime),
    ] {
        let refusal = convert(text, target).unwrap_err();
        assert!(refusal.contains(&format!("does not fit {target:?}")), "{text}: {refusal}");
    }
}
