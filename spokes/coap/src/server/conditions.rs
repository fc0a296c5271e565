//! If-Match and If-None-Match (RFC 7252, 5.10.8).

use coap_lite::{CoapOption, Packet};
use spokewise_core::{Error, ErrorKind, Operation, Provider, Request, Result};

use super::reply::names_version;
use crate::message::Options;

pub fn has_conditions(packet: &Packet) -> bool {
    packet.get_option(CoapOption::IfMatch).or(packet.get_option(CoapOption::IfNoneMatch)).is_some()
}

/// Checks the conditions by a read. A change also takes them to the provider, in its own terms, so
/// that the device can refuse it if another change has come between.
pub async fn apply(packet: &Packet, provider: &dyn Provider, request: &mut Request) -> Result<()> {
    let tags: Vec<_> = packet.all(CoapOption::IfMatch).collect();
    let names_tags = !tags.is_empty() && tags.iter().all(|tag| !tag.is_empty());
    let must_be_absent = packet.get_option(CoapOption::IfNoneMatch).is_some();
    let is_change = request.operation.changes_something();
    let refuse = |cause: &str| Err(Error::precondition_failed(cause));
    let read = Request { operation: Operation::Read, payload: None, ..request.clone() };
    let mut required = (!tags.is_empty()).then(|| "*".to_owned());
    match provider.call(read).await {
        Ok(_) if must_be_absent => return refuse("If-None-Match: the resource exists"),
        Ok(present) if names_tags => match present.tag.filter(|tag| tag.starts_with('"')) {
            Some(version) if tags.iter().any(|tag| names_version(tag, &version)) => {
                required = Some(version);
            }
            Some(_) => return refuse("If-Match: the resource has another ETag by now"),
            None => return refuse("If-Match: this provider cannot compare and write in one step"),
        },
        Ok(_) => {}
        Err(error) if error.kind == ErrorKind::NotFound && required.is_some() => {
            return refuse("If-Match: the resource does not exist");
        }
        Err(error) if error.kind == ErrorKind::NotFound => {}
        // An actuator that cannot be read may still know whether it exists.
        Err(error) if error.kind == ErrorKind::Unsupported && is_change && !names_tags => {}
        // No change was sent, which 5.04 would leave in doubt.
        Err(error) if error.kind == ErrorKind::Timeout => {
            return Err(ErrorKind::Unavailable.because(error.detail));
        }
        Err(error) => return Err(error),
    }
    if is_change {
        (request.if_tag, request.unless_tag) = (required, must_be_absent.then(|| "*".to_owned()));
    }
    Ok(())
}
