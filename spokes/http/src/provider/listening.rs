//! Turns a response that is a stream into changes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use bytes::buf::IntoIter;
use reqwest::{Response, StatusCode, header};
use spokewise_core::{Change, Changes, Error, ErrorKind, MediaType, Opaque, Path, Reading, Result};
use spokewise_net::http::cause;
use tokio_util::task::AbortOnDropHandle;

use super::client::give_up_turn;
use super::sse::{Event, Parser, Progress};

pub const EVENT_STREAM: &str = "text/event-stream";
const FIRST_EVENT_TIMEOUT: Duration = Duration::from_secs(1);

pub fn is_stream(response: &Response) -> bool {
    let media_type =
        response.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    response.status() == StatusCode::OK
        && media_type.is_some_and(|text| MediaType::new(text).is(EVENT_STREAM))
}

/// Reads a resource that exists only as a stream. Its first event answers, unless that has a name
/// of its own, so that others may follow.
pub async fn first(response: Response, largest: usize) -> Result<Opaque> {
    let (mut events, mut progress, mut found) =
        (Events::new(response, largest), Progress::default(), None);
    let listening = async {
        while found.is_none() || progress.may_have_more_names() {
            let event = events.next(&mut progress).await?;
            if !event.is_remark() {
                found = progress.reading(event).or(found.take());
            }
        }
        Ok(())
    };
    let ending = tokio::time::timeout(FIRST_EVENT_TIMEOUT, listening).await;
    let silent = || ErrorKind::NotAcceptable.because("this resource comes only as a stream");
    let last = found.ok_or_else(|| ending.ok().and_then(Result::err).unwrap_or_else(silent))?;
    let data =
        last.original.map(|last| progress.summary().and_then(|all| all.original).unwrap_or(last));
    data.map(|data| Opaque::clone(&data))
        .ok_or_else(|| ErrorKind::Failed.because("the device's stream gives an error"))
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
    response: Response,
    largest: usize,
    progress: &mut Progress,
    emit: Emit,
) -> Result<Infallible> {
    let mut events = Events::new(response, largest);
    loop {
        let event = events.next(progress).await?;
        progress.reading(event).into_iter().for_each(&emit);
    }
}

struct Events {
    response: Response,
    largest: usize,
    parser: Parser,
    unread: IntoIter<Bytes>,
}

impl Events {
    fn new(mut response: Response, largest: usize) -> Self {
        give_up_turn(&mut response);
        Self { response, largest, parser: Parser::default(), unread: Bytes::new().into_iter() }
    }

    async fn next(&mut self, progress: &mut Progress) -> Result<Event> {
        loop {
            if let Some(event) = self.unread.find_map(|byte| self.parser.push(byte, progress)) {
                return Ok(event);
            }
            if self.parser.pending() > self.largest {
                let detail = format!("an event is larger than the limit of {} bytes", self.largest);
                return Err(ErrorKind::Failed.because(detail));
            }
            let chunk = self.response.chunk().await.map_err(|fault| ended(cause(&fault)))?;
            self.unread = chunk.ok_or_else(|| ended("it was closed"))?.into_iter();
        }
    }
}
