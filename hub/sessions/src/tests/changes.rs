//! The terms of a change or a deletion, and what either may lose.

use spokewise_core::{Changed, Value};
use spokewise_outbox::{Allowance, Usage};

use super::*;

fn if_match(tag: &str) -> Terms {
    Terms { if_match: Some(tag.to_owned()), ..Terms::default() }
}

fn losing(writes: u64, publish_bytes: u64) -> Terms {
    Terms { allowance: Some(Allowance { writes, publish_bytes }), ..Terms::default() }
}

async fn put_on(hub: &Arc<Sessions>, changes: Json, terms: Terms) -> Result<Arc<Session>> {
    hub.put_on_terms(spec(changes), Put::Replace, terms).await.map(|(session, _)| session)
}

#[track_caller]
fn assert_precondition_failed<T>(outcome: Result<T>) {
    assert_eq!(refusal(outcome).relayed.map(|relayed| relayed.status), Some(412));
}

fn publishing(has_outbox: bool, rate: u32) -> Json {
    let mut changes = json!({"consumer": {"publish": true}, "maxRate": rate});
    if has_outbox {
        changes["outbox"] = json!({});
    }
    changes
}

/// Sets the speed to each of these, twenty times a second.
async fn count(site: &Site, numbers: std::ops::RangeInclusive<i32>) {
    for number in numbers {
        site.plant.device(PLC).set("/speed", number);
        pass(Duration::from_millis(50)).await;
    }
}

/// The values that the peer has got, without repeats, and the number that are marked as missed.
async fn published(site: &Site) -> (Vec<Value>, usize) {
    *site.plant.peer.is_away.lock() = false;
    pass(Duration::from_secs(10)).await;
    let taken = site.plant.peer.taken.lock();
    let values = taken.iter().filter_map(|delivery| match &delivery.change.what {
        Changed::Value(reading) => Some(reading.value.clone()),
        Changed::Event(_) => None,
    });
    let mut values: Vec<_> = values.collect();
    values.dedup();
    (values, taken.iter().map(|delivery| delivery.missed).sum())
}

fn all_up_to(last: i32) -> (Vec<Value>, usize) {
    ((1..=last).map(Value::from).collect(), 0)
}

#[tokio::test(start_paused = true)]
async fn of_two_changes_to_what_both_have_read_only_the_first_is_made() {
    let hub = Site::default().start().await;
    let seen = hub.etag(&put(&hub, json!({"token": "a"})).await.unwrap());
    let [first, second] =
        ["b", "c"].map(|token| put_on(&hub, json!({"token": token}), if_match(&seen)));
    let (first, second) = tokio::join!(first, second);
    assert_precondition_failed(second);
    assert_precondition_failed(hub.delete_on_terms("one".into(), if_match(&seen)).await);

    let seen = hub.etag(&first.unwrap());
    hub.delete_on_terms("one".into(), if_match(&seen)).await.unwrap();
    assert_precondition_failed(put_on(&hub, json!({}), if_match(&seen)).await);
    assert!(hub.list().is_empty());
}

#[tokio::test(start_paused = true)]
async fn if_none_match_creates_and_does_not_replace() {
    let hub = Site::default().start().await;
    let terms = Terms { if_none_match: Some("*".into()), ..Terms::default() };
    put_on(&hub, json!({}), terms.clone()).await.unwrap();
    assert_precondition_failed(put_on(&hub, json!({}), terms).await);
}

#[tokio::test(start_paused = true)]
async fn an_etag_does_not_depend_on_a_secret() {
    let hub = Site::default().start().await;
    let tag = |secret| {
        let spec = spec(json!({"token": secret, "provider": {"password": secret}}));
        let record = Record { revision: 7, ..Record::new(spec, false) };
        hub.etag(&Session::new("one".into(), record, Err(Error::shutdown()), &hub.spokes))
    };
    assert_eq!(tag("a"), tag("b"));
}

#[tokio::test(start_paused = true)]
async fn a_forced_delete_loses_no_more_than_was_agreed() {
    let site = Site::default();
    let hub = site.start().await;
    *site.plant.peer.is_away.lock() = true;
    let session = put(&hub, publishing(true, 99)).await.unwrap();
    leave_a_write(&site, &session).await;
    leave_a_write(&site, &session).await;
    let bytes = Usage::of(&hub.store, "one").publish_bytes;
    for terms in [losing(1, bytes), losing(2, bytes - 1)] {
        let error = refusal(hub.delete_on_terms("one".into(), terms).await);
        assert!(error.detail.contains("more than was agreed"), "{error}");
    }
    leave_a_write(&site, &session).await;
    let lost = hub.delete_on_terms("one".into(), losing(3, bytes)).await.unwrap().unwrap();
    assert_eq!((lost.waiting, lost.publish_bytes), (3, bytes));
}

#[tokio::test(start_paused = true)]
async fn a_change_loses_no_published_change_whether_or_not_the_peer_is_there() {
    for (had_outbox, has_outbox, is_away) in [
        (false, false, false),
        (false, false, true),
        (true, true, false),
        (true, true, true),
        (false, true, true),
        (true, false, false),
    ] {
        let site = Site::default();
        let hub = site.start().await;
        put(&hub, publishing(had_outbox, 1000)).await.unwrap();
        *site.plant.peer.is_away.lock() = is_away;
        let changing = async {
            pass(Duration::from_secs(1)).await;
            put(&hub, publishing(has_outbox, 2000)).await.unwrap();
            put(&hub, publishing(has_outbox, 3000)).await.unwrap();
        };
        tokio::join!(count(&site, 2..=600), changing);
        assert_eq!(published(&site).await, all_up_to(600), "{had_outbox} {has_outbox} {is_away}");
        assert_eq!(site.plant.device(PLC).watchers(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_write_holds_up_a_change_and_not_the_publishing() {
    let site = Site::default();
    let hub = site.start().await;
    let provider = put(&hub, publishing(true, 1000)).await.unwrap().provider().unwrap();
    site.plant.device(PLC).set("/recipe", 0);
    site.plant.device(PLC).delay(Duration::from_secs(2));
    let changing = async {
        pass(Duration::from_millis(100)).await;
        site.plant.device(PLC).delay(Duration::ZERO);
        put(&hub, publishing(true, 2000)).await.unwrap();
    };
    let meanwhile = async {
        pass(Duration::from_millis(1500)).await;
        assert!(site.plant.peer.taken.lock().len() > 25);
        assert!(refusal(provider.call(read("/speed")).await).is_shutdown());
    };
    let (written, ..) = tokio::join!(
        provider.call(write("/recipe", 7)),
        changing,
        meanwhile,
        count(&site, 2..=100)
    );
    assert!(written.is_ok());
    assert_eq!(published(&site).await, all_up_to(100));
}

#[tokio::test(start_paused = true)]
async fn a_change_that_is_refused_loses_no_published_change() {
    let site = Site::default();
    let hub = site.start().await;
    put(&hub, publishing(false, 1000)).await.unwrap();
    *site.plant.taken.lock() = Some("b");
    let changing = put(&hub, json!({"consumer": {"listen": "b"}}));
    refusal(tokio::join!(count(&site, 2..=100), changing).1);
    assert_eq!(published(&site).await, all_up_to(100));
}

#[tokio::test(start_paused = true)]
async fn an_outbox_with_changes_is_removed_only_by_force_and_the_loss_is_marked() {
    let site = Site::default();
    let hub = site.start().await;
    put(&hub, publishing(true, 1000)).await.unwrap();
    settle().await;
    *site.plant.peer.is_away.lock() = true;
    count(&site, 2..=5).await;
    let error = refusal(put(&hub, publishing(false, 1000)).await);
    assert!(error.detail.contains("bytes of changes to publish; wait"), "{error}");
    refusal(put_on(&hub, publishing(false, 1000), losing(0, 1)).await);
    put_on(&hub, publishing(false, 1000), losing(0, u64::MAX)).await.unwrap();
    assert_eq!(published(&site).await, (vec![1.into(), 5.into()], 4));
    assert_eq!(Usage::of(&hub.store, "one").publish_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn changes_that_come_while_an_outbox_is_being_removed_keep_it() {
    for terms in [Terms::default(), losing(0, 1)] {
        let site = Site::default();
        let hub = site.start().await;
        let provider = put(&hub, publishing(true, 1000)).await.unwrap().provider().unwrap();
        pass(Duration::from_secs(1)).await;
        *site.plant.peer.is_away.lock() = true;
        // This read holds up the change after it has found the outbox empty.
        site.plant.device(PLC).delay(Duration::from_secs(2));
        let changing = async {
            pass(Duration::from_millis(100)).await;
            site.plant.device(PLC).delay(Duration::ZERO);
            put_on(&hub, publishing(false, 1000), terms).await
        };
        let meanwhile = async {
            pass(Duration::from_millis(500)).await;
            count(&site, 2..=5).await;
        };
        let (_, changed, ()) = tokio::join!(provider.call(read("/speed")), changing, meanwhile);
        assert!(refusal(changed).detail.starts_with("the outbox cannot be removed"));
        assert_eq!(published(&site).await, all_up_to(5));
        leave_a_write(&site, &hub.get("one").unwrap()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_session_warns_while_anyone_can_write_through_it() {
    let hub = Site::default().start().await;
    for (mut changes, count) in [
        (json!({}), 1),
        (json!({"token": "a"}), 0),
        (json!({"readOnly": true}), 0),
        (json!({"allow": []}), 0),
    ] {
        changes["consumer"] = json!({"listen": "everywhere"});
        assert_eq!(put(&hub, changes).await.unwrap().health().warnings.len(), count);
    }
}
