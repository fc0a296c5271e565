use serde_json::json;
use spokewise_core::{Change, Reading, Spool};
use spokewise_mqtt_client::scripted::{Peer, ScriptedBroker};
use spokewise_testkit::{MemoryHost, MemorySpool, Scripted, path, settings};

use super::*;

struct Session {
    server: ScriptedBroker,
    device: Arc<Scripted>,
    endpoint: Box<dyn Endpoint>,
    _folder: tempfile::TempDir,
}

fn face(folder: PathBuf) -> MqttFace {
    MqttFace::new(Arc::new(MemoryHost::default()), 1024, folder)
}

impl Session {
    /// Publishes all of a device that has the variable `/speed`.
    async fn open(format: &str, spool: Option<Arc<dyn Spool>>) -> Self {
        Self::open_at("p", 1, format, spool).await
    }

    async fn open_at(
        prefix: &str,
        speed: i32,
        format: &str,
        spool: Option<Arc<dyn Spool>>,
    ) -> Self {
        let (server, device) = (ScriptedBroker::start().await, Scripted::new([("/speed", speed)]));
        let settings = settings(json!({
            "broker": server.url(), "version": "3.1.1", "prefix": prefix, "publish": ["/"], "format": format,
        }));
        let folder = tempfile::tempdir().unwrap();
        let binding = Binding {
            session: "line1",
            settings: &settings,
            provider: device.provider(),
            token: None,
            spool,
            earlier_port: None,
        };
        let endpoint = face(folder.path().into()).open(binding).await.unwrap();
        Self { server, device, endpoint, _folder: folder }
    }

    async fn accept(&self, is_resumed: bool) -> Peer {
        let (mut peer, _) = self.server.accept(is_resumed).await;
        peer.grant(verbs::VERBS.len()).await;
        peer
    }
}

/// Confirms the next change, and returns its topic and payload.
async fn change(peer: &mut Peer) -> String {
    let message = peer.published("p/data").await;
    peer.confirm(&message).await;
    format!("{} {}", message.topic, String::from_utf8_lossy(&message.payload))
}

#[tokio::test]
async fn only_a_broker_that_has_forgotten_the_hub_gets_the_present_values_again() {
    let session = Session::open("text", None).await;
    assert_eq!(change(&mut session.accept(false).await).await, "p/data/speed 1");
    assert_eq!(change(&mut session.accept(false).await).await, "p/data/speed 1");

    let mut peer = session.accept(true).await;
    peer.published("p/status").await;
    session.device.set("/speed", 2);
    assert_eq!(change(&mut peer).await, "p/data/speed 2");
}

#[tokio::test]
async fn an_unconfirmed_change_follows_its_prefix_to_another_broker() {
    for (prefix, expected) in [("p", "p/data/speed 1"), ("p/data2", "p/data2/data/speed 2")] {
        let handover = pump::Handover::default();
        let (old, _) = handover.clone().scope(Session::open("text", None)).await;
        old.accept(false).await.published("p/data").await;
        old.endpoint.close(Ending::Deleted).await;

        let (new, _) = handover.successor().scope(Session::open_at(prefix, 2, "text", None)).await;
        let mut peer = new.accept(false).await;
        let mut first = change(&mut peer).await;
        while !first.contains("/speed") {
            first = change(&mut peer).await;
        }
        assert_eq!(first, expected);
    }
}

#[test]
fn anyone_can_write_through_a_broker_beyond_loopback_unless_there_is_a_token() {
    let is_open = |broker: &str, token: Option<&str>| {
        let (settings, token) =
            (&settings(json!({"broker": broker})), token.map(spokewise_core::Secret::new));
        let draft = Draft { session: "line1", settings, token, has_outbox: false };
        face(PathBuf::new()).takes_anonymous_writes(draft)
    };
    assert!(is_open("mqtt://broker.example", None) && !is_open("mqtt://broker.example", Some("t")));
    for local in ["mqtt://localhost", "mqtt://127.0.0.1:1884", "mqtt://[::1]"] {
        assert!(!is_open(local, None), "{local}");
    }
}

#[tokio::test]
async fn what_lies_under_the_sessions_own_output_is_not_published() {
    let session = Session::open("text", None).await;
    let mut peer = session.accept(false).await;
    change(&mut peer).await;
    session.device.set("/p/data/speed", 1);
    session.device.set("/p/other", 2);
    assert_eq!(change(&mut peer).await, "p/data/p/other 2");
}

#[tokio::test]
async fn missed_changes_are_a_gap_in_the_pubsub_sequence() {
    let session = Session::open("pubsub", None).await;
    let mut peer = session.accept(false).await;
    session.device.send(Change::value(path("/speed"), Reading::good(5)), 3);
    for expected in [1, 5] {
        let message = peer.published("p/data").await;
        let document: serde_json::Value = serde_json::from_slice(&message.payload).unwrap();
        assert_eq!(document["Messages"][0]["SequenceNumber"], expected);
    }
}

#[tokio::test]
async fn a_spool_goes_on_from_the_first_change_that_was_not_confirmed() {
    let spool = MemorySpool::new(10);
    let session = Session::open("text", Some(spool.clone())).await;
    let mut peer = session.accept(false).await;
    let first = peer.published("p/data").await;
    (2..=4).for_each(|speed| session.device.set("/speed", speed));
    peer.confirm(&first).await;
    assert_eq!(change(&mut peer).await, "p/data/speed 2");
    peer.published("p/data").await;
    peer.published("p/data").await;
    drop(peer);

    let mut peer = session.accept(true).await;
    for payload in ["3", "4"] {
        let again = peer.published("p/data").await;
        assert_eq!((&*again.payload, again.dup), (payload.as_bytes(), true));
    }
    assert_eq!(spool.waiting().len(), 2);
}

#[tokio::test]
async fn a_value_that_does_not_fit_the_format_is_marked_and_shown_until_one_fits() {
    let session = Session::open("raw", None).await;
    let (mut peer, mut health) = (session.accept(false).await, session.endpoint.health());
    assert_eq!(change(&mut peer).await, "p/data/speed BadEncodingError");
    health.wait_for(|health| !health.warnings.is_empty()).await.unwrap();
    session.device.set("/speed", "fast");
    assert_eq!(change(&mut peer).await, "p/data/speed fast");
    health.wait_for(|health| health.warnings.is_empty()).await.unwrap();
}

#[tokio::test]
async fn a_path_whose_stream_ends_shows_in_the_health() {
    let session = Session::open("text", None).await;
    let mut peer = session.accept(false).await;
    change(&mut peer).await;
    let reason = Error::invalid("it is gone");
    session.device.end_streams(&reason);
    let mut health = session.endpoint.health();
    let health = health.wait_for(|health| !health.warnings.is_empty()).await.unwrap();
    assert_eq!(health.warnings, [format!("/ is not being published: {reason}")]);
}

#[tokio::test]
async fn a_request_is_answered_at_a_reply_topic_without_its_token() {
    let session = Session::open("text", None).await;
    let mut peer = session.accept(false).await;
    peer.publish("p/get/speed?token=secret&accept=text/plain", "").await;
    let reply = peer.published("p/reply").await;
    assert_eq!((&*reply.topic, &*reply.payload), ("p/reply/speed?accept=text/plain", &b"1"[..]));
}

#[tokio::test]
async fn a_message_that_is_no_request_is_not_answered() {
    let session = Session::open("text", None).await;
    let mut peer = session.accept(false).await;
    for topic in ["p/reply/other", "elsewhere/get/speed", "p/get/speed"] {
        peer.publish(topic, "").await;
    }
    assert_eq!(peer.published("p/reply").await.topic, "p/reply/speed");
}

#[test]
fn two_sessions_cannot_share_topics_on_one_broker_until_one_has_left() {
    let prefixes = Prefixes::default();
    let claim = |prefix, broker: &str| prefixes.claim(prefix, broker.to_owned());
    let first = claim("p", "one").unwrap();
    assert!(claim("p", "one").is_err() && claim("p/data/x", "one").is_err());
    assert!(claim("p", "two").is_ok() && claim("p/other", "one").is_ok());
    drop(first);
    assert!(claim("p", "one").is_ok());
}

#[test]
fn the_identity_is_the_one_that_stored_writes_were_accepted_for() {
    let settings =
        settings(json!({"broker": "mqtt://b", "prefix": "p", "clientId": "c", "retain": true}));
    assert_eq!(face(PathBuf::new()).identity(&settings), Identity::of_any_face(&settings));
}
