//! The two parsers of outside text: what they take, what they refuse, and that nothing panics them.

use proptest::prelude::*;
use serde_json::json;
use spokewise_modbus::{Addressing, MapOptions, parse_announcement, parse_map};

const BOILER: &str = include_str!("boiler.csv");
const ANNOUNCEMENT: &str = "DEVICE PLC01 port=502 unit=1 id=A1\nSTART\n1:0:8\n4:300:10\nEND\n";

fn with(addressing: Addressing) -> MapOptions {
    MapOptions { addressing: Some(addressing), ..MapOptions::default() }
}

#[test]
fn a_map_means_the_same_however_it_was_saved() {
    let options = with(Addressing::Modicon);
    let plain = parse_map(BOILER.as_bytes(), &options).unwrap();
    assert_eq!(
        plain.rows()[2],
        json!({"name": "Setpoint", "table": "HoldingRegisters", "address": 0, "type": "int16",
            "scale": "0.1", "unit": "°C", "access": "rw",
            "description": "Flow, as the controller should hold it"})
    );
    let german = BOILER.replace(',', ";").replace("Flow;", "Flow,").replace('.', ",");
    let utf16 = BOILER.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [
        format!("\u{feff}sep=;\r\nBoiler 3;;\r\n;;\r\n{}", german.replace('\n', "\r\n"))
            .into_bytes(),
        BOILER.replace('\n', "\r").replace("00001", "1").into_bytes(),
        BOILER.replace("wordOrder", " Word Order ").replace("int16", "INT16").into_bytes(),
        utf16,
    ] {
        assert_eq!(parse_map(&file, &options).unwrap(), plain);
    }
}

#[test]
fn addresses_follow_the_stated_style_and_survive_conversion() {
    for (addressing, cell, address) in [
        (Addressing::ZeroBased, "40001", json!("0x9C41")),
        (Addressing::ZeroBased, "0x12C", json!(300)),
        (Addressing::OneBased, "300", json!(299)),
        (Addressing::Modicon, "40300", json!(299)),
        (Addressing::Modicon, "465536", json!("0xFFFF")),
    ] {
        let file = format!("name,table,address\na,holding,{cell}");
        let map = parse_map(file.as_bytes(), &with(addressing)).unwrap();
        assert_eq!(map.rows()[0]["address"], address);
        let converted = json!(map.rows()).to_string();
        assert_eq!(parse_map(converted.as_bytes(), &MapOptions::default()).unwrap(), map);
    }
}

#[test]
fn a_bad_row_is_refused_with_its_line() {
    let above = "Title\n\nname;table;address;type;scale;bit\n\"two\";hr;0;int32;;\n\n";
    for (row, phrase) in [
        ("a;hr;40001;int16;;", "ambiguous"),
        ("a;4;5;int16;;", "ambiguous"),
        ("a;hr;5;int16;1.000;", "ambiguous"),
        ("a;hr;1.000;int16;;", "whole number"),
        ("a;hr;5;int;;", "not one of"),
        ("a;hr;5;;;", "type is missing"),
        ("a;;5;int16;;", "needs a table"),
        ("a;hr;65535;int32;;", "past 65535"),
        ("a;hr;5;int16;0;", "not a factor"),
        ("a;hr;5;bool;;16", "0 to 15"),
        ("a;hr;5;bool;;", "needs its bit"),
        ("a;coil;5;int16;;", "is a bool"),
        ("a;hr;5;string;;", "registers"),
        ("a;hr;1;int16;;", "overlaps \"two\" of line 4"),
        ("two;hr;5;int16;;", "taken by line 4"),
        ("$a;hr;5;int16;;", "path"),
        ("a;hr;5;int16;0;1;2", "no heading"),
        ("a;hr;5;int16", "cut short"),
        ("a;hr;5;int16;;\"\nb;hr;6;int16;;", "not closed"),
    ] {
        let file = format!("{above}{row}");
        let told = parse_map(file.as_bytes(), &MapOptions::default()).unwrap_err().detail;
        assert!(told.starts_with("line 6: ") && told.contains(phrase), "{row}: {told}");
    }
    for (row, phrase) in
        [("a,ir,40001", "not in InputRegisters"), ("a,hr,40000", "from 0"), ("a,hr,1", "style")]
    {
        let file = format!("name,table,address\n{row}");
        let told = parse_map(file.as_bytes(), &with(Addressing::Modicon)).unwrap_err().detail;
        assert!(told.starts_with("line 2: ") && told.contains(phrase), "{row}: {told}");
    }
}

#[test]
fn an_unknown_column_is_refused_unless_it_is_to_be_ignored() {
    let file = br#"[{"name": "a", "table": "hr", "address": 1, "Gain": 10}]"#;
    let told = parse_map(file, &MapOptions::default()).unwrap_err().detail;
    assert!(told.starts_with("row 1: the column \"Gain\""), "{told}");
    let options = MapOptions { ignore_columns: vec!["gain".into()], ..MapOptions::default() };
    assert_eq!(parse_map(file, &options).unwrap().rows()[0]["type"], "uint16");
}

#[test]
fn an_announcement_may_vary_in_case_spaces_and_line_ends() {
    for text in [
        "device PLC01 ID = A1\r\n\r\n start \r\n1 : 0 : 8\r\n\t4:300:010\r\nEnd",
        "DEVICE\tPLC01  id=A1\rSTART\0\r1:0:8\r4:300:10\rEND\r\0",
    ] {
        assert_eq!(parse_announcement(text.as_bytes()).unwrap().to_string(), ANNOUNCEMENT);
    }
    for (right, wrong, phrase) in [
        ("END\n", "", "before END"),
        ("START\n", "", "not START"),
        ("1:0:8\n4:300:10\n", "", "no block"),
        ("1:0:8", "0:0:8", "line 3"),
        ("1:0:8", "1:-1:8", "line 3"),
        ("1:0:8", "1:0:0", "count is 0"),
        ("port=502", "port=0", "1 to 65535"),
        ("port=502", "prot=502", "\"prot\""),
        ("port=502", "unit=2", "twice"),
    ] {
        let told =
            parse_announcement(ANNOUNCEMENT.replace(right, wrong).as_bytes()).unwrap_err().detail;
        assert!(told.contains(phrase), "{wrong}: {told}");
    }
}

/// The sample with a few stretches replaced.
fn damaged(sample: &'static str) -> impl Strategy<Value = Vec<u8>> {
    let edit = (0..sample.len(), 0..6_usize, "[-0-9ex.,;:=\"\n\r \u{0}é#]{0,12}");
    prop::collection::vec(edit, 1..4).prop_map(move |edits| {
        let mut bytes = sample.as_bytes().to_vec();
        for (at, length, text) in edits {
            bytes.splice(at.min(bytes.len())..(at + length).min(bytes.len()), text.into_bytes());
        }
        bytes
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    #[test]
    fn a_damaged_map_is_refused_or_read_whole(file in damaged(BOILER)) {
        if let Ok(map) = parse_map(&file, &with(Addressing::Modicon)) {
            let again = parse_map(json!(map.rows()).to_string().as_bytes(), &MapOptions::default());
            prop_assert_eq!(again.map(|again| again.rows().len()), Ok(map.rows().len()));
        }
    }

    #[test]
    fn a_damaged_announcement_is_refused_or_can_be_stored(text in damaged(ANNOUNCEMENT)) {
        if let Ok(read) = parse_announcement(&text) {
            prop_assert_eq!(parse_announcement(read.to_string().as_bytes()), Ok(read));
        }
    }
}
