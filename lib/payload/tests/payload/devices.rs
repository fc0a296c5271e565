//! What a device's payload reads as.

use spokewise_core::{Scalar, Status, Value};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{fields, json, text};

use crate::{field, opaque, path, read, sent, shown};

const SENML: &str = "application/senml+json";

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_be_bytes).collect()
}

#[test]
fn plain_rows_are_not_taken_for_senml() {
    for rows in [
        r#"[{"id":"a","v":1.5},{"id":"b","v":2.5}]"#,
        r#"[{"t":1.5,"v":2.5},{"t":2.5,"v":3.5}]"#,
        r#"[{"v":1.5}]"#,
        r#"[{"n":"a","v":1.5},{"n":"a","v":2.5}]"#,
        r#"[{"n":"a","v":1.5,"quality":"bad"}]"#,
        r#"[{"n":"a","v":"007"}]"#,
        r#"[{"n":"a","v":1.5},{"n":"b","v":true}]"#,
        r#"[{"0":"a","2":1.5}]"#,
        r#"{"e":[{"n":"a","v":1.5}],"speed":3.5}"#,
    ] {
        for media_type in ["", "application/json"] {
            assert_eq!(shown(rows, media_type), rows);
        }
    }
}

#[test]
fn a_pack_is_recognised_without_its_media_type() {
    for (bytes, media_type) in [
        (&br#"[{"n":"a","u":"Cel","v":1.5}]"#[..], ""),
        (br#"[{"bn":"urn:dev:1:","n":"a","v":1.5,"vendor":7}]"#, "application/json"),
        (br#"{"e":[{"n":"a","v":1.5}],"ver":1}"#, "text/plain"),
        (b"\x81\xa2\x00\x61a\x02\xf9\x3e\x00", "application/cbor"),
        (br#"<sensml><senml n="a" v="1.5"/></sensml>"#, "application/xml"),
    ] {
        assert_eq!(field(&read(bytes, media_type), "", "a").unwrap().value, 1.5.into());
    }
}

#[test]
fn binary_numbers_are_not_taken_for_utf16() {
    for bytes in [
        &b"\x005"[..],
        b"5\0",
        b"\x005\x006",
        b"1\x002\0",
        b"\xff\xfe",
        b"\xfe\xff\x12\x34",
        b"\0[\x001",
    ] {
        for media_type in ["", "text/plain", "text/plain; charset=utf-8"] {
            let reading = read(bytes, media_type);
            assert_eq!(reading.value, Value::ByteString(bytes.into()), "{media_type}");
            assert!(fields::as_type(&reading, Scalar::Int32).is_err());
            assert_eq!(text::encode_like("7", &opaque(bytes, media_type)).unwrap(), b"7");
        }
        assert!(Incoming::new(&sent(bytes, "")).sample().is_err());
    }
    assert_eq!(shown(b"\x005", "text/plain; charset=utf-16"), "5.0");
    assert_eq!(shown(utf16("\u{feff}5"), ""), "5.0");
    assert_eq!(shown(utf16(r#"{"a":true}"#), ""), r#"{"a":true}"#);
}

#[test]
fn one_name_in_several_units_is_several_variables() {
    let pack = r#"[{"bn":"dev","bu":"%RH","v":20.5},{"u":"lon","v":24.3},{"u":"lat","v":60.07}]"#;
    assert_eq!(shown(pack, SENML), r#"{"dev_%RH":20.5,"dev_lon":24.3,"dev_lat":60.07}"#);
    assert_eq!(field(&read(pack, SENML), "", "dev"), None);
}

#[test]
fn a_sum_is_a_variable_in_the_unit_that_it_adds_up_to() {
    let pack = r#"[{"n":"power","u":"W","v":0.5,"s":7.5},{"n":"volume","u":"l","s":8125.5}]"#;
    assert_eq!(shown(pack, SENML), r#"{"power":0.5,"power_sum":7.5,"volume":8125.5}"#);
    let unit = |name| field(&read(pack, SENML), "", name).unwrap().unit.unwrap().symbol;
    assert_eq!(["power", "power_sum", "volume"].map(unit), ["W", "J", "l"]);
}

#[test]
fn a_record_that_cannot_be_decoded_spoils_only_itself() {
    let pack = r#"[{"n":"a","v":1.5},{"n":"b","v":null}]"#;
    assert_eq!(shown(pack, SENML), r#"{"a":1.5,"b":{"n":"b","v":null}}"#);
    assert_eq!(field(&read(pack, SENML), "", "b").unwrap().status, Status::UNDECODABLE);
    let forbidden = read(r#"[{"n":"a","v":1.5},{"n":"b","v":2,"scale_":10}]"#, SENML);
    assert_eq!(field(&forbidden, "", "a"), None);
}

#[test]
fn xml_keeps_its_attributes_its_repeats_and_its_text() {
    for (document, expected) in [
        (r#"<r><temp value="21.5"/></r>"#, r#"{"r":{"temp":{"@value":"21.5"}}}"#),
        (r#"<r id="7"><t unit="K">5</t></r>"#, r#"{"r":{"@id":"7","t":"5","t@unit":"K"}}"#),
        (r#"<r><c>1</c><c id="b">2</c></r>"#, r##"{"r":{"c":["1",{"@id":"b","#text":"2"}]}}"##),
        (r#"<r>on<b>1</b></r>"#, r##"{"r":{"#text":"on","b":"1"}}"##),
        (
            r#"<r xmlns:a="a" xmlns:b="b"><a:t>1</a:t><b:t>2</b:t></r>"#,
            r#"{"r":{"a:t":"1","b:t":"2"}}"#,
        ),
    ] {
        assert_eq!(shown(document, "text/xml"), expected);
    }
    let error =
        Incoming::new(&sent(r#"<value unit="K">5</value>"#, "text/xml")).sample().unwrap_err();
    assert!(error.detail.contains("unit"), "{error}");
}

#[test]
fn an_element_of_an_array_is_a_field() {
    let whole = read(r#"{"rx":[{"rssi":-35}]}"#, "");
    assert_eq!(field(&whole, "", "rx/0/rssi").unwrap().value, (-35.0).into());
    assert_eq!(["rx/1", "rx/00", "rx/+0"].map(|name| field(&whole, "", name)), [None, None, None]);
}

#[test]
fn a_declared_boolean_takes_the_usual_spellings() {
    let flag =
        |word| fields::as_type(&read(word, ""), Scalar::Boolean).ok().map(|sample| sample.value);
    assert_eq!(["ON", "1", "off"].map(flag), [true, true, false].map(|flag| Some(flag.into())));
    assert_eq!(["2", "open"].map(flag), [None, None]);
}

#[test]
fn a_record_is_written_in_the_form_and_charset_of_its_pack() {
    let written = |pack: &[u8], media_type, value: Value| {
        let present = opaque(pack, media_type);
        let name = ["a".to_owned()];
        fields::encode_record(&present, present.media_type.as_ref(), &path(""), &name, &value)
            .unwrap()
            .unwrap()
    };
    let seven = || json::decode("7").unwrap();
    for (pack, value, expected) in [
        (r#"[{"n":"a","u":"W","s":1}]"#, seven(), r#"[{"n":"a","u":"W","s":7}]"#),
        (r#"[{"n":"a","vlo":"1:0"}]"#, "2:0".into(), r#"[{"n":"a","vlo":"2:0"}]"#),
        (
            r#"[{"bct":"60"},{"n":"a","vd":""}]"#,
            Value::ByteString("a".into()),
            r#"[{"n":"a","vd":"YQ","ct":"60"}]"#,
        ),
        (
            r#"{"bn":"d","e":[{"n":"a","bv":true}]}"#,
            false.into(),
            r#"{"bn":"d","e":[{"n":"a","bv":false}]}"#,
        ),
    ] {
        assert_eq!(written(pack.as_bytes(), SENML, value.clone()), expected.as_bytes());
        assert_eq!(written(&utf16(pack), SENML, value), utf16(expected));
    }
    let latin = written(br#"[{"n":"a","vs":""}]"#, "application/json; charset=latin1", "é".into());
    assert_eq!(latin, b"[{\"n\":\"a\",\"vs\":\"\xe9\"}]");
}
