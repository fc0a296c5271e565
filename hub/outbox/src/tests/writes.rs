use spokewise_core::Operation;

use super::*;

#[tokio::test(start_paused = true)]
async fn a_write_to_a_connected_device_is_confirmed_and_never_stored() {
    let rig = Rig::new();
    settle().await;
    let commits = rig.disk.commits();
    assert_eq!(rig.deliver(write("/a", 1)).await, Ok(Outcome::Changed));
    pass(A_WHILE).await;
    assert_eq!(rig.disk.commits(), commits);
}

#[tokio::test(start_paused = true)]
async fn a_refusal_by_the_device_goes_to_the_sender_and_is_not_stored() {
    let rig = Rig::new();
    assert_eq!(rig.deliver(write("/nothing", 1)).await, Err(ErrorKind::NotFound));
    assert_eq!(rig.counts(), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn stored_writes_are_delivered_once_in_order_and_marked_as_repeats() {
    let rig = Rig::new();
    rig.store_writes(1..=300).await;
    assert_eq!(
        rig.outbox.warnings().collect::<Vec<_>>(),
        ["the outbox holds 300 undelivered writes"]
    );
    rig.reconnect().await;
    assert_eq!(rig.written(), (1..=300).map(Value::from).collect::<Vec<_>>());
    assert!(
        rig.outbox.is_empty() && rig.device.requests().iter().all(|request| request.redelivered)
    );
}

#[tokio::test(start_paused = true)]
async fn a_new_write_does_not_overtake_a_stored_one_to_another_path() {
    let rig = Rig::new();
    rig.store_writes([1]).await;
    rig.device.come_up();
    assert_eq!(rig.deliver(write("/b", 2)).await, Ok(Outcome::Changed));
    assert_eq!(rig.written(), [1.into(), 2.into()]);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_fails_is_stored_before_the_next_to_its_path_is_sent() {
    let rig = Rig::new();
    rig.device.delay(Duration::from_millis(10));
    rig.device.fail_next(ErrorKind::Unavailable);
    let (first, _) = tokio::join!(rig.deliver(write("/a", 1)), rig.deliver(write("/a", 2)));
    pass(A_WHILE).await;
    assert_eq!((first, rig.written()), (Ok(Outcome::Accepted), vec![1.into(), 2.into()]));
}

#[tokio::test(start_paused = true)]
async fn a_write_to_a_silent_device_is_stored_before_the_senders_deadline() {
    let (rig, began) = (Rig::new(), Instant::now());
    rig.device.delay(2 * DEADLINE);
    assert_eq!(rig.deliver(write("/a", 1)).await, Ok(Outcome::Accepted));
    assert!(began.elapsed() < DEADLINE);
}

#[tokio::test(start_paused = true)]
async fn calls_and_conditional_changes_are_never_stored() {
    let rig = Rig::new();
    rig.device.go_down();
    for request in [
        Request { operation: Operation::Invoke, ..write("/a", 1) },
        Request { if_tag: Some("1".into()), ..write("/a", 1) },
        Request { unless_tag: Some("*".into()), ..write("/a", 1) },
        post("/a", "application/json", r#"{"call": {"arguments": []}}"#),
        post("/a", "application/json", r#"{"Acknowledge": {"eventId": ""}}"#),
        post("/a", "application/json", r#"{"call": {"arguments": [],}}"#),
    ] {
        assert_eq!(rig.deliver(request).await, Err(ErrorKind::Unavailable));
    }
    assert_eq!(rig.counts(), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_value_that_only_mentions_a_call_is_stored() {
    let rig = Rig::new();
    rig.device.go_down();
    for body in [r#"{"note": "call"}"#, r#"{"confirm": true, "speed": 1}"#] {
        assert_eq!(rig.deliver(post("/a", "application/json", body)).await, Ok(Outcome::Accepted));
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_does_not_overtake_waiting_writes() {
    let rig = Rig::new();
    rig.store_writes(1..=5).await;
    rig.device.delay(Duration::from_secs(1));
    rig.device.come_up();
    let call = Request { operation: Operation::Invoke, ..write("/a", 1) };
    assert_eq!(rig.deliver(call).await, Err(ErrorKind::Unavailable));
    assert!(rig.device.requests().iter().all(|request| request.operation == Operation::Update));
}

#[tokio::test(start_paused = true)]
async fn a_full_outbox_refuses_new_writes_and_keeps_the_old() {
    let rig = Rig::with_size(1024);
    rig.device.go_down();
    assert_eq!(rig.deliver(write("/a", "x".repeat(2000))).await, Err(ErrorKind::TooLarge));
    let writes = (0..20).map(|value| rig.deliver(write(["/a", "/b"][value % 2], value as i32)));
    let outcomes = futures_util::future::join_all(writes).await;
    let accepted = outcomes.iter().flatten().count();
    assert!(accepted > 0 && outcomes.contains(&Err(ErrorKind::Overloaded)));
    assert!(Usage::of(&rig.store, "one").bytes <= 1024);
    rig.reconnect().await;
    assert_eq!(rig.written().len(), accepted);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_cannot_be_stored_is_not_accepted() {
    let rig = Rig::new();
    rig.disk.fail_with(Some(ErrorKind::Internal));
    for (failure, told) in [
        (ErrorKind::Unavailable, ErrorKind::Internal),
        (ErrorKind::Unconfirmed, ErrorKind::Unconfirmed),
    ] {
        rig.device.fail_next(failure);
        assert_eq!(rig.deliver(write("/a", 1)).await, Err(told));
    }
    assert!(rig.outbox.is_empty());
}

#[tokio::test(start_paused = true)]
async fn the_next_write_waits_until_the_last_is_off_the_disk() {
    let rig = Rig::new();
    rig.store_writes([1, 2]).await;
    rig.device.delay(Duration::from_secs(1));
    rig.device.come_up();
    settle().await;
    rig.disk.fail_with(Some(ErrorKind::Internal));
    pass(A_WHILE).await;
    assert_eq!(rig.written(), [1.into()]);
    rig.disk.fail_with(None);
    pass(A_WHILE).await;
    assert_eq!(rig.written(), [1.into(), 2.into()]);
}

#[tokio::test(start_paused = true)]
async fn stopping_lets_a_delivery_end_so_that_a_restart_does_not_repeat_it() {
    let rig = Rig::new();
    rig.store_writes([1, 2]).await;
    rig.device.delay(Duration::from_secs(1));
    rig.device.come_up();
    pass(Duration::from_millis(500)).await;
    let rig = rig.restart("plc").await;
    pass(A_WHILE).await;
    assert_eq!(rig.written(), [1.into(), 2.into()]);
}

#[tokio::test(start_paused = true)]
async fn a_hub_that_has_lost_the_lease_neither_sends_nor_stores() {
    let rig = Rig::new();
    rig.store_writes([1]).await;
    rig.lease.cancel();
    rig.reconnect().await;
    assert_eq!(rig.deliver(write("/a", 2)).await, Err(ErrorKind::Unavailable));
    assert_eq!((rig.written(), rig.counts()), (vec![], (1, 0)));
}

#[tokio::test(start_paused = true)]
async fn only_an_empty_outbox_can_be_sealed_and_then_it_stores_nothing() {
    let rig = Rig::new();
    rig.outbox.seal().unwrap();
    rig.device.go_down();
    assert_eq!(rig.deliver(write("/a", 1)).await, Err(ErrorKind::Unavailable));
    rig.outbox.unseal();
    rig.store_writes([2]).await;
    assert_eq!(rig.outbox.seal().unwrap_err().kind, ErrorKind::Conflict);
    rig.store_writes([3]).await;
}

#[tokio::test(start_paused = true)]
async fn a_refused_write_becomes_a_dead_letter_and_the_next_goes_on() {
    let rig = Rig::new();
    rig.store_writes([1, 2]).await;
    rig.device.answer_next(Err(Error::invalid("x".repeat(9000)).with_native("BadOutOfRange")));
    rig.reconnect().await;
    assert_eq!((rig.written(), rig.counts()), (vec![2.into()], (0, 1)));
    let letter = &rig.dead_letters(0).await["letters"][0];
    assert_eq!([&letter["path"], &letter["body"], &letter["kind"]], ["/a", "1", "invalid"]);
    assert_eq!(letter["detail"], "x".repeat(500) + " (BadOutOfRange)");
}

#[tokio::test(start_paused = true)]
async fn a_write_is_given_up_after_five_ambiguous_answers_and_not_for_lost_ones() {
    let lost = ErrorKind::Unconfirmed.because("no answer");
    for (error, counts) in [(lost.clone().with_native("504"), (0, 1)), (lost, (0, 0))] {
        let rig = Rig::new();
        rig.store_writes([1]).await;
        (0..8).for_each(|_| rig.device.answer_next(Err(error.clone())));
        rig.reconnect().await;
        assert_eq!(rig.counts(), counts);
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_older_than_max_age_is_not_sent() {
    let rig = Rig::new();
    let old = Record::new(write("/a", 1), "2001-01-01T00:00:00Z".parse().unwrap());
    rig.outbox.writes.push(rig.outbox.route.address(old).encode()).await.unwrap();
    let rig = rig.restart("plc").await;
    settle().await;
    assert_eq!(rig.dead_letters(0).await["letters"][0]["kind"], "timeout");
    assert!(rig.device.requests().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_stored_write_waits_for_as_long_as_the_device_has_asked() {
    let (rig, pause) = (Rig::new(), Duration::from_secs(60));
    let relayed = spokewise_core::Relayed { retry_after: Some(pause), ..Default::default() };
    let busy = ErrorKind::Overloaded.because("busy");
    rig.device.answer_next(Err(Error { relayed: Some(relayed.into()), ..busy }));
    assert_eq!(rig.deliver(write("/a", 1)).await, Ok(Outcome::Accepted));
    pass(pause * 9 / 10).await;
    assert_eq!(rig.device.requests().len(), 1);
    pass(pause / 5).await;
    assert!(rig.outbox.is_empty() && rig.device.value("/a") == Some(1.into()));
}

#[tokio::test(start_paused = true)]
async fn a_backlog_that_grows_while_the_provider_is_up_is_a_warning_with_the_cure() {
    let rig = Rig::new();
    let is_warned = || rig.outbox.warnings().any(|warning| warning.contains("perPath"));
    for value in 0..10 {
        rig.store_writes([value]).await;
        pass(Duration::from_secs(1)).await;
    }
    assert!(!is_warned(), "the provider is down");
    rig.device.delay(Duration::from_secs(2));
    rig.device.come_up();
    for value in 0..10 {
        assert_eq!(rig.deliver(write("/a", value)).await, Ok(Outcome::Accepted));
    }
    assert!(is_warned());
    pass(Duration::from_secs(10)).await;
    assert!(!is_warned() && !rig.outbox.is_empty());
}

#[tokio::test(start_paused = true)]
async fn waiting_for_a_device_hardly_touches_the_disk() {
    let (down, busy) = (Rig::new(), Rig::new());
    down.store_writes([1]).await;
    (0..1000).for_each(|_| busy.device.fail_next(ErrorKind::Overloaded));
    assert_eq!(busy.deliver(write("/a", 1)).await, Ok(Outcome::Accepted));
    pass(Duration::from_secs(600)).await;
    assert!(down.disk.commits() < 35, "{}", down.disk.commits());
    assert!(busy.disk.commits() < 5 && busy.device.requests().len() > 150);
}
