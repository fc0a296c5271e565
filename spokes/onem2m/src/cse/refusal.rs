//! Turns a CSE's response status code into an error.

use spokewise_core::{Error, ErrorKind, Value, excerpt};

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

#[cfg(test)]
mod tests {
    use super::*;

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
