mod handover;

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{Ending, ErrorKind, State, Value};
use spokewise_testkit::{MemorySpool, Scripted, observe, pass, path, settle};
use tokio_util::task::AbortOnDropHandle;

use super::*;

const SECOND: Duration = Duration::from_secs(1);

/// A sink that takes everything, unless the test has scripted its next answers.
#[derive(Clone, Default)]
struct Peer(Arc<Mutex<PeerState>>);

#[derive(Default)]
struct PeerState {
    answers: VecDeque<Result<usize>>,
    is_down: bool,
    batch_sizes: Vec<usize>,
    taken: Vec<Delivery>,
}

impl Peer {
    fn answering(answers: impl IntoIterator<Item = Result<usize>>) -> Self {
        let peer = Self::default();
        peer.0.lock().answers.extend(answers);
        peer
    }

    fn set_down(&self, is_down: bool) {
        self.0.lock().is_down = is_down;
    }

    fn batch_sizes(&self) -> Vec<usize> {
        self.0.lock().batch_sizes.clone()
    }

    fn take(&self) -> Vec<Delivery> {
        std::mem::take(&mut self.0.lock().taken)
    }
}

impl Sink for Peer {
    async fn send(&mut self, batch: &[Delivery]) -> Result<usize> {
        let mut state = self.0.lock();
        state.batch_sizes.push(batch.len());
        if state.is_down {
            return Err(outage());
        }
        let count = state.answers.pop_front().unwrap_or(Ok(batch.len()))?;
        state.taken.extend_from_slice(&batch[..count]);
        Ok(count)
    }

    fn can_retry(&self, error: &Error) -> bool {
        error.kind != ErrorKind::NotFound
    }
}

fn outage() -> Error {
    ErrorKind::Unavailable.because("the peer is away")
}

fn fatal() -> Error {
    ErrorKind::NotFound.because("the peer has forgotten us")
}

fn value(at: &str, number: i32) -> Delivery {
    whole(Change::value(path(at), Reading::good(number)))
}

fn device() -> Arc<Scripted> {
    Scripted::new([("/a", 1), ("/b", 2)])
}

fn present_values() -> [Delivery; 2] {
    [value("/a", 1), value("/b", 2)]
}

fn pump(device: &Arc<Scripted>) -> Pump {
    Pump::new(device.provider(), None)
}

fn spooling(device: &Arc<Scripted>, spool: &Arc<MemorySpool>) -> Pump {
    Pump::new(device.provider(), Some(spool.clone()))
}

/// Follows one link and drains any spool, as a face with a sink for each link does.
async fn follow(pump: Pump, link: &str, peer: &Peer) -> (Arc<Pump>, AbortOnDropHandle<Error>) {
    let (pump, link, peer) = (Arc::new(pump), observe(link), peer.clone());
    let running = pump.clone();
    let task = tokio::spawn(async move {
        tokio::select! {
            error = running.follow(link, peer.clone()) => error,
            error = running.drain(peer) => error,
        }
    });
    settle().await;
    (pump, AbortOnDropHandle::new(task))
}

async fn warnings(pump: &Pump) -> Vec<String> {
    let (out, health) = tokio::sync::watch::channel(Health::default());
    let report = pump.warnings().clone().report(Health::constant(), out);
    tokio::select! { () = report => {}, () = settle() => {} }
    health.borrow().warnings.clone()
}

#[tokio::test(start_paused = true)]
async fn the_present_values_and_then_each_change_reach_the_sink_in_order() {
    let (device, peer) = (device(), Peer::default());
    let _running = follow(pump(&device), "/", &peer).await;
    assert_eq!(peer.take(), present_values());
    device.set("/b", 3);
    device.set("/a", 4);
    settle().await;
    assert_eq!(peer.take(), [value("/b", 3), value("/a", 4)]);
}

#[tokio::test(start_paused = true)]
async fn changes_that_wait_go_in_batches_of_a_limited_size() {
    let (device, peer) = (device(), Peer::default());
    let _running = follow(pump(&device), "/a", &peer).await;
    (0..600).for_each(|number| device.set("/a", number));
    settle().await;
    assert_eq!(peer.batch_sizes(), [1, 256, 256, 88]);
}

#[tokio::test(start_paused = true)]
async fn the_rest_of_a_batch_comes_again_at_once() {
    let peer = Peer::answering([Ok(1)]);
    let _running = follow(pump(&device()), "/", &peer).await;
    assert_eq!((peer.batch_sizes(), peer.take()), (vec![2, 1], present_values().into()));
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_fails_or_makes_no_progress_comes_again_after_a_pause() {
    for answer in [Err(outage()), Ok(0)] {
        let peer = Peer::answering([answer]);
        let _running = follow(pump(&device()), "/", &peer).await;
        assert_eq!(peer.batch_sizes(), [2]);
        pass(SECOND).await;
        assert_eq!(peer.take(), present_values());
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_that_cannot_be_retried_is_returned_and_ends_the_stream() {
    let device = device();
    let (_, task) = follow(pump(&device), "/", &Peer::answering([Err(fatal())])).await;
    assert_eq!((task.await.unwrap(), device.watchers()), (fatal(), 0));
}

#[tokio::test(start_paused = true)]
async fn after_a_long_outage_the_sink_has_the_newest_value_and_the_count_of_the_missed() {
    for spool in [None, Some(MemorySpool::new(100) as Arc<dyn Spool>)] {
        let (device, peer) = (device(), Peer::default());
        peer.set_down(true);
        let _running = follow(Pump::new(device.provider(), spool), "/a", &peer).await;
        (1..=10_000).for_each(|number| device.set("/a", number));
        peer.set_down(false);
        pass(SECOND).await;
        let taken = peer.take();
        assert!(taken.len() < 10_000);
        assert_eq!(taken.iter().map(|delivery| 1 + delivery.missed).sum::<usize>(), 10_001);
        assert_eq!(taken.last().unwrap().change, value("/a", 10_000).change);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_link_is_a_warning_until_it_is_observed_three_seconds_later() {
    let (device, peer) = (device(), Peer::default());
    let (pump, _task) = follow(pump(&device), "/c", &peer).await;
    let refusal = ErrorKind::NotFound.because("there is no /c");
    device.set("/c", 3);
    pass(SECOND * 29 / 10).await;
    assert_eq!(warnings(&pump).await, [format!("/c is not being published: {refusal}")]);
    pass(SECOND / 10).await;
    assert_eq!((warnings(&pump).await, peer.take()), (vec![], vec![value("/c", 3)]));
}

#[tokio::test(start_paused = true)]
async fn the_backlog_of_a_stream_that_ends_is_sent_before_it_is_observed_again() {
    let (device, peer) = (device(), Peer::default());
    let _running = follow(pump(&device), "/a", &peer).await;
    device.set("/a", 2);
    device.end_streams(&outage());
    device.set("/a", 3);
    pass(SECOND * 4).await;
    assert_eq!(peer.take(), [1, 2, 3].map(|number| value("/a", number)));
}

#[tokio::test(start_paused = true)]
async fn with_back_off_the_pauses_between_refusals_grow() {
    let device = device();
    let _running = follow(pump(&device).retrying(Retry::Backoff), "/c", &Peer::default()).await;
    pass(SECOND * 2).await;
    let early = device.requests().len();
    pass(SECOND * 2).await;
    assert!(early > 2 && device.requests().len() - early < early);
}

#[tokio::test(start_paused = true)]
async fn the_provider_gets_the_links_query_and_token() {
    let (device, token) = (device(), Some(Secret::new("open")));
    let query: Query = "deadband=1".parse().unwrap();
    let link = link(path("/a"), query.clone(), token.clone());
    pump(&device).follow(link, Peer::answering([Err(fatal())])).await;
    let request = device.requests().remove(0);
    assert_eq!(
        (request.operation, request.query, request.token),
        (Operation::Observe, query, token)
    );
}

#[tokio::test(start_paused = true)]
async fn a_reporter_gets_the_faults_in_place_of_the_warnings() {
    let (device, reports) = (device(), Arc::new(Mutex::new(Vec::new())));
    let log = reports.clone();
    let reporting = pump(&device)
        .reporting_to(move |link, fault| log.lock().push((link.clone(), fault.cloned())));
    let (pump, _task) = follow(reporting, "/a", &Peer::default()).await;
    device.end_streams(&outage());
    settle().await;
    assert_eq!(*reports.lock(), [(path("/a"), None), (path("/a"), Some(outage()))]);
    assert!(warnings(&pump).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn health_shows_only_the_first_ten_warnings() {
    let pump = pump(&device());
    (10..30)
        .rev()
        .for_each(|name| pump.warnings().set(&path(&format!("/{name}")), Some(&outage())));
    let shown = warnings(&pump).await;
    assert!(shown.len() == 10 && shown[0].starts_with("/10 ") && shown[9].starts_with("/19 "));
}

#[tokio::test(start_paused = true)]
async fn a_change_that_is_filtered_out_is_neither_spooled_nor_remembered() {
    let (device, spool, peer) = (device(), MemorySpool::new(10), Peer::default());
    let only_b = |_: &Path, next: Delivery| (*next.change.path == path("/b")).then_some(next);
    let (pump, _task) =
        follow(spooling(&device, &spool).remembering(10).filtering(only_b), "/", &peer).await;
    pump.resend();
    settle().await;
    assert_eq!(peer.take(), [value("/b", 2), value("/b", 2)]);
}

#[tokio::test(start_paused = true)]
async fn a_resend_has_the_newest_values_with_no_event_and_nothing_missed() {
    let (device, peer) = (device(), Peer::default());
    let (pump, _task) = follow(pump(&device).remembering(10), "/", &peer).await;
    device.send(value("/a", 7).change, 3);
    device.send(Arc::new(Change { path: path("/b").into(), what: Changed::Event(Value::Null) }), 0);
    settle().await;
    peer.take();
    pump.resend();
    settle().await;
    assert_eq!(peer.take(), [value("/a", 7), value("/b", 2)]);
}

#[tokio::test(start_paused = true)]
async fn paths_over_the_limit_are_sent_but_not_remembered() {
    let (device, peer) = (device(), Peer::default());
    let (pump, _task) = follow(pump(&device).remembering(1), "/", &peer).await;
    pump.resend();
    settle().await;
    assert_eq!(peer.take(), [value("/a", 1), value("/b", 2), value("/a", 1)]);
}

#[tokio::test(start_paused = true)]
async fn a_link_that_is_not_observed_resends_no_stale_value() {
    let (device, peer) = (device(), Peer::default());
    let (pump, _task) = follow(pump(&device).remembering(10), "/a", &peer).await;
    device.end_streams(&outage());
    device.set("/a", 2);
    settle().await;
    pump.resend();
    pass(SECOND * 4).await;
    assert_eq!(peer.take(), [value("/a", 1), value("/a", 2)]);
}

#[tokio::test(start_paused = true)]
async fn each_outage_is_marked_once_however_often_the_link_is_refused() {
    let (device, peer) = (device(), Peer::default());
    let _running = follow(pump(&device).marking_outages(), "/a", &peer).await;
    let mark = whole(Change::value(path("/a"), Reading::empty(Status::NO_COMMUNICATION)));
    peer.take();
    for _ in 0..2 {
        device.go_down();
        device.end_streams(&outage());
        pass(SECOND * 10).await;
        device.come_up();
        pass(SECOND * 10).await;
        assert_eq!(peer.take(), [mark.clone(), value("/a", 1)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hub_that_stops_marks_no_outage() {
    let (device, peer) = (device(), Peer::default());
    let _running = follow(pump(&device).marking_outages(), "/a", &peer).await;
    device.end_streams(&Error::shutdown());
    settle().await;
    assert_eq!(peer.take(), [value("/a", 1)]);
}

#[tokio::test(start_paused = true)]
async fn changes_stay_in_the_spool_until_the_sink_has_confirmed_them() {
    let (device, spool, peer) = (device(), MemorySpool::new(10), Peer::default());
    peer.set_down(true);
    let _running = follow(spooling(&device, &spool), "/", &peer).await;
    pass(SECOND * 60).await;
    assert_eq!(spool.waiting(), present_values());
    peer.set_down(false);
    pass(SECOND * 60).await;
    assert_eq!((peer.take(), spool.waiting()), (present_values().into(), vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_new_drain_goes_on_from_the_first_change_that_was_not_confirmed() {
    let (device, spool) = (device(), MemorySpool::new(10));
    let peer = Peer::answering([Ok(1), Err(fatal())]);
    let (pump, task) = follow(spooling(&device, &spool), "/", &peer).await;
    assert_eq!((task.await.unwrap(), peer.take()), (fatal(), vec![value("/a", 1)]));
    tokio::select! { _ = pump.drain(peer.clone()) => {}, () = settle() => {} }
    assert_eq!(peer.take(), [value("/b", 2)]);
}

#[tokio::test(start_paused = true)]
async fn collecting_needs_no_sink_and_keeps_the_count_of_missed_changes() {
    let (device, spool) = (device(), MemorySpool::new(10));
    let pump = spooling(&device, &spool);
    let _task = tokio::spawn(async move { pump.collect(observe("/a")).await });
    settle().await;
    device.send(value("/a", 7).change, 5);
    settle().await;
    assert_eq!(spool.waiting(), [value("/a", 1), Delivery { missed: 5, ..value("/a", 7) }]);
}

#[tokio::test(start_paused = true)]
async fn without_a_spool_nothing_is_collected() {
    let device = device();
    pump(&device).collect(observe("/a")).await;
    assert!(device.requests().is_empty());
}

#[tokio::test(start_paused = true)]
async fn one_sink_gets_the_changes_of_all_links_in_one_batch_and_loses_none_to_a_failure() {
    let peer = Peer::answering([Err(outage())]);
    let links = vec![observe("/a"), observe("/b")];
    let _endpoint = pump(&device()).start(String::new(), links, peer.clone());
    pass(SECOND).await;
    assert_eq!((peer.batch_sizes(), peer.take()), (vec![2, 2], present_values().into()));
}

#[tokio::test(start_paused = true)]
async fn an_endpoints_health_follows_the_sink_and_has_the_warnings() {
    let peer = Peer::answering([Err(outage())]);
    let endpoint = pump(&device()).start(String::new(), vec![observe("/a"), observe("/c")], peer);
    settle().await;
    assert_eq!(endpoint.health().borrow().error, Some(outage().to_string()));
    pass(SECOND).await;
    let health = endpoint.health().borrow().clone();
    assert_eq!((health.state, health.warnings.len()), (State::Connected, 1));
}

#[tokio::test(start_paused = true)]
async fn a_closed_endpoint_sends_nothing_more_and_releases_its_streams() {
    let (device, peer) = (device(), Peer::default());
    let endpoint = pump(&device).start(String::new(), vec![observe("/a")], peer.clone());
    settle().await;
    endpoint.close(Ending::Paused).await;
    device.set("/a", 2);
    settle().await;
    assert_eq!((peer.take(), device.watchers()), (vec![value("/a", 1)], 0));
}
