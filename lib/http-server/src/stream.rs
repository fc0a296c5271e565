//! Changes as server-sent events and over WebSocket.

use std::convert::Infallible;
use std::time::Duration;

use actix_web::http::header;
use actix_web::{HttpRequest, HttpResponse, web};
use actix_ws::{CloseCode, CloseReason, Closed, Message, MessageStream, Session};
use bytes::Bytes;
use spokewise_core::{
    Accept, Changes, Delivery, Error, ErrorKind, Operation, Path, Provider, Request, Result,
};
use spokewise_payload::{Format, document, json, outgoing};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::connections::Busy;

const EVENT_STREAM: &str = "text/event-stream";
/// A watcher that has gone is noticed only when something is written to it.
const HEARTBEAT: Duration = Duration::from_secs(2);
const PING_INTERVAL: Duration = Duration::from_secs(20);
const LINGER: Duration = Duration::from_secs(5);
const MAX_CHUNK: usize = 32 << 10;

struct Stream {
    changes: Changes,
    format: Format,
    watched: Path,
    _busy: Option<Busy>,
}

/// Closes a connection soon after its stream is over, even if the watcher has stopped reading.
struct Hangup(Handle, CancellationToken);

impl Drop for Hangup {
    fn drop(&mut self) {
        let closing = self.1.clone();
        self.0.spawn(async move {
            let _ = timeout(LINGER, closing.cancelled()).await;
            closing.cancel();
        });
    }
}

impl Stream {
    fn encode(&self, delivery: Result<Delivery>) -> Result<Bytes> {
        Ok(outgoing::change_beneath(&self.watched, &delivery?, self.format)?.bytes)
    }
}

pub fn is_wanted(http: &HttpRequest, accept: &Accept) -> bool {
    is_websocket(http) || accept.0.iter().any(|range| range.is(EVENT_STREAM))
}

fn is_websocket(http: &HttpRequest) -> bool {
    http.headers()
        .get(header::UPGRADE)
        .is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

pub async fn serve(
    http: &HttpRequest,
    body: web::Payload,
    provider: &dyn Provider,
    mut request: Request,
    busy: Option<Busy>,
) -> Result<HttpResponse> {
    request.operation = Operation::Observe;
    request.accept.0.retain(|range| !range.is(EVENT_STREAM));
    // Browsers cannot set headers on either kind of stream.
    if let Some(accept) = request.query.take("accept") {
        request.accept = Accept::parse(&accept);
    }
    let format = outgoing::stream_format(&request.accept)?;
    let watched = request.path.clone();
    let stream = |changes: Changes| {
        let closing = busy.as_ref().map(|busy| busy.connection.closing.clone());
        let changes = changes.holding(closing.map(|closing| Hangup(Handle::current(), closing)));
        Stream { changes, format, watched, _busy: busy }
    };
    if is_websocket(http) {
        let (response, session, messages) = actix_ws::handle(http, body)
            .map_err(|fault| Error::invalid(format!("not a WebSocket handshake: {fault}")))?;
        let changes = stream(provider.observe(request).await?);
        actix_web::rt::spawn(websocket(changes, session, messages));
        return Ok(response);
    }
    if format.is_binary() {
        return Err(ErrorKind::NotAcceptable
            .because("server-sent events are text; use a WebSocket for binary formats"));
    }
    let events = futures_util::stream::unfold(
        Some(stream(provider.observe(request).await?)),
        async |stream| {
            let mut stream = stream?;
            let (chunk, is_open) = next_events(&mut stream).await;
            Some((Ok::<_, Infallible>(Bytes::from(chunk)), is_open.then_some(stream)))
        },
    );
    Ok(HttpResponse::Ok()
        .content_type(EVENT_STREAM)
        .force_close()
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .insert_header(("x-accel-buffering", "no"))
        .streaming(events))
}

/// Returns all the events that are ready, and whether more will follow.
async fn next_events(stream: &mut Stream) -> (String, bool) {
    let Ok(first) = timeout(HEARTBEAT, stream.changes.next()).await else {
        return (":\n".to_owned(), true);
    };
    let (mut chunk, mut next) = (String::new(), Some(first));
    while let Some(delivery) = next {
        match stream.encode(delivery) {
            Ok(data) => push_data(&mut chunk, &String::from_utf8_lossy(&data)),
            Err(reason) => {
                chunk.push_str("event: end\n");
                push_data(&mut chunk, &json::encode(&document::problem(&reason)));
                return (chunk, false);
            }
        }
        next = if chunk.len() < MAX_CHUNK { stream.changes.try_next() } else { None };
    }
    (chunk, true)
}

/// Each line gets its own field name, so that a device's text cannot start an event of its own.
fn push_data(chunk: &mut String, data: &str) {
    for line in data.split("\r\n").flat_map(|part| part.split(['\r', '\n'])) {
        chunk.extend(["data: ", line, "\n"]);
    }
    chunk.push('\n');
}

async fn websocket(mut stream: Stream, mut session: Session, mut messages: MessageStream) {
    let mut ping = tokio::time::interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
    let closing = async {
        loop {
            tokio::select! {
                delivery = stream.changes.next() => match stream.encode(delivery) {
                    Ok(data) if stream.format.is_binary() => session.binary(data).await?,
                    Ok(data) => session.text(String::from_utf8_lossy(&data).into_owned()).await?,
                    Err(reason) => {
                        let description = Some(reason.detail[..reason.detail.floor_char_boundary(120)].to_owned());
                        return Ok::<_, Closed>(CloseReason { code: CloseCode::Away, description });
                    }
                },
                message = messages.recv() => match message {
                    Some(Ok(Message::Ping(data))) => session.pong(&data).await?,
                    Some(Ok(Message::Pong(_) | Message::Nop)) => {}
                    Some(Ok(Message::Close(_))) | None => return Ok(CloseCode::Normal.into()),
                    // Silence would let a client believe that it had written something.
                    Some(_) => return Ok((CloseCode::Unsupported, "this socket only sends changes; write with POST").into()),
                },
                _ = ping.tick() => session.ping(b"").await?,
            }
        }
    };
    if let Ok(reason) = closing.await {
        drop(stream);
        let _ = session.close(Some(reason)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_break_in_a_value_cannot_start_another_event() {
        let mut chunk = String::new();
        push_data(&mut chunk, "a\r\n\revent: end");
        assert_eq!(chunk, "data: a\ndata: \ndata: event: end\n\n");
    }

    #[tokio::test(start_paused = true)]
    async fn a_quiet_stream_sends_heartbeats_and_its_end_has_the_reason() {
        let (feed, changes) = Changes::channel();
        let mut stream =
            Stream { _busy: None, changes, format: Format::Json, watched: Path::default() };
        assert_eq!(next_events(&mut stream).await, (":\n".to_owned(), true));
        feed.end(Error::invalid("gone"));
        let (chunk, is_open) = next_events(&mut stream).await;
        assert!(chunk.starts_with("event: end\n") && chunk.contains("gone") && !is_open);
    }
}
