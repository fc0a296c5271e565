//! A CoAP client for one device: exchanges, block-wise transfer and observation.

mod blocks;
mod echo;
mod inbox;
mod observe;
mod socket;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use inbox::Received;
pub use socket::{Sizes, Socket};
use spokewise_core::{ErrorKind, Health, Host, Result, Target};
use spokewise_net::{Reconnect, report_health};
use tokio::sync::watch;

use crate::dtls::Context;
use crate::wire::Wire;

pub struct Client {
    pub host: Arc<dyn Host>,
    pub target: Target,
    pub dtls: Option<Context>,
    /// A device that has been silent for so long is asked whether it is still there.
    pub keep_alive: Duration,
    pub sizes: Sizes,
    pub health: watch::Sender<Health>,
    pub socket: watch::Sender<Option<Arc<Socket>>>,
}

impl Client {
    /// A device that counts as down is still tried: it may just ignore pings.
    pub async fn socket(&self) -> Result<Arc<Socket>> {
        let mut health = self.health.subscribe();
        let mut socket = self.socket.subscribe();
        tokio::select! {
            biased;
            _ = socket.wait_for(Option::is_some) => {}
            _ = health.wait_for(|health| health.error.is_some()) => {}
        }
        let down = || {
            ErrorKind::Unavailable.because(self.health.borrow().error.clone().unwrap_or_default())
        };
        self.socket.borrow().clone().ok_or_else(down)
    }

    /// Keeps a socket to whichever of the device's addresses answers.
    pub async fn run(self: Arc<Self>) {
        let (mut reconnect, mut current) = (Reconnect::new(&self.health), None);
        loop {
            reconnect.next_attempt().await;
            let addresses = self.host.resolve(&self.target).await;
            let mut reason = addresses.as_ref().err().map(|error| error.detail.clone());
            for address in addresses.into_iter().flatten() {
                reason = Some(self.stay_connected(address, &mut current).await);
                // The device may have forgotten the association, or may not know our new address,
                // and would then ignore all that is sent.
                if self.dtls.is_some() {
                    current = None;
                    self.use_socket(None);
                }
            }
            reconnect.report_down(format!("{}: {}", self.target, reason.unwrap_or_default()));
        }
    }

    /// Observations on another socket end, and are started again on this one.
    fn use_socket(&self, socket: Option<&Arc<Socket>>) {
        let earlier = self.socket.send_replace(socket.cloned());
        if let Some(earlier) = earlier
            && socket.is_none_or(|socket| !Arc::ptr_eq(socket, &earlier))
        {
            earlier.retired.cancel();
        }
    }

    /// Returns why the address is of no more use. `current` is that of the socket in use.
    async fn stay_connected(
        &self,
        address: SocketAddr,
        current: &mut Option<SocketAddr>,
    ) -> String {
        let in_use = self.socket.borrow().clone();
        let socket = match in_use.filter(|_| *current == Some(address)) {
            Some(same) => same,
            None => match Wire::connect(address, self.dtls.clone()).await {
                Ok((wire, peer)) => Socket::new(wire, peer, self.sizes),
                Err(fault) => return fault.to_string(),
            },
        };
        if current.is_none() {
            *current = Some(address);
            self.use_socket(Some(&socket));
        }
        let mut is_doubted = false;
        loop {
            let is_alive = || !is_doubted && socket.was_heard_within(self.keep_alive);
            if !is_alive()
                && let Err(error) = socket.ping().await
                && !is_alive()
            {
                return error.detail;
            }
            *current = Some(address);
            self.use_socket(Some(&socket));
            let up = Health {
                security: self.dtls.as_ref().map(|_| "DTLS".to_owned()),
                ..Health::connected()
            };
            report_health(&self.health, up);
            is_doubted = socket.until_doubtful(self.keep_alive).await;
        }
    }
}
