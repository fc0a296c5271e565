//! Streams made from other streams.

use std::sync::Arc;

use spokewise_core::{Change, Changes, Feed};
use tokio_util::task::AbortOnDropHandle;

/// Streams the changes that `convert` returns, for as long as `source` lasts.
pub fn map(
    source: Changes,
    convert: impl FnMut(&Arc<Change>) -> Option<Arc<Change>> + Send + 'static,
) -> Changes {
    let (feed, changes) = Changes::channel();
    changes.holding(forward(source, feed, convert))
}

/// Merges several streams into one, which ends with the first of them.
pub fn merge(sources: Vec<Changes>) -> Changes {
    let (feed, changes) = Changes::channel();
    feed.expect_sources(sources.len());
    let tasks =
        sources.into_iter().map(|source| forward(source, feed.clone(), |same| Some(same.clone())));
    changes.holding(tasks.collect::<Vec<_>>())
}

fn forward(
    mut source: Changes,
    feed: Feed,
    mut convert: impl FnMut(&Arc<Change>) -> Option<Arc<Change>> + Send + 'static,
) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            match source.next().await {
                Ok(next) => convert(&next.change)
                    .into_iter()
                    .for_each(|change| feed.send(change, next.missed)),
                Err(reason) => return feed.end(reason),
            }
            tokio::task::consume_budget().await;
        }
    }))
}
