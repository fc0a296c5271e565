use super::*;

fn at(id: &str, listen: &str) -> Spec {
    spec(json!({"id": id, "consumer": {"listen": listen}}))
}

fn lists(done: &Reloaded) -> Json {
    let failed: Vec<_> = done.failed.iter().map(|(id, _)| id).collect();
    json!([done.created, done.replaced, done.deleted, failed])
}

#[tokio::test(start_paused = true)]
async fn a_reload_touches_only_what_has_changed() {
    let site = Site::default();
    let hub = site.try_start(vec![at("a", "a"), at("b", "b"), at("c", "c")]).await.unwrap();
    let same = hub.get("a").unwrap();
    let file = vec![at("a", "a"), at("b", "moved"), at("d", "d")];
    let done = hub.reload(file.clone(), Secrets::default()).await.unwrap();
    assert_eq!(lists(&done), json!([["d"], ["b"], ["c"], []]));
    assert!(Arc::ptr_eq(&same, &hub.get("a").unwrap()));
    assert_eq!(site.stored(), ["a", "b", "d"]);

    put(&hub, json!({"id": "a", "readOnly": true})).await.unwrap();
    let done = hub.reload(file, Secrets::default()).await.unwrap();
    assert_eq!(lists(&done), json!([[], ["a"], [], []]));
    assert!(hub.get("a").unwrap().health().warnings.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_bad_file_changes_nothing() {
    let site = Site::default();
    let hub = site.try_start(vec![at("a", "a")]).await.unwrap();
    for file in [
        vec![at("b", "b"), at("b", "c")],
        vec![at("b", "b"), spec(json!({"provider": {"protocol": "absent"}}))],
        vec![at("b", "b"), spec(json!({"token": {"$secret": "absent"}}))],
        ["b", "c", "d", "e"].map(|id| at(id, id)).into(),
    ] {
        refusal(hub.reload(file, Secrets::default()).await);
    }
    assert_eq!(site.plant.take_events(), ["open a"]);
}

#[tokio::test(start_paused = true)]
async fn a_new_session_whose_port_is_taken_is_reported_and_tried_again() {
    let site = Site::default();
    let hub = site.start().await;
    *site.plant.taken.lock() = Some("a");
    let done = hub.reload(vec![at("a", "a")], Secrets::default()).await.unwrap();
    assert_eq!(lists(&done), json!([[], [], [], ["a"]]));
    site.plant.taken.lock().take();
    pass(Duration::from_secs(3)).await;
    assert!(hub.get("a").unwrap().provider().is_ok());
}

#[tokio::test(start_paused = true)]
async fn waiting_writes_keep_a_session_and_its_outbox() {
    let site = Site::default();
    let hub = site.try_start(vec![spec(json!({"outbox": {}}))]).await.unwrap();
    leave_a_write(&site, &hub.get("one").unwrap()).await;
    for file in [vec![], vec![spec(json!({"maxRate": 5}))]] {
        hub.reload(file, Secrets::default()).await.unwrap();
        assert!(!hub.get("one").unwrap().outbox().unwrap().is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_session_restarts_when_a_secret_that_it_names_has_a_new_value() {
    let (site, secret) = site_with_secret(json!(["consumers"]));
    let file = vec![spec(json!({"id": "file", "token": {"$secret": "key"}})), at("plain", "b")];
    let hub = site.try_start(file.clone()).await.unwrap();
    put(&hub, json!({"token": {"$secret": "key"}})).await.unwrap();
    let done = hub.reload(file.clone(), site.secrets.clone()).await.unwrap();
    assert_eq!(lists(&done), json!([[], [], [], []]));
    std::fs::write(&secret, "new").unwrap();
    let done = hub.reload(file, site.secrets.clone()).await.unwrap();
    assert_eq!(lists(&done), json!([[], ["file", "one"], [], []]));
    assert_eq!(hub.get("one").unwrap().token().unwrap().reveal(), "new");
}
