use spokewise_core::{Result, Scalar, Timestamp};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{convert, json, senml, text};

use crate::{path, sent};

fn now() -> Timestamp {
    "2026-01-01T00:00:00Z".parse().unwrap()
}

/// Each record as `name=value unit time`.
fn resolved(bytes: impl AsRef<[u8]>, media_type: &str) -> Result<Vec<String>> {
    let document = Incoming::new(&sent(bytes, media_type)).document()?;
    let records = senml::resolve(&document, now())?.into_iter().map(|record| {
        let value = record.value.as_ref().map(text::bare).unwrap_or_default().into_owned();
        let time = record.time.map(|time| time.to_string()).unwrap_or_default();
        format!("{}={value} {} {time}", record.full_name(), record.unit.as_deref().unwrap_or("-"))
    });
    Ok(records.map(|line| line.trim().to_owned()).collect())
}

#[test]
fn base_fields_hold_until_they_are_replaced() {
    let pack = r#"[
        {"bn": "a/", "bt": 1767225600.25, "bu": "Cel", "bv": 0.1, "bver": 10},
        {"n": "x", "v": 0.2, "t": 1.5, "other": 1},
        {"n": "y", "u": "K"},
        {"bn": "b/", "bt": 0, "bv": 18446744073709551600, "n": "z", "v": 15, "t": -60},
        {"n": "on", "vb": true, "t": 0}]"#;
    let expected = [
        "a/x=0.3 Cel 2026-01-01T00:00:01.75Z",
        "a/y=0.1 K 2026-01-01T00:00:00.25Z",
        "b/z=18446744073709551615 Cel 2025-12-31T23:59:00Z",
        "b/on=true Cel 2026-01-01T00:00:00Z",
    ];
    assert_eq!(resolved(pack, "application/senml+json").unwrap(), expected);
}

#[test]
fn every_encoding_and_the_older_form_agree() {
    let packs: [(&[u8], &str); 5] = [
        (br#"[{"bn":"d:","n":"t","v":-2.5,"u":"Cel"},{"n":"k","vb":true},{"n":"s","vs":"x"}]"#, ""),
        (br#"{"e":[{"n":"t","v":-2.5,"u":"Cel"},{"n":"k","bv":true},{"n":"s","sv":"x"}],"bn":"d:"}"#, ""),
        (
            b"\x83\xa4\x21\x62d:\x00\x61t\x02\xf9\xc1\x00\x01\x63Cel\xa2\x00\x61k\x04\xf5\xa2\x00\x61s\x03\x61x",
            "application/senml+cbor",
        ),
        (
            br#"<sensml xmlns="urn:ietf:params:xml:ns:senml"><senml bn="d:" n="t" v="-2.5" u="Cel"/>
                <senml n="k" vb="1"/><senml n="s" vs="x"/></sensml>"#,
            "application/senml+xml",
        ),
        (
            br#"<senml bn="d:"><e n="t" v="-2.5" u="Cel"/><e n="k" bv="true"/><e n="s" sv="x"/></senml>"#,
            "application/xml",
        ),
    ];
    for (bytes, media_type) in packs {
        assert_eq!(resolved(bytes, media_type).unwrap(), ["d:t=-2.5 Cel", "d:k=true -", "d:s=x -"]);
    }
}

#[test]
fn a_broken_pack_is_refused_with_its_record() {
    for (pack, cause) in [
        (r#"[]"#, "no record"),
        (r#"{"n": "a", "v": 1}"#, "array of records"),
        (r#"[{"n": "a", "v": 1}, 5]"#, "record 1: 5 is not a record"),
        (r#"[{"n": "a"}]"#, "has no value"),
        (r#"[{"n": "a", "v": 1, "vs": "x"}]"#, "only one of"),
        (r#"[{"n": "a", "v": "warm"}]"#, "not a number"),
        (r#"[{"n": "a", "v": true}]"#, "not a number"),
        (r#"[{"n": 5, "v": 1}]"#, "must be text"),
        (r#"[{"n": "a", "v": 1, "scale_": 10}]"#, "\"scale_\": this label must be understood"),
        (r#"[{"n": "a", "v": 1}, {"N": "b", "V": 2}]"#, r#"record 1: "N" must be written "n""#),
        (r#"[{"BV": 100, "n": "a", "v": 1}]"#, r#""BV" must be written "bv""#),
        (r#"{"E": [{"n": "a", "v": 1}]}"#, r#""E" must be written "e""#),
        (r#"{"e": [{"n": "a", "v": 1, "SV": "x"}]}"#, r#""SV" must be written "sv""#),
        (r#"[{"n": "a", "0": "b", "v": 1}]"#, r#""n" is given twice"#),
        (r#"[{"bv": 1e999, "v": 1}]"#, "out of range"),
        (r#"[{"bs": 0.1, "s": -1e999}]"#, "out of range"),
        (r#"[{"bver": 11, "n": "a", "v": 1}]"#, "version 11"),
        (r#"[{"n": "a", "v": 1, "t": 1767225600000}]"#, "seconds since 1970"),
    ] {
        let error = resolved(pack, "application/senml+json").unwrap_err();
        assert!(error.detail.contains(cause), "{pack}: {error}");
    }
}

#[test]
fn registered_labels_are_understood() {
    let pack = r#"[{"bver": 26, "bct": "60", "bn": "/3/0/"}, {"n": "1", "vd": "AQ", "ct": "text/csv"},
        {"n": "22/0", "vlo": "66:0", "ut": 60}, {"n": "9", "u": "kWh", "v": 2}]"#;
    let expected = ["/3/0/1=AQ== -", "/3/0/22/0=66:0 -", "/3/0/9=2 kWh"];
    assert_eq!(resolved(pack, "application/senml+json").unwrap(), expected);
    let in_cbor = b"\x81\xa2\x00\x61a\x63vlo\x633:0";
    assert_eq!(resolved(in_cbor, "application/senml+cbor").unwrap(), ["a=3:0 -"]);
}

#[test]
fn rows_of_plain_data_are_not_written_as_a_pack() {
    for body in
        [r#"[{"id": "a", "v": 1}]"#, r#"[{"n": "a", "v": "007"}]"#, r#"[{"0": "a", "2": 1}]"#]
    {
        let value = Incoming::new(&sent(body, "application/json")).sample().unwrap().value;
        let error = convert::to_scalar(&value, Scalar::Double).unwrap_err();
        assert!(error.detail.contains("application/senml+json"), "{body}: {error}");
    }
}

#[test]
fn a_record_goes_to_the_variable_that_its_name_says() {
    let names = |pack: &str, object: &str| {
        let records = senml::resolve(&json::decode(pack).unwrap(), now()).unwrap();
        let names = |record: &senml::Record| {
            senml::variable_names(record, &path(object)).collect::<Vec<_>>().join(" ")
        };
        senml::writes(records, now()).iter().map(names).collect::<Vec<_>>()
    };
    assert_eq!(names(r#"[{"bn": "dev/7/", "n": "1", "v": 1}]"#, "m"), ["dev/7/1 1"]);
    assert_eq!(names(r#"[{"n": "l", "s": 1}]"#, "m"), ["l_sum l"]);
    assert_eq!(names(r#"[{"n": "l", "v": 1, "s": 1}]"#, "m"), ["l", "l_sum_sum l_sum"]);
    let humidity = r#"[{"bn": "/3304/0/", "n": "5700", "v": 61}]"#;
    assert_eq!(names(humidity, "3303/0"), ["/3304/0/5700 3304/0/5700"]);
    assert_eq!(names(humidity, "dev/3304/0"), ["/3304/0/5700 3304/0/5700 5700"]);
}

#[test]
fn records_of_two_names_or_units_never_share_a_variable() {
    let claims = |pack: &str| {
        let records = senml::resolve(&json::decode(pack).unwrap(), now()).unwrap();
        let mut targets = senml::Targets::default();
        records.iter().all(|record| targets.claim((), record, "variable").is_ok())
    };
    assert!(claims(
        r#"[{"n": "t", "v": 1}, {"n": "t", "u": "Cel", "v": 1}, {"n": "t", "u": "°C", "v": 2}]"#
    ));
    assert!(!claims(r#"[{"bn": "a", "n": "t", "v": 1}, {"bn": "b", "n": "t", "v": 2}]"#));
    assert!(!claims(r#"[{"bn": "a", "u": "lat", "v": 1}, {"v": 1}, {"u": "lon", "v": 2}]"#));
}
