//! The message layer of the client: one request, and the responses that carry its token.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use coap_lite::{MessageType, Packet};
use parking_lot::Mutex;
use spokewise_core::{Error, ErrorKind, Result, Turnstile};
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::dtls::Context;
use crate::message::{self, Options};
use crate::registry::GET;
use crate::wire::{SendOutcome, Wire};

const MAX_WAITING: usize = 4096;
/// This many notifications may wait for one observation. Further ones are left unacknowledged.
const BACKLOG: usize = 256;
const REMEMBERED_IDS: usize = 1024;
/// This leaves time for a ping and its first retransmission.
const PING_TIMEOUT: Duration = Duration::from_secs(5);

type Token = [u8; 8];

pub struct Socket {
    pub peer: SocketAddr,
    pub largest_body: usize,
    /// Each resource has one transfer at a time, since a device keeps one state for its blocks.
    pub transfers: Turnstile<Vec<Vec<u8>>>,
    shared: Arc<Shared>,
    permits: Semaphore,
    _receiving: AbortOnDropHandle<()>,
}

struct Shared {
    wire: Wire,
    listeners: Mutex<HashMap<Token, mpsc::Sender<Packet>>>,
    /// The system has reported that nothing listens at the peer's port.
    refused: Notify,
    /// This is `None` after such a report.
    last_heard: Mutex<Option<Instant>>,
}

/// The responses to one token. Once it is dropped, the device's notifications are reset.
pub struct Listener {
    shared: Arc<Shared>,
    token: Token,
    pub responses: mpsc::Receiver<Packet>,
}

impl Socket {
    pub async fn open(
        peer: SocketAddr,
        dtls: Option<Context>,
        largest_body: usize,
    ) -> io::Result<Arc<Self>> {
        let wire = Wire::connect(peer, dtls).await?;
        let shared = Arc::new(Shared {
            wire,
            listeners: Mutex::default(),
            refused: Notify::new(),
            last_heard: Mutex::default(),
        });
        let _receiving = AbortOnDropHandle::new(tokio::spawn(shared.clone().receive()));
        Ok(Arc::new(Self {
            peer,
            largest_body,
            transfers: Turnstile::default(),
            shared,
            permits: Semaphore::new(MAX_WAITING),
            _receiving,
        }))
    }

    pub fn listen(&self) -> Listener {
        let (token, (sender, responses)) = (rand::random(), mpsc::channel(BACKLOG));
        self.shared.listeners.lock().insert(token, sender);
        Listener { shared: self.shared.clone(), token, responses }
    }

    pub async fn exchange(&self, request: Packet) -> Result<Packet> {
        self.ask(request, &mut self.listen()).await
    }

    /// Sends a confirmable request, and gives the next response to the listener's token.
    pub async fn ask(&self, mut request: Packet, listener: &mut Listener) -> Result<Packet> {
        let full = |_| {
            ErrorKind::Overloaded
                .because(format!("{MAX_WAITING} requests are already waiting for the device"))
        };
        let _permit = self.permits.try_acquire().map_err(full)?;
        request.set_token(listener.token.to_vec());
        let is_change = request.code() != GET;
        let unconfirmed = |error: Error| match is_change {
            true => ErrorKind::Unconfirmed.because(format!(
                "{}; the change was sent and may or may not have happened",
                error.detail
            )),
            false => error,
        };
        let mut was_repeated = false;
        let delivery = tokio::select! {
            biased;
            // A response shows that the request arrived, even if its acknowledgement did not.
            Some(response) = listener.responses.recv() => return Ok(response),
            delivery = self.deliver(request, &mut was_repeated) => delivery,
        };
        match delivery {
            Ok(SendOutcome::Acknowledged) => {}
            Ok(SendOutcome::Reset) => {
                return Err(ErrorKind::Failed
                    .because("the device rejected the message")
                    .with_native("Reset"));
            }
            Ok(SendOutcome::Unanswered) => {
                return Err(unconfirmed(ErrorKind::Timeout.because("the device does not answer")));
            }
            Err(refusal) => return Err(if was_repeated { unconfirmed(refusal) } else { refusal }),
        }
        tokio::select! {
            biased;
            Some(response) = listener.responses.recv() => Ok(response),
            () = self.shared.refused.notified() => Err(unconfirmed(refusal())),
        }
    }

    /// Pings the device, unless it has been heard from within `silence`.
    pub async fn check(&self, silence: Duration) -> Result<()> {
        let is_recent =
            || self.shared.last_heard.lock().is_some_and(|heard| heard.elapsed() < silence);
        if is_recent() {
            return Ok(());
        }
        match timeout(PING_TIMEOUT, self.deliver(message::new(0), &mut false)).await {
            Ok(Ok(SendOutcome::Reset | SendOutcome::Acknowledged)) => Ok(()),
            Ok(Err(refusal)) => Err(refusal),
            _ if is_recent() => Ok(()),
            _ => Err(ErrorKind::Unavailable.because("the device does not answer")),
        }
    }

    pub async fn until_check_is_due(&self, silence: Duration) {
        let Some(heard) = *self.shared.last_heard.lock() else { return };
        let _ = tokio::time::timeout_at(heard + silence, self.until_refused()).await;
    }

    pub async fn until_refused(&self) -> Error {
        self.shared.refused.notified().await;
        refusal()
    }

    async fn deliver(&self, packet: Packet, was_repeated: &mut bool) -> Result<SendOutcome> {
        let wire = &self.shared.wire;
        let _turn = wire.turn(self.peer).await;
        let repeat = || {
            *was_repeated = true;
            None
        };
        tokio::select! {
            biased;
            refusal = self.until_refused() => Err(refusal),
            outcome = wire.send_confirmed(packet, self.peer, repeat) => Ok(outcome),
        }
    }
}

fn refusal() -> Error {
    ErrorKind::Unavailable.because("nothing listens at the device's port")
}

impl Shared {
    async fn receive(self: Arc<Self>) {
        let (mut buffer, mut seen) = (vec![0; 1 << 16], VecDeque::new());
        loop {
            let Ok((length, peer)) = self.wire.receive(&mut buffer).await else {
                *self.last_heard.lock() = None;
                self.refused.notify_waiters();
                continue;
            };
            let Ok(packet) = message::parse(&buffer[..length]) else { continue };
            *self.last_heard.lock() = Some(Instant::now());
            let (kind, id) = (packet.header.get_type(), packet.header.message_id);
            if let Some(reply) = self
                .take(packet, peer, &mut seen)
                .filter(|reply| *reply == MessageType::Reset || kind == MessageType::Confirmable)
            {
                self.wire.send(&message::empty(reply, id), peer).await;
            }
        }
    }

    /// Hands a packet to whoever awaits it, and says how it is to be answered.
    fn take(
        &self,
        packet: Packet,
        peer: SocketAddr,
        seen: &mut VecDeque<(u16, Vec<u8>)>,
    ) -> Option<MessageType> {
        let (kind, id) = (packet.header.get_type(), packet.header.message_id);
        let is_usable = packet.code() >> 5 >= 2 && message::unusable_option(&packet).is_none();
        let listener = self.listeners.lock().get(packet.get_token()).filter(|_| is_usable).cloned();
        let mark = (id, packet.get_token().to_vec());
        match (kind, listener) {
            (MessageType::Reset, _) => self.wire.settle(peer, id, SendOutcome::Reset),
            (MessageType::Acknowledgement, listener) => {
                // A repeated acknowledgement may hold a response that has been given already.
                if self.wire.awaits(peer, id) && (listener.is_some() || packet.code() == 0) {
                    listener.map(|listener| listener.try_send(packet));
                    self.wire.settle(peer, id, SendOutcome::Acknowledged);
                }
            }
            _ if seen.contains(&mark) => return Some(MessageType::Acknowledgement),
            (_, None) => return Some(MessageType::Reset),
            (_, Some(listener)) => {
                listener.try_send(packet).ok()?;
                seen.push_front(mark);
                seen.truncate(REMEMBERED_IDS);
                return Some(MessageType::Acknowledgement);
            }
        }
        None
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.shared.listeners.lock().remove(&self.token);
    }
}
