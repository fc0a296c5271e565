//! One link with its subscriptions, and the work that keeps both going.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use spokewise_core::Error;
use tokio_util::task::TaskTracker;

use crate::client::ActiveSession;
use crate::model::SharedLink;
use crate::monitor::Monitor;

pub struct MonitoredLink {
    pub link: Arc<SharedLink>,
    pub monitor: Arc<Monitor>,
    /// Has a token for each watch that is attached to this link.
    pub watches: TaskTracker,
}

impl MonitoredLink {
    pub(super) fn new(session: ActiveSession, monitor: Arc<Monitor>) -> Self {
        Self { link: Arc::new(SharedLink::new(session)), monitor, watches: TaskTracker::new() }
    }

    /// Does the link's work until it breaks, and says why it did.
    pub(super) async fn run(&self, silence: Duration, probe_interval: Duration) -> Error {
        let [reads, writes, translations] = self.link.batchers();
        // Unlike with `select!`, only the future that was woken is polled.
        let mut tasks = FuturesUnordered::from_iter([
            self.link.channel.ended().boxed(),
            reads,
            writes,
            translations,
            async { self.monitor.run(&self.link).await }.boxed(),
            self.probe(probe_interval).boxed(),
            self.link.notice_silence(silence).boxed(),
        ]);
        tasks.select_next_some().await
    }

    pub(super) fn end(&self, reason: &Error) {
        self.link.end(reason);
        self.monitor.suspend(&self.link);
        self.watches.close();
    }

    async fn probe(&self, interval: Duration) -> Error {
        loop {
            tokio::time::sleep(interval).await;
            self.link.model.pages.expire();
            if let Err(halted) = self.link.probe().await {
                return halted;
            }
        }
    }
}
