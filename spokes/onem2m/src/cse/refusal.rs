//! Turns a CSE's response status code into an error.

use reqwest::StatusCode;
use reqwest::header::HeaderMap;
use spokewise_core::{Error, ErrorKind, Relayed, Target, Value, excerpt};
use spokewise_net::http;
use spokewise_payload::document::status_of;

/// Chooses the error by the oneM2M code, since HTTP's 403 alone covers five different cases.
pub fn refusal(
    originator: &str,
    code: u32,
    action: &str,
    address: &str,
    answer: &Value,
    is_change: bool,
) -> Error {
    let address = excerpt(address);
    let (kind, cause) = match code {
        4004 => (ErrorKind::NotFound, format!("the CSE has no resource {address}")),
        4101 | 4103 | 4107 => (
            ErrorKind::Denied,
            format!("the originator {originator} lacks the right to {action} {address}"),
        ),
        4105 | 4106 | 4117 => (ErrorKind::Conflict, "it exists already".to_owned()),
        4005 | 4108 | 5001 | 5203 => {
            (ErrorKind::Unsupported, format!("the CSE cannot {action} {address}"))
        }
        4015 => (ErrorKind::UnsupportedMedia, "the CSE does not take this encoding".to_owned()),
        4008 if is_change => (
            ErrorKind::Unconfirmed,
            "the CSE timed out; the change may or may not have happened".to_owned(),
        ),
        4008 | 5103 => {
            (ErrorKind::Unavailable, format!("the CSE that hosts {address} cannot be reached"))
        }
        5204 => (ErrorKind::Failed, "the CSE cannot reach the hub's call-back URL".to_owned()),
        5207 => (ErrorKind::TooLarge, format!("the content is too large for {address}")),
        4000..=4999 => (ErrorKind::Invalid, format!("the CSE refused to {action} {address}")),
        _ => (ErrorKind::Failed, format!("the CSE failed to {action} {address}")),
    };
    // A CSE's text about a failed verification quotes the call-back URL, which is a secret.
    let detail =
        answer.field("m2m:dbg").and_then(Value::as_str).filter(|detail| !detail.contains("://"));
    kind.because(detail.map_or(cause.clone(), |detail| format!("{cause}: {}", excerpt(detail))))
        .with_native(code.to_string())
}

/// The error for an answer without a oneM2M status. A proxy that answers 502 or 504 may have
/// passed the request on.
pub fn foreign_answer(cse: &Target, status: StatusCode, is_change: bool) -> Error {
    if is_change && matches!(status.as_u16(), 200..300 | 500 | 502 | 504..600) {
        return ErrorKind::Unconfirmed.because(format!(
            "the answer {status} has no oneM2M status; the change may or may not have happened"
        ));
    }
    ErrorKind::Unavailable
        .because(format!("{cse} answered {status} without a oneM2M status; is it a CSE?"))
}

/// Adds the answer's Retry-After to an error that may pass, and keeps the error's status.
pub fn with_retry_after(error: Error, headers: &HeaderMap) -> Error {
    let retry_after = http::retry_after(headers).filter(|_| error.kind != ErrorKind::Invalid);
    let relayed = Relayed { status: status_of(&error), retry_after, ..Relayed::default() };
    Error { relayed: retry_after.map(|_| Box::new(relayed)), ..error }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from_proxy(status: u16, is_change: bool) -> Error {
        let cse = Target::parse("http://127.0.0.1/cse", http::SCHEMES).unwrap();
        foreign_answer(&cse, status.try_into().unwrap(), is_change)
    }

    #[test]
    fn a_gateways_failure_leaves_a_change_unconfirmed() {
        for status in [200, 502, 504] {
            assert_eq!(from_proxy(status, true).kind, ErrorKind::Unconfirmed);
            assert_eq!(from_proxy(status, false).kind, ErrorKind::Unavailable);
        }
        assert_eq!(from_proxy(503, true).kind, ErrorKind::Unavailable);
    }

    #[test]
    fn retry_after_is_kept_and_does_not_change_the_status() {
        let headers = HeaderMap::from_iter([(reqwest::header::RETRY_AFTER, 30.into())]);
        let error = with_retry_after(from_proxy(429, true), &headers);
        assert_eq!(error.retry_after().map(|pause| pause.as_secs()), Some(30));
        assert_eq!(status_of(&error), 503);
    }

    #[test]
    fn a_time_out_leaves_a_change_unconfirmed_and_a_read_unavailable() {
        let kind = |is_change| refusal("Chub", 4008, "use", "cse/a", &Value::Null, is_change).kind;
        assert_eq!([kind(true), kind(false)], [ErrorKind::Unconfirmed, ErrorKind::Unavailable]);
    }

    #[test]
    fn the_cses_explanation_is_shown_unless_it_quotes_a_url() {
        let detail = |text: &str| {
            let answer = Value::record([("m2m:dbg", Some(text.into()))]);
            refusal("Chub", 5204, "use", "cse/a", &answer, true).detail
        };
        assert!(detail("no route").contains("no route"));
        assert!(!detail("no route to http://hub/secret").contains("secret"));
    }
}
