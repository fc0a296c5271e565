//! Datagrams between two ends in memory. A paused clock cannot tell when a socket is idle.

use std::io;
use std::net::SocketAddr;

use tokio::sync::{Mutex, mpsc};

/// As on a socket, further datagrams are lost.
const CAPACITY: usize = 1024;

/// A datagram, and the address that the end with the CoAP stack sees as its peer's.
type Addressed = (Vec<u8>, SocketAddr);

pub struct Link {
    sender: mpsc::Sender<Addressed>,
    receiver: Mutex<mpsc::Receiver<Addressed>>,
}

impl Link {
    pub fn pair() -> (Self, Self) {
        let ((to_a, at_a), (to_b, at_b)) = (mpsc::channel(CAPACITY), mpsc::channel(CAPACITY));
        (Self { sender: to_b, receiver: at_a.into() }, Self { sender: to_a, receiver: at_b.into() })
    }

    pub fn send(&self, datagram: &[u8], peer: SocketAddr) -> io::Result<()> {
        self.sender.try_send((datagram.to_vec(), peer)).map_err(io::Error::other)
    }

    /// Like a socket, it goes on waiting when the other end has gone.
    pub async fn receive(&self) -> Addressed {
        match self.receiver.lock().await.recv().await {
            Some(received) => received,
            None => std::future::pending().await,
        }
    }

    pub fn try_receive(&self) -> Option<Addressed> {
        self.receiver.try_lock().ok()?.try_recv().ok()
    }
}
