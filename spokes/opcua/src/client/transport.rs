//! The socket of one secure channel: its handshake, its renewals, and the answers to its requests.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use opcua::core::comms::tcp_types::{AcknowledgeMessage, HelloMessage};
use opcua::types::*;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Fault;
use crate::security::Protection;
use crate::wire::MAX_MESSAGE_BYTES;
use crate::wire::{self, BUFFER, Failure, Frames, Kind, Reader, SecureChannel, Sizes, with_codec};

/// The standard asks for 8192, and some small devices have less.
const MIN_BUFFER: u32 = 1024;
const MIN_TOKEN_LIFETIME: Duration = Duration::from_millis(500);
const KEPT_BUFFER: usize = 2 * BUFFER as usize;

/// The state that a channel shares with its transport.
pub struct ChannelState {
    pub closed: CancellationToken,
    pub last_heard: Mutex<Instant>,
    reason: OnceLock<Failure>,
}

impl ChannelState {
    /// The first reason given is the one that is kept.
    pub fn close(&self, reason: Failure) {
        self.reason.get_or_init(|| reason);
        self.closed.cancel();
    }

    pub fn reason(&self) -> Option<&Failure> {
        self.reason.get()
    }
}

type Reply = oneshot::Sender<Result<Vec<u8>, Fault>>;

pub struct Outgoing {
    pub kind: Kind,
    pub body: Vec<u8>,
    pub reply: Reply,
}

pub struct Transport {
    pub state: Arc<ChannelState>,
    pub secure: SecureChannel,
    frames: Frames<OwnedReadHalf>,
    writer: OwnedWriteHalf,
    unsent: Vec<u8>,
    awaited: HashMap<u32, Reply>,
    last_request: u32,
    mode: MessageSecurityMode,
    lifetime: Duration,
    /// The nonce of the token request that is in flight.
    nonce: Option<ByteString>,
    renew_at: Instant,
}

impl Transport {
    /// Exchanges Hello and Acknowledge with the server. Call [`Self::open`] next.
    pub async fn greet(stream: TcpStream, url: &str) -> Result<Self, Failure> {
        let (reader, mut writer) = stream.into_split();
        let mut frames = wire::frames(reader, MAX_MESSAGE_BYTES);
        let (buffer, chunks) = (BUFFER as usize, MAX_MESSAGE_BYTES / 8192);
        wire::send(&mut writer, &HelloMessage::new(url, buffer, buffer, MAX_MESSAGE_BYTES, chunks))
            .await?;
        let not_opc_ua = || {
            let reason = "what listens there does not answer as an OPC UA server";
            Failure::new(StatusCode::BadCommunicationError, reason)
        };
        let granted = match wire::next_frame(&mut frames).await {
            Ok(frame) => wire::handshake::<AcknowledgeMessage>(&frame, b"ACK").ok(),
            Err(refusal) if refusal.reason.starts_with("the server ended") => return Err(refusal),
            Err(_) => None,
        };
        let granted = granted.filter(|granted| granted.receive_buffer_size >= MIN_BUFFER);
        let granted = granted.ok_or_else(not_opc_ua)?;
        let sizes = Sizes {
            chunk: granted.receive_buffer_size.min(BUFFER) as usize,
            message: granted.max_message_size as usize,
            chunks: granted.max_chunk_count as usize,
        };
        Ok(Self {
            state: Arc::new(ChannelState {
                closed: CancellationToken::new(),
                last_heard: Mutex::new(Instant::now()),
                reason: OnceLock::new(),
            }),
            secure: SecureChannel::new(false, sizes, MAX_MESSAGE_BYTES),
            frames,
            writer,
            unsent: Vec::new(),
            awaited: HashMap::new(),
            last_request: 0,
            mode: MessageSecurityMode::None,
            lifetime: Duration::ZERO,
            nonce: None,
            renew_at: Instant::now(),
        })
    }

    pub async fn open(
        &mut self,
        protection: Option<Protection>,
        mode: MessageSecurityMode,
        lifetime: Duration,
    ) -> Result<(), Failure> {
        self.secure.protection = protection;
        self.secure.is_encrypted = mode == MessageSecurityMode::SignAndEncrypt;
        (self.mode, self.lifetime) = (mode, lifetime);
        self.ask_for_token(SecurityTokenRequestType::Issue)?;
        self.writer.write_all(&std::mem::take(&mut self.unsent)).await.map_err(Failure::closed)?;
        while self.nonce.is_some() {
            let frame = wire::next_frame(&mut self.frames).await?;
            self.receive(&frame)?;
        }
        Ok(())
    }

    /// Carries requests and answers until the connection ends.
    pub async fn run(mut self, mut requests: mpsc::Receiver<Outgoing>) {
        let closed = self.state.closed.clone();
        if let Some(Err(failure)) = closed.run_until_cancelled(self.carry(&mut requests)).await {
            self.state.close(failure);
        }
        requests.close();
        while let Ok(waiting) = requests.try_recv() {
            let _ = waiting.reply.send(Err(Fault::Unsent));
        }
    }

    async fn carry(&mut self, requests: &mut mpsc::Receiver<Outgoing>) -> Result<(), Failure> {
        let mut renewal = std::pin::pin!(tokio::time::sleep_until(self.renew_at));
        let (mut written, mut is_closing) = (0, false);
        loop {
            if written == self.unsent.len() {
                written = 0;
                self.unsent.clear();
                self.unsent.shrink_to(KEPT_BUFFER);
            }
            let is_sending = !self.unsent.is_empty();
            if is_closing && !is_sending {
                return Err(closed_by_hub());
            }
            if renewal.deadline() != self.renew_at {
                renewal.as_mut().reset(self.renew_at);
            }
            tokio::select! {
                biased;
                sent = self.writer.write(&self.unsent[written..]), if is_sending => {
                    written += sent.map_err(Failure::closed)?;
                }
                frame = wire::next_frame(&mut self.frames) => self.receive(&frame?)?,
                () = &mut renewal, if self.nonce.is_none() => {
                    self.ask_for_token(SecurityTokenRequestType::Renew)?;
                }
                request = requests.recv(), if !is_sending => {
                    let request = request.ok_or_else(closed_by_hub)?;
                    is_closing = request.kind == Kind::Close;
                    self.queue(request)?;
                }
            }
        }
    }

    fn queue(&mut self, Outgoing { kind, body, reply }: Outgoing) -> Result<(), Failure> {
        // The caller has already got a timeout, and a late write is dangerous.
        if reply.is_closed() {
            return Ok(());
        }
        if self.awaited.len() == self.awaited.capacity() {
            self.awaited.retain(|_, reply| !reply.is_closed());
        }
        let id = self.seal(kind, &body)?;
        self.awaited.insert(id, reply);
        Ok(())
    }

    fn seal(&mut self, kind: Kind, body: &[u8]) -> Result<u32, Failure> {
        self.last_request = self.last_request.checked_add(1).unwrap_or(1);
        self.secure.seal(kind, self.last_request, body, &mut self.unsent)?;
        Ok(self.last_request)
    }

    fn receive(&mut self, frame: &[u8]) -> Result<(), Failure> {
        *self.state.last_heard.lock() = Instant::now();
        let Some(message) = self.secure.receive(frame)? else { return Ok(()) };
        if message.kind == Kind::Open {
            return self.take_token(message.body.unwrap_or_default());
        }
        if let Some(reply) = self.awaited.remove(&message.request_id) {
            let _ = reply.send(message.body.map_err(Fault::Abandoned));
        }
        Ok(())
    }

    fn ask_for_token(&mut self, request_type: SecurityTokenRequestType) -> Result<(), Failure> {
        let client_nonce = self.nonce.insert(self.secure.policy().random_nonce()).clone();
        let request = OpenSecureChannelRequest {
            request_header: RequestHeader { timestamp: DateTime::now(), ..Default::default() },
            client_protocol_version: 0,
            request_type,
            security_mode: self.mode,
            client_nonce,
            requested_lifetime: u32::try_from(self.lifetime.as_millis()).unwrap_or(u32::MAX),
        };
        let body = with_codec(|codec| wire::body(request.type_id(), &request, codec));
        let body = body.map_err(|code| Failure::new(code, "a request cannot be encoded"))?;
        self.seal(Kind::Open, &body).map(drop)
    }

    fn take_token(&mut self, body: Vec<u8>) -> Result<(), Failure> {
        let refused = |code| Failure::new(code, "the server refused the secure channel");
        let mut reader = Reader::new(body);
        let header = reader.next::<NodeId>().and_then(|_| reader.peek::<ResponseHeader>());
        if let Some(code) = header.map(|header| header.service_result).filter(StatusCode::is_bad) {
            return Err(refused(code));
        }
        let answer = reader.next::<OpenSecureChannelResponse>().zip(self.nonce.take());
        let (answer, nonce) = answer.ok_or_else(|| refused(StatusCode::BadDecodingError))?;
        let token = answer.security_token;
        let lifetime = match Duration::from_millis(token.revised_lifetime.into()) {
            Duration::ZERO => self.lifetime,
            revised => revised.max(MIN_TOKEN_LIFETIME),
        };
        self.renew_at = Instant::now() + lifetime * 3 / 4;
        self.secure.id = token.channel_id;
        self.secure.add_token(
            token.token_id,
            lifetime,
            nonce.as_ref(),
            answer.server_nonce.as_ref(),
        )
    }
}

impl Drop for Transport {
    // This runs before the waiting calls are dropped, so that they find the channel closed.
    fn drop(&mut self) {
        self.state.close(closed_by_hub());
    }
}

fn closed_by_hub() -> Failure {
    Failure::new(StatusCode::BadDisconnect, "the hub closed the connection")
}
