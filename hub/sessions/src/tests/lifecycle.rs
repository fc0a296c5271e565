use super::*;

#[tokio::test(start_paused = true)]
async fn a_new_session_is_stored_and_serves() {
    let site = Site::default();
    let (session, is_new) = site.start().await.put(spec(json!({})), Put::New).await.unwrap();
    let answer = session.provider().unwrap().call(read("/speed")).await.unwrap();
    assert_eq!((is_new, value_of(answer), site.stored()), (true, 1.into(), vec!["one".into()]));
    assert_eq!(session.counts(), Counts { requests: 1, failures: 0, watchers: 0 });
    assert_eq!(session.summary, "test://a:1 to test test://plc");
}

#[tokio::test(start_paused = true)]
async fn a_taken_id_is_refused_and_the_same_session_again_changes_nothing() {
    let site = Site::default();
    let hub = site.start().await;
    let first = put(&hub, json!({})).await.unwrap();
    assert_eq!(refusal(hub.put(spec(json!({})), Put::New).await).kind, ErrorKind::Conflict);
    assert!(Arc::ptr_eq(&first, &put(&hub, json!({})).await.unwrap()));
    assert_eq!(site.plant.take_events(), ["open a"]);
}

#[tokio::test(start_paused = true)]
async fn a_face_that_stays_keeps_its_port_and_what_it_has_set_up() {
    let site = Site::default();
    let hub = site.start().await;
    let old = put(&hub, json!({})).await.unwrap();
    let new = put(&hub, json!({"readOnly": true, "consumer": {"format": "cbor"}})).await.unwrap();
    assert_eq!(site.plant.take_events(), ["open a", "close a Paused", "open a"]);
    assert_eq!(new.record.port, old.record.port);
    assert_eq!(site.plant.device(PLC).endings(), [Ending::Paused]);
}

#[tokio::test(start_paused = true)]
async fn a_face_or_provider_that_moves_is_closed_for_good() {
    let site = Site::default();
    let hub = site.start().await;
    let old = put(&hub, json!({})).await.unwrap();
    let moved = json!({"consumer": {"listen": "b"}, "provider": {"url": "test://other"}});
    let new = put(&hub, moved).await.unwrap();
    assert_eq!(site.plant.take_events(), ["open a", "close a Deleted", "open b"]);
    assert_ne!(new.record.port, old.record.port);
    assert_eq!(site.plant.device(PLC).endings(), [Ending::Deleted]);
}

#[tokio::test(start_paused = true)]
async fn a_replacement_with_a_bad_provider_does_not_disturb_the_old_session() {
    let site = Site::default();
    let hub = site.start().await;
    let old = put(&hub, json!({})).await.unwrap();
    let error = refusal(put(&hub, json!({"provider": {"url": 7}})).await);
    assert_eq!(error.detail, "provider: url: is missing");
    assert!(old.provider().unwrap().call(read("/speed")).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_replacement_whose_face_fails_brings_the_old_session_back() {
    let site = Site::default();
    let hub = site.start().await;
    let old = put(&hub, json!({})).await.unwrap();
    *site.plant.taken.lock() = Some("b");
    let error = refusal(put(&hub, json!({"consumer": {"listen": "b"}})).await);
    assert_eq!(error.detail, "consumer: the port is taken");
    let back = hub.get("one").unwrap();
    assert_eq!(back.record, old.record);
    assert!(back.provider().unwrap().call(read("/speed")).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_bad_fall_back_is_named_and_the_providers_before_it_are_closed() {
    let site = Site::default();
    let error =
        refusal(put(&site.start().await, json!({"fallbacks": [{"protocol": "test"}]})).await);
    assert_eq!(error.detail, "fallbacks[0]: url: is missing");
    assert_eq!(site.plant.device(PLC).endings(), [Ending::Paused]);
}

#[tokio::test(start_paused = true)]
async fn a_session_that_cannot_be_stored_does_not_run() {
    for failure in [ErrorKind::Internal, ErrorKind::Unconfirmed] {
        let site = Site::default();
        let hub = site.start().await;
        site.disk.fail_with(Some(failure));
        assert_eq!(refusal(put(&hub, json!({})).await).kind, failure);
        assert!(hub.list().is_empty() && site.stored().is_empty());
        assert_eq!(site.plant.take_events(), ["open a", "close a Deleted"]);
    }
}

#[tokio::test(start_paused = true)]
async fn sessions_that_are_created_together_cannot_pass_max_sessions() {
    let hub = Site::default().start().await;
    let created =
        join_all((0..6).map(|number| put(&hub, json!({"id": format!("s{number}")})))).await;
    assert!((1..=3).contains(&hub.list().len()));
    let errors: Vec<_> = created.into_iter().filter_map(Result::err).collect();
    assert!(errors.len() >= 3 && errors.iter().all(|error| error.kind == ErrorKind::Overloaded));
}

#[tokio::test(start_paused = true)]
async fn deleting_ends_the_streams_and_closes_both_sides() {
    let site = Site::default();
    let hub = site.start().await;
    let provider = put(&hub, json!({})).await.unwrap().provider().unwrap();
    let mut changes = provider.observe(observe("/speed")).await.unwrap();
    hub.delete("one").await.unwrap();
    assert_eq!(readings(&mut changes).len(), 1);
    assert_eq!(refusal(changes.next().await).detail, "the session one was deleted");
    assert_eq!(site.plant.take_events(), ["open a", "close a Deleted"]);
    assert_eq!((site.plant.device(PLC).endings(), site.stored()), (vec![Ending::Deleted], vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_session_that_cannot_be_removed_from_the_store_goes_on_storing_writes() {
    let site = Site::default();
    let hub = site.start().await;
    let session = put(&hub, json!({"outbox": {}})).await.unwrap();
    site.disk.fail_with(Some(ErrorKind::Internal));
    hub.delete("one").await.unwrap_err();
    site.disk.fail_with(None);
    leave_a_write(&site, &session).await;
}

#[tokio::test(start_paused = true)]
async fn waiting_writes_are_given_up_only_by_force() {
    let site = Site::default();
    let hub = site.start().await;
    leave_a_write(&site, &put(&hub, json!({"outbox": {}})).await.unwrap()).await;
    assert_eq!(refusal(hub.delete("one").await).kind, ErrorKind::Conflict);
    assert_eq!(refusal(put(&hub, json!({})).await).kind, ErrorKind::Conflict);
    hub.command(Command::Delete { id: "one".into(), is_forced: true }).await.unwrap();
    assert_eq!(spokewise_outbox::Usage::of(&hub.store, "one").waiting, 0);
}

#[tokio::test(start_paused = true)]
async fn a_waiting_write_does_not_go_to_a_device_that_its_spoke_calls_another() {
    for (change, is_delivered) in [(json!({"slot": 2}), false), (json!({"timeout": "1s"}), true)] {
        let site = Site::default();
        let hub = site.start().await;
        leave_a_write(&site, &put(&hub, json!({"outbox": {}})).await.unwrap()).await;
        put(&hub, json!({"outbox": {}, "provider": change})).await.unwrap();
        site.plant.device(PLC).come_up();
        pass(Duration::from_secs(5)).await;
        let held = hub.command(Command::Outbox("one".into())).await.unwrap();
        assert_eq!(held["deadLetters"], u64::from(!is_delivered));
        assert_eq!(site.plant.device(PLC).writes().len(), usize::from(is_delivered));
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_session_is_deleted_and_one_in_use_is_not() {
    let site = Site::default();
    let hub = site.start().await;
    let provider = put(&hub, json!({"idleTimeout": "10s"})).await.unwrap().provider().unwrap();
    for _ in 0..3 {
        pass(Duration::from_secs(9)).await;
        provider.call(read("/speed")).await.unwrap();
    }
    pass(Duration::from_secs(11)).await;
    assert!(hub.list().is_empty() && site.stored().is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_idle_session_stays_until_its_writes_are_delivered() {
    let site = Site::default();
    let hub = site.start().await;
    leave_a_write(&site, &put(&hub, json!({"idleTimeout": "1s", "outbox": {}})).await.unwrap())
        .await;
    pass(Duration::from_secs(20)).await;
    assert_eq!(hub.list().len(), 1);
    site.plant.device(PLC).come_up();
    pass(Duration::from_secs(1)).await;
    assert_eq!((hub.list().len(), site.plant.device(PLC).value("/speed")), (0, Some(5.into())));
}

#[tokio::test(start_paused = true)]
async fn a_session_whose_device_is_away_is_created_and_says_why_it_is_down() {
    let site = Site::default();
    site.plant.device(PLC).go_down();
    let view = json!(put(&site.start().await, json!({})).await.unwrap().view());
    assert_eq!([&view["state"], &view["lastError"]], ["down", "the device is away"]);
}

#[tokio::test(start_paused = true)]
async fn a_hub_that_is_stopping_pauses_its_sessions_and_takes_no_new_one() {
    let site = Site::default();
    let hub = site.start().await;
    put(&hub, json!({})).await.unwrap();
    hub.pause_all().await;
    assert_eq!(refusal(put(&hub, json!({"id": "two"})).await), Error::shutdown());
    assert_eq!(hub.require_ready(), Err(Error::shutdown()));
    assert_eq!(site.plant.take_events(), ["open a", "close a Paused"]);
}
