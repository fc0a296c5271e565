//! Sends a session's hellos and its requests for announcements.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use spokewise_core::{Host, Result};
use tokio::sync::{Semaphore, mpsc, watch};

use super::announcement::describe;
use super::{Announcement, Greeting};

const MAX_CONCURRENT_REQUESTS: usize = 128;

/// A reason to ask for an announcement.
pub enum Hint {
    Answer(SocketAddr, Result<Greeting>),
    Mismatch(SocketAddr),
}

pub struct Prober {
    host: Arc<dyn Host>,
    pub timeout: Duration,
    hints: mpsc::Sender<Hint>,
    hellos: watch::Sender<()>,
    permits: Semaphore,
}

impl Prober {
    pub fn new(
        host: Arc<dyn Host>,
        timeout: Duration,
        hints: mpsc::Sender<Hint>,
        hellos: watch::Sender<()>,
    ) -> Arc<Self> {
        Arc::new(Self {
            host,
            timeout,
            hints,
            hellos,
            permits: Semaphore::new(MAX_CONCURRENT_REQUESTS),
        })
    }

    pub fn send_hello(&self) {
        self.hellos.send_replace(());
    }

    pub async fn describe(&self, source: SocketAddr) -> Result<Announcement> {
        let _permit = self.permits.acquire().await;
        describe(&*self.host, source, self.timeout).await
    }

    /// Starts the discovery of whatever is at this address, without waiting for a hello.
    pub fn rediscover(&self, source: SocketAddr) {
        let _ = self.hints.try_send(Hint::Mismatch(source));
    }
}
