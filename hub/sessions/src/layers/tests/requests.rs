//! Nothing that a request says is ignored.

use spokewise_core::{Change, Outcome, Reading, Request, Status};

use super::*;

fn conditional(request: Request, if_tag: Option<&str>, unless_tag: Option<&str>) -> Request {
    Request { if_tag: if_tag.map(Into::into), unless_tag: unless_tag.map(Into::into), ..request }
}

#[tokio::test(start_paused = true)]
async fn a_change_with_a_false_or_uncheckable_precondition_never_reaches_the_device() {
    let device = device();
    let session = session(&device, json!({}));
    let pack = || batch(json!({"write": [{"path": "/line/speed", "value": 5}]}));
    for request in [
        conditional(write("/line/speed", 5), Some("\"1\""), None),
        conditional(write("/line/speed", 5), None, Some("\"1\"")),
        conditional(write("/line/speed", 5), None, Some("*")),
        conditional(write("/line/absent", 5), Some("*"), None),
        conditional(pack(), Some("\"1\""), None),
    ] {
        assert_eq!(session.call(request).await.unwrap_err().relayed.unwrap().status, 412);
    }
    assert_eq!(device.writes(), []);
    session.call(conditional(write("/line/speed", 5), Some("*"), None)).await.unwrap();
    assert_eq!(device.value("/line/speed"), Some(5.into()));
}

#[tokio::test(start_paused = true)]
async fn a_later_write_does_not_overtake_one_whose_precondition_is_being_checked() {
    let device = device();
    device.delay(std::time::Duration::from_millis(10));
    let session = session(&device, json!({}));
    let first = session.call(conditional(write("/line/speed", 1), Some("*"), None));
    let (first, second) = tokio::join!(biased; first, session.call(write("/line/speed", 0)));
    assert!(first.is_ok() && second.is_ok());
    let written: Vec<_> = device.writes().into_iter().map(|(_, value)| value).collect();
    assert_eq!(written, [1.into(), 0.into()]);
}

#[tokio::test(start_paused = true)]
async fn a_read_meets_its_precondition_too() {
    let session = session(&device(), json!({}));
    let ask = async |if_tag, unless_tag| {
        let answer = session.call(conditional(read("/line/speed"), if_tag, unless_tag)).await;
        answer.map(|response| response.outcome).map_err(|error| error.kind)
    };
    assert_eq!(ask(Some("\"1\""), None).await, Err(ErrorKind::Conflict));
    assert_eq!(ask(None, Some("\"1\"")).await, Ok(Outcome::Content));
    assert_eq!(ask(None, Some("*")).await, Ok(Outcome::Unchanged));
}

#[tokio::test(start_paused = true)]
async fn a_batch_with_a_body_takes_no_query() {
    let device = device();
    let mut request = batch(json!({"write": [{"path": "/line/speed", "value": 5}]}));
    request.query = "dryRun=1".parse().unwrap();
    assert_eq!(kind(session(&device, json!({})).call(request).await), ErrorKind::Invalid);
    assert_eq!(device.writes(), []);
}

async fn reported(deadband: &str, values: Vec<Value>) -> Vec<Value> {
    let device = Scripted::new([("/v", values[0].clone())]);
    let link = format!("/v?deadband={deadband}");
    let mut changes = session(&device, json!({})).observe(observe(&link)).await.unwrap();
    values.into_iter().skip(1).for_each(|value| device.set("/v", value));
    settle().await;
    assert!(device.requests().iter().all(|request| request.query.0.is_empty()));
    readings(&mut changes).into_iter().map(|(_, reading)| reading.value).collect()
}

#[tokio::test(start_paused = true)]
async fn a_deadband_counts_from_the_last_value_that_was_reported() {
    let all = |values: &[f64]| values.iter().copied().map(Value::from).collect::<Vec<_>>();
    let drift = all(&[20.0, 20.6, 21.0, 21.2, 20.5, 19.0, f64::INFINITY, f64::INFINITY, 19.0]);
    assert_eq!(reported("1", drift).await, all(&[20.0, 21.2, 19.0, f64::INFINITY, 19.0]));
}

#[tokio::test(start_paused = true)]
async fn a_deadband_is_exact_for_large_counters_and_leaves_texts_alone() {
    let counts = |steps: &[u64]| steps.iter().map(|step| Value::UInt64(u64::MAX - step)).collect();
    let expected: Vec<_> = counts(&[9, 7]);
    assert_eq!(reported("1", counts(&[9, 8, 7])).await, expected);
    let texts = vec![Value::from("1"), "1".into(), "2".into()];
    assert_eq!(reported("5", texts.clone()).await, texts);
}

#[tokio::test(start_paused = true)]
async fn a_document_passes_a_deadband_if_one_of_its_parts_does() {
    let of = |t: f64, on: bool| Value::record([("t", Some(t.into())), ("on", Some(on.into()))]);
    let documents = vec![of(1.0, true), of(1.5, true), of(1.5, false), of(3.0, false)];
    assert_eq!(reported("1", documents).await, [of(1.0, true), of(1.5, false), of(3.0, false)]);
}

#[tokio::test(start_paused = true)]
async fn a_deadband_never_hides_a_change_of_quality_and_also_works_by_polling() {
    let device = device();
    let session = session(&device, json!({}));
    let mut pushed = session.observe(observe("/line?deadband=9")).await.unwrap();
    device.send(Change::value(path("/line/speed"), Reading::empty(Status::BAD)), 0);
    device.set("/line/speed", 1);
    device.set("/line/mode", 3);
    settle().await;
    let statuses: Vec<_> = readings(&mut pushed).into_iter().map(|(_, told)| told.status).collect();
    assert_eq!(statuses, [Status::GOOD, Status::GOOD, Status::BAD, Status::GOOD]);

    device.must_be_polled();
    let mut polled = session.observe(observe("/line/speed?deadband=9")).await.unwrap();
    for speed in [5, 11] {
        device.set("/line/speed", speed);
        pass(Duration::from_secs(2)).await;
    }
    let values: Vec<_> = readings(&mut polled).into_iter().map(|(_, told)| told.value).collect();
    assert_eq!(values, [1.into(), 11.into()]);
}

#[tokio::test(start_paused = true)]
async fn a_deadband_that_cannot_be_applied_is_refused() {
    let session = session(&device(), json!({}));
    for query in ["-1", "NaN", "", "2%25", "1&deadband=2"] {
        let refusal = session.observe(observe(&format!("/line/speed?deadband={query}"))).await;
        assert!(refusal.err().unwrap().detail.contains("deadband"), "{query}");
    }
}
