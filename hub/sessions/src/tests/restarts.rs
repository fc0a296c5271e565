use super::*;

async fn restart(site: &Site, hub: Arc<Sessions>, configured: Vec<Spec>) -> Arc<Sessions> {
    hub.pause_all().await;
    site.try_start(configured).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_session_comes_back_at_its_endpoint_and_delivers_its_writes() {
    let site = Site::default();
    let hub = site.start().await;
    let before = put(&hub, json!({"outbox": {}})).await.unwrap();
    leave_a_write(&site, &before).await;
    let hub = restart(&site, hub, Vec::new()).await;
    site.plant.device(PLC).come_up();
    settle().await;
    assert_eq!(hub.get("one").unwrap().record, before.record);
    assert_eq!(site.plant.device(PLC).writes(), [("/speed".into(), 5.into())]);
}

#[tokio::test(start_paused = true)]
async fn a_stored_session_whose_port_is_taken_is_down_and_is_tried_again() {
    let site = Site::default();
    let hub = site.start().await;
    put(&hub, json!({})).await.unwrap();
    *site.plant.taken.lock() = Some("a");
    let hub = restart(&site, hub, Vec::new()).await;
    assert_eq!(refusal(hub.get("one").unwrap().provider()).kind, ErrorKind::Unavailable);
    site.plant.taken.lock().take();
    pass(Duration::from_secs(3)).await;
    assert!(hub.get("one").unwrap().provider().is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_session_that_leaves_the_file_is_deleted_and_one_from_the_api_is_not() {
    let site = Site::default();
    let hub = site.try_start(vec![spec(json!({"id": "file"}))]).await.unwrap();
    put(&hub, json!({"id": "api"})).await.unwrap();
    restart(&site, hub, Vec::new()).await;
    assert_eq!(site.stored(), ["api"]);
}

#[tokio::test(start_paused = true)]
async fn waiting_writes_keep_a_session_and_its_outbox_that_the_file_has_dropped() {
    for configured in [vec![], vec![spec(json!({}))]] {
        let site = Site::default();
        let hub = site.try_start(vec![spec(json!({"outbox": {}}))]).await.unwrap();
        leave_a_write(&site, &hub.get("one").unwrap()).await;
        let hub = restart(&site, hub, configured).await;
        assert!(hub.get("one").unwrap().outbox().is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalid_configured_session_stops_the_start() {
    let failure =
        Site::default().try_start(vec![spec(json!({"provider": {"url": 7}}))]).await.err().unwrap();
    assert_eq!(
        failure.to_string(),
        "the configured session one is invalid: provider: url: is missing"
    );
}

#[tokio::test(start_paused = true)]
async fn two_configured_sessions_with_the_same_ends_need_ids() {
    let nameless = |changes| Spec { id: None, ..spec(changes) };
    let both = vec![nameless(json!({})), nameless(json!({"readOnly": true}))];
    let failure = Site::default().try_start(both).await.err().unwrap();
    assert!(failure.to_string().contains("give each its own id"));
}

#[tokio::test(start_paused = true)]
async fn a_stored_session_of_a_protocol_that_this_build_lacks_is_kept_and_shows_no_setting() {
    let site = Site::default();
    let spec = spec(json!({"provider": {"protocol": "absent", "key": "hunter2"}}));
    let record = Record::new(spec, false);
    record.save(&Store::on(site.disk.clone()), "one").await.unwrap();
    let view = json!(site.start().await.get("one").unwrap().view());
    assert_eq!((&view["provider"], site.stored().len()), (&json!({"protocol": "absent"}), 1));
}

#[tokio::test(start_paused = true)]
async fn what_a_session_from_the_file_has_stored_outlives_a_start_with_no_file() {
    let (site, file) = (Site::default(), vec![spec(json!({}))]);
    let hub = site.try_start(file.clone()).await.unwrap();
    let twins = hub.store.scoped(spokewise_core::Scope::Session("one"));
    twins.change(vec![("a".into(), Some("42".into()))]).await.unwrap();
    hub.pause_all().await;

    let hub = site.start_with(None).await.unwrap();
    assert!(hub.list().is_empty());
    *site.plant.taken.lock() = Some("b");
    refusal(put(&hub, json!({"consumer": {"listen": "b"}})).await);
    let hub = restart(&site, hub, file).await;
    assert_eq!((hub.list().len(), twins.load().await.unwrap().len()), (1, 1));

    restart(&site, hub, Vec::new()).await;
    assert!(twins.load().await.unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_etag_stays_over_a_restart_until_the_file_changes_a_secret() {
    let site = Site::default();
    let file = |password| vec![spec(json!({"id": "file", "provider": {"password": password}}))];
    let tags = |hub: &Sessions| ["one", "file"].map(|id| hub.etag(&hub.get(id).unwrap()));
    let hub = site.try_start(file("a")).await.unwrap();
    put(&hub, json!({})).await.unwrap();
    let before = tags(&hub);
    let hub = restart(&site, hub, file("a")).await;
    assert_eq!(tags(&hub), before);
    let after = tags(&*restart(&site, hub, file("b")).await);
    assert!(after[0] == before[0] && after[1] != before[1]);
}

#[tokio::test(start_paused = true)]
async fn a_changed_session_from_the_file_keeps_its_label_and_warns_until_the_file_undoes_it() {
    let (site, file) = (Site::default(), vec![spec(json!({}))]);
    let hub = site.try_start(file.clone()).await.unwrap();
    assert!(put_back(&hub, |_| {}).await.unwrap().health().warnings.is_empty());
    for rate in [5, 6] {
        let view = json!(put(&hub, json!({"maxRate": rate})).await.unwrap().view());
        assert!(view["configured"] == true && view["warnings"].to_string().contains("will undo"));
    }
    let view = json!(restart(&site, hub, file).await.get("one").unwrap().view());
    assert!(view["maxRate"].is_null() && view["warnings"].is_null());
}
