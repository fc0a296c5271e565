//! CoAP's numbers for codes and content formats.

use spokewise_core::{ErrorKind, MediaType, Outcome, Relayed};

const fn code(class: u8, detail: u8) -> u8 {
    class << 5 | detail
}

pub const GET: u8 = 1;
pub const POST: u8 = 2;
pub const PUT: u8 = 3;
pub const DELETE: u8 = 4;
pub const PATCH: u8 = 6;
pub const CREATED: u8 = code(2, 1);
pub const DELETED: u8 = code(2, 2);
pub const VALID: u8 = code(2, 3);
pub const CONTENT: u8 = code(2, 5);
pub const CONTINUE: u8 = code(2, 31);
pub const BAD_REQUEST: u8 = code(4, 0);
pub const UNAUTHORIZED: u8 = code(4, 1);
pub const BAD_OPTION: u8 = code(4, 2);
pub const INCOMPLETE: u8 = code(4, 8);
pub const TOO_LARGE: u8 = code(4, 13);
pub const TOO_MANY_REQUESTS: u8 = code(4, 29);
pub const NO_PROXYING: u8 = code(5, 5);

pub const LINK_FORMAT: u16 = 40;
/// Where an endpoint lists its resources, in that format.
pub const DISCOVERY: [&str; 2] = [".well-known", "core"];

pub fn outcome_code(outcome: Outcome) -> u8 {
    match outcome {
        Outcome::Created | Outcome::Accepted => CREATED,
        Outcome::Deleted => DELETED,
        Outcome::Changed => code(2, 4),
        Outcome::Content => CONTENT,
        Outcome::Unchanged => VALID,
    }
}

pub fn error_code(kind: ErrorKind) -> u8 {
    match kind {
        ErrorKind::Invalid => BAD_REQUEST,
        ErrorKind::Unauthenticated => code(4, 1),
        ErrorKind::Denied => code(4, 3),
        ErrorKind::NotFound => code(4, 4),
        ErrorKind::Unsupported => code(4, 5),
        ErrorKind::NotAcceptable => code(4, 6),
        ErrorKind::Conflict => code(4, 9),
        ErrorKind::TooLarge => code(4, 13),
        ErrorKind::UnsupportedMedia => code(4, 15),
        ErrorKind::Internal => code(5, 0),
        ErrorKind::Failed => code(5, 2),
        ErrorKind::Overloaded | ErrorKind::Unavailable => code(5, 3),
        ErrorKind::Timeout | ErrorKind::Unconfirmed => code(5, 4),
    }
}

/// A code as people write it: `4.04`.
pub fn code_name(code: u8) -> String {
    format!("{}.{:02}", code >> 5, code & 31)
}

/// HTTP's number for a response code, by RFC 8075, section 7.
pub fn http_status(code: u8, has_body: bool) -> u16 {
    match (code >> 5, code & 31) {
        (2, 1) => 201,
        (2, 3) => 304,
        (2, 2 | 4) if !has_body => 204,
        (2, _) => 200,
        // HTTP's 401 and 405 need headers for which CoAP has no counterpart.
        (4, 1) => 403,
        (4, detail @ (3 | 4 | 6 | 9 | 12 | 13 | 15 | 22 | 29)) => 400 + u16::from(detail),
        (4, _) => 400,
        (5, 5) => 502,
        (5, detail @ 1..=4) => 500 + u16::from(detail),
        _ => 500,
    }
}

/// The code for a device's own refusal: the same if it spoke CoAP, else the nearest.
pub fn relayed_code(relayed: &Relayed) -> u8 {
    let native = (128..192).find(|code| relayed.native.as_ref() == Some(&code_name(*code)));
    native.unwrap_or(match relayed.status {
        status @ (401 | 403..=406 | 409 | 412 | 413 | 415 | 422 | 429) => {
            code(4, (status - 400) as u8)
        }
        410 => code(4, 4),
        400..=499 => BAD_REQUEST,
        status @ 500..=504 => code(5, (status - 500) as u8),
        _ => code(5, 2),
    })
}

const FORMATS: &[(u16, &str)] = &[
    (0, "text/plain; charset=utf-8"),
    (21, "image/gif"),
    (22, "image/jpeg"),
    (23, "image/png"),
    (LINK_FORMAT, "application/link-format"),
    (41, "application/xml"),
    (42, "application/octet-stream"),
    (47, "application/exi"),
    (50, "application/json"),
    (51, "application/json-patch+json"),
    (52, "application/merge-patch+json"),
    (60, "application/cbor"),
    (63, "application/cbor-seq"),
    (110, "application/senml+json"),
    (111, "application/sensml+json"),
    (112, "application/senml+cbor"),
    (113, "application/sensml+cbor"),
    (114, "application/senml-exi"),
    (115, "application/sensml-exi"),
    (257, "application/concise-problem-details+cbor"),
    (310, "application/senml+xml"),
    (311, "application/sensml+xml"),
    (320, "application/senml-etch+json"),
    (322, "application/senml-etch+cbor"),
    (432, "application/td+json"),
    (10000, "application/vnd.ocf+cbor"),
    (11542, "application/vnd.oma.lwm2m+tlv"),
    (11543, "application/vnd.oma.lwm2m+json"),
    (11544, "application/vnd.oma.lwm2m+cbor"),
    // Devices from before LwM2M 1.0 use these numbers, and must be answered with the same.
    (1541, "application/vnd.oma.lwm2m+text;cf=1541"),
    (1542, "application/vnd.oma.lwm2m+tlv;cf=1542"),
    (1543, "application/vnd.oma.lwm2m+json;cf=1543"),
    (1544, "application/vnd.oma.lwm2m+opaque;cf=1544"),
];

/// RFC 8075's media type for a content format that has no other.
const UNNAMED: &str = "application/coap-payload";

pub fn media_type(format: u16) -> MediaType {
    match FORMATS.iter().find(|(number, _)| *number == format) {
        Some((_, name)) => MediaType::from_static(name),
        None => MediaType::new(format!("{UNNAMED};cf={format}")),
    }
}

pub fn content_format(media_type: &MediaType) -> Option<u16> {
    if media_type.is(UNNAMED) {
        return media_type.parameter("cf")?.parse().ok();
    }
    let is_utf8 =
        |charset: &str| ["utf-8", "us-ascii"].iter().any(|same| same.eq_ignore_ascii_case(charset));
    let number = media_type.parameter("cf");
    let known = FORMATS.iter().find(|(own, name)| {
        media_type.is(MediaType::from_static(name).essence())
            && number.is_none_or(|number| number.parse() == Ok(*own))
    });
    known.filter(|_| media_type.parameter("charset").is_none_or(is_utf8)).map(|(number, _)| *number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_content_format_keeps_its_number() {
        assert!((0..=u16::MAX).all(|format| content_format(&media_type(format)) == Some(format)));
        assert_eq!(media_type(11542).as_str(), "application/vnd.oma.lwm2m+tlv");
        assert_eq!(content_format(&MediaType::new("text/plain; charset=iso-8859-1")), None);
    }
}
