use serde_json::json;

use super::*;

fn read(text: &str) -> Result<Json> {
    let (document, misread) = parse(text)?;
    misread.first().map_or(Ok(document), |first| Err(first.beneath(0)))
}

fn refusal(text: &str) -> String {
    read(text).unwrap_err().detail
}

#[test]
fn own_keys_outrank_merged_ones_and_earlier_merges_outrank_later() {
    let text = "a: &a {x: 1, y: 1}\nb: &b {<<: *a, y: 2, z: 2}\nc:\n  w: 3\n  <<: [*b, {w: 4, z: 4, v: 4}]";
    assert_eq!(read(text).unwrap()["c"], json!({"w": 3, "x": 1, "y": 2, "z": 2, "v": 4}));
    assert_eq!(read("'<<': 1").unwrap(), json!({"<<": 1}));
    assert!(refusal("<<: 1").contains("<< takes a mapping"));
    assert!(refusal("<<: {a: 1}\n<<: {b: 1}").contains("given twice, at line 2"));
}

#[test]
fn a_text_that_would_change_as_a_number_is_refused_by_name_and_not_quoted() {
    let long = "12345678901234567890123";
    for text in ["0123", "1.10", "1e3", "0x10", "0o17", "+49", "-0", "12e45678", ".inf", long] {
        for key in ["token", "password", "id", "Tag Name", "$dtId"] {
            let detail = refusal(&format!("a:\n- {key}: {text}"));
            assert!(detail.starts_with(&format!("a[0]: {key}: ")), "{detail}");
            assert!(detail.contains("quotes") && !detail.contains(text), "{detail}");
            for quoted in [format!("'{text}'"), format!("!!str {text}")] {
                assert_eq!(read(&format!("{key}: {quoted}")).unwrap()[key], text);
            }
        }
    }
    assert!(refusal("a: &a 1.10\nname: *a").starts_with("name: "));
}

#[test]
fn a_number_may_be_spelt_in_any_way_that_has_one_meaning() {
    let text = "[0, -7, 0x10, 0.10, 1e3, +5, 0.0, 3.14159265358979323846]";
    let pi = std::f64::consts::PI;
    assert_eq!(read(text).unwrap(), json!([0, -7, 16, 0.1, 1000.0, 5, 0.0, pi]));
    assert!(refusal("address: 010").contains("leading zero"));
    assert!(refusal("scale: 1e-999").contains("lose digits"));
}

#[test]
fn a_key_is_never_spelt_anew() {
    assert_eq!(
        read("{7: a, 1.10: b, '007': c}").unwrap(),
        json!({"7": "a", "1.10": "b", "007": "c"})
    );
    for key in ["007", "0x10", "True", "~"] {
        assert!(refusal(&format!("psk: {{{key}: a}}")).starts_with(&format!("psk: {key}: ")));
    }
}

#[test]
fn a_word_that_only_looks_like_a_secret_is_refused() {
    for text in ["token: !env TOKEN", "token: NULL"] {
        assert!(refusal(text).starts_with("token: "), "{text}");
    }
}

#[test]
fn nesting_and_aliases_are_bounded() {
    assert!(refusal(&"- ".repeat(100_000)).contains("deeper than 64"));
    let chain: String = (1..99).map(|n| format!("a{n}: &a{n} [*a{}]\n", n - 1)).collect();
    assert!(refusal(&format!("a0: &a0 x\n{chain}")).contains("deeper than 64"));
    let level = |n: usize| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(10));
    let levels: String = (1..30).map(level).collect();
    assert!(refusal(&format!("a0: &a0 [x]\n{levels}")).contains("aliases would take"));
    assert!(refusal("a: &a [*a]").contains("inside its own anchor"));
    assert!(refusal(&format!("- [{}]", "0,".repeat(400_000))).contains("between two brackets"));
}

#[test]
fn a_slip_does_not_print_the_secret() {
    for text in [
        "a: {password:hunter2}",
        "a: {password: x,hunter2}",
        "token: *hunter2",
        "token: !hunter2",
        "token: @hunter2",
        "token: \"hunter2",
        "token: {{hunter2: 1}: 2}",
        "token:hunter2\nlisten: a",
    ] {
        assert!(!refusal(text).contains("hunter2"), "{text}");
    }
}

#[test]
fn empty_documents_are_ignored_and_a_second_one_is_refused() {
    assert_eq!(read("# nothing").unwrap(), Json::Null);
    assert_eq!(read("---\na: 1\n---\n").unwrap(), json!({"a": 1}));
    assert!(refusal("a: 1\n---\nb: 1").contains("second YAML document"));
}
