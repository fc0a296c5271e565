//! If-Match and If-None-Match. Many servers ignore these options, although RFC 7252 forbids that, so
//! a condition is checked by a read before it is passed on.

use std::collections::VecDeque;

use coap_lite::{CoapOption, Packet};
use parking_lot::Mutex;
use spokewise_core::{Body, Error, ErrorKind, Outcome, Request, Response, Result};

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

/// The content that each ETag stood for in the latest reads, both as hashes. Some servers keep an
/// ETag through a change, and others make a new one for each download.
#[derive(Default)]
pub struct Versions(Mutex<VecDeque<(u64, u64)>>);

impl Versions {
    pub fn note(&self, read: &Request, response: &Response) {
        let Some((tag, content)) = response.tag.as_deref().zip(content(response)) else { return };
        let (version, mut all) = (version(read, tag), self.0.lock());
        all.retain(|(known, _)| *known != version);
        all.push_front((version, content));
        all.truncate(MAX_VERSIONS);
    }

    /// Fails if a change's conditions are not true of the resource as it has just been read.
    pub fn check(&self, change: &Request, present: Result<Response>) -> Result<()> {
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
        let all = self.0.lock();
        let is_as_read = |tag: &str| {
            let version = version(change, tag);
            let (_, then) = all.iter().find(|(known, _)| *known == version)?;
            Some(Some(*then) == content(&present))
        };
        let mut listed = change.if_tag.iter().flat_map(|list| list.split(',')).map(str::trim);
        let holds = |tag: &&str| is_as_read(tag).unwrap_or(present.tag.as_deref() == Some(*tag));
        match listed.find(holds) {
            Some(tag) => change.check_precondition(true, Some(tag)),
            None => {
                change.check_precondition(true, present.tag.as_deref())?;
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

fn version(request: &Request, tag: &str) -> u64 {
    hash((&request.path, &request.query, tag))
}

fn content(response: &Response) -> Option<u64> {
    let Some(Body::Opaque(payload)) = &response.body else { return None };
    Some(hash(&payload.bytes))
}
