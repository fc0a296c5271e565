//! Translates requests into CoAP, and the responses back (RFC 8075).

use std::net::IpAddr;
use std::time::Duration;

use coap_lite::{CoapOption, Packet};
use spokewise_core::{
    Body, Error, ErrorKind, MediaType, Opaque, Operation, Outcome, Path, Payload, Relayed, Request,
    Response, Result, Target, excerpt,
};

use super::conditions;
use crate::etag;
use crate::message::{self, Options};
use crate::registry::{self, *};

/// With `has_slash`, the path ends in an empty segment.
pub fn request(target: &Target, base: &Path, request: &Request, has_slash: bool) -> Result<Packet> {
    let mut packet = message::new(match request.operation {
        Operation::Read | Operation::Observe => GET,
        Operation::Create => PUT,
        Operation::Update | Operation::Invoke => POST,
        Operation::Patch => PATCH,
        Operation::Delete => DELETE,
    });
    if target.host.parse::<IpAddr>().is_err() {
        packet.add_option(CoapOption::UriHost, target.host.clone().into_bytes());
    }
    let is_dots = |segment: &&String| segment.split('/').any(|part| matches!(part, "." | ".."));
    if let Some(climber) = request.path.segments().iter().find(is_dots) {
        return Err(Error::invalid(format!(
            "the path segment {} could lead out of the provider's URL",
            excerpt(climber)
        )));
    }
    let segments = base
        .segments()
        .iter()
        .chain(request.path.segments())
        .cloned()
        .chain(has_slash.then(String::new))
        .map(|segment| (CoapOption::UriPath, segment));
    let pairs = request.query.0.iter().map(|(key, value)| {
        (
            CoapOption::UriQuery,
            if value.is_empty() { key.clone() } else { format!("{key}={value}") },
        )
    });
    for (option, text) in segments.chain(pairs) {
        if text.len() > 255 {
            return Err(Error::invalid(
                "CoAP allows 255 bytes for each path segment and query parameter",
            ));
        }
        packet.add_option(option, text.into_bytes());
    }
    // CoAP can name one format only, and a device would refuse what a list merely prefers.
    if let [only] = &request.accept.0[..] {
        content_format(only)
            .into_iter()
            .for_each(|format| packet.set_number(CoapOption::Accept, format.into()));
    }
    conditions::add(&mut packet, request)?;
    match &request.payload {
        Some(Payload::Opaque(Opaque { bytes, media_type })) => {
            packet.payload = bytes.to_vec();
            // Curl puts the form type on everything, so it says nothing.
            if let Some(stated) =
                media_type.as_ref().filter(|stated| !stated.is("application/x-www-form-urlencoded"))
            {
                packet.set_number(CoapOption::ContentFormat, nearest_format(stated)?.into());
            }
        }
        Some(Payload::Value(_)) => return Err(Error::invalid("CoAP carries only payloads")),
        None => {}
    }
    Ok(packet)
}

/// A type without a number of its own goes as the more general one, as section 6.3 allows.
fn nearest_format(stated: &MediaType) -> Result<u16> {
    let general = || {
        let essence = spokewise_payload::Format::of(stated)?.essence();
        let charset = stated.parameter("charset").map(|charset| format!(";charset={charset}"));
        content_format(&MediaType::new(format!("{essence}{}", charset.unwrap_or_default())))
    };
    content_format(stated).or_else(general).ok_or_else(|| {
        let detail = format!(
            "CoAP has no content format for {}; send it as application/octet-stream",
            excerpt(stated.as_str())
        );
        ErrorKind::UnsupportedMedia.because(detail)
    })
}

pub fn response(mut packet: Packet, base: &Path, operation: Operation) -> Result<Response> {
    let (code, bytes) = (packet.code(), std::mem::take(&mut packet.payload));
    let media_type =
        packet.number(CoapOption::ContentFormat).map(|format| registry::media_type(format as u16));
    let mut relayed = Box::new(Relayed {
        status: http_status(code, !bytes.is_empty()),
        native: Some(code_name(code)),
        ..Relayed::default()
    });
    if code >> 5 != 2 {
        // The device's own number says more about the cause than the one that HTTP is given.
        let device_status = u16::from(code >> 5) * 100 + u16::from(code & 31);
        let reason = str::from_utf8(&bytes).ok().filter(|reason| !reason.is_empty());
        let detail =
            format!("the device answered {}", reason.map_or_else(|| code_name(code), excerpt));
        let mut error = ErrorKind::of_status(device_status, operation.changes_something())
            .because(detail)
            .with_native(code_name(code));
        let pause =
            packet.number(CoapOption::MaxAge).filter(|_| matches!(device_status, 429 | 503));
        relayed.retry_after = pause.map(|seconds| Duration::from_secs(seconds.into()));
        relayed.body = media_type
            .map(|media_type| Opaque { bytes: bytes.into(), media_type: Some(media_type) });
        error.relayed = Some(relayed);
        return Err(error);
    }
    let outcome = match code {
        CREATED => Outcome::Created,
        DELETED => Outcome::Deleted,
        VALID if operation.changes_something() => {
            return Err(ErrorKind::Unconfirmed.because(
                "the device answered 2.03 Valid, which does not say that it made the change",
            ));
        }
        VALID => Outcome::Unchanged,
        _ if operation.changes_something() => Outcome::Changed,
        _ => Outcome::Content,
    };
    let created: Vec<_> = packet
        .all(CoapOption::LocationPath)
        .map(|segment| String::from_utf8_lossy(segment).into_owned())
        .collect();
    Ok(Response {
        body: (!bytes.is_empty() || outcome == Outcome::Content)
            .then(|| Body::Opaque(Opaque { bytes: bytes.into(), media_type })),
        outcome,
        location: created
            .strip_prefix(base.segments())
            .filter(|_| !created.is_empty())
            .map(Path::new),
        tag: packet.all(CoapOption::ETag).next().filter(|tag| !tag.is_empty()).map(etag::quoted),
        relayed: Some(relayed),
    })
}

#[cfg(test)]
mod tests {
    use spokewise_testkit::{path, read};

    use super::*;

    fn packet(asked: &Request) -> Result<Packet> {
        request(&Target::parse("coap://sensor", &[("coap", 5683)])?, &path("/api"), asked, false)
    }

    #[test]
    fn a_path_goes_under_the_base_and_cannot_leave_it() {
        let sent = packet(&read("/a%2Fb?unit=K&raw")).unwrap();
        assert!(sent.all(CoapOption::UriPath).eq(["api", "a/b"].map(str::as_bytes)));
        assert!(sent.all(CoapOption::UriQuery).eq(["unit=K", "raw"].map(str::as_bytes)));
        assert!(packet(&read("/..")).is_err() && packet(&read("/a%2F..")).is_err());
    }

    #[test]
    fn a_condition_that_coap_cannot_carry_fails_rather_than_being_dropped() {
        let put = |tag: &str| Request {
            if_tag: Some(tag.into()),
            ..Request::new(Operation::Create, path("/a"))
        };
        assert!(packet(&put("\"0a1b\"")).unwrap().all(CoapOption::IfMatch).eq([[0x0a, 0x1b]]));
        assert_eq!(packet(&put("W/\"x\"")).unwrap_err().kind, ErrorKind::Conflict);
    }

    #[test]
    fn a_gateway_timeout_leaves_a_change_unconfirmed() {
        let kind =
            |operation| response(message::new(5 << 5 | 4), &path("/"), operation).unwrap_err().kind;
        assert_eq!(kind(Operation::Read), ErrorKind::Timeout);
        assert_eq!(kind(Operation::Update), ErrorKind::Unconfirmed);
    }
}
