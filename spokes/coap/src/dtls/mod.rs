//! DTLS 1.2 over one UDP socket, for any number of peers. OpenSSL does the protocol.

mod association;
mod context;
mod peers;
mod record;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque};
use std::io::{self, Read};
use std::time::Duration;

use association::Association;
pub use context::{Context, Keys, require_keys};
use parking_lot::Mutex;
pub use peers::Id;
use peers::Peers;
use record::{APPLICATION_DATA, Record, hello};
use tokio::time::{Instant, timeout, timeout_at};

use crate::udp::{Route, Udp};

/// How often OpenSSL is given the chance to repeat a flight.
const TICK: Duration = Duration::from_millis(500);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
const MAX_HANDSHAKES: usize = 2048;

pub struct Dtls {
    context: Context,
    state: Mutex<State>,
}

/// A peer keeps its association until a new handshake from its address has succeeded.
struct State {
    handshakes: HashMap<Route, Association>,
    peers: Peers,
    /// The messages that have been decrypted and not yet given out.
    plain: VecDeque<(Vec<u8>, Id)>,
    next_tick: Instant,
}

impl Dtls {
    pub fn new(context: Context) -> Self {
        let state = State {
            handshakes: HashMap::new(),
            peers: Peers::default(),
            plain: VecDeque::new(),
            next_tick: Instant::now(),
        };
        Self { context, state: Mutex::new(state) }
    }

    /// Makes a client's handshake. Call it before anything else is done with the socket.
    pub async fn connect(&self, udp: &Udp, route: Route) -> io::Result<Id> {
        let mut association = Association::new(self.context.session(route.remote)?, route, &[])?;
        let (began, mut buffer, mut length) = (Instant::now(), vec![0; 1 << 16], None);
        while !association.handshake(udp, length.map(|length| &buffer[..length]))? {
            if began.elapsed() > CONNECT_TIMEOUT {
                return Err(io::Error::other(
                    "the DTLS handshake was not answered, as happens with a wrong key",
                ));
            }
            let received = timeout(TICK, udp.receive(&mut buffer)).await.ok().transpose()?;
            length = received.map(|(length, _)| length);
        }
        Ok(self.state.lock().peers.insert(association))
    }

    /// This is safe to cancel. A client gets an error once its peer has ended the association.
    pub async fn receive(&self, udp: &Udp, buffer: &mut [u8]) -> io::Result<(usize, Id)> {
        loop {
            let tick = {
                let mut state = self.state.lock();
                if let Some((plain, peer)) = state.plain.pop_front() {
                    return Ok((plain.as_slice().read(buffer)?, peer));
                }
                if state.next_tick <= Instant::now() {
                    state.next_tick = Instant::now() + TICK;
                    state.handshakes.retain(|_, association| {
                        association.last_used.elapsed() < HANDSHAKE_TIMEOUT
                            && association.handshake(udp, None).is_ok()
                    });
                }
                if state.handshakes.is_empty() {
                    Instant::now() + HANDSHAKE_TIMEOUT
                } else {
                    state.next_tick
                }
            };
            if let Ok(received) = timeout_at(tick, udp.receive(buffer)).await {
                let (length, route) = received?;
                let datagram = buffer[..length].to_vec();
                self.take(udp, route, &datagram, buffer)?;
            }
        }
    }

    fn take(&self, udp: &Udp, route: Route, datagram: &[u8], scratch: &mut [u8]) -> io::Result<()> {
        let State { handshakes, peers, plain, .. } = &mut *self.state.lock();
        let Some(kind) = datagram.first().copied() else { return Ok(()) };
        if let Some(random) = hello(datagram).filter(|_| self.context.is_server)
            && handshakes.get(&route).is_none_or(|begun| begun.random != random)
            && peers.at(route).is_none_or(|(_, established)| established.random != random)
        {
            if handshakes.len() >= MAX_HANDSHAKES
                && let Some((&oldest, _)) = handshakes.iter().min_by_key(|(_, one)| one.last_used)
            {
                handshakes.remove(&oldest);
            }
            let ssl = self.context.session(route.remote)?;
            handshakes.insert(route, Association::new(ssl, route, random)?);
        }
        let is_for_handshake = kind != APPLICATION_DATA || peers.at(route).is_none();
        let mut unread = Some(datagram);
        if is_for_handshake && let Some(mut association) = handshakes.remove(&route) {
            match association.handshake(udp, unread.take())? {
                true => drop(peers.insert(association)),
                false => drop(handshakes.insert(route, association)),
            }
        }
        if let Some((id, association)) = peers.at(route) {
            let (messages, is_open) = association.read(udp, unread, scratch);
            unread.take_if(|_| !messages.is_empty());
            plain.extend(messages.into_iter().map(|message| (message, id)));
            if !is_open {
                peers.remove(id);
                return Err(io::Error::other("the peer has ended the DTLS association"));
            }
        }
        if let Some(record) = unread.and_then(Record::first_in)
            && let Some((id, messages)) = peers.follow(udp, &record, route, scratch)
        {
            plain.extend(messages.into_iter().map(|message| (message, id)));
        }
        Ok(())
    }

    pub fn is_open(&self, peer: Id) -> bool {
        self.state.lock().peers.get(peer).is_some()
    }

    pub fn send(&self, udp: &Udp, plain: &[u8], peer: Id) -> io::Result<()> {
        self.state.lock().peers.get(peer).ok_or(io::ErrorKind::NotConnected)?.write(udp, plain)
    }

    pub fn close(&self, udp: &Udp) {
        self.state.lock().peers.close(udp);
    }
}
