//! OPC UA's TCP framing over a socket of our own.
//!
//! The library's transport drops the connection when one answer cannot be decoded, so a single
//! Latin-1 string would fail every request. This one fails only that answer's call.

use std::sync::{Arc, OnceLock};

use futures_util::StreamExt;
use opcua::client::transport::{
    Connector, RequestRecv, SecureChannelState, Transport, TransportConfiguration,
    TransportPollResult, TransportState,
};
use opcua::core::RequestMessage;
use opcua::core::comms::buffer::SendBuffer;
use opcua::core::comms::tcp_codec::{Message, TcpCodec};
use opcua::core::comms::tcp_types::{HelloMessage, MIN_CHUNK_SIZE};
use opcua::types::{
    ChannelSecurityToken, DateTime, EndpointDescription, Error, SimpleBinaryEncodable, StatusCode,
};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::time::Instant;
use tokio_util::codec::FramedRead;
use tokio_util::sync::CancellationToken;

/// What a channel and its transport both see.
pub struct Wire {
    pub closed: CancellationToken,
    pub secure: OnceLock<Arc<SecureChannelState>>,
    pub last_heard: Mutex<Instant>,
    /// Held while a new token is taken in, and while a call looks at the token's age. A call that
    /// saw the server's time on it would start a second renewal, and spoil the keys.
    pub token_turn: Mutex<()>,
    reason: OnceLock<(StatusCode, String)>,
}

impl Wire {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            closed: CancellationToken::new(),
            secure: OnceLock::new(),
            last_heard: Mutex::new(Instant::now()),
            token_turn: Mutex::default(),
            reason: OnceLock::new(),
        })
    }

    /// The first reason given is the one that is kept.
    pub fn close(&self, code: StatusCode, reason: impl Into<String>) {
        self.reason.get_or_init(|| (code, reason.into()));
        self.closed.cancel();
    }

    pub fn reason(&self) -> Option<&(StatusCode, String)> {
        self.reason.get()
    }
}

/// Hands one connected socket to the library.
pub struct Socket {
    pub stream: Mutex<Option<TcpStream>>,
    pub url: String,
    pub wire: Arc<Wire>,
}

impl Connector for Socket {
    type Transport = Framing;

    async fn connect(
        &self,
        secure: Arc<SecureChannelState>,
        requests: RequestRecv,
        config: TransportConfiguration,
    ) -> Result<Framing, Error> {
        let fail = |code, reason: String| {
            self.wire.close(code, reason.clone());
            Error::new(code, reason)
        };
        let broken = |reason| fail(StatusCode::BadCommunicationError, reason);
        let stream = self.stream.lock().take().ok_or_else(|| broken("socket used twice".into()))?;
        let (reader, mut writer) = stream.into_split();
        let (options, legacy_numbers) = {
            let channel = secure.secure_channel().read();
            (channel.decoding_options(), channel.security_policy().legacy_sequence_numbers())
        };
        let mut reader = FramedRead::new(reader, TcpCodec::new(options));
        let TransportConfiguration { send_buffer_size, recv_buffer_size, .. } = config;
        let (message_size, chunks) = (config.max_message_size, config.max_chunk_count);
        let hello =
            HelloMessage::new(&self.url, send_buffer_size, recv_buffer_size, message_size, chunks);
        writer
            .write_all(&hello.encode_to_vec())
            .await
            .map_err(|fault| broken(fault.to_string()))?;
        let granted = match reader.next().await {
            Some(Ok(Message::Acknowledge(ack)))
                if ack.receive_buffer_size as usize >= MIN_CHUNK_SIZE =>
            {
                ack
            }
            Some(Ok(Message::Error(refusal))) => {
                return Err(fail(refusal.error, refused(refusal.reason.as_ref())));
            }
            _ => {
                return Err(broken(
                    "what listens there does not answer as an OPC UA server".into(),
                ));
            }
        };
        let mut outgoing = SendBuffer::new(send_buffer_size, message_size, chunks, legacy_numbers);
        outgoing.revise(
            granted.receive_buffer_size as usize,
            granted.max_message_size as usize,
            granted.max_chunk_count as usize,
        );
        self.wire.secure.get_or_init(|| secure.clone());
        Ok(Framing {
            wire: self.wire.clone(),
            calls: TransportState::new(secure, requests, chunks, recv_buffer_size),
            reader,
            writer,
            outgoing,
            said_goodbye: false,
            token_seen_at: DateTime::null(),
            url: self.url.clone(),
        })
    }

    fn default_endpoint(&self) -> EndpointDescription {
        self.url.as_str().into()
    }
}

pub struct Framing {
    wire: Arc<Wire>,
    calls: TransportState,
    reader: FramedRead<OwnedReadHalf, TcpCodec>,
    writer: OwnedWriteHalf,
    outgoing: SendBuffer,
    said_goodbye: bool,
    token_seen_at: DateTime,
    url: String,
}

type Step = Result<(), (StatusCode, String)>;

impl Framing {
    async fn step(&mut self) -> Step {
        if self.outgoing.should_encode_chunks() {
            let channel = self.calls.channel_state.secure_channel().read();
            let secured = self.outgoing.encode_next_chunk(&channel);
            secured.map_err(|code| (code, "a message could not be secured".to_owned()))?;
        }
        let sending = self.outgoing.can_read();
        if !sending && self.said_goodbye {
            return Err(lost("the hub closed the connection"));
        }
        let incoming = if sending {
            tokio::select! {
                sent = self.outgoing.read_into_async(&mut self.writer) => return sent.map_err(lost),
                incoming = self.reader.next() => incoming,
            }
        } else {
            tokio::select! {
                request = self.calls.wait_for_outgoing_message(&mut self.outgoing) => {
                    let (request, id) = request.ok_or_else(|| lost("the hub closed the connection"))?;
                    self.queue(request, id);
                    return Ok(());
                }
                incoming = self.reader.next() => incoming,
            }
        };
        self.receive(
            incoming.ok_or_else(|| lost("the server closed the connection"))?.map_err(lost)?,
        )
    }

    fn queue(&mut self, request: RequestMessage, id: u32) {
        self.said_goodbye |= matches!(request, RequestMessage::CloseSecureChannel(_));
        let written = {
            let channel = self.calls.channel_state.secure_channel().read();
            self.outgoing.write(id, request, &channel)
        };
        if let Err(fault) = written {
            self.calls.message_send_failed(id, Error::new(StatusCode::BadRequestTooLarge, fault));
        }
    }

    fn receive(&mut self, message: Message) -> Step {
        *self.wire.last_heard.lock() = Instant::now();
        if let Message::Error(refusal) = &message {
            return Err((refusal.error, refused(refusal.reason.as_ref())));
        }
        let brings_token =
            matches!(&message, Message::Chunk(chunk) if chunk.data.starts_with(b"OPN"));
        let wire = brings_token.then(|| self.wire.clone());
        let _turn = wire.as_ref().map(|wire| wire.token_turn.lock());
        match self.calls.handle_incoming_message(message) {
            Ok(()) => self.time_token_by_our_clock(),
            // Its call has been dropped, which the caller sees; the framing is still in step.
            Err(fault) if is_about_content(fault.status()) => {
                tracing::debug!(%fault, "an answer could not be decoded");
            }
            Err(fault) => return Err((fault.status(), format!("a message was unusable: {fault}"))),
        }
        Ok(())
    }

    // The library compares the server's clock with ours. Many PLCs' clocks are years out, and the
    // channel would then be renewed on every call, or never.
    fn time_token_by_our_clock(&mut self) {
        const LONGEST_MS: u32 = 24 * 3600 * 1000;
        let secure = self.calls.channel_state.secure_channel();
        if secure.read().token_created_at() == self.token_seen_at {
            return;
        }
        self.token_seen_at = DateTime::now();
        let mut channel = secure.write();
        let token = ChannelSecurityToken {
            channel_id: channel.secure_channel_id(),
            token_id: channel.token_id(),
            created_at: self.token_seen_at,
            revised_lifetime: channel.token_lifetime().min(LONGEST_MS),
        };
        channel.set_security_token(token);
        if channel.security_policy() != opcua::crypto::SecurityPolicy::None {
            channel.derive_keys();
        }
    }
}

impl Transport for Framing {
    async fn poll(&mut self) -> TransportPollResult {
        match self.step().await {
            Ok(()) => TransportPollResult::IncomingMessage,
            Err((code, reason)) => {
                self.wire.close(code, reason);
                TransportPollResult::Closed(code)
            }
        }
    }

    fn connected_url(&self) -> &str {
        &self.url
    }
}

impl Drop for Framing {
    // Runs before the waiting calls are dropped, so that they can tell a lost connection.
    fn drop(&mut self) {
        self.wire.close(StatusCode::BadConnectionClosed, "the connection ended");
    }
}

fn is_about_content(code: StatusCode) -> bool {
    [StatusCode::BadDecodingError, StatusCode::BadEncodingLimitsExceeded].contains(&code)
}

fn lost(reason: impl ToString) -> (StatusCode, String) {
    (StatusCode::BadConnectionClosed, reason.to_string())
}

fn refused(reason: &str) -> String {
    match reason {
        "" => "the server ended the connection".to_owned(),
        _ => format!("the server ended the connection, saying {}", spokewise_core::excerpt(reason)),
    }
}
