//! A CoAP client for one device: exchanges, block-wise transfer and observation.

mod blocks;
mod observe;
mod socket;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use socket::Socket;
use spokewise_core::{ErrorKind, Health, Host, Result, Target};
use spokewise_net::{Reconnect, report_health};
use tokio::sync::watch;

use crate::dtls::Context;

pub struct Client {
    pub host: Arc<dyn Host>,
    pub target: Target,
    pub dtls: Option<Context>,
    /// A device that has been silent for so long is asked whether it is still there.
    pub keep_alive: Duration,
    pub largest_body: usize,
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
        let mut reconnect = Reconnect::new(&self.health);
        loop {
            reconnect.next_attempt().await;
            let addresses = self.host.resolve(&self.target).await;
            let mut reason = addresses.as_ref().err().map(|error| error.detail.clone());
            for address in addresses.into_iter().flatten() {
                reason = Some(self.stay_connected(address).await);
                // The device may have forgotten the association, and would then ignore all that is
                // sent.
                self.socket
                    .send_if_modified(|current| current.take_if(|_| self.dtls.is_some()).is_some());
            }
            reconnect.report_down(format!("{}: {}", self.target, reason.unwrap_or_default()));
        }
    }

    /// Returns why the address is of no more use.
    async fn stay_connected(&self, address: SocketAddr) -> String {
        let current = self.socket.borrow().clone();
        let socket = match current.clone().filter(|socket| socket.peer == address) {
            Some(same) => same,
            None => match Socket::open(address, self.dtls.clone(), self.largest_body).await {
                Ok(socket) => socket,
                Err(fault) => return fault.to_string(),
            },
        };
        if current.is_none() {
            self.socket.send_replace(Some(socket.clone()));
        }
        loop {
            if let Err(error) = socket.check(self.keep_alive).await {
                return error.detail;
            }
            self.socket.send_replace(Some(socket.clone()));
            let up = Health {
                security: self.dtls.as_ref().map(|_| "DTLS".to_owned()),
                ..Health::connected()
            };
            report_health(&self.health, up);
            socket.until_check_is_due(self.keep_alive).await;
        }
    }
}
