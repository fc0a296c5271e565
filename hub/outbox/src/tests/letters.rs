//! What an operator sees of an outbox, and does with it.

use spokewise_core::async_trait;
use spokewise_store::{Backend, DOUBTED, Edit, Size, outbox_scope};

use super::*;

fn range(after: u64, through: u64) -> Selection {
    Selection::Range { after, through }
}

fn doubts(page: &serde_json::Value) -> Vec<bool> {
    let letters = page["letters"].as_array().unwrap();
    letters.iter().map(|letter| letter["mayHaveArrived"].as_bool().unwrap()).collect()
}

#[tokio::test(start_paused = true)]
async fn waiting_writes_are_listed_and_cancelled_ones_are_never_sent() {
    let rig = Rig::new();
    rig.store_writes(1..=1500).await;
    let page = rig.waiting().await;
    assert_eq!([&page["total"], &page["last"], &page["next"]], [1500, 1500, 100]);
    assert_eq!([&page["letters"][1]["body"], &page["letters"][1]["device"]], ["2", "plc"]);
    assert_eq!(rig.handle(Action::Cancel, Selection::One(1)).await, Ok((1, 0)));
    assert_eq!(rig.handle(Action::Cancel, Selection::One(1)).await, Err(ErrorKind::NotFound));
    assert_eq!(rig.handle(Action::Cancel, range(2, 1499)).await, Ok((1497, 0)));
    rig.reconnect().await;
    assert_eq!((rig.written(), rig.counts()), (vec![2.into(), 1500.into()], (0, 0)));
}

#[tokio::test(start_paused = true)]
async fn a_write_that_is_cancelled_under_way_may_have_arrived_and_is_not_repeated() {
    let rig = Rig::new();
    rig.store_writes([1, 2]).await;
    rig.device.delay(2 * DEADLINE);
    rig.device.come_up();
    settle().await;
    assert_eq!(rig.handle(Action::Cancel, range(0, 2)).await, Ok((2, 1)));
    pass(A_WHILE).await;
    assert_eq!((rig.device.requests().len(), rig.counts()), (1, (0, 0)));
}

#[tokio::test(start_paused = true)]
async fn only_a_write_that_was_sent_may_have_arrived_also_after_a_crash_or_a_stop() {
    let rig = Rig::new();
    rig.store_writes([1, 2]).await;
    pass(A_WHILE).await;
    let rig = rig.crash().await;
    assert_eq!(doubts(&rig.waiting().await), [false, false]);
    rig.device.delay(2 * DEADLINE);
    rig.device.come_up();
    settle().await;
    assert_eq!(doubts(&rig.waiting().await), [true, false]);
    rig.device.go_down();
    let rig = rig.crash().await.restart("plc").await;
    assert_eq!(doubts(&rig.waiting().await), [true, false]);
    let rig = rig.restart("another").await;
    settle().await;
    assert_eq!(doubts(&rig.dead_letters(0).await), [true, false]);
    let redirect = Action::Retry { to: Some("another".into()) };
    assert_eq!(rig.handle(redirect, Selection::All).await, Ok((2, 1)));
    assert_eq!(doubts(&rig.waiting().await), [true, false]);
}

#[tokio::test(start_paused = true)]
async fn the_way_that_an_attempt_fails_says_whether_it_may_have_arrived() {
    for (kind, is_in_doubt) in [(ErrorKind::Unconfirmed, true), (ErrorKind::Overloaded, false)] {
        for is_first_attempt in [true, false] {
            let rig = Rig::new();
            if !is_first_attempt {
                rig.device.fail_next(ErrorKind::Unavailable);
            }
            rig.device.fail_next(kind);
            (0..100).for_each(|_| rig.device.fail_next(ErrorKind::Unavailable));
            assert_eq!(rig.deliver(write("/a", 1)).await, Ok(Outcome::Accepted));
            pass(A_WHILE).await;
            assert_eq!(rig.waiting().await["letters"][0]["kind"], "unavailable");
            let rig = rig.restart("another").await;
            settle().await;
            assert_eq!(doubts(&rig.dead_letters(0).await), [is_in_doubt], "{kind:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn letters_for_another_device_are_retried_only_to_the_destination_that_is_named() {
    let rig = Rig::new();
    rig.store_writes([1, 2]).await;
    let rig = rig.restart("another").await;
    rig.reconnect().await;
    let page = rig.dead_letters(0).await;
    assert!(page["device"] == "another" && page["letters"][0]["redirected"] == true);
    let to = |name: &str| Action::Retry { to: Some(name.to_owned()) };
    for action in [RETRY, to("plc")] {
        assert_eq!(rig.handle(action, Selection::All).await, Err(ErrorKind::Conflict));
    }
    assert_eq!(rig.handle(to("another"), Selection::One(2)).await, Ok((1, 0)));
    settle().await;
    assert_eq!((rig.written(), rig.counts()), (vec![2.into()], (0, 1)));
    let rig = rig.restart("plc").await;
    assert_eq!(rig.handle(RETRY, Selection::All).await, Ok((1, 0)));
}

#[tokio::test(start_paused = true)]
async fn a_range_takes_only_the_letters_that_were_seen() {
    let rig = Rig::new();
    rig.store_writes(1..=150).await;
    let rig = rig.restart("another").await;
    settle().await;
    let (first, second) = (rig.dead_letters(0).await, rig.dead_letters(100).await);
    assert!(first["next"] == 100 && second["next"].is_null() && second["last"] == 150);
    rig.store_writes(1..=3).await;
    let rig = rig.restart("a third").await;
    settle().await;
    assert_eq!(rig.handle(Action::Discard, range(100, 150)).await, Ok((50, 0)));
    assert_eq!(rig.handle(Action::Discard, Selection::One(7)).await, Ok((1, 0)));
    assert_eq!(rig.handle(Action::Discard, Selection::One(7)).await, Err(ErrorKind::NotFound));
    assert_eq!(rig.handle(Action::Discard, range(0, 150)).await, Ok((99, 0)));
    assert_eq!(rig.handle(Action::Discard, Selection::All).await, Ok((3, 0)));
    assert!(rig.outbox.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_damaged_entry_is_kept_as_a_dead_letter_and_is_never_sent() {
    let rig = Rig::new();
    rig.outbox.writes.push(b"\xff"[..].into()).await.unwrap();
    let rig = rig.restart("plc").await;
    settle().await;
    assert_eq!(rig.handle(RETRY, Selection::All).await, Err(ErrorKind::Conflict));
    assert_eq!(rig.dead_letters(0).await["letters"][0]["bodyBase64"], "/w==");
    assert!(rig.device.requests().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_write_that_a_repair_held_back_may_have_arrived_and_can_be_retried() {
    let rig = Rig::new();
    rig.store_writes([1]).await;
    let (_, entry) = rig.outbox.writes.read(0, 1).await.unwrap().remove(0);
    rig.handle(Action::Cancel, Selection::All).await.unwrap();
    rig.outbox.dead.push(entry).await.unwrap();
    assert!(rig.dead_letters(0).await["letters"][0]["detail"].to_string().contains("repaired"));
    assert_eq!(rig.handle(RETRY, Selection::All).await, Ok((1, 1)));
    rig.reconnect().await;
    assert_eq!(rig.written(), [1.into()]);
}

#[tokio::test(start_paused = true)]
async fn a_write_of_the_first_release_is_sent_unless_the_layout_has_changed_since_the_upgrade() {
    for (layout, counts) in [("", (0, 0)), ("another map", (0, 1))] {
        let rig = Rig::new();
        rig.device.go_down();
        let mut released = Record::new(write("/a", 1), Timestamp::now());
        released.destination = "plc".to_owned();
        rig.outbox.push(released.encode()).await.unwrap();
        assert_eq!(doubts(&rig.waiting().await), [true]);
        rig.outbox.stop().await;
        for layout in ["", layout] {
            keep_released_layout(&rig.store, "one", layout.to_owned()).await.unwrap();
        }
        let (format_1, layout) = (vec!["plc".to_owned()], layout.to_owned());
        let options = Options {
            session: "one",
            route: Route { format_1, layout, ..Route::default() },
            rules: None,
            settings: OutboxSettings::default(),
            deadline: DEADLINE,
            lease: Lease::default(),
        };
        Outbox::new(rig.device.provider(), &rig.store, options).start();
        rig.reconnect().await;
        assert_eq!((rig.counts(), rig.written().len() as u64), (counts, 1 - counts.1));
    }
}

#[tokio::test(start_paused = true)]
async fn all_that_was_accepted_before_a_restore_may_have_arrived() {
    let rig = Rig::new();
    rig.store_writes([1]).await;
    let rig = rig.restart("another").await;
    rig.store_writes([2]).await;
    settle().await;
    let now = Some(Timestamp::now().unix_nanos().to_string());
    rig.store.change(Edit::Set(outbox_scope("one"), vec![(DOUBTED.into(), now)])).await.unwrap();
    let rig = rig.restart("another").await;
    rig.store_writes([3]).await;
    assert_eq!(doubts(&rig.waiting().await), [true, false]);
    assert_eq!(doubts(&rig.dead_letters(0).await), [true]);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_a_crash_has_left_in_both_queues_is_only_a_dead_letter() {
    let rig = Rig::new();
    rig.store_writes([1, 1]).await;
    let (_, entry) = rig.outbox.writes.read(0, 1).await.unwrap().remove(0);
    let letter = Record::decode(&entry).into_dead_letter(&Error::invalid("refused"), false);
    rig.outbox.dead.push(letter.encode()).await.unwrap();
    let rig = rig.crash().await;
    rig.reconnect().await;
    assert_eq!((rig.written(), rig.counts()), (vec![1.into()], (0, 1)));
}

/// Starts another outbox on the rig's disk, which refuses these commits.
async fn on_faulty_disk(rig: &Rig, refuses: fn(&[Edit]) -> bool, route: Route) -> Arc<Outbox> {
    rig.outbox.stop().await;
    let options = Options {
        session: "one",
        route,
        rules: None,
        settings: OutboxSettings::default(),
        deadline: DEADLINE,
        lease: Lease::new(Arc::new(rig.lease.clone())),
    };
    let store = Store::on(Arc::new(Faulty(rig.disk.clone(), refuses)));
    let outbox = Outbox::new(rig.device.provider(), &store, options);
    outbox.start();
    outbox
}

#[tokio::test(start_paused = true)]
async fn a_letter_that_stays_behind_in_a_retry_may_have_arrived() {
    let rig = Rig::new();
    rig.store_writes([1, 2]).await;
    let rig = rig.restart("another").await;
    settle().await;
    let rig = rig.restart("plc").await;
    assert_eq!(rig.handle(RETRY, Selection::One(2)).await, Ok((1, 0)));
    let rig = rig.restart("plc").await;
    assert_eq!(doubts(&rig.dead_letters(0).await), [false]);
    let removes = |edits: &[Edit]| edits.iter().any(|edit| matches!(edit, Edit::Remove(..)));
    let outbox = on_faulty_disk(&rig, removes, Route::default()).await;
    outbox.handle(RETRY, Selection::All).await.unwrap_err();
    let rig = rig.crash().await;
    assert_eq!((doubts(&rig.dead_letters(0).await), rig.counts()), (vec![true], (2, 1)));
}

#[tokio::test(start_paused = true)]
async fn dead_letters_are_made_a_few_at_a_time_if_the_disk_has_no_room_for_all() {
    let rig = Rig::new();
    rig.store_writes(1..=100).await;
    let device = Device { identity: "another".into(), provider: rig.device.provider() };
    let route = Route { devices: vec![device], ..Route::default() };
    on_faulty_disk(&rig, |edits| edits.len() > 5, route).await;
    pass(A_WHILE).await;
    assert_eq!(rig.counts(), (0, 100));
}

/// A disk that refuses these commits.
struct Faulty(Arc<Memory>, fn(&[Edit]) -> bool);

#[async_trait]
impl Backend for Faulty {
    async fn commit(self: Arc<Self>, edits: Vec<Edit>) -> Result<()> {
        if self.1(&edits) {
            return Err(ErrorKind::Internal.because("the disk is full"));
        }
        self.0.clone().commit(edits).await
    }

    fn load(&self, scope: &str) -> Result<Vec<(String, String)>> {
        self.0.load(scope)
    }

    async fn read(
        &self,
        queue: &str,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, bytes::Bytes)>> {
        self.0.read(queue, after, limit).await
    }

    fn size(&self, queue: &str) -> Size {
        self.0.size(queue)
    }

    fn names(&self) -> Result<(Vec<String>, Vec<String>)> {
        self.0.names()
    }

    fn check(&self, edit: &Edit) -> Result<()> {
        match self.1(std::slice::from_ref(edit)) {
            true => Err(ErrorKind::Internal.because("the disk is full")),
            false => Ok(()),
        }
    }
}

fn adds(edits: &[Edit]) -> bool {
    edits.iter().any(|edit| match edit {
        Edit::Set(_, texts) => texts.iter().any(|(_, text)| text.is_some()),
        edit => matches!(edit, Edit::Push(..)),
    })
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_drains_past_an_expired_write_and_doubts_what_it_could_not_mark() {
    let rig = Rig::new();
    rig.store_writes([]).await;
    settle().await;
    rig.outbox.stop().await;
    for (value, time) in [(1, "2001-01-01T00:00:00Z".parse().unwrap()), (2, Timestamp::now())] {
        let mut record = rig.outbox.route.address(Record::new(write("/a", value), time));
        record.may_have_arrived = Some(false);
        rig.outbox.writes.push(record.encode()).await.unwrap();
    }
    on_faulty_disk(&rig, adds, Route::default()).await;
    rig.reconnect().await;
    assert_eq!((rig.written(), rig.counts()), (vec![2.into()], (1, 0)));
    let rig = rig.crash().await;
    settle().await;
    assert_eq!((doubts(&rig.dead_letters(0).await), rig.counts()), (vec![true], (0, 1)));
}
