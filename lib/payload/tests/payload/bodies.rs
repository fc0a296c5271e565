use spokewise_core::{ErrorKind, Scalar, Value};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{cbor, convert, json};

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
        (b"caf\xe9", "text/plain; charset=latin-1", "café"),
        (b"caf\xc3\xa9", "text/plain; CHARSET='UTF_8'", "café"),
        (b"\0o\0k", "text/plain; charset=utf-16", "ok"),
        (b"o\0k\0", "text/plain; charset=utf-16", "ok"),
        (b"[\x001\0]\0", "application/json", "[1]"),
        (b"\0<\0a\0/\0>", "application/xml", "<a/>"),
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
        let value = convert::to_scalar(&value, Scalar::Double);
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
        (br#"{"value": 1, "sourceTimestamp": 17}"#.to_vec(), "", "sourceTimestamp: 17"),
        (br#"{"value": 1, "type": 11}"#.to_vec(), "", "type: 11"),
        (b"{\n  // rpm\n  \"value\": 1}".to_vec(), "application/json", "no comments"),
        (b"[1,\r\n]".to_vec(), "application/json", "last comma"),
        (b"{\"value\": -Infinity}".to_vec(), "application/json", "in quotes"),
        (b"{'value': 1}".to_vec(), "application/json", "double quotes"),
        (b"{\"value\": True}".to_vec(), "application/json", "true, false"),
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

#[test]
fn text_that_would_be_garbled_is_refused() {
    for (bytes, media_type, cause) in [
        (&b"\xff\xfe\0\0a\0\0\0"[..], "text/plain", "UTF-32"),
        (b"\0\0\xfe\xff\0\0\0a", "application/json", "UTF-32"),
        (b"caf\xc3\xa9", "text/plain; charset=US-ASCII", "not the ASCII"),
        (b"\x6e\x29\x5e\xa6", "text/plain; charset=utf-16", "byte order"),
    ] {
        let error = Incoming::new(&sent(bytes, media_type)).text().unwrap_err();
        assert!(error.detail.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn a_stated_byte_order_outranks_appearances() {
    let body = sent(utf16("一"), "text/plain; charset=UTF-16LE");
    assert_eq!(Incoming::new(&body).value(), Ok("一".into()));
}

#[test]
fn a_null_is_marked_in_any_of_its_spellings() {
    for mark in ["nil='true'", "xsi:nil='1'", "Nil='True'"] {
        let body = sent(format!("<value {mark}/>"), "application/xml");
        assert_eq!(Incoming::new(&body).value(), Ok(Value::Null), "{mark}");
    }
}

#[test]
fn a_reading_may_have_no_type_and_an_offset_with_no_colon() {
    let body =
        sent(r#"{"value": 1, "type": null, "sourceTimestamp": "2026-03-01T10:00:00+0200"}"#, "");
    let sample = Incoming::new(&body).sample().unwrap();
    assert_eq!((sample.type_name, sample.time), (None, "2026-03-01T08:00:00Z".parse().ok()));
}

#[test]
fn numbers_beyond_the_usual_widths_keep_their_digits_in_cbor() {
    let through = |text| {
        let bytes = cbor::encode_for_device(&json::decode(text).unwrap());
        json::encode(&cbor::decode(&bytes).unwrap())
    };
    let wide = "[184467440737095516150,-184467440737095516150]";
    assert_eq!(through(wide), wide);
    assert_eq!(through("[1e999,-1e-999,0.5]"), r#"["1e999","-1e-999",0.5]"#);
}

#[test]
fn a_wrapper_in_the_wrong_case_is_named() {
    for (body, media_type, cause) in [
        (r#"{"Value": 1}"#, "application/json", r#""Value" must be written "value""#),
        ("<Reading><value>1</value></Reading>", "text/xml", r#""Reading" must be written"#),
    ] {
        let value = Incoming::new(&sent(body, media_type)).sample().unwrap().value;
        let error = convert::to_scalar(&value, Scalar::Double).unwrap_err();
        assert!(error.detail.contains(cause), "{error}");
    }
}
