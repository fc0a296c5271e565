//! Block-wise transfers (RFC 7959) that are under way. Both kinds are bounded, and expire.

use std::collections::HashMap;
use std::time::Duration;

use coap_lite::{CoapOption, Packet};
use spokewise_core::ErrorKind;
use tokio::time::Instant;

use super::reply::Reply;
use crate::message::{Block, Options, REQUEST_TAG};
use crate::registry::{BAD_REQUEST, INCOMPLETE};
use crate::wire::Peer;

/// This is longer than a sender goes on retransmitting one block.
const LIFETIME: Duration = Duration::from_secs(100);
const MAX_UPLOADS_PER_SENDER: usize = 16;
const MAX_DOWNLOADS: usize = 10_000;
const MAX_BYTES: usize = 32 << 20;

/// The blocks of one body come from one sender, with the same method and the same options.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Transfer {
    sender: Peer,
    request: Vec<u8>,
}

impl Transfer {
    pub fn of(request: &Packet, sender: Peer) -> Self {
        let mut key = vec![request.code()];
        for option in [CoapOption::UriPath, CoapOption::UriQuery, CoapOption::Accept, REQUEST_TAG] {
            // A tag tells uploads apart; clients differ in whether it is repeated for a download.
            for value in request
                .all(option)
                .filter(|_| option != REQUEST_TAG || request.block(CoapOption::Block1).is_some())
            {
                key.extend(
                    [u16::from(option), value.len() as u16].into_iter().flat_map(u16::to_be_bytes),
                );
                key.extend(value);
            }
        }
        Self { sender, request: key }
    }
}

struct Upload {
    body: Vec<u8>,
    format: Option<u32>,
    touched: Instant,
}

/// The limits of one port.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub largest_body: usize,
    /// How many uploads may be unfinished at once.
    pub most_transfers: usize,
}

#[derive(Default)]
pub struct Uploads {
    by_sender: HashMap<Peer, HashMap<Vec<u8>, Upload>>,
    count: usize,
    bytes: usize,
}

impl Uploads {
    /// Adds one block, and returns the whole body after the last one. An error drops the upload.
    pub fn place(
        &mut self,
        transfer: Transfer,
        block: Block,
        request: &Packet,
        Limits { largest_body: largest, most_transfers }: Limits,
    ) -> Result<Option<Vec<u8>>, Reply> {
        let (payload, format) = (&request.payload, request.number(CoapOption::ContentFormat));
        let begun = self.take(&transfer).filter(|_| block.number > 0);
        let mut upload =
            begun.unwrap_or_else(|| Upload { body: Vec::new(), format, touched: Instant::now() });
        let (offset, received) = (block.offset(), upload.body.len());
        if payload.len() > block.size() || block.more && payload.len() < block.size() {
            let detail = format!(
                "block {} has {} bytes, and its option says {}",
                block.number,
                payload.len(),
                block.size()
            );
            return Err(Reply::refusal(BAD_REQUEST, &detail));
        }
        if (offset + payload.len()).max(request.number(CoapOption::Size1).unwrap_or(0) as usize)
            > largest
            && offset <= received
        {
            return Err(Reply::too_large(largest));
        }
        // A block may come again under a new message id, but it may not change.
        let is_repeat =
            block.more && upload.body.get(offset..offset + payload.len()) == Some(payload);
        if offset != received && !is_repeat || format.is_some() && format != upload.format {
            let detail = format!(
                "block {} does not follow the {received} bytes so far; nothing was written",
                block.number
            );
            return Err(Reply::refusal(INCOMPLETE, &detail));
        }
        if !is_repeat {
            upload.body.extend(payload);
        }
        if !block.more {
            return Ok(Some(upload.body));
        }
        let from_this_sender = self.by_sender.get(&transfer.sender).map_or(0, HashMap::len);
        let bytes = self.bytes + upload.body.len() + transfer.request.len();
        if self.count >= most_transfers
            || from_this_sender >= MAX_UPLOADS_PER_SENDER
            || bytes > MAX_BYTES.max(2 * largest)
        {
            return Err(ErrorKind::Overloaded
                .because("too many unfinished uploads (maxTransfers); nothing was written")
                .into());
        }
        (self.count, self.bytes, upload.touched) = (self.count + 1, bytes, Instant::now());
        self.by_sender.entry(transfer.sender).or_default().insert(transfer.request, upload);
        Ok(None)
    }

    /// The content format that the upload began with; later blocks may leave it out.
    pub fn format(&self, transfer: &Transfer) -> Option<u32> {
        self.by_sender.get(&transfer.sender)?.get(&transfer.request)?.format
    }

    pub fn expire(&mut self) {
        let all = self
            .by_sender
            .iter()
            .flat_map(|(sender, uploads)| uploads.iter().map(move |entry| (*sender, entry)));
        let stale = all.filter(|(_, (_, upload))| upload.touched.elapsed() >= LIFETIME);
        let stale: Vec<_> = stale
            .map(|(sender, (request, _))| Transfer { sender, request: request.clone() })
            .collect();
        stale.iter().for_each(|transfer| drop(self.take(transfer)));
    }

    fn take(&mut self, transfer: &Transfer) -> Option<Upload> {
        let uploads = self.by_sender.get_mut(&transfer.sender)?;
        let upload = uploads.remove(&transfer.request)?;
        if uploads.is_empty() {
            self.by_sender.remove(&transfer.sender);
        }
        self.count -= 1;
        self.bytes -= upload.body.len() + transfer.request.len();
        Some(upload)
    }
}

/// Large replies, kept so that all their blocks come from one reading.
#[derive(Default)]
pub struct Downloads {
    replies: HashMap<Transfer, (Reply, Instant)>,
    bytes: usize,
}

impl Downloads {
    /// One block of a reply. The reply is kept while more of it is to come.
    pub fn serve(
        &mut self,
        transfer: impl FnOnce() -> Transfer,
        reply: Reply,
        asked: Option<Block>,
    ) -> Packet {
        if asked.is_none() && reply.body.len() <= Block::FIRST.size()
            || reply.body.is_empty()
            || reply.is_error()
        {
            return reply.whole();
        }
        let (transfer, reply) = (transfer(), reply.tagged());
        let (packet, has_more) = reply.block(asked.unwrap_or(Block::FIRST));
        self.take(&transfer);
        if has_more {
            self.bytes += reply.body.len() + transfer.request.len();
            // A reader whose reply was dropped gets a fresh one, and its ETag shows any change.
            while (self.bytes > MAX_BYTES || self.replies.len() >= MAX_DOWNLOADS)
                && let Some(oldest) = self
                    .replies
                    .iter()
                    .min_by_key(|(_, (_, touched))| *touched)
                    .map(|(key, _)| key.clone())
            {
                self.take(&oldest);
            }
            self.replies.insert(transfer, (reply, Instant::now()));
        }
        packet
    }

    pub fn take(&mut self, transfer: &Transfer) -> Option<Reply> {
        let (reply, _) = self.replies.remove(transfer)?;
        self.bytes -= reply.body.len() + transfer.request.len();
        Some(reply)
    }

    /// Whether the reader has asked for a block within `span`, and has more to fetch.
    pub fn is_active(&self, transfer: &Transfer, span: Duration) -> bool {
        self.replies.get(transfer).is_some_and(|(_, touched)| touched.elapsed() < span)
    }

    pub fn expire(&mut self) {
        let stale = self.replies.extract_if(|_, (_, touched)| touched.elapsed() >= LIFETIME);
        self.bytes -= stale
            .map(|(transfer, (reply, _))| reply.body.len() + transfer.request.len())
            .sum::<usize>();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message;

    fn send(
        uploads: &mut Uploads,
        port: u16,
        number: u32,
        more: bool,
    ) -> Result<Option<usize>, u8> {
        let mut request = message::new(2);
        request.payload = vec![1; 1024];
        let transfer = Transfer::of(&request, Peer::Secure(port.into()));
        let placed = uploads.place(
            transfer,
            Block { number, more, size_exponent: 6 },
            &request,
            Limits { largest_body: 1 << 20, most_transfers: 100 },
        );
        placed.map(|body| body.map(|body| body.len())).map_err(|reply| reply.whole().code())
    }

    #[tokio::test(start_paused = true)]
    async fn unfinished_uploads_are_bounded_and_expire() {
        let mut uploads = Uploads::default();
        for port in 0..100 {
            assert_eq!(send(&mut uploads, port, 0, true), Ok(None));
        }
        assert_eq!(send(&mut uploads, u16::MAX, 0, true), Err(0xa3));
        assert_eq!(send(&mut uploads, 0, 1, false), Ok(Some(2048)));

        tokio::time::advance(LIFETIME).await;
        uploads.expire();
        assert_eq!((uploads.count, uploads.bytes, uploads.by_sender.len()), (0, 0, 0));
        assert_eq!(send(&mut uploads, 1, 1, false), Err(INCOMPLETE));
    }
}
