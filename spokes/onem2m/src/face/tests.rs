use std::sync::Arc;

use serde_json::json;
use spokewise_core::{
    Binding, Change, Draft, Ending, Endpoint, ErrorKind, Face, Identity, Reading, Settings, Spool,
    Status, Value,
};
use spokewise_testkit::{MemorySpool, Scripted, path};

use super::OneM2mFace;
use crate::tests::{FakeCse, Received};

const FIRST_VALUE: [&str; 2] = ["1", "Status:Good"];

/// A face that has published the value 1 of `/speed`.
struct Rig {
    cse: Arc<FakeCse>,
    device: Arc<Scripted>,
    face: OneM2mFace,
    settings: Settings,
    endpoint: Box<dyn Endpoint>,
}

impl Rig {
    async fn start(spool: Option<Arc<dyn Spool>>) -> Self {
        let (cse, device) = (FakeCse::start().await, Scripted::new([("/speed", 1)]));
        let face = OneM2mFace { host: cse.clone(), registry: Arc::default() };
        let mut settings = cse.settings();
        settings.insert("publish".to_owned(), json!(["/speed"]));
        let binding = Binding {
            session: "test",
            settings: &settings,
            provider: device.provider(),
            token: None,
            spool,
            earlier_port: None,
        };
        let endpoint = face.open(binding).await.unwrap();
        assert_eq!(cse.wait_for(FIRST_VALUE.len(), content_or_label).await, FIRST_VALUE);
        Self { cse, device, face, settings, endpoint }
    }

    /// Asserts on all that the CSE has been sent since the first value.
    async fn expect(&self, expected: &[&str]) {
        let sent = self.cse.wait_for(FIRST_VALUE.len() + expected.len(), content_or_label).await;
        assert_eq!(&sent[FIRST_VALUE.len()..], expected);
    }

    fn add_instance(&self, name: &str, tag: u64, content: &str) {
        let instance = json!({"ri": name, "rn": name, "st": tag, "con": content});
        self.cse.notify(json!({"nev": {"net": 3, "rep": {"m2m:cin": instance}}}));
    }

    fn writes(&self) -> Vec<Value> {
        self.device.writes().into_iter().map(|(_, value)| value).collect()
    }

    /// Keeps a write from coming back as a change.
    fn end_stream(&self) {
        self.device.end_streams(&ErrorKind::Unavailable.because("the stream has ended"));
    }
}

/// Returns a new instance's content, or the last label of a container that is updated.
fn content_or_label(request: &Received) -> Option<String> {
    let labels = request.body["m2m:cnt"]["lbl"].as_array().filter(|_| request.method == "PUT");
    let text = labels.and_then(|labels| labels.last()).unwrap_or(&request.body["m2m:cin"]["con"]);
    text.as_str().map(str::to_owned)
}

fn bytes(text: &'static str) -> Value {
    Value::ByteString(text.into())
}

#[tokio::test]
async fn each_change_becomes_one_instance_in_order() {
    let rig = Rig::start(None).await;
    (2..=4).for_each(|value| rig.device.set("/speed", value));
    rig.expect(&["2", "3", "4"]).await;
}

#[tokio::test]
async fn an_instance_has_its_values_time_of_arrival_and_counts_the_changes_missed_before_it() {
    let rig = Rig::start(Some(MemorySpool::new(8))).await;
    rig.device.send(Change::value(path("/speed"), Reading::empty(Status::NO_COMMUNICATION)), 2);
    let reading = Reading { server_time: "2026-01-01T00:00:00Z".parse().ok(), ..Reading::good(2) };
    rig.device.send(Change::value(path("/speed"), reading), 1);
    let instances = rig.cse.wait_for(2, |request| request.body.get("m2m:cin").cloned()).await;
    assert_eq!(instances[1]["dgt"], "20260101T000000");
    assert_eq!(instances[1]["lbl"], json!(["Missed:3"]));
}

#[tokio::test]
async fn a_bad_reading_changes_only_the_label_and_good_returns_after_the_value() {
    let rig = Rig::start(None).await;
    rig.device.send(Change::value(path("/speed"), Reading::empty(Status::NO_COMMUNICATION)), 0);
    rig.device.set("/speed", 2);
    rig.expect(&["Status:BadNoCommunication", "2", "Status:Good"]).await;
}

#[tokio::test]
async fn a_value_that_is_too_large_is_labelled_bad_and_blocks_no_other() {
    let rig = Rig::start(Some(MemorySpool::new(8))).await;
    rig.cse.instance_codes.lock().push_back(5207);
    (2..=3).for_each(|value| rig.device.set("/speed", value));
    rig.expect(&["2", "Status:Bad", "3", "Status:Good"]).await;
    assert!(rig.endpoint.health().borrow().warnings[0].starts_with("/speed: "));
}

#[tokio::test]
async fn an_instance_that_failed_is_repeated_under_the_same_name() {
    let rig = Rig::start(None).await;
    rig.cse.instance_codes.lock().extend([5000, 4105]);
    (2..=3).for_each(|value| rig.device.set("/speed", value));
    rig.expect(&["2", "2", "3"]).await;
    let names = rig.cse.wait_for(4, |request| request.body["m2m:cin"].get("rn").cloned()).await;
    assert_eq!(names[1], names[2]);
}

#[tokio::test]
async fn a_spooled_change_is_sent_again_after_an_outage_and_then_the_newest_value() {
    let rig = Rig::start(Some(MemorySpool::new(8))).await;
    rig.cse.instance_codes.lock().push_back(5103);
    (2..=3).for_each(|value| rig.device.set("/speed", value));
    rig.expect(&["2", "2", "3", "3"]).await;
}

#[tokio::test]
async fn without_a_spool_only_the_current_value_follows_an_outage() {
    let rig = Rig::start(None).await;
    rig.cse.instance_codes.lock().push_back(5103);
    (2..=4).for_each(|value| rig.device.set("/speed", value));
    rig.expect(&["2", "4"]).await;
}

#[tokio::test]
async fn a_repeated_or_overtaken_instance_is_not_written() {
    let rig = Rig::start(None).await;
    rig.end_stream();
    for (name, tag, content) in [("b", 5, "50"), ("b", 5, "50"), ("a", 4, "40"), ("c", 6, "60")] {
        rig.add_instance(name, tag, content);
    }
    rig.expect(&["Last-Write:b:done", "Last-Write:c:done"]).await;
    assert_eq!(rig.writes(), [bytes("50"), bytes("60")]);
}

#[tokio::test]
async fn the_faces_own_instance_is_not_written_back() {
    let rig = Rig::start(None).await;
    rig.end_stream();
    let names = rig.cse.wait_for(1, |request| request.body["m2m:cin"].get("rn").cloned()).await;
    rig.add_instance(names[0].as_str().unwrap(), 1, "1");
    rig.add_instance("other", 2, "20");
    rig.expect(&["Last-Write:other:done"]).await;
    assert_eq!(rig.writes(), [bytes("20")]);
}

#[tokio::test]
async fn a_refused_write_is_followed_by_the_devices_value() {
    let rig = Rig::start(None).await;
    rig.device.fail_next(ErrorKind::Denied);
    rig.add_instance("a", 2, "99");
    rig.expect(&["1", &format!("Last-Write:a:{}", ErrorKind::Denied.name())]).await;
}

#[tokio::test]
async fn a_paused_session_labels_its_values_as_out_of_date() {
    let rig = Rig::start(None).await;
    rig.endpoint.close(Ending::Paused).await;
    rig.expect(&["Status:BadNoCommunication"]).await;
}

#[tokio::test]
async fn a_second_face_cannot_publish_under_the_same_originator() {
    let rig = Rig::start(None).await;
    let draft = Draft { session: "other", settings: &rig.settings, token: None, has_outbox: false };
    assert_eq!(rig.face.check(draft).await.err().unwrap().kind, ErrorKind::Conflict);
}

#[tokio::test]
async fn the_identity_is_the_one_that_stored_changes_were_accepted_for() {
    let Rig { face, settings, .. } = Rig::start(None).await;
    assert_eq!(face.identity(&settings), Identity::of_any_face(&settings));
}
