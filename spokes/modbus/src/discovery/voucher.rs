//! Checks, for each new Modbus connection, that it leads to the device that was discovered.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Announcement;
use super::inquirer::Inquirer;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Same,
    /// It announces nothing at present.
    Mute,
    Different,
}

pub struct Voucher {
    /// Where the device answers hellos.
    pub source: SocketAddr,
    pub expected: Announcement,
    inquirer: Arc<Inquirer>,
    /// With the number of the connection that it is about.
    verdict: Mutex<Option<(u64, Verdict)>>,
    asking: tokio::sync::Mutex<()>,
}

impl Voucher {
    pub(super) fn new(source: SocketAddr, expected: Announcement, inquirer: Arc<Inquirer>) -> Self {
        Self { source, expected, inquirer, verdict: Mutex::default(), asking: Default::default() }
    }

    /// The connection that a request may use; else 0, which none has.
    pub fn connection(&self, is_write: bool) -> u64 {
        self.standing(is_write).map_or(0, |(connection, _)| connection)
    }

    pub async fn vouch(&self, connection: u64, is_write: bool) -> Verdict {
        let _alone = self.asking.lock().await;
        if let Some((_, verdict)) = self.standing(is_write).filter(|own| own.0 == connection) {
            return verdict;
        }
        let verdict = match self.inquirer.interview(self.source).await {
            Ok(announced) if announced == self.expected => Verdict::Same,
            // Falling silent does not undo having been another.
            Err(error) if error.kind.is_outage() && !self.was(Verdict::Different) => Verdict::Mute,
            _ => Verdict::Different,
        };
        *self.verdict.lock() = Some((connection, verdict));
        if verdict == Verdict::Different {
            self.inquirer.look_into(self.source);
        }
        verdict
    }

    pub fn is_mute(&self) -> bool {
        self.was(Verdict::Mute)
    }

    /// The device has been heard from, so the next request asks it again.
    pub(super) fn end_muteness(&self) {
        self.verdict.lock().take_if(|(_, verdict)| *verdict == Verdict::Mute);
    }

    /// Nothing more is sent until the device is found to be the same after all.
    pub(super) fn doubt(&self) {
        *self.verdict.lock() = Some((0, Verdict::Different));
    }

    fn was(&self, verdict: Verdict) -> bool {
        self.verdict.lock().is_some_and(|(_, own)| own == verdict)
    }

    fn standing(&self, is_write: bool) -> Option<(u64, Verdict)> {
        let verdict = *self.verdict.lock();
        verdict.filter(|(_, own)| *own == Verdict::Same || *own == Verdict::Mute && !is_write)
    }
}
