//! What a change of the session does to its waiting writes.

use spokewise_outbox::{Action, Selection};

use super::*;

/// Leaves a write, changes the session, and lets the device return.
async fn after_change(before: Json, change: Json) -> (Site, Arc<Sessions>) {
    let site = Site::default();
    let hub = site.start().await;
    let with_outbox = |mut changes: Json| {
        changes["outbox"] = json!({});
        changes
    };
    site.plant.device("test://spare").go_down();
    leave_a_write(&site, &put(&hub, with_outbox(before)).await.unwrap()).await;
    put(&hub, with_outbox(change)).await.unwrap();
    site.plant.devices.lock().values().for_each(|device| device.come_up());
    pass(Duration::from_secs(5)).await;
    (site, hub)
}

fn writes(site: &Site) -> usize {
    site.plant.devices.lock().values().map(|device| device.writes().len()).sum()
}

#[tokio::test(start_paused = true)]
async fn a_write_that_the_session_now_refuses_or_redirects_is_neither_sent_nor_retried() {
    let spare = json!([{"protocol": "test", "url": "test://spare"}]);
    for (change, kind) in [
        (json!({"readOnly": true}), ErrorKind::Denied),
        (json!({"allow": ["/other"]}), ErrorKind::Denied),
        (json!({"allow": []}), ErrorKind::Denied),
        (json!({"provider": {"url": "test://other"}}), ErrorKind::Conflict),
        (json!({"provider": {"path": "/line2"}}), ErrorKind::Conflict),
        (json!({"fallbacks": spare}), ErrorKind::Conflict),
    ] {
        let (site, hub) = after_change(json!({}), change.clone()).await;
        let page = hub.command(Command::DeadLetters { id: "one".into(), after: 0 }).await.unwrap();
        let letter = &page["letters"][0];
        assert_eq!(letter["kind"], kind.name(), "{change}");
        assert!(letter["mayHaveArrived"] == false && letter["device"] == PLC);
        let retry =
            Command::HandleLetters("one".into(), Action::Retry { to: None }, Selection::All);
        assert_eq!(refusal(hub.command(retry).await).kind, kind, "{change}");
        pass(Duration::from_secs(5)).await;
        assert_eq!(writes(&site), 0, "{change}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_is_still_sent_if_it_goes_where_it_was_meant_to() {
    let spare = json!([{"protocol": "test", "url": "test://spare"}]);
    for (before, change) in [
        (json!({}), json!({"provider": {"url": "test://PLC/"}})),
        (json!({}), json!({"provider": {"path": "/"}})),
        (json!({}), json!({"allow": ["/speed"]})),
        (json!({"fallbacks": spare}), json!({})),
    ] {
        assert_eq!(writes(&after_change(before, change.clone()).await.0), 1, "{change}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_of_the_first_release_is_held_if_the_file_changes_its_route_with_the_upgrade() {
    let spare = json!([{"protocol": "test", "url": "test://spare"}]);
    for (fallbacks, sent) in [(json!([]), 1), (spare, 0)] {
        let (site, released) = (Site::default(), spec(json!({"outbox": {}})));
        let store = Store::on(site.disk.clone());
        let entry = spokewise_store::codec::encode(&json!({
            "accepted": spokewise_core::Timestamp::now().to_string(),
            "destination": site.spokes().destination(&released),
            "request": {
                "operation": "Update", "path": ["speed"], "query": [], "accept": [],
                "payload": {"Value": {"String": "5"}}, "token": null, "redelivered": false,
                "max_age": null, "unless_tag": null, "if_tag": null, "spelling": null,
                "as_declared": false, "hops": 0,
            },
            "fate": null,
        }));
        let push = spokewise_store::Edit::Push("session/one/writes".into(), entry.into());
        store.change(push).await.unwrap();
        Record { revision: 0, ..Record::new(released, true) }.save(&store, "one").await.unwrap();
        let edited = spec(json!({"outbox": {}, "fallbacks": fallbacks}));
        let _hub = site.try_start(vec![edited]).await.unwrap();
        pass(Duration::from_secs(5)).await;
        let dead = spokewise_outbox::Usage::of(&store, "one").dead_letters;
        assert_eq!((writes(&site), dead), (sent, 1 - sent as u64));
    }
}

/// The digest is SHA-256 of `["test","/",{"url":"test://plc"},{}]`.
#[test]
fn the_names_in_stored_writes_stay_the_same() {
    let (spokes, device) = (Site::default().spokes(), Scripted::new([("/speed", 1)]));
    let route = spokes.route(&spec(json!({})), vec![device]);
    assert_eq!(route.devices[0].identity, "88e1c20853e1");
    let with_slash = spec(json!({"provider": {"url": "test://plc/"}}));
    assert!(route.format_1.contains(&spokes.destination(&with_slash)));
}
