//! `order: perPath`.

use spokewise_core::{Answer, Layer, Operation, Response};

use super::*;
use crate::schedule::Places;

const PER_PATH: OutboxSettings = OutboxSettings {
    max_size: 64 << 20,
    max_age: spokewise_core::Span(Duration::from_secs(3600)),
    order: Order::PerPath,
};

/// A gateway whose device `/dead` is away while the flag is set. A write to `/pack` goes to the
/// variables that its query names.
#[derive(Default)]
struct Gateway(AtomicBool);

impl Layer for Gateway {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        Box::pin(async move {
            let places = inner.places(&request).await?;
            if self.0.load(SeqCst) && places[0].starts_with(&path("/dead")) {
                return Err(ErrorKind::Unavailable.because("that device is away"));
            }
            inner.call(request).await
        })
    }

    fn places<'a>(
        &'a self,
        inner: &'a dyn Provider,
        request: &'a Request,
    ) -> Answer<'a, Vec<Path>> {
        Box::pin(async move {
            let named = request.query.0.iter().map(|(name, _)| path(name));
            Ok(named.chain(inner.places(request).await?).collect())
        })
    }
}

fn behind_gateway() -> (Rig, Arc<Gateway>) {
    let device = Scripted::new(["/dead/x", "/dead/y", "/a", "/b", "/pack"].map(|at| (at, 0)));
    device.alias("/alias", "/dead/x");
    let gateway = Arc::new(Gateway(true.into()));
    let provider = device.provider().behind(gateway.clone());
    (Rig::on(provider, device, Arc::default(), "plc", PER_PATH), gateway)
}

/// Stores the values from 1 up to `each` for this many paths.
async fn with_backlog(paths: i32, each: i32) -> Rig {
    let rig = Rig::with(PER_PATH);
    rig.device.go_down();
    for value in 1..=each {
        for at in (0..paths).map(|number| format!("/v{number}")) {
            rig.device.set(&at, 0);
            assert_eq!(rig.deliver(write(&at, value)).await, Ok(Outcome::Accepted));
        }
    }
    rig
}

fn written_to(rig: &Rig, at: &str) -> Vec<Value> {
    let writes = rig.device.writes().into_iter();
    writes.filter(|(path, _)| path == at).map(|(_, value)| value).collect()
}

#[tokio::test(start_paused = true)]
async fn a_dead_device_holds_back_only_its_own_writes_however_many_they_are() {
    let (rig, gateway) = behind_gateway();
    let began = Instant::now();
    for value in 1..=1500 {
        assert_eq!(rig.deliver(write("/dead/x", value)).await, Ok(Outcome::Accepted));
    }
    assert!(began.elapsed() < Duration::from_secs(1), "no write waits for a dead device");
    rig.store_writes([1]).await;
    let rig = rig.restart("plc").await;
    rig.reconnect().await;
    assert_eq!(rig.deliver(write("/a", 2)).await, Ok(Outcome::Changed));
    let conditional = Request { if_tag: Some("1".into()), ..write("/a", 3) };
    assert_eq!(rig.deliver(conditional).await, Ok(Outcome::Changed));
    let call = Request { operation: Operation::Invoke, ..write("/a", 4) };
    assert_eq!(rig.deliver(call).await, Err(ErrorKind::Unavailable));
    assert_eq!((rig.written(), rig.counts()), (vec![1.into(), 2.into(), 3.into()], (1500, 0)));
    gateway.0.store(false, SeqCst);
    pass(A_WHILE).await;
    assert_eq!(written_to(&rig, "/dead/x"), (1..=1500).map(Value::from).collect::<Vec<_>>());
}

/// A gateway whose device `/dead` never answers.
struct Silent;

impl Layer for Silent {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        match request.path.starts_with(&path("/dead")) {
            true => Box::pin(std::future::pending()),
            false => Box::pin(inner.call(request)),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_device_does_not_keep_the_window_even_when_the_health_changes() {
    let device = Scripted::new([("/a", 0)]);
    let provider = device.provider().behind(Arc::new(Silent));
    let rig = Rig::on(provider, device, Arc::default(), "plc", PER_PATH);
    rig.device.go_down();
    for at in (0..200).map(|number| format!("/dead/{number}")) {
        rig.device.set(&at, 0);
        assert_eq!(rig.deliver(write(&at, 1)).await, Ok(Outcome::Accepted));
    }
    for (value, wait) in [(1, DEADLINE), (2, Duration::from_millis(100))] {
        rig.store_writes([value]).await;
        settle().await;
        rig.device.come_up();
        pass(wait).await;
        assert_eq!(rig.written().last(), Some(&value.into()));
        pass(A_WHILE).await;
    }
}

#[tokio::test(start_paused = true)]
async fn another_spelling_a_pack_and_all_that_follows_them_wait_their_turn() {
    let (rig, gateway) = behind_gateway();
    let links = ["/dead/x", "/alias", "/pack?/dead/x&/a", "/a"];
    for (value, link) in (1..).zip(links) {
        assert_eq!(rig.deliver(write(link, value)).await, Ok(Outcome::Accepted), "{link}");
    }
    assert_eq!(rig.deliver(write("/b", 0)).await, Ok(Outcome::Changed));
    rig.handle(Action::Cancel, Selection::One(2)).await.unwrap();
    pass(A_WHILE).await;
    assert_eq!(rig.written(), [0.into()]);
    gateway.0.store(false, SeqCst);
    pass(A_WHILE).await;
    assert_eq!(rig.written(), [0, 1, 3, 4].map(Value::from));
}

#[tokio::test(start_paused = true)]
async fn paths_drain_side_by_side_and_share_their_commits() {
    let rig = with_backlog(20, 50).await;
    let commits = rig.disk.commits();
    rig.device.delay(Duration::from_millis(20));
    rig.device.come_up();
    pass(Duration::from_millis(1200)).await;
    assert!(rig.outbox.is_empty() && rig.disk.commits() - commits < 120);
    assert_eq!(written_to(&rig, "/v7"), (1..=50).map(Value::from).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn a_crash_repeats_one_write_of_each_path_and_no_value_goes_back() {
    let rig = with_backlog(5, 10).await;
    rig.device.delay(Duration::from_millis(20));
    rig.device.come_up();
    pass(Duration::from_millis(50)).await;
    rig.disk.fail_with(Some(ErrorKind::Internal));
    pass(A_WHILE).await;
    rig.lease.cancel();
    rig.disk.fail_with(None);
    let rig = rig.crash().await;
    pass(A_WHILE).await;
    for at in ["/v0", "/v4"] {
        assert_eq!(written_to(&rig, at), [1, 2, 3, 3, 4, 5, 6, 7, 8, 9, 10].map(Value::from));
    }
}

/// The rule is stated again here in the plainest way, and the schedule must agree with it.
#[test]
fn a_write_is_ready_exactly_when_no_earlier_one_overlaps_it() {
    let names = ["/", "/a", "/a/x", "/a/x/0", "/a/y", "/ab", "/b", "/b/x", "/c"].map(path);
    let overlap = |one: &[Path], other: &[Path]| {
        one.iter().any(|a| other.iter().any(|b| a.starts_with(b) || b.starts_with(a)))
    };
    let mut seed = 1_u64;
    let mut below = |limit: usize| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 33) as usize % limit
    };
    let (mut schedule, mut waiting) = (Schedule::default(), Vec::<(u64, Vec<Path>)>::new());
    let mut taken = Vec::new();
    for number in 1..5000 {
        let paths: Vec<_> = (0..=below(2)).map(|_| names[below(names.len())].clone()).collect();
        let is_held = waiting.iter().any(|(_, earlier)| overlap(earlier, &paths));
        assert_eq!(schedule.holds_back(&Places::of(&paths)), is_held);
        if below(12) >= waiting.len() {
            schedule.add(number, Places::of(&paths));
            waiting.push((number, paths));
        } else {
            let done = taken.swap_remove(below(taken.len()));
            schedule.finish(done);
            schedule.forget_finished();
            waiting.retain(|(number, _)| *number != done);
        }
        taken.extend(std::iter::from_fn(|| schedule.take_ready()));
        for (index, (number, paths)) in waiting.iter().enumerate() {
            let is_free = waiting[..index].iter().all(|(_, earlier)| !overlap(earlier, paths));
            assert_eq!(taken.contains(number), is_free);
        }
    }
}
