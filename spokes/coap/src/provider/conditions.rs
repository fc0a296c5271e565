//! If-Match and If-None-Match. Many servers ignore these options, although RFC 7252 forbids that, so
//! a condition is checked by a read before it is passed on.

use std::collections::VecDeque;

use coap_lite::{CoapOption, Packet};
use parking_lot::Mutex;
use spokewise_core::{Accept, Body, Error, ErrorKind, Outcome, Request, Response, Result};

use crate::etag::{self, hash};

const MAX_VERSIONS: usize = 256;

fn is_any(list: &str) -> bool {
    list.trim() == "*"
}

/// Fails for a condition that CoAP cannot carry, rather than drop it.
pub fn add(packet: &mut Packet, request: &Request) -> Result<()> {
    let is_change = request.operation.changes_something();
    match request.unless_tag.as_deref() {
        Some(list) if !is_change => {
            etag::listed(list).for_each(|tag| packet.add_option(CoapOption::ETag, tag));
        }
        Some(list) if is_any(list) => packet.add_option(CoapOption::IfNoneMatch, Vec::new()),
        Some(_) => {
            return Err(Error::precondition_failed("If-None-Match: CoAP takes only * on a change"));
        }
        None => {}
    }
    match request.if_tag.as_deref().filter(|_| is_change) {
        Some(list) if is_any(list) => packet.add_option(CoapOption::IfMatch, Vec::new()),
        Some(list) if etag::listed(list).next().is_none() => {
            let detail = "If-Match names no tag that this device could have given";
            return Err(Error::precondition_failed(detail));
        }
        Some(list) => {
            etag::listed(list).for_each(|tag| packet.add_option(CoapOption::IfMatch, tag))
        }
        None => {}
    }
    Ok(())
}

/// Applies a read's conditions to its answer.
pub fn judge_read(read: &Request, response: Response) -> Result<Response> {
    read.check_precondition(true, response.tag.as_deref())?;
    Ok(match read.unless_tag.as_deref().is_some_and(is_any) {
        true => Response { tag: response.tag, ..Outcome::Unchanged.into() },
        false => response,
    })
}

/// What each ETag stood for in the latest reads. Some servers keep an ETag through a change, and
/// others make a new one for each download.
#[derive(Default)]
pub struct Versions(Mutex<VecDeque<Seen>>);

/// One ETag of a resource, in one content format. The numbers are hashes.
struct Seen {
    version: u64,
    format: u64,
    /// This is `None` once the ETag has stood for two contents.
    content: Option<u64>,
    /// What asks the device for this format.
    accept: Accept,
}

impl Versions {
    pub fn note(&self, read: &Request, response: &Response) {
        let Some((tag, (format, content))) = response.tag.as_deref().zip(content(response)) else {
            return;
        };
        let (version, mut all) = (version(read, tag), self.0.lock());
        let at = all.iter().position(|seen| (seen.version, seen.format) == (version, format));
        let earlier = at.and_then(|at| all.remove(at));
        let content = earlier.is_none_or(|seen| seen.content == Some(content)).then_some(content);
        all.push_front(Seen { version, format, content, accept: as_sent(&read.accept) });
        all.truncate(MAX_VERSIONS);
    }

    /// The Accept of each read that a check needs, which is one at least. If-Match may name the
    /// ETag of any representation (RFC 7252, 5.10.8.1).
    pub fn accepts(&self, change: &Request) -> Vec<Accept> {
        let all = self.0.lock();
        let versions: Vec<_> = listed(change).map(|tag| version(change, tag)).collect();
        let is_known = |version: &u64| all.iter().any(|seen| seen.version == *version);
        let mut accepts = Vec::new();
        if versions.is_empty() || !versions.iter().all(is_known) {
            accepts.push(as_sent(&change.accept));
        }
        for seen in all.iter().filter(|seen| versions.contains(&seen.version)) {
            if !accepts.contains(&seen.accept) {
                accepts.push(seen.accept.clone());
            }
        }
        accepts
    }

    /// Fails if a change's conditions are not true of the resource as it has just been read.
    pub fn check(&self, change: &Request, present: Result<Vec<Response>>) -> Result<()> {
        let present = match present {
            Ok(present) => present,
            Err(error) if error.kind == ErrorKind::NotFound => {
                return change.check_precondition(false, None);
            }
            // Only the device can judge a resource that cannot be read.
            Err(error) if error.kind == ErrorKind::Unsupported => return Ok(()),
            Err(error) if error.kind == ErrorKind::Timeout => {
                return Err(ErrorKind::Unavailable.because(error.detail));
            }
            Err(error) => return Err(error),
        };
        let contents: Vec<_> = present.iter().filter_map(content).collect();
        let is_as_read =
            |seen: &Seen| seen.content.is_some_and(|then| contents.contains(&(seen.format, then)));
        let all = self.0.lock();
        let holds = |tag: &&str| {
            let version = version(change, tag);
            let mut known = all.iter().filter(|seen| seen.version == version).peekable();
            match known.peek() {
                Some(_) => known.all(is_as_read),
                None => present.iter().any(|now| now.tag.as_deref() == Some(*tag)),
            }
        };
        match listed(change).find(holds) {
            Some(tag) => change.check_precondition(true, Some(tag)),
            None => {
                change
                    .check_precondition(true, present.first().and_then(|now| now.tag.as_deref()))?;
                match change.if_tag.as_deref().is_none_or(is_any) {
                    true => Ok(()),
                    false => Err(Error::precondition_failed(
                        "If-Match: the resource has changed, although its ETag has not",
                    )),
                }
            }
        }
    }
}

fn listed(change: &Request) -> impl Iterator<Item = &str> {
    change.if_tag.iter().flat_map(|list| list.split(',')).map(str::trim)
}

/// A list of several formats is not sent to the device.
fn as_sent(accept: &Accept) -> Accept {
    if accept.0.len() == 1 { accept.clone() } else { Accept::default() }
}

fn version(request: &Request, tag: &str) -> u64 {
    hash((&request.path, &request.query, tag))
}

/// The hashes of an answer's format and of its bytes.
fn content(response: &Response) -> Option<(u64, u64)> {
    let Some(Body::Opaque(payload)) = &response.body else { return None };
    Some((hash(payload.media_type.as_ref().map(|format| format.as_str())), hash(&payload.bytes)))
}
