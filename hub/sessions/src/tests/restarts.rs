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
    let record = Record { spec, endpoint: String::new(), port: None, configured: false };
    record.save(&Store::on(site.disk.clone()), "one").await.unwrap();
    let view = json!(site.start().await.get("one").unwrap().view());
    assert_eq!((&view["provider"], site.stored().len()), (&json!({"protocol": "absent"}), 1));
}
