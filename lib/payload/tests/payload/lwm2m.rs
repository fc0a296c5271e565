use spokewise_core::{ErrorKind, Result, Scalar, Value};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{fields, json};

use crate::{field, opaque, path, read, sent, shown};

const TLV: &str = "application/vnd.oma.lwm2m+tlv";
const JSON: &str = "application/vnd.oma.lwm2m+json";
const CBOR: &str = "application/vnd.oma.lwm2m+cbor";

/// A Device object's maker, its two voltages, its battery level and its time.
const DEVICE: &[u8] =
    b"\xc4\x00Acme\x88\x07\x08\x42\x00\x0e\xd8\x42\x01\x13\x88\xc1\x09\x64\xc4\x0d\x51\x82\x42\x8f";
/// Resource 5700 with 21.5.
const TEMPERATURE: &[u8] = b"\xe4\x16\x44\x41\xac\x00\x00";

fn written(bytes: &[u8], media_type: &str, name: &str, value: Value) -> Result<Vec<u8>> {
    let (present, resource) = (opaque(bytes, media_type), path("3/0"));
    let media_type = present.media_type.as_ref();
    fields::encode_record(&present, media_type, &resource, path(name).segments(), &value).unwrap()
}

#[test]
fn a_resource_keeps_its_object_unless_the_path_names_it() {
    for (bytes, media_type) in [
        (&br#"[{"bn":"/3303/0/","n":"5700","v":21.5}]"#[..], "application/senml+json"),
        (br#"{"bn":"/3303/0/","e":[{"n":"5700","v":21.5}]}"#, JSON),
        (b"\xa1\x83\x19\x0c\xe7\x00\x19\x16\x44\xf9\x4d\x60", CBOR),
        (b"\xa1\x19\x0c\xe7\xa1\x00\xa1\x19\x16\x44\xf9\x4d\x60", CBOR),
    ] {
        let whole = read(bytes, media_type);
        let value = |resource, name| field(&whole, resource, name).map(|found| found.value);
        assert_eq!(value("up", "3303/0/5700"), Some(21.5.into()), "{media_type}");
        assert_eq!(value("3303/0", "5700"), Some(21.5.into()));
        assert_eq!([value("up", "5700"), value("3304/0", "5700")], [None, None]);
        let sample = Incoming::new(&sent(bytes, media_type)).sample().unwrap();
        assert_eq!(json::encode(&sample.value), "21.5");
    }
}

#[test]
fn json_has_texts_booleans_and_links() {
    let pack =
        br#"{"bn":"/3/0/","e":[{"n":"0","sv":"A"},{"n":"1","bv":true},{"n":"22/0","ov":"66:0"}]}"#;
    assert_eq!(shown(pack, JSON), r#"{"/3/0/0":"A","/3/0/1":true,"/3/0/22/0":"66:0"}"#);
    let link = written(pack, JSON, "22/0", "66:1".into()).unwrap();
    assert_eq!(link, br#"{"bn":"/3/0/","e":[{"n":"22/0","ov":"66:1"}]}"#);
}

#[test]
fn a_content_format_that_is_a_document_is_not_written_back() {
    let pack = br#"{"e":[{"n":"0","vd":"AQ","ct":{"u":1,"1":2}}]}"#;
    let data = written(pack, JSON, "0", Value::ByteString("\x02".into())).unwrap();
    assert_eq!(data, br#"{"e":[{"n":"0","vd":"Ag"}]}"#);
}

#[test]
fn tlv_is_bytes_until_a_type_is_declared() {
    let whole = read(DEVICE, TLV);
    let names: Vec<_> = fields::members(&whole).into_iter().map(|(name, _)| name).collect();
    assert_eq!(names, ["0", "7/0", "7/1", "9", "13"]);
    assert_eq!(field(&whole, "", "9").unwrap().value, Value::ByteString("d".into()));
    let typed = |name, scalar| {
        fields::as_type(&field(&whole, "", name).unwrap(), scalar).ok().map(|sample| sample.value)
    };
    assert_eq!(typed("0", Scalar::String), Some("Acme".into()));
    assert_eq!(typed("7/1", Scalar::Int32), Some(Value::Int32(5000)));
    assert_eq!(
        typed("13", Scalar::DateTime),
        "2013-05-02T10:40:15Z".parse().ok().map(Value::DateTime)
    );
    assert_eq!(
        [typed("7/1", Scalar::Byte), typed("9", Scalar::Float), typed("9", Scalar::Boolean)],
        [None, None, None]
    );
    assert_eq!(
        fields::as_type(&read(TEMPERATURE, TLV), Scalar::Double).unwrap().value,
        21.5.into()
    );
}

#[test]
fn a_malformed_payload_stays_bytes() {
    for (bytes, media_type) in
        [(&DEVICE[..9], TLV), (b"\x02\x00\x00\x00", TLV), (b"\xa1\x03\xf5", CBOR)]
    {
        assert_eq!(read(bytes, media_type).value, Value::ByteString(bytes.into()));
    }
}

#[test]
fn a_write_changes_one_resource_and_no_other() {
    let longer = b"\xc4\x00Acme\x88\x07\x0a\x44\x00\x00\x01\x11\x70\x42\x01\x13\x88";
    let expected = [longer, &DEVICE[17..]].concat();
    assert_eq!(written(DEVICE, TLV, "7/0", Value::Int32(70_000)), Ok(expected));
    assert!(
        written(DEVICE, TLV, "9", json::decode("5").unwrap())
            .unwrap_err()
            .detail
            .contains("declare")
    );
    assert_eq!(written(DEVICE, TLV, "8", Value::Int32(1)).unwrap_err().kind, ErrorKind::NotFound);

    let device = b"\xa1\x82\x03\x00\xa2\x00\x61A\x09\x05";
    assert_eq!(
        written(device, CBOR, "9", 6.0.into()).unwrap(),
        b"\xa1\x82\x03\x00\xa2\x00\x61A\x09\x06"
    );
    assert!(written(device, CBOR, "9", "six".into()).is_err());
}
