//! Time and room: the deadline, the quota, watchers, the idle clock, and closing.

use futures_util::future::join_all;

use super::*;

const SECOND: Duration = Duration::from_secs(1);

fn limited(device: &Arc<Scripted>, limits: Limits) -> Arc<dyn Provider> {
    stack_in(&context(limits), device.provider(), json!({}), Placement::default()).provider
}

#[tokio::test(start_paused = true)]
async fn a_late_read_times_out_and_a_late_write_is_unconfirmed() {
    let device = device();
    device.delay(TIMEOUT + SECOND);
    let stack = stack(&device, json!({}));
    assert_eq!(kind(stack.provider.call(read("/line/speed")).await), ErrorKind::Timeout);
    assert_eq!(kind(stack.provider.browse(read("/line")).await), ErrorKind::Timeout);
    assert_eq!(kind(stack.provider.observe(observe("/line")).await), ErrorKind::Timeout);
    assert_eq!(kind(stack.provider.call(write("/line/speed", 1)).await), ErrorKind::Unconfirmed);
    assert_eq!(stack.meter.totals(), (4, 4));
}

#[tokio::test(start_paused = true)]
async fn a_slow_answer_within_the_deadline_arrives_and_the_provider_knows_the_deadline() {
    let device = device();
    device.delay(TIMEOUT - SECOND);
    assert!(session(&device, json!({})).call(read("/line/speed")).await.is_ok());
    assert!(device.requests()[0].deadline.is_some());
}

#[tokio::test(start_paused = true)]
async fn one_second_of_requests_may_come_at_once_and_then_only_the_rate() {
    let session = session(&device(), json!({"maxRate": 100}));
    for (pause, expected) in [(0, 100), (250, 25), (60_000, 100)] {
        tokio::time::advance(Duration::from_millis(pause)).await;
        let answers = join_all((0..200).map(|_| session.call(read("/line/speed")))).await;
        assert_eq!(answers.iter().flatten().count(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_session_cannot_raise_the_hubs_rate() {
    let context = context(Limits { max_rate: 2.try_into().unwrap(), ..limits() });
    let stack =
        stack_in(&context, device().provider(), json!({"maxRate": 100}), Placement::default());
    let answers = join_all((0..9).map(|_| stack.provider.browse(read("/line")))).await;
    assert_eq!(answers.iter().flatten().count(), 2);
}

#[tokio::test(start_paused = true)]
async fn requests_beyond_max_pending_are_refused_until_others_end() {
    let device = device();
    device.delay(SECOND);
    let session = limited(&device, Limits { max_pending: 2.try_into().unwrap(), ..limits() });
    let answers = join_all((0..3).map(|_| session.call(read("/line/speed")))).await;
    assert_eq!(
        answers.into_iter().map(|answer| answer.err().map(|error| error.kind)).collect::<Vec<_>>(),
        [None, None, Some(ErrorKind::Overloaded)]
    );
    assert!(session.call(read("/line/speed")).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_large_write_takes_more_of_the_quota_and_still_fits_alone() {
    let device = device();
    device.delay(SECOND);
    let session = limited(&device, Limits { max_pending: 3.try_into().unwrap(), ..limits() });
    let large = write("/line/mode", "x".repeat(1 << 20));
    let (large, small) = tokio::join!(session.call(large), session.call(read("/line/speed")));
    assert!(large.is_ok());
    assert_eq!(kind(small), ErrorKind::Overloaded);
}

#[tokio::test(start_paused = true)]
async fn a_watcher_beyond_the_sessions_limit_costs_the_device_nothing() {
    let device = device();
    let session = limited(&device, Limits { max_session_watchers: 1, ..limits() });
    let first = session.observe(observe("/line")).await.unwrap();
    assert_eq!(kind(session.observe(observe("/line")).await), ErrorKind::Overloaded);
    assert_eq!(device.requests().len(), 1);
    drop(first);
    assert!(session.observe(observe("/line")).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn watchers_that_start_together_cannot_pass_the_limit() {
    let device = device();
    device.delay(SECOND);
    let session = limited(&device, Limits { max_session_watchers: 2, ..limits() });
    let started = join_all((0..5).map(|_| session.observe(observe("/line")))).await;
    assert_eq!((started.iter().flatten().count(), device.watchers()), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn all_sessions_share_the_hubs_watchers_and_a_failed_one_takes_none() {
    let context = context(Limits { max_watchers: 1, ..limits() });
    let [one, other] = [(); 2].map(|()| {
        stack_in(&context, device().provider(), json!({}), Placement::default()).provider
    });
    assert_eq!(kind(one.observe(observe("/nothing")).await), ErrorKind::NotFound);
    let _watching = one.observe(observe("/line")).await.unwrap();
    assert!(other.observe(observe("/line")).await.err().unwrap().detail.contains("maxWatchers"));
}

#[tokio::test(start_paused = true)]
async fn a_provider_that_cannot_observe_is_polled() {
    let device = device();
    device.must_be_polled();
    let mut changes = session(&device, json!({})).observe(observe("/line/speed")).await.unwrap();
    settle().await;
    device.set("/line/speed", 7);
    pass(3 * spokewise_adapt::POLL_INTERVAL).await;
    let values: Vec<_> =
        readings(&mut changes).into_iter().map(|(_, reading)| reading.value).collect();
    assert_eq!(values, [1.into(), 7.into()]);
}

#[tokio::test(start_paused = true)]
async fn a_request_restarts_the_idle_clock_unless_its_token_is_wrong() {
    let stack = stack(&device(), json!({"token": "t"}));
    pass(5 * SECOND).await;
    stack.provider.call(read("/line/speed")).await.unwrap_err();
    assert_eq!(stack.activity.idle_for(), 5 * SECOND);
    stack.provider.call(read("/line/speed?token=t")).await.unwrap();
    assert_eq!(stack.activity.idle_for(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn a_session_is_idle_only_from_when_its_last_watcher_left() {
    let stack = stack(&device(), json!({}));
    let changes = stack.provider.observe(observe("/line")).await.unwrap();
    pass(60 * SECOND).await;
    assert_eq!(stack.activity.idle_for(), Duration::ZERO);
    drop(changes);
    pass(SECOND).await;
    assert_eq!(stack.activity.idle_for(), SECOND);
}

#[tokio::test(start_paused = true)]
async fn closing_waits_for_a_write_under_way_and_refuses_new_ones() {
    let device = device();
    let stack = stack(&device, json!({}));
    let mut changes = stack.provider.observe(observe("/line")).await.unwrap();
    device.delay(SECOND);
    let (under_way, ()) = tokio::join!(stack.provider.call(write("/line/speed", 5)), async {
        stack.shut(Error::shutdown()).await;
        assert_eq!(device.value("/line/speed"), Some(5.into()));
    });
    assert!(under_way.is_ok());
    assert_eq!(end_of(&mut changes), Some(Error::shutdown()));
    assert_eq!(stack.provider.call(write("/line/speed", 6)).await, Err(Error::shutdown()));
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_starts_while_the_session_closes_is_refused() {
    let device = device();
    device.delay(SECOND);
    let stack = stack(&device, json!({}));
    let (started, ()) =
        tokio::join!(stack.provider.observe(observe("/line")), stack.shut(Error::shutdown()));
    assert_eq!((started.err(), device.watchers()), (Some(Error::shutdown()), 0));
}

#[tokio::test(start_paused = true)]
async fn closing_a_session_frees_a_watcher_that_never_reads() {
    let (device, context) = (device(), context(Limits { max_watchers: 1, ..limits() }));
    let stack = stack_in(&context, device.provider(), json!({}), Placement::default());
    let mut stalled = stack.provider.observe(observe("/line/speed")).await.unwrap();
    stack.shut(Error::shutdown()).await;
    assert_eq!((context.free_watchers.available_permits(), device.watchers()), (1, 0));
    assert_eq!(end_of(&mut stalled), Some(Error::shutdown()));
}
