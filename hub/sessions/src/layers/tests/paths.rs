//! Paths with a meaning of their own (`$batch`, `$browse`), a provider's `path`, and fall-backs.

use spokewise_core::{Body, Operation, Outcome, Payload, Quality, Request, State};

use super::*;
use crate::fallback::Fallback;

#[tokio::test(start_paused = true)]
async fn a_read_of_browse_describes_the_variable() {
    let answer =
        session(&device(), json!({"readOnly": true})).call(read("/line/speed/$browse")).await;
    let Some(Body::Node(node)) = answer.unwrap().body else { panic!("no node") };
    assert_eq!((node.path, node.variable.unwrap().access.write), (path("/line/speed"), false));
}

#[tokio::test(start_paused = true)]
async fn each_part_of_a_batch_has_its_own_status_under_the_sessions_rules() {
    let stack = stack(&device(), json!({"token": "t", "allow": ["/line"]}));
    let asked = read("/$batch?token=t&path=/line/speed&path=/other/secret&path=/line/nothing");
    assert_eq!(statuses(stack.provider.call(asked).await.unwrap()), ["Good", "Bad", "Bad"]);
    assert_eq!(stack.meter.totals(), (3, 2));
}

#[tokio::test(start_paused = true)]
async fn a_batch_writes_in_its_order() {
    let device = device();
    let writes: Json =
        ["a", "b", "c"].iter().map(|value| json!({"path": "/line/mode", "value": value})).collect();
    session(&device, json!({})).call(batch(json!({"write": writes}))).await.unwrap();
    let written: Vec<_> = device.writes().into_iter().map(|(_, value)| value).collect();
    assert_eq!(written, ["a", "b", "c"].map(Value::from));
}

#[tokio::test(start_paused = true)]
async fn a_read_only_session_takes_a_posted_batch_of_reads_and_no_write_in_one() {
    let device = device();
    let session = session(&device, json!({"readOnly": true}));
    assert_eq!(
        statuses(session.call(batch(json!({"read": ["/line/mode"]}))).await.unwrap()),
        ["Good"]
    );
    let writes = batch(json!({"write": [{"path": "/line/mode", "value": 1}]}));
    assert_eq!(statuses(session.call(writes).await.unwrap()), ["Bad"]);
    assert!(device.writes().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_batch_tells_accepted_from_confirmed_and_keeps_the_devices_status() {
    let device = device();
    device.answer_next(Ok(Outcome::Accepted.into()));
    device.answer_next(Err(Error::invalid("no").with_native("BadOutOfRange")));
    device.answer_next(Err(Error::invalid("no").with_native("4.00")));
    let part = json!({"path": "/line/mode", "value": 1});
    let answer =
        session(&device, json!({})).call(batch(json!({"write": [part, part, part]}))).await;
    assert_eq!(statuses(answer.unwrap()), ["GoodCompletesAsynchronously", "BadOutOfRange", "Bad"]);
}

#[tokio::test(start_paused = true)]
async fn a_malformed_or_oversized_batch_does_nothing() {
    let device = device();
    let session = session(&device, json!({}));
    let sound = json!({"path": "/line/mode", "value": 1});
    for body in [
        json!([]),
        json!({"write": [sound, {"path": "/line/mode"}]}),
        json!({"read": [], "write": [sound]}),
    ] {
        assert_eq!(kind(session.call(batch(body)).await), ErrorKind::Invalid);
    }
    let oversized = batch(json!({"read": vec!["/line/mode"; 10_001]}));
    assert_eq!(kind(session.call(oversized).await), ErrorKind::TooLarge);
    assert!(device.requests().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_subtree_has_its_own_paths_in_requests_nodes_and_changes() {
    let line = Subtree::of(device().provider(), path("/line"));
    assert_eq!(value_of(line.call(read("/speed")).await.unwrap()), 1.into());
    let root = line.browse(read("/")).await.unwrap();
    let children: Vec<_> = root.children().filter_map(|child| child.path.clone()).collect();
    assert_eq!(children, [path("/mode"), path("/speed")]);
    let mut changes = line.observe(observe("/speed")).await.unwrap();
    assert_eq!(*changes.next().await.unwrap().change.path, path("/speed"));
}

#[tokio::test(start_paused = true)]
async fn no_path_climbs_out_of_a_subtree() {
    let device = device();
    let line = Subtree::of(device.provider(), path("/line"));
    assert_eq!(kind(line.call(read("/../other/secret")).await), ErrorKind::Invalid);
    assert!(device.requests().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_subtree_under_another_spelling_names_its_children_by_that_spelling() {
    let device = device();
    device.alias("/by-name", "/line");
    let line = Subtree::of(device.provider(), path("/by-name"));
    let variable = line.browse(read("/speed")).await.unwrap().variable.unwrap();
    let root = line.browse(read("/")).await.unwrap();
    assert_eq!(variable.value_path, path("/speed"));
    assert_eq!(root.references[0].path, Some(path("/mode")));
    assert_eq!(kind(line.canonical(&path("/speed")).await), ErrorKind::Denied);
}

#[tokio::test(start_paused = true)]
async fn a_subtree_translates_the_object_of_a_call() {
    let device = device();
    let call = |object: &str| Value::record([("object", Some(object.into()))]);
    let invoke = Request { operation: Operation::Invoke, ..write("/mode", call("/speed")) };
    let _ = Subtree::of(device.provider(), path("/line")).call(invoke).await;
    assert_eq!(device.requests()[0].payload, Some(Payload::Value(call("/line/speed"))));
}

fn with_fallback() -> (Arc<Scripted>, Arc<Scripted>, Fallback) {
    let (main, spare) = (Scripted::new([("/speed", 1)]), Scripted::new([("/speed", 2)]));
    let fallback = Fallback::new(vec![main.provider(), spare.provider()]);
    (main, spare, fallback)
}

#[tokio::test(start_paused = true)]
async fn the_fall_back_is_used_only_while_the_provider_is_down() {
    let (main, _, both) = with_fallback();
    main.go_down();
    assert_eq!(value_of(both.call(read("/speed")).await.unwrap()), 2.into());
    main.come_up();
    assert_eq!(value_of(both.call(read("/speed")).await.unwrap()), 1.into());
}

#[tokio::test(start_paused = true)]
async fn a_write_goes_on_to_the_fall_back_only_if_it_certainly_did_not_happen() {
    let (main, spare, both) = with_fallback();
    for failure in [ErrorKind::Unconfirmed, ErrorKind::Denied, ErrorKind::Timeout] {
        main.fail_next(failure);
        assert_eq!(kind(both.call(write("/speed", 5)).await), failure);
    }
    assert!(spare.requests().is_empty());
    main.fail_next(ErrorKind::Unavailable);
    both.call(write("/speed", 5)).await.unwrap();
    assert_eq!(spare.value("/speed"), Some(5.into()));
}

#[tokio::test(start_paused = true)]
async fn a_provider_that_is_still_connecting_is_waited_for() {
    let (main, _, both) = with_fallback();
    main.set_health(Default::default());
    let (answer, ()) = tokio::join!(both.call(read("/speed")), async { main.come_up() });
    assert_eq!(value_of(answer.unwrap()), 1.into());
}

#[tokio::test(start_paused = true)]
async fn a_value_that_the_fall_back_lacks_does_not_stay_good() {
    let (main, _, both) = with_fallback();
    main.set("/extra", 7);
    let mut changes = both.observe(observe("/")).await.unwrap();
    settle().await;
    main.go_down();
    pass(Duration::from_secs(2)).await;
    let last: std::collections::BTreeMap<_, _> = readings(&mut changes).into_iter().collect();
    assert_eq!(last["/speed"].value, 2.into());
    assert_eq!(last["/extra"].status, spokewise_core::Status::NO_COMMUNICATION);
}

#[tokio::test(start_paused = true)]
async fn a_stream_follows_the_provider_in_use() {
    let (main, spare, both) = with_fallback();
    let mut changes = both.observe(observe("/speed")).await.unwrap();
    for switch in [Scripted::come_up, Scripted::go_down, Scripted::come_up] {
        switch(&main);
        settle().await;
    }
    let values: Vec<_> =
        readings(&mut changes).into_iter().map(|(_, reading)| reading.value).collect();
    assert_eq!((values, spare.watchers()), ([1, 2, 1].map(Value::from).into(), 0));
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_its_provider_ends_shows_bad_quality_and_starts_again() {
    let (main, _, both) = with_fallback();
    let mut changes = both.observe(observe("/speed")).await.unwrap();
    main.end_streams(&Error::shutdown());
    pass(Duration::from_secs(1)).await;
    let qualities = readings(&mut changes).into_iter().map(|(_, reading)| reading.status.quality());
    assert_eq!(qualities.collect::<Vec<_>>(), [Quality::Good, Quality::Bad, Quality::Good]);
}

#[tokio::test(start_paused = true)]
async fn health_says_which_provider_is_in_use_and_why() {
    let (main, spare, both) = with_fallback();
    main.go_down();
    settle().await;
    let warnings = ["the provider is down: the device is away", "fallbacks[0] is in use"];
    assert_eq!(both.health().borrow().warnings, warnings);
    spare.go_down();
    settle().await;
    let health = both.health().borrow().clone();
    let error = "the device is away; fallbacks[0]: the device is away";
    assert_eq!((health.state, health.error.as_deref()), (State::Down, Some(error)));
}
