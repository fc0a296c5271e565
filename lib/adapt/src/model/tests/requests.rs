//! A consumer's preconditions, query and allowed paths on their way to the device.

use std::sync::Arc;

use serde_json::json;
use spokewise_core::{
    Connector, ErrorKind, Outcome, Path, Provider, Request, Response, Result, Settings, Value,
    async_trait,
};
use spokewise_testkit::{observe, path, read, settings, value_of, write};
use tokio::runtime::Handle;

use super::device::{Device, JSON, Kind, seen};
use crate::{Dial, ResourceConnector, Resources};

async fn tagged(kind: Kind, tag: Option<&'static str>) -> (Arc<Device>, Arc<dyn Provider>) {
    let resources = json!([{"path": "/r", "writable": true, "fields": {"a": {"writable": true}}}]);
    let (device, provider) = Device::open(kind, resources).await;
    *device.tag.lock() = tag;
    device.show("/r", JSON, r#"{"a":1}"#);
    (device, provider)
}

fn if_match(tag: &str, request: Request) -> Request {
    Request { if_tag: Some(tag.into()), ..request }
}

fn if_none_match(tag: &str, request: Request) -> Request {
    Request { unless_tag: Some(tag.into()), ..request }
}

#[tokio::test(start_paused = true)]
async fn a_precondition_that_is_false_or_cannot_be_checked_sends_nothing() {
    let whole = || write("/r", Value::record([("a", Some(5.into()))]));
    for (kind, tag) in
        [(Kind::Polled, Some(r#""2""#)), (Kind::Polled, Some(r#"W/"1""#)), (Kind::Bus, None)]
    {
        let (device, provider) = tagged(kind, tag).await;
        for request in [
            if_match(r#""1""#, write("/r/$value/a", 5)),
            if_match(r#"W/"1""#, write("/r/$value/a", 5)),
            if_none_match("*", write("/r/$value/a", 5)),
            if_match(r#""1""#, whole()),
            if_none_match("*", whole()),
            if_match(r#""1""#, read("/r/$value/a")),
            if_match(r#""1""#, read("/r")),
        ] {
            let refusal = provider.call(request).await.unwrap_err();
            assert_eq!(refusal.relayed.unwrap().status, 412);
        }
        assert!(device.changes().is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn the_etag_of_a_fields_read_guards_its_write_at_the_device() {
    let (device, provider) = tagged(Kind::Polled, Some(r#""2""#)).await;
    let tag = provider.call(read("/r/$value/a")).await.unwrap().tag.unwrap();
    provider.call(if_match(&tag, write("/r/$value/a", 5))).await.unwrap();
    assert_eq!(device.changes()[0].if_tag, Some(tag));
}

#[tokio::test(start_paused = true)]
async fn only_a_strong_etag_shows_that_a_field_is_unchanged() {
    for (tag, is_unchanged) in [(r#""1""#, true), (r#"W/"1""#, false)] {
        let (_, provider) = tagged(Kind::Polled, Some(tag)).await;
        let response = provider.call(if_none_match(tag, read("/r/$value/a"))).await.unwrap();
        assert_eq!(response.outcome == Outcome::Unchanged, is_unchanged);
    }
}

#[tokio::test(start_paused = true)]
async fn a_parameter_of_the_hubs_that_a_value_cannot_honour_is_refused_by_name() {
    let (device, provider) = tagged(Kind::Polled, None).await;
    for name in ["from", "to", "every", "aggregate", "maxAge", "deadband", "interval"] {
        let link = format!("/r/$value/a?{name}=1");
        for request in [read(&link), write(&link, 5)] {
            let refusal = provider.call(request).await.unwrap_err();
            assert!(
                refusal.kind == ErrorKind::Invalid && refusal.detail.contains(name),
                "{refusal}"
            );
        }
    }
    assert!(provider.observe(observe("/r/$value/a?from=-1h")).await.is_err());
    assert!(device.requests.lock().is_empty());
    provider.call(read("/r?from=USD")).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_devices_query_is_passed_on_as_it_was_spelt() {
    const QUERY: &str = "cmnd=Status+10&flag&list=a,%62&limit=1";
    let (device, provider) = tagged(Kind::Polled, None).await;
    let link = format!("/r/$value/a?{QUERY}");
    let spelt = |link: &str, request| Request { spelling: Some(link.into()), ..request };
    // A layer has taken the token out of the decoded query.
    provider.call(spelt(&format!("{link}&token=t"), read(&link))).await.unwrap();
    provider.call(spelt(&link, write(&link, 5))).await.unwrap();
    for link in [format!("{link}&interval=2s"), format!("/r?{QUERY}")] {
        let mut changes = provider.observe(spelt(&link, observe(&link))).await.unwrap();
        assert_eq!(seen(&mut changes).await.len(), 1);
    }
    let requests = device.requests.lock();
    let links: Vec<_> = requests.iter().filter_map(|request| request.spelling.as_deref()).collect();
    assert_eq!(links, [&format!("/r?{QUERY}"); 5]);
}

/// Answers every read with the paths to which it is confined.
struct Confinable(Vec<Path>);

#[async_trait]
impl Provider for Confinable {
    async fn call(&self, _: Request) -> Result<Response> {
        let paths: Vec<_> = self.0.iter().map(Path::to_string).collect();
        Ok(spokewise_core::Reading::good(paths.join(" ")).into())
    }
}

impl Resources for Confinable {
    fn confined(&self, allowed: &[Path]) -> Option<Arc<dyn Resources>> {
        Some(Arc::new(Self(allowed.to_vec())))
    }
}

#[async_trait]
impl Dial for Confinable {
    async fn dial(&self, _: Settings, _: &Handle) -> Result<Arc<dyn Resources>> {
        Ok(Arc::new(Self(vec![Path::default()])))
    }
}

#[tokio::test(start_paused = true)]
async fn sessions_that_share_a_device_each_read_and_poll_within_their_own_paths() {
    let connector = ResourceConnector::new(Confinable(Vec::new()));
    let settings = settings(json!({"resources": [{"path": "/b", "writeTo": "/set"}]}));
    let sessions = [
        (connector.open(&settings).await.unwrap(), "/"),
        (connector.open_within("a", &settings, &[path("/a")]).await.unwrap(), "/a"),
        (connector.open_within("b", &settings, &[path("/b")]).await.unwrap(), "/b /set"),
    ];
    let mut streams = Vec::new();
    for (session, paths) in &sessions {
        assert_eq!(value_of(session.call(read("/r")).await.unwrap()), (*paths).into());
        streams.push(session.observe(observe("/r")).await.unwrap());
        assert_eq!(seen(streams.last_mut().unwrap()).await, [*paths]);
    }
}
