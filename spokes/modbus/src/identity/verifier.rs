//! Checks, for each new Modbus connection, that it leads to the device that was discovered.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Announcement;
use super::prober::Prober;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Same,
    /// The device does not answer `DESCRIBE` at present.
    Silent,
    Different,
}

pub struct Verifier {
    /// Where the device answers hellos.
    pub source: SocketAddr,
    pub expected: Announcement,
    prober: Arc<Prober>,
    /// The last verdict, with the number of the connection that it applies to.
    verdict: Mutex<Option<(u64, Verdict)>>,
    asking: tokio::sync::Mutex<()>,
}

impl Verifier {
    pub fn new(source: SocketAddr, expected: Announcement, prober: Arc<Prober>) -> Self {
        Self { source, expected, prober, verdict: Mutex::default(), asking: Default::default() }
    }

    /// Returns the connection that a request may use, or else 0, which no connection has.
    pub fn connection(&self, is_write: bool) -> u64 {
        self.valid_verdict(is_write).map_or(0, |(connection, _)| connection)
    }

    pub async fn verify(&self, connection: u64, is_write: bool) -> Verdict {
        let _guard = self.asking.lock().await;
        if let Some((_, verdict)) =
            self.valid_verdict(is_write).filter(|(verified, _)| *verified == connection)
        {
            return verdict;
        }
        let verdict = match self.prober.describe(self.source).await {
            Ok(announced) if announced == self.expected => Verdict::Same,
            // A device that was found to be different stays so when it stops answering.
            Err(error) if error.kind.is_outage() && !self.was(Verdict::Different) => {
                Verdict::Silent
            }
            _ => Verdict::Different,
        };
        *self.verdict.lock() = Some((connection, verdict));
        if verdict == Verdict::Different {
            self.prober.rediscover(self.source);
        }
        verdict
    }

    pub fn is_silent(&self) -> bool {
        self.was(Verdict::Silent)
    }

    /// Notes that the device has answered a hello, so that the next request verifies it again.
    pub fn clear_silence(&self) {
        self.verdict.lock().take_if(|(_, verdict)| *verdict == Verdict::Silent);
    }

    /// Nothing more is sent until the device is found to be the same after all.
    pub fn invalidate(&self) {
        *self.verdict.lock() = Some((0, Verdict::Different));
    }

    fn was(&self, verdict: Verdict) -> bool {
        self.verdict.lock().is_some_and(|(_, last)| last == verdict)
    }

    fn valid_verdict(&self, is_write: bool) -> Option<(u64, Verdict)> {
        let verdict = *self.verdict.lock();
        verdict.filter(|(_, verdict)| {
            *verdict == Verdict::Same || *verdict == Verdict::Silent && !is_write
        })
    }
}
