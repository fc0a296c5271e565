//! What comes from the device: each response goes to whoever awaits its token.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use coap_lite::{MessageType, Packet};
use parking_lot::Mutex;
use spokewise_core::Timestamp;
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;

use super::echo::Echo;
use crate::message::{self, Options};
use crate::wire::{Peer, SendOutcome, Wire};

/// This many notifications may wait for one observation. Further ones are left unacknowledged.
const BACKLOG: usize = 256;
const REMEMBERED_IDS: usize = 1024;

type Token = [u8; 8];

/// A response, and when it arrived.
pub struct Received {
    pub packet: Packet,
    pub arrival: Timestamp,
}

pub struct Inbox {
    pub wire: Wire,
    pub peer: Peer,
    pub echo: Mutex<Echo>,
    /// The system has reported that nothing listens at the peer's port.
    pub refused: Notify,
    /// This is `None` after such a report.
    pub last_heard: Mutex<Option<Instant>>,
    listeners: Mutex<HashMap<Token, mpsc::Sender<Received>>>,
}

/// The responses to one token. Once it is dropped, the device's notifications are reset.
pub struct Listener {
    inbox: Arc<Inbox>,
    pub token: Token,
    pub responses: mpsc::Receiver<Received>,
}

impl Inbox {
    pub fn new(wire: Wire, peer: Peer) -> Arc<Self> {
        Arc::new(Self {
            wire,
            peer,
            echo: Mutex::default(),
            refused: Notify::new(),
            last_heard: Mutex::default(),
            listeners: Mutex::default(),
        })
    }

    pub fn listen(self: &Arc<Self>) -> Listener {
        let (token, (sender, responses)) = (rand::random(), mpsc::channel(BACKLOG));
        self.listeners.lock().insert(token, sender);
        Listener { inbox: self.clone(), token, responses }
    }

    pub async fn run(self: Arc<Self>) {
        let (mut buffer, mut seen) = (vec![0; 1 << 16], VecDeque::new());
        loop {
            let Ok((length, _)) = self.wire.receive(&mut buffer).await else {
                *self.last_heard.lock() = None;
                self.refused.notify_waiters();
                continue;
            };
            let Ok(packet) = message::parse(&buffer[..length]) else { continue };
            *self.last_heard.lock() = Some(Instant::now());
            let (kind, id) = (packet.header.get_type(), packet.header.message_id);
            if let Some(reply) = self
                .take(packet, &mut seen)
                .filter(|reply| *reply == MessageType::Reset || kind == MessageType::Confirmable)
            {
                self.wire.send(&message::empty(reply, id), self.peer).await;
            }
        }
    }

    /// Hands a packet to whoever awaits it, and says how it is to be answered.
    fn take(&self, packet: Packet, seen: &mut VecDeque<(u16, Vec<u8>)>) -> Option<MessageType> {
        let (kind, id) = (packet.header.get_type(), packet.header.message_id);
        let is_usable = packet.code() >> 5 >= 2 && message::unusable_option(&packet).is_none();
        let listener = self.listeners.lock().get(packet.get_token()).filter(|_| is_usable).cloned();
        let mark = (id, packet.get_token().to_vec());
        let hand_over = |listener: mpsc::Sender<Received>| {
            self.echo.lock().note(&packet);
            listener.try_send(Received { packet, arrival: Timestamp::now() }).ok()
        };
        match (kind, listener) {
            (MessageType::Reset, _) => self.wire.settle(self.peer, id, SendOutcome::Reset),
            // A repeated acknowledgement may hold a response that has been given already.
            (MessageType::Acknowledgement, _) if !self.wire.awaits(self.peer, id) => {}
            // Whatever it holds, the message has arrived. Some servers answer a ping with 4.04.
            (MessageType::Acknowledgement, listener) => {
                listener.and_then(hand_over);
                self.wire.settle(self.peer, id, SendOutcome::Acknowledged);
            }
            _ if seen.contains(&mark) => return Some(MessageType::Acknowledgement),
            (_, None) => return Some(MessageType::Reset),
            (_, Some(listener)) => {
                hand_over(listener)?;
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
        self.inbox.listeners.lock().remove(&self.token);
    }
}
