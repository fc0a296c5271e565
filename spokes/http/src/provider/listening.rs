//! Turns a response that is a stream into changes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use reqwest::{Response, StatusCode, header};
use spokewise_core::{Change, Changes, Error, ErrorKind, MediaType, Opaque, Path, Reading, Result};
use spokewise_net::http::cause;
use tokio_util::task::AbortOnDropHandle;

use super::sse::{Parser, Progress};

pub const EVENT_STREAM: &str = "text/event-stream";
const FIRST_EVENT_TIMEOUT: Duration = Duration::from_secs(1);

pub fn is_stream(response: &Response) -> bool {
    let media_type =
        response.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    response.status() == StatusCode::OK
        && media_type.is_some_and(|text| MediaType::new(text).is(EVENT_STREAM))
}

/// Reads a resource that exists only as a stream, by waiting for its first event.
pub async fn first(response: Response, largest: usize) -> Result<Opaque> {
    let mut changes = stream(&Path::default(), async move |emit| {
        listen(response, largest, &mut Progress::default(), emit).await
    });
    let first = tokio::time::timeout(FIRST_EVENT_TIMEOUT, changes.next())
        .await
        .map_err(|_| ErrorKind::NotAcceptable.because("this resource comes only as a stream"))??;
    let data = spokewise_payload::outgoing::original(&first).cloned();
    data.ok_or_else(|| ErrorKind::Failed.because("the device's stream opens with an error"))
}

pub type Emit = Box<dyn Fn(Reading) + Send + Sync>;

pub fn stream<F: Future<Output = Result<Infallible>> + Send + 'static>(
    path: &Path,
    source: impl FnOnce(Emit) -> F,
) -> Changes {
    let ((feed, changes), path) = (Changes::channel(), Arc::new(path.clone()));
    let ending = feed.clone();
    let source =
        source(Box::new(move |reading| feed.send(Change::value(path.clone(), reading), 0)));
    changes.holding(AbortOnDropHandle::new(tokio::spawn(async move {
        let Err(reason) = source.await;
        ending.end(reason);
    })))
}

pub fn ended(reason: impl std::fmt::Display) -> Error {
    ErrorKind::Unavailable.because(format!("the device's stream ended: {reason}"))
}

pub async fn listen(
    mut response: Response,
    largest: usize,
    progress: &mut Progress,
    emit: Emit,
) -> Result<Infallible> {
    let mut parser = Parser::default();
    loop {
        let chunk = response.chunk().await.map_err(|fault| ended(cause(&fault)))?;
        for byte in chunk.ok_or_else(|| ended("it was closed"))? {
            let event = parser.push(byte, progress);
            event.and_then(|event| progress.reading(event)).into_iter().for_each(&emit);
        }
        if parser.pending() > largest {
            return Err(ErrorKind::Failed
                .because(format!("an event is larger than the limit of {largest} bytes")));
        }
    }
}
