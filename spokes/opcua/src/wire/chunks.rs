//! A secure channel without its socket: messages to chunks and back, tokens and sequence numbers.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use opcua::core::comms::security_header::AsymmetricSecurityHeader;
use opcua::crypto::SecurityPolicy;
use opcua::types::{DecodingOptions, SimpleBinaryDecodable, SimpleBinaryEncodable, StatusCode};
use tokio::time::Instant;

use super::Failure;
use super::protection::{Keys, set_size};
use crate::security::Protection;

/// The bytes of the kind, the size and the channel's id.
const HEADER: usize = 12;
/// The bytes of the token's id, the sequence number and the request's id.
const SYMMETRIC_HEADERS: usize = 12;
/// Sequence numbers start again below 1024 once they are this close to their end.
const WRAP: u32 = 1024;
const MAX_TOKENS: usize = 4;
const MAX_UNFINISHED: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Open,
    Message,
    Close,
}

#[derive(Debug, PartialEq)]
pub struct Message {
    pub kind: Kind,
    pub request_id: u32,
    /// This is an error if the sender aborted the message, or if it is larger than was agreed.
    pub body: Result<Vec<u8>, StatusCode>,
}

/// The sizes that the other side accepts. Zero means that it states no limit.
#[derive(Debug, Clone, Copy)]
pub struct Sizes {
    pub chunk: usize,
    pub message: usize,
    pub chunks: usize,
}

struct Token {
    id: u32,
    keys: Option<Keys>,
    issued: Instant,
    lifetime: Duration,
}

pub struct SecureChannel {
    /// This is zero until the channel is open.
    pub id: u32,
    pub protection: Option<Protection>,
    pub is_encrypted: bool,
    /// The size of the largest message that is accepted.
    pub max_size: usize,
    is_server: bool,
    sizes: Sizes,
    /// The oldest token comes first.
    tokens: VecDeque<Token>,
    last_sent: u32,
    last_received: Option<u32>,
    /// The messages whose last chunk has not come. `None` stands for one that is too large.
    unfinished: HashMap<u32, Option<Vec<u8>>>,
}

impl Kind {
    fn letters(self) -> &'static [u8; 3] {
        match self {
            Self::Open => b"OPN",
            Self::Message => b"MSG",
            Self::Close => b"CLO",
        }
    }
}

impl Token {
    /// A token lasts a quarter longer, for messages that were in flight (Part 4, 5.5.2).
    fn end(&self) -> Instant {
        self.issued + self.lifetime * 5 / 4
    }
}

impl SecureChannel {
    pub fn new(is_server: bool, sizes: Sizes, max_size: usize) -> Self {
        Self {
            id: 0,
            protection: None,
            is_encrypted: false,
            max_size,
            is_server,
            sizes,
            tokens: VecDeque::new(),
            last_sent: 0,
            last_received: None,
            unfinished: HashMap::new(),
        }
    }

    pub fn policy(&self) -> SecurityPolicy {
        self.protection.as_ref().map_or(SecurityPolicy::None, |protection| protection.policy)
    }

    /// Returns the size of the largest body that the other side accepts.
    pub fn room(&self) -> usize {
        let Sizes { message, chunks, .. } = self.sizes;
        let stated = [message, chunks.saturating_mul(self.room_in_chunk())];
        stated.into_iter().filter(|limit| *limit > 0).min().unwrap_or(usize::MAX)
    }

    fn room_in_chunk(&self) -> usize {
        let overhead = self.protection.as_ref().map_or(0, Protection::overhead);
        self.sizes.chunk - HEADER - SYMMETRIC_HEADERS - overhead
    }

    /// The lifetime is measured by the hub's clock, because many PLCs' clocks are wrong by years.
    pub fn add_token(
        &mut self,
        id: u32,
        lifetime: Duration,
        own_nonce: &[u8],
        peer_nonce: &[u8],
    ) -> Result<(), Failure> {
        let keys = self.protection.as_ref().map(|ends| ends.keys(own_nonce, peer_nonce));
        let token = Token { id, keys: keys.transpose()?, issued: Instant::now(), lifetime };
        if self.tokens.len() == MAX_TOKENS {
            self.tokens.pop_front();
        }
        self.tokens.push_back(token);
        Ok(())
    }

    /// When the newest token can no longer be used.
    pub fn expiry(&self) -> Option<Instant> {
        self.tokens.back().map(Token::end)
    }

    /// A server keeps to the old token until the client has used the new one (Part 6, 6.7.4).
    fn sending_token(&self) -> Option<&Token> {
        let is_current = |token: &&Token| self.is_server && token.issued.elapsed() < token.lifetime;
        self.tokens.iter().find(is_current).or(self.tokens.back())
    }

    /// Appends the message's chunks to `out`. The body must fit [`Self::room`].
    pub fn seal(
        &mut self,
        kind: Kind,
        request_id: u32,
        body: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), Failure> {
        let room = if kind == Kind::Open { usize::MAX } else { self.room_in_chunk() };
        let mut parts = body.chunks(room).peekable();
        while let Some(part) = parts.next() {
            self.last_sent = if self.last_sent > u32::MAX - WRAP { 1 } else { self.last_sent + 1 };
            let token = self.sending_token();
            let mut chunk = Vec::with_capacity(part.len() + 80);
            chunk.extend(kind.letters());
            chunk.push(if parts.peek().is_some() { b'C' } else { b'F' });
            chunk.extend([0, self.id].into_iter().flat_map(u32::to_le_bytes));
            if kind == Kind::Open {
                let header = self.protection.as_ref().map(Protection::header);
                chunk.extend(header.unwrap_or_else(AsymmetricSecurityHeader::none).encode_to_vec());
            } else {
                chunk.extend(token.map_or(0, |token| token.id).to_le_bytes());
            }
            let clear = chunk.len();
            chunk.extend([self.last_sent, request_id].into_iter().flat_map(u32::to_le_bytes));
            chunk.extend(part);
            let size = chunk.len();
            match (&self.protection, token.and_then(|token| token.keys.as_ref())) {
                (None, _) => set_size(&mut chunk, size),
                (Some(ends), _) if kind == Kind::Open => ends.seal_opening(&mut chunk, clear)?,
                (Some(ends), Some(keys)) => {
                    ends.seal(keys, self.is_encrypted, &mut chunk, clear)?
                }
                (Some(_), None) => return Err(unknown_token()),
            }
            out.extend(chunk);
        }
        Ok(())
    }

    /// Returns the security header of an OpenSecureChannel frame, and where it ends.
    pub fn opening_header(frame: &[u8]) -> Result<(AsymmetricSecurityHeader, usize), Failure> {
        let mut rest = frame.get(HEADER..).filter(|_| frame.starts_with(b"OPN")).unwrap_or(&[]);
        let header = AsymmetricSecurityHeader::decode(&mut rest, &DecodingOptions::default());
        Ok((header.map_err(|_| malformed())?, frame.len() - rest.len()))
    }

    /// Takes in one frame, and returns the message that it completes.
    pub fn receive(&mut self, frame: &[u8]) -> Result<Option<Message>, Failure> {
        let kinds = [Kind::Message, Kind::Open, Kind::Close];
        let kind = kinds.into_iter().find(|kind| frame.starts_with(kind.letters()));
        let kind = kind.ok_or_else(malformed)?;
        if self.id != 0 && number_at(frame, 8)? != self.id {
            let code = StatusCode::BadTcpSecureChannelUnknown;
            return Err(Failure::new(code, "a message belongs to another channel"));
        }
        let unsealed;
        let plain = match self.unseal(kind, frame)? {
            (clear, None) => &frame[clear..],
            (_, Some(plain)) => {
                unsealed = plain;
                &unsealed[..]
            }
        };
        let (sequence_number, request_id) = (number_at(plain, 0)?, number_at(plain, 4)?);
        self.check_order(sequence_number)?;
        let part = &plain[8..];
        let body = match frame[3] {
            b'A' => {
                self.unfinished.remove(&request_id);
                Err(number_at(part, 0).map_or(StatusCode::BadCommunicationError, Into::into))
            }
            b'F' => self.append(request_id, part).ok_or(StatusCode::BadEncodingLimitsExceeded),
            b'C' if self.unfinished.len() < MAX_UNFINISHED => {
                let so_far = self.append(request_id, part);
                self.unfinished.insert(request_id, so_far);
                return Ok(None);
            }
            _ => return Err(malformed()),
        };
        Ok(Some(Message { kind, request_id, body }))
    }

    /// Returns where the clear part of the frame ends, and the rest of the frame if that was
    /// secured.
    fn unseal(&mut self, kind: Kind, frame: &[u8]) -> Result<(usize, Option<Vec<u8>>), Failure> {
        if kind == Kind::Open {
            let (header, clear) = Self::opening_header(frame)?;
            if SecurityPolicy::from_uri(header.security_policy_uri.as_ref()) != self.policy() {
                let code = StatusCode::BadSecurityPolicyRejected;
                return Err(Failure::new(code, "a message has another security policy"));
            }
            let Some(ends) = &self.protection else { return Ok((clear, None)) };
            ends.check_header(&header)?;
            return Ok((clear, Some(ends.unseal_opening(frame, clear)?)));
        }
        let (id, clear) = (number_at(frame, HEADER)?, HEADER + 4);
        let is_usable = |token: &Token| !self.is_server || Instant::now() < token.end();
        let place = self.tokens.iter().rposition(|token| token.id == id && is_usable(token));
        let keys = place.and_then(|place| self.tokens[place].keys.as_ref());
        let plain = match (&self.protection, keys) {
            (None, _) if !self.tokens.is_empty() => None,
            (Some(ends), Some(keys)) => Some(ends.unseal(keys, self.is_encrypted, frame, clear)?),
            _ => return Err(unknown_token()),
        };
        if self.is_server {
            self.tokens.drain(..place.unwrap_or(0));
        }
        Ok((clear, plain))
    }

    /// The first number may have any value. Some stacks skip numbers between messages, which loses
    /// no part of a message. A number that goes back is a replay, unless nothing is signed anyway.
    fn check_order(&mut self, number: u32) -> Result<(), Failure> {
        let Some(last) = self.last_received.replace(number) else { return Ok(()) };
        let has_wrapped = last >= u32::MAX - WRAP && number < WRAP;
        let is_in_order = has_wrapped
            || number > last && (number - last == 1 || self.unfinished.is_empty())
            || self.protection.is_none() && !self.is_server;
        is_in_order.then_some(()).ok_or_else(|| {
            let reason = format!("the sequence number {number} cannot follow {last}");
            Failure::new(StatusCode::BadSequenceNumberInvalid, reason)
        })
    }

    fn append(&mut self, request_id: u32, part: &[u8]) -> Option<Vec<u8>> {
        let mut body = self.unfinished.remove(&request_id).unwrap_or(Some(Vec::new()))?;
        let others: usize = self.unfinished.values().flatten().map(Vec::len).sum();
        (others + body.len() + part.len() <= self.max_size).then(|| {
            body.extend(part);
            body
        })
    }
}

fn number_at(bytes: &[u8], at: usize) -> Result<u32, Failure> {
    let four = bytes.get(at..).and_then(<[u8]>::first_chunk);
    four.map(|four| u32::from_le_bytes(*four)).ok_or_else(malformed)
}

fn malformed() -> Failure {
    Failure::new(StatusCode::BadTcpMessageTypeInvalid, "a message is malformed or out of place")
}

fn unknown_token() -> Failure {
    Failure::new(StatusCode::BadSecureChannelTokenUnknown, "a message has an unknown token")
}

#[cfg(test)]
mod tests;
