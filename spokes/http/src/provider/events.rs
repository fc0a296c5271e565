//! Opens a device's stream of server-sent events or of WebSocket messages.

use futures_util::StreamExt;
use reqwest::header::{self, HeaderMap, HeaderValue};
use reqwest::{Method, Response, StatusCode, Url};
use spokewise_core::{Changes, Error, ErrorKind, Opaque, Path, Relayed, Result};
use spokewise_net::http::{self, cause};
use spokewise_payload::fields;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Message, handshake};

use super::client::Outgoing;
use super::listening::{EVENT_STREAM, ended, is_stream, listen, stream};
use super::redirect::Follower;
use super::sse::Interrupted;

/// Returns `None` if the resource has no such stream. A stream that broke goes on where it was.
pub async fn server_sent(
    follower: &Follower,
    interrupted: &Interrupted,
    url: Url,
    path: &Path,
) -> Result<Option<Changes>> {
    let mut progress = interrupted.take(&url);
    let mut headers =
        HeaderMap::from_iter([(header::ACCEPT, HeaderValue::from_static(EVENT_STREAM))]);
    if let Some(id) = HeaderValue::from_bytes(&progress.last_id).ok().filter(|id| !id.is_empty()) {
        headers.insert("last-event-id", id);
    }
    let response = match probe(follower, url.clone(), headers).await {
        Ok(response) if is_stream(&response) => response,
        Ok(_) => return Ok(None),
        Err(error) => {
            interrupted.keep(url, progress);
            return Err(error);
        }
    };
    let (largest, interrupted) = (follower.client.largest_body, interrupted.clone());
    Ok(Some(stream(path, async move |emit| {
        let Err(reason) = listen(response, largest, &mut progress, emit).await;
        let relayed = Relayed { status: 503, retry_after: progress.retry, ..Relayed::default() };
        let relayed = progress.retry.map(|_| Box::new(relayed));
        interrupted.keep(url, progress);
        Err(Error { relayed, ..reason })
    })))
}

/// Asks for a stream. A device that wants a pause is not asked in any other way meanwhile.
async fn probe(follower: &Follower, url: Url, headers: HeaderMap) -> Result<Response> {
    let response =
        follower.send(Outgoing { method: Method::GET, url, headers, body: None }).await?;
    let (status, retry_after) = (response.status(), http::retry_after(response.headers()));
    if status == StatusCode::TOO_MANY_REQUESTS
        || status == StatusCode::SERVICE_UNAVAILABLE && retry_after.is_some()
    {
        let relayed = Relayed { status: status.as_u16(), retry_after, ..Relayed::default() };
        let refusal = ErrorKind::of_status(status.as_u16(), false)
            .because(format!("the device answered {status}"));
        return Err(Error { relayed: Some(Box::new(relayed)), ..refusal });
    }
    Ok(response)
}

/// Returns `None` if the resource has no such stream.
pub async fn websocket(follower: &Follower, url: Url, path: &Path) -> Result<Option<Changes>> {
    let (client, key) = (&follower.client, handshake::client::generate_key());
    let upgrade = [
        (header::CONNECTION, "Upgrade"),
        (header::UPGRADE, "websocket"),
        (header::SEC_WEBSOCKET_VERSION, "13"),
        (header::SEC_WEBSOCKET_KEY, &key),
    ];
    let headers =
        upgrade.into_iter().filter_map(|(name, value)| Some((name, value.parse().ok()?))).collect();
    let response = match probe(follower, url, headers).await {
        // Some servers hang up on an upgrade that they do not know. Polling will find a real
        // outage.
        Err(error)
            if error.kind == ErrorKind::Unavailable
                && error.relayed.is_none()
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
            let bytes =
                match socket.next().await.ok_or_else(|| ended("it was closed"))?.map_err(ended)? {
                    Message::Text(text) => text.into(),
                    Message::Binary(bytes) => bytes,
                    _ => continue,
                };
            emit(fields::reading(Opaque { bytes, media_type: None }));
        }
    })))
}
