//! What Rust tests need in place of devices, disks and clocks.
//!
//! | Use | As |
//! |---|---|
//! | [`Scripted`] | A device whose values, outages and answers the test controls |
//! | [`MemoryHost`], [`MemoryStorage`], [`MemorySpool`] | The hub and its store |
//! | [`assert_forwards`] | The contract of every wrapper around a provider |
//! | [`settle`], [`pass`] | Time, in a `#[tokio::test(start_paused = true)]` |

mod contract;
mod memory;
mod scripted;

use std::time::Duration;

pub use contract::{Method, assert_forwards};
pub use memory::{MemoryHost, MemorySpool, MemoryStorage};
pub use scripted::Scripted;
use spokewise_core::{
    Body, Changed, Changes, Operation, Path, Query, Reading, Request, Response, Settings, Value,
};

/// Lets every task run until it waits. A paused clock moves only when nothing else can.
pub async fn settle() {
    pass(Duration::from_millis(1)).await;
}

/// Moves a paused clock on, and fires each timer on the way.
pub async fn pass(time: Duration) {
    tokio::time::sleep(time).await;
}

pub fn path(text: &str) -> Path {
    text.parse().expect("the test's path is valid")
}

/// `link` is a path, with or without a query.
pub fn request(operation: Operation, link: &str) -> Request {
    let (path, query) = Query::split(link).expect("the test's link is valid");
    Request { query, ..Request::new(operation, path) }
}

pub fn read(link: &str) -> Request {
    request(Operation::Read, link)
}

pub fn write(link: &str, value: impl Into<Value>) -> Request {
    request(Operation::Update, link).with(value.into())
}

pub fn observe(link: &str) -> Request {
    request(Operation::Observe, link)
}

pub fn settings(object: serde_json::Value) -> Settings {
    serde_json::from_value(object).expect("the test's settings are an object")
}

#[track_caller]
pub fn value_of(response: Response) -> Value {
    match response.body {
        Some(Body::Reading(reading)) => reading.value,
        other => panic!("the answer is no reading: {other:?}"),
    }
}

/// Takes the readings that wait in a stream, each with its path.
pub fn readings(changes: &mut Changes) -> Vec<(String, Reading)> {
    let waiting = std::iter::from_fn(|| changes.try_next()?.ok());
    waiting
        .filter_map(|delivery| match &delivery.change.what {
            Changed::Value(reading) => Some((delivery.change.path.to_string(), reading.clone())),
            Changed::Event(_) => None,
        })
        .collect()
}
