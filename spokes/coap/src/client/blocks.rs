//! Bodies of any size, in both directions (RFC 7959).

use coap_lite::{CoapOption, Packet};
use spokewise_core::{Error, ErrorKind, Result, Turn};

use super::Socket;
use crate::message::{Block, Options};
use crate::registry::{CONTINUE, GET, TOO_LARGE, TOO_MANY_REQUESTS, code_name};

pub const MAX_RESTARTS: usize = 3;

impl Socket {
    /// Sends a request and returns the response, with its whole body.
    pub async fn transfer(&self, request: Packet) -> Result<Packet> {
        let _turn = self.transfer_turn(&request).await;
        for _ in 0..MAX_RESTARTS {
            let first = self.upload(request.clone()).await?;
            let whole = self.download(&request, first).await;
            match (whole, request.code()) {
                (Ok(Some(response)), _) => return Ok(response),
                (Ok(None), GET) => {}
                (Err(error), GET) => return Err(error),
                _ => {
                    return Err(ErrorKind::Unconfirmed
                        .because("the device acted on the request, and its answer broke off"));
                }
            }
        }
        Err(ErrorKind::Failed.because("the resource keeps changing while its blocks are fetched"))
    }

    pub async fn transfer_turn(&self, request: &Packet) -> Turn<Vec<Vec<u8>>> {
        self.transfers
            .enter([request.all(CoapOption::UriPath).map(<[u8]>::to_vec).collect()])
            .wait()
            .await
    }

    async fn upload(&self, mut request: Packet) -> Result<Packet> {
        let (body, mut block) = (std::mem::take(&mut request.payload), self.sizes.block);
        let (mut is_blockwise, mut has_acted) = (body.len() > block.size(), false);
        loop {
            let mut part = request.clone();
            let end = body.len().min(block.offset() + block.size());
            (part.payload, block.more) = (body[block.offset()..end].to_vec(), end < body.len());
            if is_blockwise {
                part.set_number(CoapOption::Block1, block.value());
            }
            if is_blockwise && block.number == 0 {
                part.set_number(CoapOption::Size1, body.len() as u32);
            }
            let sent = part.payload.len();
            let response = match self.exchange(part).await {
                Ok(refusal) if has_acted && refusal.code() >> 5 != 2 => {
                    return Err(partly(&format!("it answered {}", code_name(refusal.code()))));
                }
                Err(error) if has_acted => return Err(partly(&error.detail)),
                response => response?,
            };
            let wanted = response.block(CoapOption::Block1).or_else(|| fitting(&response, sent));
            let wanted = wanted.map(|wanted| wanted.size_exponent.min(block.size_exponent));
            match (response.code(), wanted) {
                (TOO_LARGE, Some(size_exponent))
                    if block.number == 0
                        && (size_exponent < block.size_exponent || !is_blockwise) =>
                {
                    (block.size_exponent, is_blockwise) = (size_exponent, true);
                }
                (code, Some(size_exponent)) if code >> 5 == 2 && block.more => {
                    has_acted |= code != CONTINUE;
                    block = Block {
                        number: (end >> (4 + size_exponent)) as u32,
                        more: false,
                        size_exponent,
                    };
                }
                (code, _) if code == CONTINUE || code >> 5 == 2 && block.more => {
                    return Err(ErrorKind::Unconfirmed.because("the device did not follow the blocks; it may have acted on a part of the body"));
                }
                _ => return Ok(response),
            }
        }
    }

    /// Fetches what follows the first block. Returns `None` if the resource changed meanwhile.
    pub async fn download(&self, request: &Packet, mut whole: Packet) -> Result<Option<Packet>> {
        let Some(mut block) = whole.block(CoapOption::Block2) else { return Ok(Some(whole)) };
        let mut asking = request.clone();
        asking.payload.clear();
        for option in
            [CoapOption::Observe, CoapOption::ETag, CoapOption::IfMatch, CoapOption::IfNoneMatch]
        {
            asking.clear_option(option);
        }
        let (mut last_length, mut marks) = (whole.payload.len(), Marks::default());
        agrees(&mut marks, &whole);
        loop {
            if block.size_exponent > 6
                || block.offset() + last_length != whole.payload.len()
                || block.more && last_length != block.size()
            {
                return Err(broken("the device's blocks do not fit together"));
            }
            if whole.payload.len() > self.sizes.largest_body {
                return Err(broken(format!(
                    "the device's body is larger than the limit of {} bytes",
                    self.sizes.largest_body
                )));
            }
            if !block.more {
                return Ok(Some(whole));
            }
            asking.set_number(
                CoapOption::Block2,
                Block { number: block.number + 1, more: false, ..block }.value(),
            );
            let part = self.exchange(asking.clone()).await?;
            match part.block(CoapOption::Block2) {
                Some(next) if part.code() >> 5 == 2 && agrees(&mut marks, &part) => block = next,
                // The device's own answer may say when to ask again.
                _ if request.code() == GET
                    && (part.code() >> 5 == 5 || part.code() == TOO_MANY_REQUESTS) =>
                {
                    return Ok(Some(part));
                }
                _ => return Ok(None),
            }
            last_length = part.payload.len();
            whole.payload.extend(part.payload);
        }
    }
}

/// The options that all blocks of one version share, as far as they have been seen.
type Marks = [Option<Vec<u8>>; 2];

fn agrees(marks: &mut Marks, block: &Packet) -> bool {
    [CoapOption::ETag, CoapOption::ContentFormat].into_iter().zip(marks).all(|(option, mark)| {
        block
            .get_first_option(option)
            .is_none_or(|value| mark.get_or_insert(value.clone()) == value)
    })
}

/// The largest block for a device that has refused `sent` bytes, and says with Size1 what it takes.
fn fitting(refusal: &Packet, sent: usize) -> Option<Block> {
    let limit = refusal.number(CoapOption::Size1).filter(|_| refusal.code() == TOO_LARGE)? as usize;
    Block::first_of(1 << limit.checked_ilog2()?.min(10)).filter(|_| limit < sent)
}

fn partly(cause: &str) -> Error {
    ErrorKind::Unconfirmed
        .because(format!("the device acted on the first blocks of the body, and then: {cause}"))
}

fn broken(detail: impl Into<String>) -> Error {
    ErrorKind::Failed.because(detail)
}
