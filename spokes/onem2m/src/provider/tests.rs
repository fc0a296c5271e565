use spokewise_core::{Identity, State};
use spokewise_testkit::{Method, assert_forwards, settings};

use super::*;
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
