//! The socket to a broker. All packets sent between two exchanges leave in one system call.
//! rumqttc's event loop would make one call for each packet.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::BytesMut;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, timeout};
use tokio_util::io::{poll_read_buf, poll_write_buf};

use crate::Access;
use crate::codec::Version;
use crate::liveness::Liveness;
use crate::packets::{Cause, ConnectAck, ConnectRequest, Failure, IncomingPacket, OutgoingPacket};

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const READ_BYTES: usize = 8 << 10;
/// No more messages are taken while this much is unsent.
const MAX_UNSENT_BYTES: usize = 64 << 10;

trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Sync + Unpin> Socket for S {}

pub struct Wire {
    pub version: Version,
    socket: Box<dyn Socket>,
    unread: BytesMut,
    unsent: BytesMut,
    max_incoming_bytes: usize,
    /// This is `None` until the broker has accepted the connection.
    ticks: Option<Interval>,
    liveness: Liveness,
    /// How many pings have been sent, and how many of them have been answered.
    pub pings: u64,
    pub pongs: u64,
}

impl Wire {
    pub async fn open(
        address: SocketAddr,
        access: &Access,
        version: Version,
    ) -> Result<Self, Failure> {
        let socket = timeout(CONNECT_TIMEOUT, dial(address, access)).await;
        let socket = socket.map_err(|_| Cause::Other.because(unanswered(CONNECT_TIMEOUT)))?;
        Ok(Self::new(socket.map_err(|fault| Cause::Other.because(fault))?, version))
    }

    fn new(socket: Box<dyn Socket>, version: Version) -> Self {
        Self {
            version,
            socket,
            unread: BytesMut::new(),
            unsent: BytesMut::new(),
            max_incoming_bytes: 0,
            ticks: None,
            liveness: Liveness::default(),
            pings: 0,
            pongs: 0,
        }
    }

    pub async fn handshake(
        &mut self,
        request: &ConnectRequest<'_>,
        patience: Duration,
    ) -> Result<ConnectAck, Failure> {
        self.max_incoming_bytes = request.max_incoming_bytes;
        self.send(OutgoingPacket::Connect(request))?;
        let answer = async {
            loop {
                match self.receive()? {
                    None => self.exchange().await?,
                    Some(IncomingPacket::Connected(ack)) => return Ok(ack),
                    Some(_) => return Err(Cause::Version.because("the broker did not greet")),
                }
            }
        };
        let answer = timeout(patience, answer).await;
        let ack = answer.map_err(|_| Cause::Silent.because(unanswered(patience)))??;
        let period = ack.limits.keep_alive;
        let mut ticks = interval_at(Instant::now() + period, period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.ticks = Some(ticks);
        Ok(ack)
    }

    pub fn has_room(&self) -> bool {
        self.unsent.len() < MAX_UNSENT_BYTES
    }

    /// Queues a packet, which leaves with the next exchange.
    pub fn send(&mut self, packet: OutgoingPacket<'_>) -> Result<(), Failure> {
        let is_answered = match packet {
            OutgoingPacket::Publish { id, .. } => id != 0,
            OutgoingPacket::Acknowledge(_) | OutgoingPacket::Disconnect => false,
            _ => true,
        };
        let before = self.unsent.len();
        self.version.write(packet, &mut self.unsent)?;
        self.liveness.queued(self.unsent.len() - before, is_answered)
    }

    pub fn ping(&mut self) -> Result<(), Failure> {
        self.pings += 1;
        self.send(OutgoingPacket::Ping)
    }

    pub fn ping_unless_waiting(&mut self) -> Result<(), Failure> {
        if self.pongs < self.pings { Ok(()) } else { self.ping() }
    }

    /// Returns the next packet that earlier exchanges have brought.
    pub fn receive(&mut self) -> Result<Option<IncomingPacket>, Failure> {
        let packet = self.version.read(&mut self.unread, self.max_incoming_bytes)?;
        if !matches!(packet, None | Some(IncomingPacket::Received { .. })) {
            self.liveness.answered();
        }
        if matches!(packet, Some(IncomingPacket::Pong)) {
            self.pongs = self.pings.min(self.pongs + 1);
        }
        Ok(packet)
    }

    /// Returns once some bytes have come or gone, and sends pings. It is safe to cancel.
    pub async fn exchange(&mut self) -> Result<(), Failure> {
        poll_fn(|context| {
            let has_read = self.read(context).map_err(broken)?;
            self.keep_alive(context, has_read)?;
            let has_written = match self.write(context) {
                // What has just come may confirm messages. The fault will show again.
                Err(_) if has_read => false,
                written => written.map_err(broken)?,
            };
            if has_read || has_written { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    /// Sends DISCONNECT, so that the broker does not publish the will.
    pub async fn close(mut self) -> Result<(), Failure> {
        self.send(OutgoingPacket::Disconnect)?;
        self.socket.write_all(&self.unsent).await.map_err(broken)?;
        self.socket.flush().await.map_err(broken)?;
        // The broker may have hung up already.
        let _ = self.socket.shutdown().await;
        Ok(())
    }

    fn read(&mut self, context: &mut Context<'_>) -> io::Result<bool> {
        // Payloads keep the buffer that they came in, so it is filled before another is made.
        if self.unread.len() == self.unread.capacity() {
            self.unread.reserve(READ_BYTES);
        }
        let is_within_packet = !self.unread.is_empty();
        match poll_read_buf(Pin::new(&mut self.socket), context, &mut self.unread)? {
            Poll::Ready(0) => Err(ErrorKind::UnexpectedEof.into()),
            Poll::Ready(count) => {
                self.liveness.read(count, is_within_packet);
                Ok(true)
            }
            Poll::Pending => Ok(false),
        }
    }

    fn keep_alive(&mut self, context: &mut Context<'_>, has_read: bool) -> Result<(), Failure> {
        while let Some(ticks) = &mut self.ticks
            && ticks.poll_tick(context).is_ready()
        {
            self.liveness.tick(ticks.period(), has_read)?;
            self.ping()?;
        }
        Ok(())
    }

    fn write(&mut self, context: &mut Context<'_>) -> io::Result<bool> {
        let mut has_written = false;
        if !self.unsent.is_empty() {
            match poll_write_buf(Pin::new(&mut self.socket), context, &mut self.unsent)? {
                Poll::Ready(0) => return Err(ErrorKind::WriteZero.into()),
                Poll::Ready(_) => has_written = true,
                Poll::Pending => return Ok(false),
            }
            if self.unsent.is_empty() {
                // This frees the memory that a large message took.
                self.unsent = BytesMut::new();
            }
            self.liveness.wrote(self.unsent.is_empty());
        }
        // TLS keeps what the socket could not take.
        let _ = Pin::new(&mut self.socket).poll_flush(context)?;
        Ok(has_written)
    }
}

async fn dial(address: SocketAddr, access: &Access) -> io::Result<Box<dyn Socket>> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let Some(tls) = access.tls.clone() else { return Ok(Box::new(socket)) };
    let name = ServerName::try_from(access.target.host.clone()).map_err(io::Error::other)?;
    Ok(Box::new(tokio_rustls::TlsConnector::from(tls).connect(name, socket).await?))
}

fn unanswered(patience: Duration) -> String {
    format!("the broker did not answer in {patience:.0?}")
}

fn broken(fault: io::Error) -> Failure {
    match fault.kind() {
        ErrorKind::UnexpectedEof => Cause::HungUp.because("the broker closed the connection"),
        ErrorKind::TimedOut | ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => {
            Cause::Other.because(fault)
        }
        _ => Cause::HungUp.because(fault),
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, DuplexStream};

    use super::*;
    use crate::Message;

    /// Returns a connected wire, and the broker's end of a link that holds 1 KiB.
    async fn connected() -> (Wire, DuplexStream) {
        let (near, mut far) = tokio::io::duplex(1024);
        far.write_all(&[0x20, 2, 0, 0]).await.unwrap();
        let request = ConnectRequest {
            client_id: "hub",
            login: None,
            will: None,
            keep_for: None,
            max_incoming_bytes: 1 << 20,
            receive_maximum: 1,
        };
        let mut wire = Wire::new(Box::new(near), Version::V311);
        wire.handshake(&request, CONNECT_TIMEOUT).await.unwrap();
        (wire, far)
    }

    async fn seconds_until_given_up(mut wire: Wire) -> u64 {
        let began = Instant::now();
        let failure = loop {
            if let Err(failure) = wire.exchange().await {
                break failure;
            }
            while wire.receive().unwrap().is_some() {}
        };
        assert_eq!(failure.reason, "the broker has stopped answering");
        began.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn a_broker_that_leaves_a_ping_unanswered_is_given_up() {
        let (wire, mut far) = connected().await;
        assert_eq!(seconds_until_given_up(wire).await, 10);
        let mut sent = Vec::new();
        far.read_to_end(&mut sent).await.unwrap();
        assert!(sent.ends_with(b"hub\xc0\x00"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_link_is_given_up_only_once_it_stops_taking_a_large_message() {
        let (mut wire, mut far) = connected().await;
        let message = &Message::new("a", vec![0; 100 << 10]);
        wire.send(OutgoingPacket::Publish { message, id: 1, is_duplicate: false }).unwrap();
        assert!(!wire.has_room());
        let slowly = async {
            for _ in 0..21 {
                tokio::time::sleep(Duration::from_secs(3)).await;
                far.read_exact(&mut [0; 1024]).await.unwrap();
            }
        };
        // The message may still be in a buffer on the way, which takes its time to drain.
        assert_eq!(tokio::join!(seconds_until_given_up(wire), slowly).0, 70 + 100);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_link_is_given_up_only_once_it_stops_bringing_a_large_message() {
        let (wire, mut far) = connected().await;
        let slowly = async {
            far.write_all(&[0x30, 0xff, 0x7f]).await.unwrap();
            for _ in 0..21 {
                tokio::time::sleep(Duration::from_secs(3)).await;
                far.write_all(&[0; 10]).await.unwrap();
            }
        };
        assert_eq!(tokio::join!(seconds_until_given_up(wire), slowly).0, 70);
    }

    #[tokio::test(start_paused = true)]
    async fn a_broker_that_still_publishes_is_given_up_once_it_stops_answering() {
        let (wire, mut far) = connected().await;
        let talk = async {
            for turn in 1..20 {
                tokio::time::sleep(Duration::from_millis(3100)).await;
                let packet: &[u8] = if turn < 6 { b"\xd0\x00" } else { b"\x30\x03\x00\x01a" };
                let _ = far.write_all(packet).await;
            }
        };
        assert_eq!(tokio::join!(seconds_until_given_up(wire), talk).0, 25);
    }
}
