use spokewise_core::{ErrorKind, Identity, State, Value};
use spokewise_payload::json;
use spokewise_testkit::{Method, assert_forwards, path, read, readings, settings, write};

use super::mirror::Entry;
use super::*;
use crate::cse::Resource;
use crate::tests::FakeCse;

async fn connector() -> (Arc<FakeCse>, OneM2mConnector) {
    let cse = FakeCse::start().await;
    (cse.clone(), OneM2mConnector::new(cse, Arc::default()))
}

#[tokio::test]
async fn sessions_share_one_subscription_and_the_last_removes_it_with_the_ae() {
    let (cse, connector) = connector().await;
    let first = connector.open(&cse.settings()).await.unwrap();
    let second = connector.open(&cse.settings()).await.unwrap();
    second.health().wait_for(|health| health.state == State::Connected).await.unwrap();
    let count = |method: &str| cse.received().iter().filter(|sent| sent.method == method).count();
    first.close(Ending::Deleted).await;
    assert_eq!((count("POST"), count("DELETE")), (1, 0));
    second.close(Ending::Deleted).await;
    assert_eq!((count("DELETE"), &*cse.received().last().unwrap().url), (2, "/Chub"));
}

#[tokio::test]
async fn a_sessions_share_changes_only_observing_and_closing() {
    let (cse, connector) = connector().await;
    let client = Cse::take(&connector.host, &mut cse.settings()).await.unwrap();
    let defaults = ProviderSettings::parse(&Settings::new()).unwrap();
    let start = || connector.start(client, defaults, "test".to_owned());
    let session = Arc::new(Session(connector.pool.lease(String::new(), start)));
    assert_forwards(async |inner| inner.behind(session), &[Method::Observe, Method::Close]).await;
}

#[tokio::test]
async fn the_identity_is_the_one_that_stored_writes_were_accepted_for() {
    let (cse, connector) = connector().await;
    assert_eq!(
        connector.identity(&cse.settings()),
        Identity::of_any_provider(&cse.settings()).discovering(true)
    );
}

#[test]
fn writes_cannot_be_deferred_without_the_cache() {
    let direct = settings(serde_json::json!({"mode": "direct", "deferWrites": true}));
    assert!(ProviderSettings::parse(&direct).err().unwrap().detail.starts_with("deferWrites"));
}

fn instance(name: &str, tag: u64) -> Resource {
    let attributes = Value::record([
        ("rn", Some(name.into())),
        ("ri", Some(format!("cin{tag}").into())),
        ("st", Some(Value::UInt64(tag))),
    ]);
    Resource { key: String::new(), attributes }
}

#[test]
fn eviction_ends_though_an_instance_was_made_anew_under_its_name() {
    let entry = |kind, resource| Entry::new(String::new(), Some(kind), resource, true);
    let container = Path::new(["tank"]);
    let mut mirror = Mirror { max_instances: 2, ..Mirror::default() };
    mirror.put(&container, entry(Kind::Container, Resource::default()));
    mirror.add_instance(&container, instance("a", 1));
    // A browse of the instance itself does this.
    mirror.put(&container.join("a"), entry(Kind::Instance, instance("a", 2)));
    mirror.add_instance(&container, instance("b", 3));
    mirror.add_instance(&container, instance("c", 4));
    let kept = mirror.entries[&container].instances.iter().map(|(.., name)| name.as_str());
    assert_eq!(kept.collect::<Vec<_>>(), ["b", "c"]);
}

/// A mirror with the container `/tank`.
fn tank() -> (Mirror, Path) {
    let (mut mirror, path) = (Mirror { max_instances: 9, ..Mirror::default() }, path("/tank"));
    mirror.put(&path, Entry::new(String::new(), Some(Kind::Container), Resource::default(), true));
    (mirror, path)
}

/// An instance from a CSE that has no state tags, and gives times in whole seconds.
fn untagged(name: &str, content: &str, media_type: &str) -> Resource {
    let attributes = serde_json::json!({
        "rn": name, "ri": name, "ct": "20260101T000010", "con": content, "cnf": media_type,
    });
    Resource { key: String::new(), attributes: json::decode(&attributes.to_string()).unwrap() }
}

#[test]
fn instances_of_the_same_time_are_each_delivered_in_their_order_of_arrival() {
    let ((mut mirror, tank), (feed, mut changes)) = (tank(), Changes::channel());
    let _ticket = mirror.watchers.add(Some(tank.join("latest")), feed);
    for (name, content) in [("c", "on"), ("b", "on"), ("b", "on"), ("a", "off")] {
        mirror.add_instance(&tank, untagged(name, content, "text/plain:0"));
    }
    let seen = readings(&mut changes).into_iter().map(|(_, reading)| reading.value);
    assert_eq!(seen.collect::<Vec<_>>(), ["on", "on", "off"].map(Value::from));
}

#[test]
fn a_values_times_do_not_depend_on_when_it_is_read() {
    let (mut mirror, tank) = tank();
    let pack = r#"[{"n": "level", "v": 1, "t": -5}, {"n": "flow", "v": 2}]"#;
    mirror.add_instance(&tank, untagged("a", pack, "application/senml+json:0"));
    let latest = mirror.value(&tank, "latest").unwrap();
    let level = nodes::field(latest, &["level".to_owned()]).unwrap();
    assert_eq!(level.source_time, "2026-01-01T00:00:05Z".parse().ok());
    assert_eq!(level.server_time, Some(mirror.newest(&tank).unwrap().arrived));
}

/// Opens a provider that has the container `/tank`, and that reconciles nothing.
async fn with_tank(more: serde_json::Value) -> (Arc<FakeCse>, Arc<Access>) {
    let (cse, connector) = connector().await;
    let client = Cse::take(&connector.host, &mut cse.settings()).await.unwrap();
    let parsed = ProviderSettings::parse(&settings(more)).unwrap();
    let access = connector.start(client, parsed, "test".to_owned()).access.clone();
    let container =
        Entry::new("cse/tank".to_owned(), Some(Kind::Container), untagged("tank", "", ""), true);
    access.0.mirror.lock().put(&path("/tank"), Entry { subscription: Some(0), ..container });
    access.0.health.send_replace(Health::connected());
    (cse, access)
}

#[tokio::test]
async fn a_write_from_the_outbox_is_not_deferred() {
    let (cse, access) = with_tank(serde_json::json!({"deferWrites": true})).await;
    cse.instance_codes.lock().push_back(5207);
    let stored = Request { redelivered: true, ..write("/tank/latest", 1) };
    assert_eq!(access.call(stored).await.unwrap_err().kind, ErrorKind::TooLarge);
}

#[tokio::test]
async fn a_written_time_is_sent_and_left_out_only_if_the_cse_refuses_it() {
    let (cse, access) = with_tank(serde_json::json!({})).await;
    cse.instance_codes.lock().push_back(4000);
    let reading = r#"{"value": 1, "type": "Double", "sourceTimestamp": "2026-01-01T00:00:00Z"}"#;
    access.call(write("/tank/latest", json::decode(reading).unwrap())).await.unwrap();
    let times = cse.wait_for(2, |sent| Some(sent.body.get("m2m:cin")?["dgt"].clone())).await;
    assert_eq!(times, ["20260101T000000".into(), serde_json::Value::Null]);
}

#[tokio::test]
async fn a_node_is_fetched_again_if_max_age_asks_for_that() {
    let (cse, access) = with_tank(serde_json::json!({})).await;
    access.call(read("/tank")).await.unwrap();
    assert!(cse.received().is_empty());
    let _ = access.call(read("/tank?maxAge=0")).await;
    assert_eq!(cse.received()[0].url, "/cse/tank");
}
