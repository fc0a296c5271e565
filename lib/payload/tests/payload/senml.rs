use spokewise_core::{Result, Timestamp, Unit};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{senml, text};

use crate::sent;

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
fn units_must_agree_where_both_are_known() {
    let unit = |code: &str| Unit { code: Some(code.into()), ..Unit::default() };
    assert!(senml::units::check("Cel", &unit("CEL")).is_ok());
    assert!(senml::units::check("K", &unit("CEL")).is_err());
    assert!(senml::units::check("Cel", &unit("FAH")).is_err());
    assert!(senml::units::check("count", &unit("CEL")).is_ok());
    assert!(senml::units::check("1/min", &unit("M46")).is_ok());
}
