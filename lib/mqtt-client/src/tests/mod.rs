mod limits;

use rumqttc::mqttbytes::QoS;
use rumqttc::mqttbytes::v4::{ConnAck, ConnectReturnCode, LastWill, Packet};
use serde_json::json;
use spokewise_testkit::{MemoryHost, settings};

use super::*;
use crate::scripted::ScriptedBroker;

fn options(url: &str, version: &str) -> Options {
    let mut settings = settings(json!({"url": url, "version": version}));
    Options {
        access: Access::take(&mut settings, "url").unwrap(),
        client_id: "hub".to_owned(),
        filters: Vec::new(),
        will: None,
        keep_for: None,
        last_seen: LastSeen(None),
        largest_body: 1024,
    }
}

async fn setup() -> (ScriptedBroker, Arc<MemoryHost>, Options) {
    let server = ScriptedBroker::start().await;
    let options = options(&server.url(), "3.1.1");
    (server, Arc::default(), options)
}

fn confirmable(topic: &str, payload: impl Into<Bytes>) -> Message {
    Message { is_confirmable: true, ..Message::new(topic, payload) }
}

fn numbered_will(connection: u64) -> Message {
    confirmable("death", connection.to_string())
}

#[tokio::test]
async fn each_connection_has_a_new_will_with_the_flags_of_its_message() {
    let (server, host, options) = setup().await;
    let _client = Broker::start_with_wills(host, options, numbered_will);
    for number in ["1", "2"] {
        let (_peer, connect) = server.accept(false).await;
        assert!(connect.clean_session);
        assert_eq!(
            connect.last_will,
            Some(LastWill::new("death", number, QoS::AtLeastOnce, false))
        );
    }
}

#[tokio::test]
async fn the_will_of_a_refused_attempt_has_the_number_of_the_next_connection() {
    let (server, host, options) = setup().await;
    let (mut client, _received) = Broker::start_with_wills(host, options, numbered_will);
    let (mut peer, refused) = server.connection().await;
    peer.send(Packet::ConnAck(ConnAck::new(ConnectReturnCode::NotAuthorized, false))).await;
    let health =
        client.health.wait_for(|health| health.state == State::Down).await.unwrap().clone();
    assert!(health.error.unwrap().ends_with("the broker refused the connection: NotAuthorized"));

    let (_peer, accepted) = server.accept(false).await;
    assert_eq!(refused.last_will, accepted.last_will);
    assert_eq!(client.connections.wait_for(|seen| seen.all > 0).await.unwrap().all, 1);
}

#[tokio::test]
async fn a_client_that_closes_publishes_the_will_of_its_present_connection() {
    let (server, host, options) = setup().await;
    let (mut client, _received) = Broker::start_with_wills(host, options, numbered_will);
    drop(server.accept(false).await);
    let (mut peer, _) = server.accept(false).await;
    client.connections.wait_for(|seen| seen.all == 2).await.unwrap();
    let script = async {
        let will = peer.published("death").await;
        assert_eq!(will.payload, "2");
        peer.confirm(&will).await;
        assert_eq!(peer.receive().await, Packet::Disconnect);
    };
    tokio::join!(client.close(Ending::Paused), script);
}

#[tokio::test]
async fn a_fixed_will_is_retained_and_is_set_only_for_a_session_that_is_kept() {
    let retained = LastWill::new("status", "offline", QoS::AtLeastOnce, true);
    for (keep_for, expected) in [(None, None), (Some(Duration::from_secs(60)), Some(retained))] {
        let (server, host, options) = setup().await;
        let will = Some(Message::new("status", "offline"));
        let _client = Broker::start(host, Options { will, keep_for, ..options });
        assert_eq!(server.accept(false).await.1.last_will, expected);
    }
}

#[tokio::test]
async fn a_client_subscribes_on_each_connection_and_is_connected_once_that_is_granted() {
    let (server, host, options) = setup().await;
    let filters = vec!["a/#".to_owned(), "b".to_owned()];
    let (mut client, _received) = Broker::start(host, Options { filters, ..options });
    for (number, is_resumed) in [(1, false), (2, true)] {
        let (mut peer, _) = server.accept(is_resumed).await;
        assert_eq!(peer.grant(1).await, ["a/#"]);
        assert_ne!(client.health.borrow().state, State::Connected);
        assert_eq!(peer.grant(1).await, ["b"]);
        client.health.wait_for(|health| health.state == State::Connected).await.unwrap();
        let Connections { all, fresh, .. } = *client.connections.borrow();
        assert_eq!((all, fresh), (number, 1));
    }
}

#[tokio::test]
async fn messages_that_were_not_confirmed_are_sent_again_in_order() {
    let (server, host, options) = setup().await;
    let (client, _received) = Broker::start(host, options);
    for topic in ["a", "b", "c"] {
        client.publish(confirmable(topic, "")).await;
    }
    let (mut peer, _) = server.accept(false).await;
    peer.published("c").await;
    client.publish(confirmable("d", "")).await;
    assert_eq!(peer.published("").await.topic, "d");
    drop(peer);

    let (mut peer, _) = server.accept(false).await;
    assert_eq!([peer.published("").await.topic, peer.published("").await.topic], ["c", "d"]);
}

#[tokio::test]
async fn a_message_that_is_published_once_is_unconfirmed_and_not_repeated_after_a_break() {
    let (server, host, options) = setup().await;
    let (client, _received) = Broker::start(host, options);
    let hang_up = async { server.accept(false).await.0.published("command").await };
    let (outcome, _) = tokio::join!(client.publish_once(Message::new("command", "")), hang_up);
    assert_eq!(outcome.unwrap_err().kind, ErrorKind::Unconfirmed);

    client.publish(Message::new("next", "")).await;
    assert_eq!(server.accept(false).await.0.published("").await.topic, "next");
}

#[tokio::test]
async fn only_a_resumed_session_gets_a_message_again_as_a_duplicate_with_its_id() {
    let (server, host, options) = setup().await;
    let (client, _received) = Broker::start(host, options);
    for (topic, is_resumed) in [("a", true), ("b", false)] {
        let (mut peer, _) = server.accept(false).await;
        client.publish(confirmable("earlier", "")).await;
        client.publish(confirmable(topic, "")).await;
        let first = peer.published(topic).await;
        drop(peer);

        let (mut peer, _) = server.accept(is_resumed).await;
        let again = peer.published(topic).await;
        assert_eq!((first.dup, again.dup), (false, is_resumed));
        assert!(again.pkid == first.pkid || !is_resumed);
        peer.confirm(&again).await;
    }
}

#[tokio::test]
async fn the_next_client_first_sends_what_a_closed_one_could_not_but_not_its_will() {
    let (server, host, first) = setup().await;
    let will = Some(confirmable("will", ""));
    let (client, _received) = Broker::start(host.clone(), Options { will, ..first });
    let (mut peer, _) = server.accept(false).await;
    client.publish_or(confirmable("sent", ""), Box::new(|| None)).await;
    peer.published("sent").await;
    let hang_up = async move { peer.published("will").await };
    tokio::join!(client.close(Ending::Paused), hang_up);

    let earlier = client.take_undelivered();
    let (next, _received) =
        Broker::start_after(host, options(&server.url(), "3.1.1"), Role::Server, earlier);
    next.publish(confirmable("new", "")).await;
    let (mut peer, _) = server.accept(false).await;
    assert_eq!([peer.published("").await.topic, peer.published("").await.topic], ["sent", "new"]);
}
