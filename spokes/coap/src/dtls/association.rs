//! One peer's DTLS state, which OpenSSL keeps.

use std::io::{self, Read, Write};

use openssl::hash::MessageDigest;
use openssl::ssl::{ErrorCode, Ssl, SslStream};
use tokio::time::Instant;

use super::record::Record;
use crate::udp::{Route, Udp};

/// How many of a peer's records may have been lost while its address changed.
const MAX_GAP: u64 = 1024;
const SHORTEST_MESSAGE: usize = 4;

pub struct Association {
    stream: SslStream<Datagrams>,
    pub route: Route,
    /// The client's random number, which tells a new handshake from a repeated hello.
    pub random: Vec<u8>,
    pub last_used: Instant,
    /// The highest sequence number among the peer's records.
    newest: u64,
    /// The bytes that an AEAD cipher adds to a message. This is `None` for any other cipher.
    overhead: Option<usize>,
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
    pub fn new(ssl: Ssl, route: Route, random: &[u8]) -> io::Result<Self> {
        let (stream, random) = (SslStream::new(ssl, Datagrams::default())?, random.to_vec());
        Ok(Self { stream, route, random, last_used: Instant::now(), newest: 0, overhead: None })
    }

    /// Continues the handshake, and returns whether it is complete.
    pub fn handshake(&mut self, udp: &Udp, datagram: Option<&[u8]>) -> io::Result<bool> {
        self.stream.get_mut().received = datagram.map(<[u8]>::to_vec);
        let outcome = self.stream.do_handshake();
        self.flush(udp);
        let ssl = self.stream.ssl();
        match outcome {
            Ok(()) => {
                self.overhead = ssl.current_cipher().and_then(|cipher| overhead(cipher.name()));
                Ok(true)
            }
            Err(fault) if fault.code() == ErrorCode::WANT_READ => Ok(false),
            Err(fault) => {
                let verdict = ssl.verify_result();
                let reason = fault
                    .ssl_error()
                    .and_then(|stack| stack.errors().first()?.reason())
                    .unwrap_or("it broke off");
                let reason = if verdict.as_raw() == 0 { reason } else { verdict.error_string() };
                Err(io::Error::other(format!("the DTLS handshake failed: {reason}")))
            }
        }
    }

    /// The messages in a datagram, and whether the association is still open after it.
    pub fn read(
        &mut self,
        udp: &Udp,
        datagram: Option<&[u8]>,
        scratch: &mut [u8],
    ) -> (Vec<Vec<u8>>, bool) {
        // OpenSSL would end the association for a record too short for the cipher, whoever sent it.
        let record = datagram.and_then(Record::first_in);
        let is_short = record.as_ref().is_some_and(|record| Some(record.length) < self.overhead);
        self.stream.get_mut().received = datagram.filter(|_| !is_short).map(<[u8]>::to_vec);
        let mut messages = Vec::new();
        let end = loop {
            match self.stream.ssl_read(scratch) {
                Ok(length) => messages.push(scratch[..length].to_vec()),
                Err(end) => break end,
            }
        };
        self.flush(udp);
        if !messages.is_empty() {
            let number = record.map_or(0, |record| record.number);
            (self.newest, self.last_used) = (self.newest.max(number), Instant::now());
        }
        (messages, end.code() == ErrorCode::WANT_READ)
    }

    /// How far a record from another address is ahead of this peer's last, if it may be this peer's.
    ///
    /// A record that is no newer may be a copy, and so says nothing of where the peer is. OpenSSL
    /// ignores a stranger's record only under an AEAD cipher, and only if it is long enough.
    pub fn gap_to(&self, record: &Record<'_>) -> Option<u64> {
        let gap = record.number.checked_sub(self.newest)?;
        ((1..=MAX_GAP).contains(&gap) && record.length >= self.overhead? + SHORTEST_MESSAGE)
            .then_some(gap)
    }

    pub fn has_identity_of(&self, other: &Self) -> bool {
        let identity = |association: &Self| {
            let ssl = association.stream.ssl();
            let digest =
                ssl.peer_certificate().and_then(|own| own.digest(MessageDigest::sha256()).ok());
            (ssl.psk_identity().map(<[u8]>::to_vec), digest.map(|digest| digest.to_vec()))
        };
        identity(self) == identity(other)
    }

    pub fn write(&mut self, udp: &Udp, message: &[u8]) -> io::Result<()> {
        self.stream.ssl_write(message).map_err(io::Error::other)?;
        self.flush(udp);
        Ok(())
    }

    /// Tells the peer, so that it need not wait to find out.
    pub fn close(mut self, udp: &Udp) {
        let _ = self.stream.shutdown();
        self.flush(udp);
    }

    /// A datagram that cannot be sent counts as lost.
    fn flush(&mut self, udp: &Udp) {
        for datagram in self.stream.get_mut().to_send.drain(..) {
            let _ = udp.try_send(&datagram, self.route);
        }
    }
}

fn overhead(cipher: &str) -> Option<usize> {
    let known = [("CHACHA20", 16), ("CCM8", 16), ("CCM", 24), ("GCM", 24)];
    known.into_iter().find(|(name, _)| cipher.contains(name)).map(|(_, bytes)| bytes)
}
