use std::sync::Arc;
use std::time::Duration;

use coap_lite::CoapOption::{Accept, MaxAge, Observe};
use coap_lite::{CoapOption, Packet};
use spokewise_core::{Change, Changed, Opaque, Reading, Status, Value};
use spokewise_payload::fields;
use spokewise_testkit::{Scripted, pass, path};
use tokio::time::Instant;

use super::Consumer;
use crate::message::Options;
use crate::registry::{BAD_REQUEST, CONTENT, GET, media_type};

const TEXT: [(CoapOption, &[u8]); 2] = [(Observe, b""), (Accept, b"")];
const ROUND_TRIP: Duration = Duration::from_millis(300);

impl Consumer {
    async fn take_slowly(&self) -> Packet {
        let notification = self.receive().await;
        pass(ROUND_TRIP).await;
        self.acknowledge(&notification);
        notification
    }
}

fn text(notification: &Packet) -> &str {
    str::from_utf8(&notification.payload).unwrap()
}

/// Sets each variable to 1, 2, 3 and so on, twenty times a second.
fn count_up(device: &Arc<Scripted>, variables: &'static [&'static str]) {
    let device = device.clone();
    tokio::spawn(async move {
        for number in 1..100_000 {
            pass(Duration::from_millis(50)).await;
            variables.iter().for_each(|variable| device.set(variable, number));
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_slow_watcher_gets_recent_values_and_a_gap_in_the_numbers_for_each_skipped_one() {
    let (device, began) = (Scripted::new([("/a", 0)]), Instant::now());
    let consumer = Consumer::of(&device);
    let first = consumer.ask(GET, "/a", &TEXT).await.number(Observe).unwrap();
    count_up(&device, &["/a"]);
    for turn in 0..100 {
        let notification = consumer.take_slowly().await;
        let value: u32 = text(&notification).parse().unwrap();
        let age = began.elapsed() - ROUND_TRIP - Duration::from_millis(50) * value;
        assert!(age.as_millis() <= if turn < 10 { 2000 } else { 100 }, "{turn}: {age:?}");
        assert_eq!(notification.number(Observe).unwrap().wrapping_sub(first) & 0xff_ffff, value);
    }
}

#[tokio::test(start_paused = true)]
async fn each_of_several_busy_variables_gets_its_turn() {
    let device = Scripted::new([("/o/a", 0), ("/o/b", 0), ("/o/c", 0)]);
    let consumer = Consumer::of(&device);
    consumer.ask(GET, "/o", &[(Observe, b"")]).await;
    count_up(&device, &["/o/a", "/o/b", "/o/c"]);
    let mut seen = Vec::new();
    for _ in 0..30 {
        seen.push(consumer.take_slowly().await);
    }
    for variable in ["/o/a", "/o/b", "/o/c"] {
        let is_marked = |one: &Packet| text(one).contains(variable) && text(one).contains("missed");
        assert!(seen[27..].iter().any(is_marked), "{variable}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_watcher_gets_each_repeated_value_and_each_event() {
    let device = Scripted::new([("/button", "idle")]);
    let (consumer, began) = (Consumer::of(&device), Instant::now());
    consumer.ask(GET, "/button", &[(Observe, b"")]).await;
    (0..16).for_each(|_| device.set("/button", "press"));
    for _ in 0..16 {
        let press = consumer.take_slowly().await;
        assert!(text(&press).contains("press") && !text(&press).contains("missed"));
    }
    for number in 0..40 {
        let what = Changed::Event(Value::record([("n", Some(format!("<{number}>").into()))]));
        device.send(Arc::new(Change { path: path("/button").into(), what }), 0);
    }
    for number in 0..40 {
        assert!(text(&consumer.take_slowly().await).contains(&format!("<{number}>")));
    }
    assert!(began.elapsed() < ROUND_TRIP * 57);
}

#[tokio::test(start_paused = true)]
async fn a_watcher_that_has_gone_is_dropped_although_nothing_changes() {
    let device = Scripted::new([("/a", 0)]);
    let consumer = Consumer::of(&device);
    consumer.ask(GET, "/a", &TEXT).await;
    pass(Duration::from_secs(50 + 61)).await;
    assert_eq!(device.watchers(), 1);
    pass(Duration::from_secs(33)).await;
    assert_eq!(device.watchers(), 0);
}

#[tokio::test(start_paused = true)]
async fn pmin_and_pmax_set_the_pace_and_do_not_reach_the_provider() {
    let (device, began) = (Scripted::new([("/a", 0)]), Instant::now());
    let consumer = Consumer::of(&device);
    assert_eq!(consumer.ask(GET, "/a?pmin=5&c.pmax=300", &TEXT).await.number(MaxAge), Some(310));
    (1..=3).for_each(|number| device.set("/a", number));
    for second in [5, 305] {
        let notification = consumer.take_slowly().await;
        assert_eq!((text(&notification), began.elapsed().as_secs()), ("3", second));
    }
    let leaving = consumer.ask(GET, "/a?pmin=5&interval=1s", &[(Observe, b"\x01")]).await;
    assert_eq!(leaving.code(), CONTENT);
    assert!(device.requests().iter().all(|request| request.query.0.is_empty()));

    for query in ["pmin=-1", "pmin=NaN", "pmax=0", "pmin=2&pmax=1", "pmin=1&c.pmin=1", "pmax=1e30"]
    {
        assert_eq!(consumer.ask(GET, &format!("/a?{query}"), &TEXT).await.code(), BAD_REQUEST);
    }
}

#[tokio::test(start_paused = true)]
async fn a_status_never_gets_the_label_of_a_format_that_the_hub_cannot_write() {
    let device = Scripted::new([("/a/b", 0)]);
    let consumer = Consumer::of(&device);
    consumer.ask(GET, "/a", &[(Observe, b"")]).await;
    let picture = Opaque { bytes: b"\x89PNG"[..].into(), media_type: Some(media_type(23)) };
    for (reading, payload) in
        [(fields::reading(picture), &b"\x89PNG"[..]), (Reading::empty(Status::GONE), b"")]
    {
        device.send(Change::value(path("/a"), reading), 0);
        let notification = consumer.take_slowly().await;
        assert_eq!(notification.number(CoapOption::ContentFormat), Some(23));
        assert_eq!(notification.payload, payload);
    }
}
