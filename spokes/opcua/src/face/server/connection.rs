//! One client's socket and secure channel.

use std::sync::Arc;
use std::time::Duration;

use opcua::core::comms::tcp_types::{AcknowledgeMessage, ErrorMessage, HelloMessage};
use opcua::core::{Message as _, RequestMessage, ResponseMessage};
use opcua::crypto::{KeySize, SecurityPolicy};
use opcua::types::*;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, timeout};
use tokio_util::sync::DropGuard;

use super::{Server, requests};
use crate::face::responder::{Reply, Responder};
use crate::security::Peer;
use crate::security::Protection;
use crate::wire::{self, BUFFER, Failure, Frames, Kind, Message, SecureChannel, Sizes};

const MIN_BUFFER: u32 = 1024;
/// The largest message before a login. It has room for a long chain of certificates.
const MAX_MESSAGE_BEFORE_LOGIN: usize = 256 << 10;
const OPEN_TIMEOUT: Duration = Duration::from_secs(10);
const SESSION_TIMEOUT: Duration = Duration::from_secs(60);
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
const MIN_TOKEN_LIFETIME: Duration = Duration::from_secs(1);
const MAX_TOKEN_LIFETIME: Duration = Duration::from_secs(3600);
/// The limit on one connection's requests in flight. A large request counts several times.
const MAX_IN_FLIGHT: usize = 2048;
const BYTES_OF_A_REQUEST: usize = 16 << 10;
const KEPT_BUFFER: usize = 2 * BUFFER as usize;

/// What a service may know of the channel that a request came on.
pub struct Channel {
    pub id: u32,
    pub mode: MessageSecurityMode,
    pub protection: Option<Protection>,
}

pub struct Connection<'a> {
    server: &'a Arc<Server>,
    id: u32,
    secure: SecureChannel,
    channel: Option<Arc<Channel>>,
    writer: &'a mut OwnedWriteHalf,
    unsent: Vec<u8>,
    last_token: u32,
    last_nonce: ByteString,
}

impl<'a> Connection<'a> {
    pub async fn run(
        server: &Arc<Server>,
        id: u32,
        stream: TcpStream,
        hello_timeout: Duration,
        greeted: DropGuard,
    ) {
        let (reader, mut writer) = stream.into_split();
        let mut frames = wire::frames(reader, MAX_MESSAGE_BEFORE_LOGIN);
        let work = async {
            let hello = timeout(hello_timeout, wire::next_frame(&mut frames)).await;
            drop(greeted);
            let hello = hello.map_err(|_| timed_out("no Hello came"))??;
            Connection::greet(server, id, &mut writer, &hello).await?.serve(&mut frames).await
        };
        if let Err(Failure { code, reason }) = work.await {
            tracing::debug!(%code, reason, "an OPC UA client's connection has ended");
            let closing_message = ErrorMessage::new(code, &reason);
            if code != StatusCode::BadConnectionClosed {
                let _ = timeout(Duration::from_secs(1), wire::send(&mut writer, &closing_message))
                    .await;
            }
        }
    }

    async fn greet(
        server: &'a Arc<Server>,
        id: u32,
        writer: &'a mut OwnedWriteHalf,
        frame: &[u8],
    ) -> Result<Self, Failure> {
        let hello: HelloMessage = wire::handshake(frame, b"HEL")?;
        if hello.receive_buffer_size.min(hello.send_buffer_size) < MIN_BUFFER {
            return Err(Failure::new(StatusCode::BadCommunicationError, "a buffer is too small"));
        }
        let (receive, send) =
            (hello.send_buffer_size.min(BUFFER), hello.receive_buffer_size.min(BUFFER));
        let max_size = server.about.max_message_size();
        let chunks = 2 * max_size.div_ceil(receive as usize);
        let granted = AcknowledgeMessage::new(0, receive, send, max_size as u32, chunks as u32);
        wire::send(writer, &granted).await?;
        let sizes = Sizes {
            chunk: send as usize,
            message: hello.max_message_size as usize,
            chunks: hello.max_chunk_count as usize,
        };
        Ok(Self {
            server,
            id,
            secure: SecureChannel::new(true, sizes, MAX_MESSAGE_BEFORE_LOGIN),
            channel: None,
            writer,
            unsent: Vec::new(),
            last_token: 0,
            last_nonce: ByteString::null(),
        })
    }

    async fn serve(mut self, frames: &mut Frames<OwnedReadHalf>) -> Result<(), Failure> {
        let (replies, mut answered) = mpsc::unbounded_channel();
        let permits = Arc::new(Semaphore::new(MAX_IN_FLIGHT));
        let mut check = std::pin::pin!(tokio::time::sleep(OPEN_TIMEOUT));
        let mut in_use_at = Instant::now();
        loop {
            tokio::select! {
                biased;
                Some(reply) = answered.recv() => {
                    self.queue(reply)?;
                    while self.unsent.len() < KEPT_BUFFER && let Ok(reply) = answered.try_recv() {
                        self.queue(reply)?;
                    }
                    self.widen_after_login(frames);
                }
                () = &mut check => {
                    self.check_use(&mut in_use_at)?;
                    check.as_mut().reset(Instant::now() + OPEN_TIMEOUT);
                }
                frame = wire::next_frame(frames), if permits.available_permits() > 0 => {
                    let frame = frame?;
                    if self.channel.is_none() {
                        self.choose_protection(&frame)?;
                    }
                    match self.secure.receive(&frame)? {
                        Some(message) if message.kind == Kind::Close => return Ok(()),
                        Some(message) if message.kind == Kind::Open => self.open(message)?,
                        Some(message) => self.dispatch(message, &permits, &replies),
                        None => {}
                    }
                }
            }
            self.flush().await?;
        }
    }

    async fn flush(&mut self) -> Result<(), Failure> {
        if !self.unsent.is_empty() {
            let written = timeout(WRITE_TIMEOUT, self.writer.write_all(&self.unsent)).await;
            written.map_err(Failure::closed)?.map_err(Failure::closed)?;
            self.unsent.clear();
            self.unsent.shrink_to(KEPT_BUFFER);
        }
        Ok(())
    }

    fn widen_after_login(&mut self, frames: &mut Frames<OwnedReadHalf>) {
        if self.secure.max_size == MAX_MESSAGE_BEFORE_LOGIN
            && self.server.sessions.is_active_on(self.id)
        {
            self.secure.max_size = self.server.about.max_message_size();
            frames.decoder_mut().set_max_frame_length(self.secure.max_size);
        }
    }

    fn check_use(&self, in_use_at: &mut Instant) -> Result<(), Failure> {
        if self.server.sessions.is_active_on(self.id) {
            *in_use_at = Instant::now();
        }
        match self.secure.expiry() {
            None => Err(timed_out("no secure channel was opened")),
            Some(expiry) if expiry < Instant::now() => Err(timed_out("the token was not renewed")),
            Some(_) if in_use_at.elapsed() > SESSION_TIMEOUT => {
                Err(timed_out("there is no session"))
            }
            Some(_) => Ok(()),
        }
    }

    /// Whether the client is trusted is decided with its session, where a refusal can say why.
    fn choose_protection(&mut self, frame: &[u8]) -> Result<(), Failure> {
        let (header, _) = SecureChannel::opening_header(frame)?;
        let policy = SecurityPolicy::from_uri(header.security_policy_uri.as_ref());
        // Discovery needs an unsecured channel, even where no session may have one.
        if policy == SecurityPolicy::None {
            return Ok(());
        }
        if !self.server.offer.has(policy, MessageSecurityMode::Sign) {
            let reason = "the server does not offer this security policy";
            return Err(Failure::new(StatusCode::BadSecurityPolicyRejected, reason));
        }
        let peer = Peer::parse(header.sender_certificate.as_ref());
        let peer = peer.map_err(|error| Failure::new(StatusCode::BadCertificateInvalid, error))?;
        if !policy.is_valid_keylength(peer.key.bit_length()) {
            let reason = "the client's key has a length that this policy does not allow";
            return Err(Failure::new(StatusCode::BadCertificatePolicyCheckFailed, reason));
        }
        let own = self.server.own.clone();
        self.secure.protection = Some(Protection { policy, own, peer: Arc::new(peer) });
        Ok(())
    }

    fn open(&mut self, message: Message) -> Result<(), Failure> {
        let refuse = |code| Err(Failure::new(code, "the secure channel is refused"));
        let request = requests::decode(message.body.unwrap_or_default(), &self.server.codec);
        let Ok(RequestMessage::OpenSecureChannel(request)) = request else {
            return refuse(StatusCode::BadDecodingError);
        };
        let (mode, is_secured) = (request.security_mode, self.secure.protection.is_some());
        let is_renewal = request.request_type == SecurityTokenRequestType::Renew;
        if is_renewal != self.channel.is_some() {
            return refuse(StatusCode::BadRequestTypeInvalid);
        }
        if is_secured && !self.server.offer.has(self.secure.policy(), mode)
            || !is_secured && mode != MessageSecurityMode::None
            || self.channel.as_ref().is_some_and(|channel| channel.mode != mode)
        {
            return refuse(StatusCode::BadSecurityModeRejected);
        }
        if is_secured && request.client_nonce == self.last_nonce {
            return refuse(StatusCode::BadNonceInvalid);
        }
        let lifetime = match Duration::from_millis(request.requested_lifetime.into()) {
            Duration::ZERO => MAX_TOKEN_LIFETIME,
            asked => asked.clamp(MIN_TOKEN_LIFETIME, MAX_TOKEN_LIFETIME),
        };
        let server_nonce = self.secure.policy().random_nonce();
        (self.last_token, self.last_nonce) =
            (self.last_token.wrapping_add(1), request.client_nonce);
        self.secure.add_token(
            self.last_token,
            lifetime,
            server_nonce.as_ref(),
            self.last_nonce.as_ref(),
        )?;
        self.secure.id = self.id;
        self.secure.is_encrypted = mode == MessageSecurityMode::SignAndEncrypt;
        let protection = self.secure.protection.clone();
        self.channel.get_or_insert(Arc::new(Channel { id: self.id, mode, protection }));
        let response = OpenSecureChannelResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            server_protocol_version: 0,
            security_token: ChannelSecurityToken {
                channel_id: self.id,
                token_id: self.last_token,
                created_at: DateTime::now(),
                revised_lifetime: lifetime.as_millis() as u32,
            },
            server_nonce,
        };
        let body = self.encode(&response.into()).unwrap_or_default();
        self.secure.seal(Kind::Open, message.request_id, &body, &mut self.unsent)
    }

    fn dispatch(
        &self,
        Message { request_id, body, .. }: Message,
        permits: &Arc<Semaphore>,
        replies: &mpsc::UnboundedSender<Reply>,
    ) {
        let weight = 1 + body.as_ref().map_or(0, Vec::len) / BYTES_OF_A_REQUEST;
        let weight = weight.min(permits.available_permits()) as u32;
        let (permit, room) =
            (permits.clone().try_acquire_many_owned(weight).ok(), self.secure.room());
        let mut responder = Responder::new(request_id, room, replies.clone(), permit);
        let request = match body {
            Ok(body) => requests::decode(body, &self.server.codec),
            Err(StatusCode::BadEncodingLimitsExceeded) => Err((0, StatusCode::BadRequestTooLarge)),
            // The client has aborted the request, and expects no answer.
            Err(_) => return responder.leave_unanswered(),
        };
        match (request, &self.channel) {
            (Ok(request), Some(channel)) => {
                responder.handle = request.request_handle();
                self.server.handle(channel, request, responder);
            }
            (Ok(_), None) => responder.refuse(StatusCode::BadSecureChannelIdInvalid),
            (Err((handle, code)), _) => {
                responder.handle = handle;
                responder.refuse(code);
            }
        }
    }

    fn encode(&self, response: &ResponseMessage) -> Result<Vec<u8>, StatusCode> {
        wire::body(response.type_id(), response, &self.server.codec.context())
    }

    fn queue(&mut self, Reply { request_id, room, response, .. }: Reply) -> Result<(), Failure> {
        let body = self.encode(&response).and_then(|body| {
            if body.len() <= room { Ok(body) } else { Err(StatusCode::BadResponseTooLarge) }
        });
        let fault = |code| self.encode(&ServiceFault::new(response.request_handle(), code).into());
        let body = body.or_else(fault).unwrap_or_default();
        self.secure.seal(Kind::Message, request_id, &body, &mut self.unsent)
    }
}

fn timed_out(reason: &str) -> Failure {
    Failure::new(StatusCode::BadTimeout, reason)
}
