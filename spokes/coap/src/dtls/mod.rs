//! DTLS 1.2 over one UDP socket, for any number of peers. OpenSSL does the protocol.

mod context;

use std::collections::{HashMap, VecDeque};
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

pub use context::{Context, Keys, require_keys};
use openssl::ssl::{ErrorCode, SslStream};
use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};

/// How often OpenSSL is given the chance to repeat a flight.
const TICK: Duration = Duration::from_millis(500);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
const MAX_HANDSHAKES: usize = 2048;
const MAX_PEERS: usize = 20_000;
const APPLICATION_DATA: u8 = 23;

pub struct Dtls {
    context: Context,
    state: Mutex<State>,
}

/// A peer keeps its association until a new handshake from its address has succeeded.
struct State {
    handshakes: HashMap<SocketAddr, Association>,
    established: HashMap<SocketAddr, Association>,
    /// The further records of a datagram that held several.
    plain: VecDeque<(Vec<u8>, SocketAddr)>,
    next_tick: Instant,
}

struct Association {
    stream: SslStream<Datagrams>,
    /// The client's random number, which tells a new handshake from a repeated hello.
    random: Vec<u8>,
    last_used: Instant,
}

/// The buffers that OpenSSL uses in place of a socket.
#[derive(Default)]
struct Datagrams {
    received: Option<Vec<u8>>,
    to_send: Vec<Vec<u8>>,
}

impl Read for Datagrams {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.received.take().ok_or(io::ErrorKind::WouldBlock)?.as_slice().read(buffer)
    }
}

impl Write for Datagrams {
    fn write(&mut self, datagram: &[u8]) -> io::Result<usize> {
        self.to_send.push(datagram.to_vec());
        Ok(datagram.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Association {
    fn new(context: &Context, peer: SocketAddr, random: &[u8]) -> io::Result<Self> {
        let stream = SslStream::new(context.session(peer)?, Datagrams::default())?;
        Ok(Self { stream, random: random.to_vec(), last_used: Instant::now() })
    }

    /// A datagram that cannot be sent counts as lost.
    fn flush(&mut self, socket: &UdpSocket, peer: SocketAddr) {
        let socket = socket2::SockRef::from(socket);
        self.stream
            .get_mut()
            .to_send
            .drain(..)
            .for_each(|datagram| drop(socket.send_to(&datagram, &peer.into())));
    }

    /// Continues the handshake, and returns whether it is complete.
    fn handshake(
        &mut self,
        socket: &UdpSocket,
        peer: SocketAddr,
        datagram: Option<&[u8]>,
    ) -> io::Result<bool> {
        self.stream.get_mut().received = datagram.map(<[u8]>::to_vec);
        let outcome = self.stream.do_handshake();
        self.flush(socket, peer);
        match outcome {
            Err(fault) if fault.code() != ErrorCode::WANT_READ => {
                let verdict = self.stream.ssl().verify_result();
                let reason = fault
                    .ssl_error()
                    .and_then(|stack| stack.errors().first()?.reason())
                    .unwrap_or("it broke off");
                let reason = if verdict.as_raw() == 0 { reason } else { verdict.error_string() };
                Err(io::Error::other(format!("the DTLS handshake failed: {reason}")))
            }
            outcome => Ok(outcome.is_ok()),
        }
    }
}

/// Adds an association. If the table is full, it removes the one that has been silent longest.
fn insert(
    all: &mut HashMap<SocketAddr, Association>,
    limit: usize,
    peer: SocketAddr,
    new: Association,
) {
    if all.len() >= limit
        && let Some(oldest) =
            all.iter().min_by_key(|(_, entry)| entry.last_used).map(|(peer, _)| *peer)
    {
        all.remove(&oldest);
    }
    all.insert(peer, new);
}

/// The random number of a ClientHello that starts a handshake.
fn hello(datagram: &[u8]) -> Option<&[u8]> {
    let is_first_fragment =
        matches!(datagram.get(..22)?, [22, _, _, 0, 0, .., 1, _, _, _, _, _, 0, 0, 0]);
    datagram.get(27..59).filter(|_| is_first_fragment)
}

impl Dtls {
    pub fn new(context: Context) -> Self {
        let state = State {
            handshakes: HashMap::new(),
            established: HashMap::new(),
            plain: VecDeque::new(),
            next_tick: Instant::now(),
        };
        Self { context, state: Mutex::new(state) }
    }

    /// Makes a client's handshake. Call it before anything else is done with the socket.
    pub async fn connect(&self, socket: &UdpSocket, peer: SocketAddr) -> io::Result<()> {
        let (mut association, mut buffer, mut length) =
            (Association::new(&self.context, peer, &[])?, vec![0; 1 << 16], None);
        let began = Instant::now();
        while !association.handshake(socket, peer, length.map(|length| &buffer[..length]))? {
            if began.elapsed() > CONNECT_TIMEOUT {
                return Err(io::Error::other(
                    "the DTLS handshake was not answered, as happens with a wrong key",
                ));
            }
            length = tokio::time::timeout(TICK, socket.recv(&mut buffer)).await.ok().transpose()?;
        }
        self.state.lock().established.insert(peer, association);
        Ok(())
    }

    /// This is safe to cancel. A client gets an error once its peer has ended the association.
    pub async fn receive(
        &self,
        socket: &UdpSocket,
        buffer: &mut [u8],
    ) -> io::Result<(usize, SocketAddr)> {
        loop {
            let tick = {
                let mut state = self.state.lock();
                if let Some((plain, peer)) = state.plain.pop_front() {
                    return Ok((plain.as_slice().read(buffer)?, peer));
                }
                if state.next_tick <= Instant::now() {
                    state.next_tick = Instant::now() + TICK;
                    state.handshakes.retain(|peer, association| {
                        association.last_used.elapsed() < HANDSHAKE_TIMEOUT
                            && association.handshake(socket, *peer, None).is_ok()
                    });
                }
                if state.handshakes.is_empty() {
                    Instant::now() + HANDSHAKE_TIMEOUT
                } else {
                    state.next_tick
                }
            };
            if let Ok(received) = timeout_at(tick, socket.recv_from(buffer)).await {
                let (length, peer) = received?;
                let datagram = buffer[..length].to_vec();
                self.take(socket, peer, datagram, buffer)?;
            }
        }
    }

    fn take(
        &self,
        socket: &UdpSocket,
        peer: SocketAddr,
        datagram: Vec<u8>,
        scratch: &mut [u8],
    ) -> io::Result<()> {
        let State { handshakes, established, plain, .. } = &mut *self.state.lock();
        let Some(kind) = datagram.first().copied() else { return Ok(()) };
        if let Some(random) = hello(&datagram).filter(|_| self.context.is_server)
            && [&*handshakes, &*established]
                .iter()
                .all(|all| all.get(&peer).is_none_or(|association| association.random != random))
        {
            insert(
                handshakes,
                MAX_HANDSHAKES,
                peer,
                Association::new(&self.context, peer, random)?,
            );
        }
        let is_for_handshake = kind != APPLICATION_DATA || !established.contains_key(&peer);
        let mut datagram = Some(datagram);
        if let Some(mut association) = is_for_handshake.then(|| handshakes.remove(&peer)).flatten()
        {
            let is_complete = association.handshake(socket, peer, datagram.take().as_deref())?;
            let (all, limit) = if is_complete {
                (&mut *established, MAX_PEERS)
            } else {
                (handshakes, MAX_HANDSHAKES)
            };
            insert(all, limit, peer, association);
        }
        let Some(association) = established.get_mut(&peer) else { return Ok(()) };
        association.stream.get_mut().received = datagram;
        let end = loop {
            match association.stream.ssl_read(scratch) {
                Ok(length) => plain.push_back((scratch[..length].to_vec(), peer)),
                Err(end) => break end,
            }
            association.last_used = Instant::now();
        };
        association.flush(socket, peer);
        if end.code() == ErrorCode::WANT_READ {
            return Ok(());
        }
        established.remove(&peer);
        Err(io::Error::other("the peer has ended the DTLS association"))
    }

    pub fn send(&self, socket: &UdpSocket, plain: &[u8], peer: SocketAddr) -> io::Result<()> {
        let established = &mut self.state.lock().established;
        let association = established.get_mut(&peer).ok_or(io::ErrorKind::NotConnected)?;
        association.stream.ssl_write(plain).map_err(io::Error::other)?;
        association.flush(socket, peer);
        Ok(())
    }

    /// Tells the peers, so that they need not wait to find out.
    pub fn close(&self, socket: &UdpSocket) {
        for (peer, mut association) in self.state.lock().established.drain() {
            let _ = association.stream.shutdown();
            association.flush(socket, peer);
        }
    }
}
