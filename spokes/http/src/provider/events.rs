//! A device's server-sent events and WebSocket messages as changes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use reqwest::header::{self, HeaderMap, HeaderValue};
use reqwest::{Method, Response, StatusCode, Url};
use spokewise_core::{Change, Changes, Error, ErrorKind, MediaType, Opaque, Path, Result};
use spokewise_net::http::cause;
use spokewise_payload::fields;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Message, handshake};
use tokio_util::task::AbortOnDropHandle;

use super::client::{Client, Outgoing};

const EVENT_STREAM: &str = "text/event-stream";
const FIRST_EVENT_TIMEOUT: Duration = Duration::from_secs(1);

pub fn is_stream(response: &Response) -> bool {
    let media_type =
        response.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    response.status() == StatusCode::OK
        && media_type.is_some_and(|text| MediaType::new(text).is(EVENT_STREAM))
}

/// Reads a resource that exists only as a stream, by waiting for its first event.
pub async fn first(response: Response, largest: usize) -> Result<Opaque> {
    let (feed, mut changes) = Changes::channel();
    let _listening = AbortOnDropHandle::new(tokio::spawn(async move {
        let emit = |data| feed.send(Change::value(Path::default(), fields::reading(data)), 0);
        let Err(reason) = listen(response, largest, emit).await;
        feed.end(reason);
    }));
    let first = tokio::time::timeout(FIRST_EVENT_TIMEOUT, changes.next()).await.ok().transpose()?;
    let data = first.as_ref().and_then(spokewise_payload::outgoing::original).cloned();
    data.ok_or_else(|| ErrorKind::NotAcceptable.because("this resource comes only as a stream"))
}

/// Returns `None` if the resource has no such stream.
pub async fn server_sent(client: &Client, url: Url, path: &Path) -> Result<Option<Changes>> {
    let headers = HeaderMap::from_iter([(header::ACCEPT, HeaderValue::from_static(EVENT_STREAM))]);
    let response = client.send(Outgoing { method: Method::GET, url, headers, body: None }).await?;
    let largest = client.largest_body;
    Ok(is_stream(&response).then(|| stream(path, move |emit| listen(response, largest, emit))))
}

/// Returns `None` if the resource has no such stream.
pub async fn websocket(client: &Client, url: Url, path: &Path) -> Result<Option<Changes>> {
    let key = handshake::client::generate_key();
    let upgrade = [
        (header::CONNECTION, "Upgrade"),
        (header::UPGRADE, "websocket"),
        (header::SEC_WEBSOCKET_VERSION, "13"),
        (header::SEC_WEBSOCKET_KEY, &key),
    ];
    let headers =
        upgrade.into_iter().filter_map(|(name, value)| Some((name, value.parse().ok()?))).collect();
    let response =
        match client.send(Outgoing { method: Method::GET, url, headers, body: None }).await {
            // Some servers hang up on an upgrade that they do not know. Polling will find a real
            // outage.
            Err(error)
                if error.kind == ErrorKind::Unavailable
                    && client.health.borrow().error.is_none() =>
            {
                return Ok(None);
            }
            response => response?,
        };
    let proof = response.headers().get(header::SEC_WEBSOCKET_ACCEPT);
    if response.status() != StatusCode::SWITCHING_PROTOCOLS
        || proof.is_none_or(|proof| *proof != handshake::derive_accept_key(key.as_bytes()))
    {
        return Ok(None);
    }
    let socket = response.upgrade().await.map_err(|fault| ended(cause(&fault)))?;
    let largest = Some(client.largest_body);
    let limits = WebSocketConfig::default()
        .read_buffer_size(8 << 10)
        .max_message_size(largest)
        .max_frame_size(largest);
    let mut socket = WebSocketStream::from_raw_socket(socket, Role::Client, Some(limits)).await;
    Ok(Some(stream(path, async move |emit| {
        loop {
            match socket.next().await.ok_or_else(|| ended("it was closed"))?.map_err(ended)? {
                Message::Text(text) => emit(Opaque { bytes: text.into(), media_type: None }),
                Message::Binary(bytes) => emit(Opaque { bytes, media_type: None }),
                _ => {}
            }
        }
    })))
}

type Emit = Box<dyn Fn(Opaque) + Send + Sync>;

fn stream<F: Future<Output = Result<Infallible>> + Send + 'static>(
    path: &Path,
    source: impl FnOnce(Emit) -> F,
) -> Changes {
    let ((feed, changes), path) = (Changes::channel(), Arc::new(path.clone()));
    let ending = feed.clone();
    let source = source(Box::new(move |data| {
        feed.send(Change::value(path.clone(), fields::reading(data)), 0)
    }));
    changes.holding(AbortOnDropHandle::new(tokio::spawn(async move {
        let Err(reason) = source.await;
        ending.end(reason);
    })))
}

fn ended(reason: impl std::fmt::Display) -> Error {
    ErrorKind::Unavailable.because(format!("the device's stream ended: {reason}"))
}

async fn listen(
    mut response: Response,
    largest: usize,
    emit: impl Fn(Opaque),
) -> Result<Infallible> {
    let mut parser = Parser::default();
    loop {
        let chunk = response.chunk().await.map_err(|fault| ended(cause(&fault)))?;
        for byte in chunk.ok_or_else(|| ended("it was closed"))? {
            parser
                .push(byte)
                .into_iter()
                .for_each(|bytes| emit(Opaque { bytes, media_type: None }));
        }
        if parser.line.len() + parser.data.len() > largest {
            return Err(ErrorKind::Failed
                .because(format!("an event is larger than the limit of {largest} bytes")));
        }
    }
}

/// The event stream format of the HTML standard, of which only the data matters here.
#[derive(Default)]
struct Parser {
    line: Vec<u8>,
    data: Vec<u8>,
    is_keep_alive: bool,
    follows_return: bool,
}

impl Parser {
    /// Returns an event's data, if this byte completes one.
    fn push(&mut self, byte: u8) -> Option<Bytes> {
        if std::mem::replace(&mut self.follows_return, byte == b'\r') && byte == b'\n' {
            return None;
        }
        if !matches!(byte, b'\r' | b'\n') {
            self.line.push(byte);
            return None;
        }
        let line = std::mem::take(&mut self.line);
        if line.is_empty() {
            let (mut data, is_keep_alive) =
                (std::mem::take(&mut self.data), std::mem::take(&mut self.is_keep_alive));
            return data.pop().filter(|_| !is_keep_alive).map(|_| data.into());
        }
        let mut parts = line
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(&line)
            .splitn(2, |byte| *byte == b':');
        let (field, value) = (parts.next()?, parts.next().unwrap_or_default());
        match (field, value.strip_prefix(b" ").unwrap_or(value)) {
            (b"data", value) => self.data.extend(value.iter().chain(b"\n")),
            (b"event", name) => {
                self.is_keep_alive =
                    matches!(name, b"ping" | b"heartbeat" | b"keepalive" | b"keep-alive")
            }
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_are_found_whatever_their_line_ends() {
        let stream = "\u{feff}data: 1\r\n\r\n: note\n\nevent: ping\ndata: x\n\nid: 7\rdata:a\rdata\rdata:  b\r\rdata: unfinished\n";
        let mut parser = Parser::default();
        assert_eq!(
            stream.bytes().filter_map(|byte| parser.push(byte)).collect::<Vec<_>>(),
            ["1", "a\n\n b"]
        );
    }
}
