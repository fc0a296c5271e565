//! Decides what an answer from Azure's address means.

use std::time::Duration;

use reqwest::StatusCode;
use reqwest::header::{CONTENT_TYPE, ETAG};
use serde::de::IgnoredAny;
use spokewise_core::{Error, ErrorKind, MediaType, Relayed, Result, Value, excerpt};
use spokewise_net::http::{self, Answer};
use spokewise_payload::{document, json, text};

pub struct Reply {
    pub body: String,
    pub tag: String,
}

impl Reply {
    pub fn document(&self) -> Result<Value> {
        json::decode(&self.body)
            .map_err(|error| ErrorKind::Failed.because(format!("Azure's answer: {error}")))
    }
}

/// Takes an answer with a status of 2xx. A proxy's login page has one too, and confirms nothing.
pub fn accept(answer: &Answer, is_change: bool) -> Result<Reply> {
    let header = |name| answer.headers.get(name).and_then(|value| value.to_str().ok());
    let body = text::decode_document(&answer.body, None).unwrap_or_default().into_owned();
    let is_from_azure = || match answer.status {
        StatusCode::NO_CONTENT => true,
        _ if answer.body.is_empty() => {
            !header(CONTENT_TYPE).is_some_and(|stated| MediaType::new(stated).is("text/html"))
        }
        _ => serde_json::from_str::<IgnoredAny>(&body).is_ok(),
    };
    if is_change && !is_from_azure() {
        return Err(ErrorKind::Unconfirmed.because(format!(
            "the answer {} is not Azure's JSON, and may be a login page; the change is not confirmed",
            answer.status
        )));
    }
    if is_change && answer.status == StatusCode::ACCEPTED {
        return Err(ErrorKind::Unconfirmed
            .because("Azure has accepted the change, and has not confirmed it")
            .with_native("Accepted"));
    }
    Ok(Reply { body, tag: header(ETAG).unwrap_or_default().to_owned() })
}

pub fn refusal(Answer { status, headers, body }: &Answer, is_change: bool) -> Error {
    if *status == StatusCode::PRECONDITION_FAILED {
        return crate::twins::etag_mismatch();
    }
    let document: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
    let message: String =
        document["error"]["message"].as_str().unwrap_or_default().chars().take(400).collect();
    let error = ErrorKind::of_status(status.as_u16(), is_change)
        .because(format!("Azure answered {status}: {message:?}"));
    let error = match document["error"]["code"].as_str() {
        Some("RelationshipsNotDeleted") => Error { kind: ErrorKind::Conflict, ..error },
        Some(code) => error.with_native(excerpt(code).trim_matches('"').to_owned()),
        None => error,
    };
    asking_to_wait(error, http::retry_after(headers).filter(|_| status.is_server_error()))
}

/// Adds a Retry-After to an error, and keeps its status.
pub fn asking_to_wait(error: Error, retry_after: Option<Duration>) -> Error {
    let relayed =
        Relayed { status: document::status_of(&error), retry_after, ..Relayed::default() };
    Error { relayed: retry_after.map(|_| Box::new(relayed)), ..error }
}

#[cfg(test)]
mod tests {
    use reqwest::header::{HeaderName, RETRY_AFTER};

    use super::*;

    fn answer(status: u16, (name, value): (HeaderName, &str), body: &'static str) -> Answer {
        Answer {
            status: status.try_into().unwrap(),
            headers: [(name, value.parse().unwrap())].into_iter().collect(),
            body: body.into(),
        }
    }

    #[test]
    fn neither_a_page_nor_a_202_confirms_a_change() {
        let fault = |status, media_type, body| {
            let answer = answer(status, (CONTENT_TYPE, media_type), body);
            accept(&answer, true).err().map(|error| error.kind)
        };
        let unconfirmed = Some(ErrorKind::Unconfirmed);
        assert_eq!(fault(200, "text/html", "<form>"), unconfirmed);
        assert_eq!(fault(200, "text/html; charset=utf-8", ""), unconfirmed);
        assert_eq!(fault(202, "application/json", ""), unconfirmed);
        assert_eq!(fault(200, "application/json", "{}"), None);
        assert_eq!(fault(204, "text/html", ""), None);
    }

    #[test]
    fn a_503_keeps_its_retry_after() {
        let error = refusal(&answer(503, (RETRY_AFTER, "30"), ""), true);
        assert_eq!(error.retry_after(), Some(Duration::from_secs(30)));
        assert_eq!(document::status_of(&error), 503);
    }
}
