//! Who may do what: the token, the lease, `readOnly`, `allow`, and the audit log.

use spokewise_core::{Operation, Request, Reshaped};
use tokio_util::sync::CancellationToken;

use super::*;

fn with_token(request: Request, token: &str) -> Request {
    Request { token: Some(Secret::new(token)), ..request }
}

#[tokio::test(start_paused = true)]
async fn a_missing_or_wrong_token_is_refused_and_counted() {
    let device = device();
    let stack = stack(&device, json!({"token": "right"}));
    for request in
        [read("/line/speed"), read("/line/speed?token=wrong"), with_token(read("/$batch"), "")]
    {
        assert_eq!(kind(stack.provider.call(request).await), ErrorKind::Unauthenticated);
    }
    assert_eq!((device.requests().len(), stack.meter.totals()), (0, (3, 3)));
}

#[tokio::test(start_paused = true)]
async fn the_token_is_taken_from_either_place_and_never_reaches_the_device() {
    let device = device();
    let session = session(&device, json!({"token": "right"}));
    session.call(read("/line/speed?token=right&other=1")).await.unwrap();
    session.call(with_token(read("/line/speed?other=1"), "right")).await.unwrap();
    let arrived =
        device.requests().into_iter().map(|request| (request.token, request.query.to_string()));
    assert_eq!(arrived.collect::<Vec<_>>(), [(None, "?other=1".into()), (None, "?other=1".into())]);
}

#[tokio::test(start_paused = true)]
async fn a_session_without_a_token_keeps_the_query_and_drops_a_bearer_token() {
    let device = device();
    session(&device, json!({})).call(with_token(read("/line/speed?token=its"), "t")).await.unwrap();
    let arrived = &device.requests()[0];
    assert_eq!((&arrived.token, arrived.query.get("token")), (&None, Some("its")));
}

#[tokio::test(start_paused = true)]
async fn an_expired_token_is_refused_and_ends_the_streams() {
    let stack = stack(&device(), json!({"token": "t", "tokenExpires": "2001-01-01T00:00:00Z"}));
    let (feed, mut changes) = Changes::channel();
    let _watching = stack.activity.add_watcher(feed, 1).unwrap();
    stack.end_streams_if_token_expired();
    assert!(end_of(&mut changes).unwrap().detail.contains("expired"));
    assert_eq!(
        kind(stack.provider.call(read("/line/speed?token=t")).await),
        ErrorKind::Unauthenticated
    );
}

#[tokio::test(start_paused = true)]
async fn a_token_that_has_not_expired_leaves_the_streams_open() {
    let stack = stack(&device(), json!({"token": "t", "tokenExpires": "9000-01-01T00:00:00Z"}));
    let mut changes = stack.provider.observe(observe("/line?token=t")).await.unwrap();
    stack.end_streams_if_token_expired();
    assert_eq!(end_of(&mut changes), None);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_starts_after_the_lease_is_lost_does_not_reach_the_device() {
    let (device, fence) = (device(), CancellationToken::new());
    let placement =
        Placement { lease: Lease::new(Arc::new(fence.clone())), ..Placement::default() };
    let session = stack_in(&context(limits()), device.provider(), json!({}), placement).provider;
    session.call(write("/line/speed", 5)).await.unwrap();
    let not_yet_polled = session.call(write("/line/speed", 6));
    fence.cancel();
    assert_eq!(not_yet_polled.await, Err(Error::handover()));
    assert_eq!(device.value("/line/speed"), Some(5.into()));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_has_passed_five_sessions_is_taken_for_a_circle() {
    let session = session(&device(), json!({}));
    assert!(session.call(Request { hops: 4, ..read("/line/speed") }).await.is_ok());
    let refusal = session.call(Request { hops: 5, ..read("/line/speed") }).await.unwrap_err();
    assert!(refusal.detail.contains("circle"));
}

#[tokio::test(start_paused = true)]
async fn a_read_only_session_refuses_every_kind_of_change() {
    use Operation::*;
    let device = device();
    let session = session(&device, json!({"readOnly": true}));
    for operation in [Create, Update, Delete, Invoke, Patch] {
        let change = request(operation, "/line/speed").with(9.into());
        assert_eq!(kind(session.call(change).await), ErrorKind::Denied, "{operation:?}");
    }
    assert_eq!(kind(session.call(write("/line/speed/$plain", 9)).await), ErrorKind::Denied);
    assert!(device.requests().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_read_only_session_shows_nothing_as_writable() {
    for is_read_only in [false, true] {
        let session = session(&device(), json!({"readOnly": is_read_only}));
        let variable = session.browse(read("/line/speed")).await.unwrap().variable.unwrap();
        let folder = session.browse(read("/line")).await.unwrap();
        assert_eq!([variable.access.write, folder.is_manageable], [!is_read_only; 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn allow_applies_to_reads_writes_browses_and_streams() {
    let device = device();
    let session = session(&device, json!({"allow": ["/line"]}));
    assert!(session.call(read("/line/speed")).await.is_ok());
    assert_eq!(kind(session.call(read("/other/secret")).await), ErrorKind::Denied);
    assert_eq!(kind(session.call(write("/other/secret", 1)).await), ErrorKind::Denied);
    assert_eq!(kind(session.browse(read("/other")).await), ErrorKind::Denied);
    assert_eq!(kind(session.observe(observe("/other")).await), ErrorKind::Denied);
    assert_eq!(device.requests().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_empty_allow_allows_nothing_and_a_prefix_is_whole_segments() {
    for allow in [json!([]), json!(["/li"])] {
        let session = session(&device(), json!({"allow": allow}));
        assert_eq!(kind(session.call(read("/line/speed")).await), ErrorKind::Denied);
    }
}

#[tokio::test(start_paused = true)]
async fn different_spellings_of_a_node_count_as_one_path() {
    let device = device();
    device.alias("/by-name", "/line");
    for (allowed, asked) in [("/line", "/by-name/speed"), ("/by-name", "/line/speed")] {
        let session = session(&device, json!({"allow": [allowed]}));
        assert_eq!(value_of(session.call(read(asked)).await.unwrap()), 1.into());
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_does_not_tell_whether_the_node_exists() {
    let session = session(&device(), json!({"allow": ["/line"]}));
    assert_eq!(kind(session.call(read("/other/nothing")).await), ErrorKind::Denied);
}

#[tokio::test(start_paused = true)]
async fn a_path_that_cannot_be_looked_up_now_is_an_outage_and_no_refusal() {
    let device = device();
    device.go_down();
    let session = session(&device, json!({"allow": ["/line"]}));
    assert_eq!(kind(session.call(read("/other/secret")).await), ErrorKind::Unavailable);
}

#[tokio::test(start_paused = true)]
async fn the_root_lists_the_allowed_nodes_and_no_others() {
    let session = session(&device(), json!({"allow": ["/line/speed", "/other", "/gone"]}));
    let root = session.browse(read("/")).await.unwrap();
    let children: Vec<_> = root.children().map(|child| child.id.as_str()).collect();
    assert_eq!(children, ["/other", "/line/speed"]);
}

#[tokio::test(start_paused = true)]
async fn a_write_whose_path_needs_a_look_up_is_not_overtaken() {
    let device = device();
    device.alias("/by-name", "/line");
    // A look-up waits while the device is connecting.
    device.set_health(Default::default());
    let session = session(&device, json!({"allow": ["/line"]}));
    let (first, second, ()) = tokio::join!(
        session.call(write("/by-name/speed", 10)),
        session.call(write("/line/speed", 20)),
        async {
            settle().await;
            assert!(device.requests().is_empty());
            device.come_up();
        },
    );
    assert!(first.is_ok() && second.is_ok());
    assert_eq!(device.value("/line/speed"), Some(20.into()));
}

#[tokio::test(start_paused = true)]
async fn changes_of_the_model_outside_allow_are_hidden() {
    let device = device();
    let mut changes = session(&device, json!({"allow": ["/line"]})).model_changes().await.unwrap();
    device.change_model(Reshaped::Added.at(path("/other/new")));
    device.change_model(Reshaped::Added.at(path("/line/new")));
    assert_eq!(changes.next().await.unwrap().change.path.to_string(), "/line/new");
}

#[tokio::test(start_paused = true)]
async fn each_change_is_audited_with_its_outcome_and_no_read_is() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let log =
        tracing_subscriber::fmt().json().flatten_event(true).with_writer(file.reopen().unwrap());
    let _logging = tracing::subscriber::set_default(log.finish());
    let context = Context { audits_writes: true, ..context(limits()) };
    let session =
        stack_in(&context, device().provider(), json!({"allow": ["/line"]}), Placement::default());
    let writes = json!({"write": [{"path": "/line/mode", "value": 1}, {"path": "/other/secret", "value": 1}]});
    session.provider.call(read("/line/speed")).await.unwrap();
    session.provider.call(batch(writes)).await.unwrap();

    let text = std::fs::read_to_string(file.path()).unwrap();
    let entries = text.lines().map(|line| serde_json::from_str::<Json>(line).unwrap());
    let entries: Json =
        entries.map(|entry| json!([entry["session"], entry["path"], entry["outcome"]])).collect();
    assert_eq!(
        entries,
        json!([["test", "/line/mode", "changed"], ["test", "/other/secret", "denied"]])
    );
}
