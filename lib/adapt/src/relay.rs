//! Streams made from other streams.

use std::collections::HashMap;
use std::sync::Arc;

use spokewise_core::{Change, Changes, Delivery, Feed};
use tokio_util::task::AbortOnDropHandle;

/// For this many paths a count of missed changes can wait for the next change that is passed on.
const MAX_CARRIED: usize = 10_000;

/// Streams the changes that `convert` returns, for as long as `source` lasts.
pub fn map(
    source: Changes,
    mut convert: impl FnMut(&Arc<Change>) -> Option<Arc<Change>> + Send + 'static,
) -> Changes {
    map_deliveries(source, move |delivery| convert(&delivery.change))
}

/// Like [`map`], for a conversion that must know of missed changes or may give several.
pub fn map_deliveries<I: IntoIterator<Item = Arc<Change>>>(
    source: Changes,
    convert: impl FnMut(&Delivery) -> I + Send + 'static,
) -> Changes {
    let (feed, changes) = Changes::channel();
    changes.holding(forward(source, feed, convert))
}

/// Merges several streams into one, which ends with the first of them.
pub fn merge(sources: Vec<Changes>) -> Changes {
    let (feed, changes) = Changes::channel();
    feed.expect_sources(sources.len());
    let tasks = sources
        .into_iter()
        .map(|source| forward(source, feed.clone(), |same| Some(same.change.clone())));
    changes.holding(tasks.collect::<Vec<_>>())
}

fn forward<I: IntoIterator<Item = Arc<Change>>>(
    mut source: Changes,
    feed: Feed,
    mut convert: impl FnMut(&Delivery) -> I + Send + 'static,
) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(async move {
        let mut carried = HashMap::new();
        loop {
            let next = match source.next().await {
                Ok(next) => next,
                Err(reason) => return feed.end(reason),
            };
            let path = &next.change.path;
            let earlier = if carried.is_empty() { None } else { carried.remove(path) };
            let mut missed = next.missed.saturating_add(earlier.unwrap_or(0));
            for change in convert(&next) {
                feed.send(change, std::mem::take(&mut missed));
            }
            if missed > 0 && carried.len() < MAX_CARRIED {
                carried.insert(path.clone(), missed);
            }
            tokio::task::consume_budget().await;
        }
    }))
}

#[cfg(test)]
mod tests {
    use spokewise_core::{Changed, Reading};
    use spokewise_testkit::path;

    use super::*;

    #[tokio::test]
    async fn the_missed_count_of_a_dropped_change_goes_with_the_next_at_its_path() {
        let (feed, source) = Changes::channel();
        let dropped = Changed::Value(Reading::good(0));
        let mut changes =
            map(source, move |change| (change.what != dropped).then(|| change.clone()));
        for (at, number, missed) in [("/a", 0, 3), ("/b", 1, 0), ("/a", 1, 1), ("/a", 2, 0)] {
            feed.send(Change::value(path(at), Reading::good(number)), missed);
        }
        for missed in [0, 4, 0] {
            assert_eq!(changes.next().await.unwrap().missed, missed);
        }
    }
}
