//! A session's ways of asking the network about devices.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use spokewise_core::{Host, Result};
use tokio::sync::{Semaphore, mpsc, watch};

use super::announcement::interview;
use super::{Announcement, Hint};

const MOST_INTERVIEWS: usize = 128;

pub struct Inquirer {
    host: Arc<dyn Host>,
    pub timeout: Duration,
    hints: mpsc::Sender<Hint>,
    hellos: watch::Sender<()>,
    interviews: Semaphore,
}

impl Inquirer {
    pub fn new(
        host: Arc<dyn Host>,
        timeout: Duration,
        hints: mpsc::Sender<Hint>,
        hellos: watch::Sender<()>,
    ) -> Arc<Self> {
        Arc::new(Self { host, timeout, hints, hellos, interviews: Semaphore::new(MOST_INTERVIEWS) })
    }

    pub fn say_hello(&self) {
        self.hellos.send_replace(());
    }

    pub async fn interview(&self, source: SocketAddr) -> Result<Announcement> {
        let _place = self.interviews.acquire().await;
        interview(&*self.host, source, self.timeout).await
    }

    /// Has whatever is there discovered, without waiting for a hello.
    pub fn look_into(&self, source: SocketAddr) {
        let _ = self.hints.try_send(Hint::Doubt(source));
    }
}
