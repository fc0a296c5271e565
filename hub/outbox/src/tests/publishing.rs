use futures_util::FutureExt;
use spokewise_core::{Change, Delivery, Reading, Spool};

use super::*;

fn change(number: usize) -> Delivery {
    Delivery { change: Change::value(path("/a"), Reading::good(number as i32)), missed: number }
}

async fn put(rig: &Rig, numbers: std::ops::Range<usize>) {
    for number in numbers {
        rig.outbox.spool.put(change(number)).await;
    }
    settle().await;
}

#[tokio::test(start_paused = true)]
async fn changes_come_again_until_they_are_confirmed() {
    let rig = Rig::new();
    put(&rig, 0..3).await;
    assert_eq!(rig.outbox.spool.oldest().await, [0, 1, 2].map(change));
    rig.outbox.spool.confirm(2).await;
    assert_eq!(rig.outbox.spool.oldest().await, [change(2)]);
    rig.outbox.spool.confirm(1).await;
    assert_eq!(Usage::of(&rig.store, "one").publish_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_confirmation_counts_even_if_its_caller_leaves_at_once() {
    let rig = Rig::new();
    put(&rig, 0..1).await;
    rig.outbox.spool.oldest().await;
    assert!(rig.outbox.spool.confirm(1).now_or_never().is_none());
    put(&rig, 1..2).await;
    assert_eq!(rig.outbox.spool.oldest().await, [change(1)]);
}

#[tokio::test(start_paused = true)]
async fn changes_that_arrive_just_before_a_stop_are_there_after_the_restart() {
    let rig = Rig::new();
    settle().await;
    rig.outbox.spool.put(change(7)).await;
    assert_eq!(rig.restart("plc").await.outbox.spool.oldest().await, [change(7)]);
}

#[tokio::test(start_paused = true)]
async fn a_full_spool_warns_and_takes_more_once_some_is_confirmed() {
    let rig = Rig::with_size(1024);
    put(&rig, 0..20).await;
    put(&rig, 20..21).await;
    assert!(rig.outbox.warnings().any(|warning| warning.contains("full of publish data")));
    assert_eq!(rig.outbox.spool.oldest().await.len(), 20);
    rig.outbox.spool.confirm(20).await;
    assert_eq!(rig.outbox.spool.oldest().await, [change(20)]);
}

#[tokio::test(start_paused = true)]
async fn what_a_full_spool_has_taken_is_there_after_a_restart() {
    let rig = Rig::with_size(1024);
    for numbers in [0..20, 20..21, 21..23] {
        put(&rig, numbers).await;
    }
    let kept = rig.restart("plc").await.outbox.spool.oldest().await;
    assert_eq!(kept, (0..23).map(change).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn a_failing_disk_is_reported_and_loses_no_change() {
    let rig = Rig::new();
    rig.disk.fail_with(Some(ErrorKind::Internal));
    put(&rig, 0..2).await;
    assert!(rig.outbox.warnings().any(|warning| warning.contains("cannot be stored")));
    rig.disk.fail_with(None);
    assert_eq!(rig.outbox.spool.oldest().await, [0, 1].map(change));
    assert_eq!(rig.outbox.warnings().count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_hub_that_has_lost_the_lease_publishes_nothing() {
    let rig = Rig::new();
    put(&rig, 0..1).await;
    rig.lease.cancel();
    assert!(tokio::time::timeout(A_WHILE, rig.outbox.spool.oldest()).await.is_err());
}
