//! What the hub reads in a session's settings, and what it asks the spokes.

use super::*;

#[tokio::test(start_paused = true)]
async fn a_secret_is_filled_in_only_where_its_spoke_expects_one_and_is_never_shown() {
    let ((site, _file), named) = (site_with_secret(json!([PLC])), json!({"$secret": "key"}));
    let provider = json!({
        "password": named, "headers": {"a": named}, "users": [{"name": named, "password": named}], "label": named,
    });
    let session = put(&site.start().await, json!({"provider": provider})).await.unwrap();
    let filled = json!({
        "url": PLC, "password": "hunter2", "headers": {"a": "hunter2"},
        "users": [{"name": named, "password": "hunter2"}], "label": named,
    });
    assert_eq!(json!(site.plant.opened.lock()[0]), filled);
    assert_eq!(json!(session.view())["provider"], json!(session.record.spec.provider));
    assert!(!json!(session.record).to_string().contains("hunter2"));
}

#[tokio::test(start_paused = true)]
async fn only_the_operator_sends_a_secret_to_a_place_that_it_is_not_granted_for() {
    let (site, _file) = site_with_secret(json!(["test://other", "consumers"]));
    let changes = json!({"provider": {"password": {"$secret": "key"}}});
    let hub = site.start().await;
    assert_eq!(refusal(put(&hub, changes.clone()).await).kind, ErrorKind::Denied);
    assert!(site.plant.opened.lock().is_empty());
    assert!(hub.put(spec(changes), Put::Configured).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_named_token_needs_the_grant_for_consumers() {
    for (to, token) in [("consumers", Some("hunter2")), (PLC, None)] {
        let (site, _file) = site_with_secret(json!([to]));
        let session = put(&site.start().await, json!({"token": {"$secret": "key"}})).await;
        assert_eq!(
            session.ok().and_then(|session| session.token()),
            token.map(spokewise_core::Secret::new)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_providers_path_is_the_hubs_and_does_not_reach_its_spoke() {
    let site = Site::default();
    let session = put(&site.start().await, json!({"provider": {"path": "/speed"}})).await.unwrap();
    assert_eq!(value_of(session.provider().unwrap().call(read("/")).await.unwrap()), 1.into());
    assert_eq!(json!(site.plant.opened.lock()[0]), json!({"url": PLC}));
}

#[test]
fn a_session_runs_on_every_hub_only_if_its_spokes_can_and_it_keeps_nothing() {
    let spokes = Site::default().spokes();
    assert!(!spokes.needs_owner(&spec(json!({"readOnly": true}))));
    for changes in [
        json!({"outbox": {}}),
        json!({"idleTimeout": "1m"}),
        json!({"consumer": {"publish": []}}),
        json!({"provider": {"polls": true}}),
        json!({"fallbacks": [{"protocol": "absent"}]}),
    ] {
        assert!(spokes.needs_owner(&spec(changes.clone())), "{changes}");
    }
}

/// The digests are SHA-256 of the texts that format 1 defines.
#[test]
fn stored_digests_stay_as_released() {
    let spec = spec(json!({"provider": {"protocol": "Test", "unitId": 3, "path": "/a"}}));
    assert_eq!(Site::default().spokes().destination(&spec), "c9144c3c9158");
    assert_eq!(spec.derived_id(), "401d953ac31c");
}

#[test]
fn a_scheme_on_the_command_line_selects_the_spoke_that_claims_it() {
    let connectors = Site::default().spokes().connectors;
    assert_eq!(
        ["tests://plc", "other://plc", "plc"].map(|url| connectors.protocol_of(url)),
        ["test", "other", ""]
    );
}

#[test]
fn a_bad_session_is_refused_with_the_key_at_fault_and_no_secret() {
    let side = json!({"protocol": "test"});
    for (key, value) in [
        ("provider", json!("opc.tcp://me:hunter2@plc")),
        ("fallbacks", json!(vec![&side; 9])),
        ("id", json!("../up")),
        ("allow", json!([""])),
        ("token", json!("")),
        ("tokenExpires", json!("2030-01-01T00:00:00Z")),
        ("outbox", json!({"maxSize": 10})),
        ("readonly", json!(true)),
    ] {
        let mut document = json!({"consumer": side, "provider": side});
        document[key] = value;
        let detail = Spec::from_document(document).unwrap_err().detail;
        assert!(detail.contains(key) && !detail.contains("hunter2"), "{key}: {detail}");
    }
}

#[test]
fn a_command_keeps_the_name_by_which_released_hubs_know_it() {
    let action = spokewise_outbox::DeadLetterAction::Retry(Some(3));
    assert_eq!(
        json!(Command::HandleDeadLetters("one".into(), action)),
        json!({"SortDead": ["one", {"Retry": 3}]})
    );
}
