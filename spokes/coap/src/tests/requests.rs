use coap_lite::CoapOption::{ETag, IfMatch, IfNoneMatch};
use spokewise_core::{Reading, Response};
use spokewise_testkit::Scripted;

use super::Consumer;
use crate::message::Options;
use crate::registry::{CONTENT, GET, PUT, code_name};

fn version(tag: &str, value: i32) -> spokewise_core::Result<Response> {
    Ok(Response { tag: Some(tag.into()), ..Reading::good(value).into() })
}

#[tokio::test(start_paused = true)]
async fn if_match_reaches_the_provider_with_its_own_tag_or_is_refused() {
    let device = Scripted::new([("/a", 0)]);
    let consumer = Consumer::of(&device);
    device.answer_next(version("\"v1\"", 1));
    let tag = consumer.ask(GET, "/a", &[]).await.all(ETag).next().unwrap().to_vec();
    for (present, code) in [("\"v2\"", "4.12"), ("W/\"v1\"", "4.12"), ("\"v1\"", "2.04")] {
        device.answer_next(version(present, 1));
        let answer = consumer.ask(PUT, "/a", &[(IfMatch, b"other"), (IfMatch, &tag)]).await;
        assert_eq!(code_name(answer.code()), code, "{present}");
    }
    assert_eq!(device.writes().len(), 1);
    assert_eq!(device.requests().pop().unwrap().if_tag.as_deref(), Some("\"v1\""));
}

#[tokio::test(start_paused = true)]
async fn if_none_match_reaches_the_provider_too() {
    let device = Scripted::new([("/a", 0)]);
    let consumer = Consumer::of(&device);
    assert_eq!(code_name(consumer.ask(PUT, "/a", &[(IfNoneMatch, b"")]).await.code()), "4.12");
    assert_eq!(code_name(consumer.ask(PUT, "/b", &[(IfMatch, b"")]).await.code()), "4.12");
    consumer.ask(PUT, "/b", &[(IfNoneMatch, b"")]).await;
    let mut changes = device.requests();
    changes.retain(|request| request.operation.changes_something());
    assert!(changes.iter().map(|change| change.unless_tag.as_deref()).eq([Some("*")]));
}

#[tokio::test(start_paused = true)]
async fn a_change_is_shown_although_the_providers_tag_has_missed_it() {
    let device = Scripted::new([("/a", 0)]);
    let consumer = Consumer::of(&device);
    [1, 2].into_iter().for_each(|value| device.answer_next(version("\"same\"", value)));
    let tag = consumer.ask(GET, "/a", &[]).await.all(ETag).next().unwrap().to_vec();
    assert_eq!(consumer.ask(GET, "/a", &[(ETag, &tag)]).await.code(), CONTENT);
}

#[tokio::test(start_paused = true)]
async fn a_slash_at_the_end_of_a_path_reaches_the_provider() {
    let device = Scripted::new([("/a", 0)]);
    Consumer::of(&device).ask(GET, "/a/?x=1", &[]).await;
    assert_eq!(device.requests()[0].spelling.as_deref(), Some("/a/?x=1"));
}
