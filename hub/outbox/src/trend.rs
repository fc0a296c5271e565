//! Notices a backlog that grows although the provider is connected.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use spokewise_core::State;

use crate::{Order, Outbox};

const INTERVAL: Duration = Duration::from_secs(1);
/// The backlog must grow in both halves of this many intervals, so that one burst is no trend.
const SPAN: usize = 6;

impl Outbox {
    pub(crate) async fn follow_trend(&self) {
        let (mut changed, mut counts) = (self.changed.subscribe(), VecDeque::new());
        loop {
            let count = self.writes.size().count;
            if count == 0 || self.state() != State::Connected {
                counts.clear();
            } else {
                counts.push_front(count);
                counts.truncate(SPAN + 1);
            }
            let was_behind = self.is_falling_behind.load(Relaxed);
            let is_behind = counts.get(SPAN).is_some_and(|oldest| {
                let middle = counts[SPAN / 2];
                if was_behind { count >= *oldest } else { count > middle && middle > *oldest }
            });
            self.is_falling_behind.store(is_behind, Relaxed);
            if let Some(warning) = self.trend_warning().filter(|_| !was_behind) {
                tracing::warn!(queue = self.writes.name, "{warning}");
            }
            if count == 0 {
                let _ = changed.changed().await;
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    pub(crate) fn trend_warning(&self) -> Option<String> {
        let is_behind = self.is_falling_behind.load(Relaxed) && self.has_backlog();
        let cure = match self.settings.order {
            Order::Session => {
                "set the outbox's order to perPath if only each path's order matters, or write less often"
            }
            Order::PerPath => {
                "write to each path less often, or list the waiting writes to see which device fails"
            }
        };
        is_behind.then(|| format!("the outbox is growing although the provider is up; {cure}"))
    }
}
