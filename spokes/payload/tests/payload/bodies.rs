use spokewise_core::{ErrorKind, Value};
use spokewise_payload::incoming::Incoming;

use crate::sent;

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn text_is_kept_byte_for_byte() {
    for (bytes, media_type, expected) in [
        (&b"{\"a\": 1 \"b\"}\r\n"[..], "application/json", "{\"a\": 1 \"b\"}\r\n"),
        (b"{\"value\": \"x\"}", "application/json", "{\"value\": \"x\"}"),
        (b" \"a\\nb\" ", "Application/JSON; charset=utf-8", "a\nb"),
        (b"\"quoted\"", "", "quoted"),
        (b"\"quoted\"", "application/x-www-form-urlencoded", "quoted"),
        (b"\"quoted\"", "text/plain", "\"quoted\""),
        (b"1.50", "", "1.50"),
        (b"caf\xe9", "text/plain; charset=ISO-8859-1", "café"),
        (b"\xa1\x61a\x82\x01\xf5", "application/cbor", "{\"a\":[1,true]}"),
        (b"\x81\xa2\x00\x61t\x02\x07", "application/senml+cbor", "[{\"n\":\"t\",\"v\":7}]"),
    ] {
        assert_eq!(Incoming::new(&sent(bytes, media_type)).text().unwrap(), expected);
    }
    assert!(Incoming::new(&sent(b"caf\xe9", "text/plain")).text().is_err());
}

#[test]
fn a_value_may_be_bare_wrapped_or_a_pack_of_one() {
    for (bytes, media_type) in [
        (b"21.5".to_vec(), ""),
        (b"21.5\r\n".to_vec(), "text/plain"),
        (b"\xef\xbb\xbf{\"value\": 21.5}".to_vec(), "application/json"),
        (utf16("\u{feff}{\"value\": 21.5}"), "application/json"),
        (utf16("{\"value\": 21.5}"), "application/json"),
        (br#"{"value": 21.5, "type": "Double", "status": "Good"}"#.to_vec(), "text/plain"),
        (br#"[{"n": "t", "v": 21.5}]"#.to_vec(), "application/json"),
        (b"<?xml version='1.0' encoding='utf-16'?><value> 21.5 </value>".to_vec(), "text/xml"),
        (b"<reading><value>21.5</value></reading>".to_vec(), "application/xml"),
        (b"\xc4\x82\x20\x18\xd7".to_vec(), "application/cbor"),
    ] {
        let value = Incoming::new(&sent(&bytes, media_type)).sample().unwrap().value;
        let value = spokewise_payload::convert::to_scalar(&value, spokewise_core::Scalar::Double);
        assert_eq!(value, Ok(Value::Double(21.5)), "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn bad_bodies_are_refused_with_their_cause() {
    let deep =
        |open: &str, close: &str| (open.repeat(100_000) + &close.repeat(100_000)).into_bytes();
    for (bytes, media_type, cause) in [
        (b"{\"value\": 1,}".to_vec(), "application/json", "malformed JSON"),
        (b"{\"value\": 1, \"value\": 2}".to_vec(), "application/json", "given twice"),
        (b"{\"value\": 1, \"scale\": 2}".to_vec(), "application/json", "\"scale\""),
        (b"{\"value\": 1, \"status\": \"BadX\"}".to_vec(), "application/json", "BadX"),
        (br#"[{"v": 1}, {"v": 2}]"#.to_vec(), "application/senml+json", "2 records"),
        (deep("[", "]"), "application/json", "deeper"),
        (deep("<a>", "</a>"), "application/xml", "deeper"),
        (vec![0x81; 100_000], "application/cbor", "deeper"),
        (b"\x01\x02".to_vec(), "application/cbor", "follow"),
        (b"\x9b\xff\xff\xff\xff\xff\xff\xff\xff".to_vec(), "application/cbor", "ends too early"),
        (b"\xd8\x63\x01".to_vec(), "application/cbor", "tag 99"),
        (b"<!DOCTYPE v [<!ENTITY a 'b'>]><value>&a;</value>".to_vec(), "text/xml", "DOCTYPE"),
        (b"<value>1".to_vec(), "application/xml", "never closed"),
        (b"<value>1</value><value>2</value>".to_vec(), "application/xml", "one root"),
    ] {
        let error = Incoming::new(&sent(&bytes, media_type)).sample().unwrap_err();
        assert!(
            error.kind == ErrorKind::Invalid && error.detail.contains(cause),
            "{cause}: {error}"
        );
    }
    let error = Incoming::new(&sent("1", "image/png")).sample().unwrap_err();
    assert_eq!(error.kind, ErrorKind::UnsupportedMedia);
}
