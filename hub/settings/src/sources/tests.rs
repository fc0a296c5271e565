use super::*;

/// Reads a TOML file with this text, and only these variables.
fn gather(toml: &str, variables: &[(&str, &str)], flags: Flags) -> Gathered {
    gather_from(".toml", toml.as_bytes(), variables, flags)
}

fn from_saved(ending: &str, text: &str) -> Gathered {
    gather_from(ending, text.as_bytes(), &[], Flags::default())
}

fn gather_from(ending: &str, bytes: &[u8], variables: &[(&str, &str)], flags: Flags) -> Gathered {
    let file = tempfile::Builder::new().suffix(ending).tempfile().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let variable = |name: &str| {
        variables.iter().find(|(given, _)| *given == name).map(|(_, text)| (*text).to_owned())
    };
    let flags = Flags { config: Some(file.path().to_owned()), ..flags };
    Gathered::from_sources(&flags, &variable).unwrap()
}

fn from_file(toml: &str) -> Gathered {
    gather(toml, &[], Flags::default())
}

fn faulty_keys(gathered: &Gathered) -> Vec<&str> {
    let mut keys: Vec<_> = gathered.faults.iter().map(|fault| fault.key.as_str()).collect();
    keys.sort_unstable();
    keys
}

#[test]
fn a_flag_outranks_a_variable_which_outranks_the_file() {
    let file = "listen = '127.0.0.1:1'\nmaxBody = 1\nmaxSessions = 1";
    let variables = [("SPOKEWISE_LISTEN", "127.0.0.1:2"), ("SPOKEWISE_MAX_BODY", "2")];
    let flags = Flags { listen: Some("127.0.0.1:3".to_owned()), ..Flags::default() };
    let settings = gather(file, &variables, flags).settings;
    assert_eq!((settings.listen.port(), settings.max_body, settings.max_sessions), (3, 2, 1));
}

#[test]
fn every_fault_is_found_and_the_other_settings_are_kept() {
    let gathered = from_file("listen = 'nowhere'\nmaxBodi = 'x'\nmaxSessions = 5");
    assert_eq!(faulty_keys(&gathered), ["listen", "maxBodi"]);
    assert_eq!((gathered.settings.listen.port(), gathered.settings.max_sessions), (8462, 5));
}

#[test]
fn a_fault_names_the_variable_that_caused_it() {
    let gathered = gather("", &[("SPOKEWISE_MAX_BODY", "large")], Flags::default());
    assert_eq!(gathered.faults[0].place, "SPOKEWISE_MAX_BODY: maxBody");
}

#[test]
fn a_variable_that_is_not_utf_8_is_a_fault() {
    let gathered = gather("", &[("SPOKEWISE_TOKEN", "a\u{fffd}")], Flags::default());
    assert_eq!(faulty_keys(&gathered), ["token"]);
}

#[test]
fn a_variable_gives_a_list_with_commas() {
    let gathered = gather("", &[("SPOKEWISE_HOSTS", "a.example, b.example")], Flags::default());
    assert_eq!(gathered.settings.hosts, ["a.example", "b.example"]);
}

#[test]
fn a_number_is_not_converted_to_another_type() {
    let gathered = from_file("maxBody = 1.5\ninsecure = 7\ntoken = 7");
    assert_eq!(faulty_keys(&gathered), ["insecure", "maxBody", "token"]);
}

#[test]
fn a_secret_in_place_of_a_table_is_not_quoted() {
    for file in ["secrets = 's3cret'", "[secrets]\nplc = 's3cret'", "coapsKeys = 's3cret'"] {
        let error = from_file(file).relying_on(|_| true).unwrap_err().to_string();
        assert!(error.contains("must be a table") && !error.contains("s3cret"), "{error}");
    }
}

#[test]
fn a_token_file_is_read_without_its_line_end_and_must_not_be_empty() {
    let token = tempfile::NamedTempFile::new().unwrap();
    let file = format!("tokenFile = '{}'", token.path().display());
    assert_eq!(faulty_keys(&from_file(&file)), ["tokenFile"]);
    std::fs::write(&token, "key\r\n").unwrap();
    assert_eq!(from_file(&file).settings.token, Some(Secret::new("key")));
    assert_eq!(faulty_keys(&from_file(&format!("{file}\ntoken = 'key'"))), ["tokenFile"]);
}

#[test]
fn an_invalid_session_is_named_and_does_not_hide_the_next() {
    let sides = "consumer.protocol = 'http'\nprovider.protocol = 'opcua'";
    let gathered = from_file(&format!("[[sessions]]\nid = 'a'\n[[sessions]]\nid = 'b'\n{sides}"));
    assert!(gathered.faults[0].place.contains("sessions[0]"));
    assert_eq!(gathered.settings.sessions.len(), 1);
    assert!(gathered.session_places[0].contains("sessions[1]"));
}

#[test]
fn a_command_fails_only_for_the_settings_that_it_relies_on() {
    assert!(from_file("maxBody = 'x'").relying_on(|key| key == "listen").is_ok());
    assert!(from_file("maxBody = 'x'").relying_on(|key| key == "maxBody").is_err());
}

#[test]
fn a_null_guard_is_refused_and_another_null_counts_as_absent() {
    for key in GUARDS {
        let gathered = from_saved(".json", &format!(r#"{{"{key}": null, "natsUser": null}}"#));
        assert_eq!(faulty_keys(&gathered), [key]);
        let gathered = gather("", &[(&variable_name(key), "null")], Flags::default());
        assert_eq!(faulty_keys(&gathered), [key]);
    }
    for key in ["policy", "responseTopics"] {
        let gathered = from_saved(".json", &format!(r#"{{"arrowhead": {{"{key}": null}}}}"#));
        assert!(gathered.faults[0].detail.starts_with(&format!("{key}: is null")));
    }
}

#[test]
fn sessions_share_settings_through_a_merge_key() {
    let shared =
        "x-plc: &plc {readOnly: true, consumer: {protocol: http}, provider: {protocol: a}}";
    let text =
        format!("{shared}\nsessions:\n- {{<<: *plc, id: a}}\n- {{<<: *plc, readOnly: false}}");
    let sessions = from_saved(".yaml", &text).relying_on(|_| true).unwrap().sessions;
    assert_eq!(sessions.iter().map(|spec| spec.read_only).collect::<Vec<_>>(), [true, false]);
}

#[test]
fn each_misread_scalar_is_a_fault_of_its_own_setting_or_session() {
    let text = "token: 0731\nmaxBody: 0x10\nsessions:\n- provider: {map: [{name: 1.10}]}";
    let gathered = from_saved(".yaml", text);
    assert_eq!(
        (faulty_keys(&gathered), gathered.settings.max_body),
        (vec!["sessions", "token"], 16)
    );
    assert!(
        gathered.faults[1].to_string().contains("sessions[0]: provider: map[0]: name: must be")
    );
}

#[test]
fn a_token_file_may_come_from_any_shell() {
    let utf16: Vec<u8> = "\u{feff}Größe\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let token = tempfile::NamedTempFile::new().unwrap();
    let read = |bytes: &[u8]| {
        std::fs::write(&token, bytes).unwrap();
        from_file(&format!("tokenFile = '{}'", token.path().display())).relying_on(|_| true)
    };
    for bytes in [&utf16, "\u{feff}Größe\n\n".as_bytes(), "Größe \r\n".as_bytes()] {
        assert_eq!(read(bytes).unwrap().token, Some(Secret::new("Größe")));
    }
    assert!(read(b"Gr\xf6\xdfe\r\n").unwrap_err().to_string().contains("save it as UTF-8"));
    assert!(read(&vec![b'a'; (1 << 20) + 1]).unwrap_err().to_string().contains("larger than"));
}
