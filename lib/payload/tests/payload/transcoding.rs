use spokewise_core::{ErrorKind, MediaType};
use spokewise_payload::outgoing::transcode;

use crate::opaque;

const TEXT: &str = "text/plain; charset=utf-8";

#[test]
fn a_payload_is_converted_before_it_gets_another_label() {
    for (bytes, sent, wanted, expected) in [
        (&b"5"[..], "", "application/cbor", &b"\x05"[..]),
        (b"5", "", "application/json", b"5"),
        (b"on", "", "application/json", b"\"on\""),
        (b"1.50", "", TEXT, b"1.50"),
        (b"\xa1\x61a\x01", "", "application/cbor", b"\xa1\x61a\x01"),
        (b"<a/>", "", "application/xml", b"<a/>"),
        (b"21 \xb0C", "text/plain; charset=iso-8859-1", TEXT, "21 °C".as_bytes()),
        (b"\"\xb0\"", "application/json; charset=latin1", "application/json", "\"°\"".as_bytes()),
        (
            b"<?xml version='1.0' encoding='latin1'?><a>\xb0</a>",
            "application/xml; charset=latin1",
            "application/xml",
            "<a>°</a>".as_bytes(),
        ),
        (b"\xff", TEXT, TEXT, b"\xff"),
        (b"\xff", "image/png", "application/octet-stream", b"\xff"),
    ] {
        let converted = transcode(opaque(bytes, sent), &MediaType::new(wanted));
        assert_eq!(converted, Ok(opaque(expected, wanted)), "{sent} as {wanted}");
    }
}

#[test]
fn what_cannot_be_converted_is_refused() {
    for (bytes, sent, wanted) in [
        (&b"\x005"[..], "", TEXT),
        (b"\xf5", "", "application/cbor"),
        (b"5", "", "application/xml"),
        (b"5", "", "application/senml+json"),
        (b"5", "", "image/png"),
        (b"{}", "", "application/td+json"),
        (b"{}", "application/json", "application/vnd.oma.lwm2m+json"),
        (b"5", "application/coap-payload;cf=1", "application/coap-payload;cf=2"),
        (b"21 \xb0C", "text/plain", TEXT),
    ] {
        let error = transcode(opaque(bytes, sent), &MediaType::new(wanted)).unwrap_err();
        assert_eq!(error.kind, ErrorKind::NotAcceptable, "{sent} as {wanted}");
    }
}
