//! WebSocket providers: one connection for each path, which is written to, read and observed.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use serde::Deserialize;
use spokewise_adapt::{Dial, Resources};
use spokewise_core::{
    Body, Change, Changes, Ending, Error, ErrorKind, Feed, Health, Opaque, Operation, Outcome,
    Path, Payload, Provider, Reading, Request, Response, Result, Settings, Target, Timestamp,
    async_trait, parse_settings,
};
use spokewise_net::Backoff;
use spokewise_net::http::CONNECT_WITHIN;
use spokewise_payload::fields;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, timeout};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_util::task::AbortOnDropHandle;

use crate::Cloud;

const MAX_PATHS: usize = 64;
const MAX_QUEUED_MESSAGES: usize = 256;
const CHECK_INTERVAL: Duration = Duration::from_secs(10);
const FIRST_MESSAGE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct SocketDial(pub Arc<Cloud>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProviderSettings {
    url: String,
}

struct Sockets {
    server: Server,
    open: Mutex<HashMap<String, Arc<Socket>>>,
    health: watch::Receiver<Health>,
    probing: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Server {
    cloud: Arc<Cloud>,
    target: Target,
}

struct Socket {
    outgoing: mpsc::Sender<(Bytes, oneshot::Sender<()>)>,
    state: watch::Sender<SocketState>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct SocketState {
    is_connected: bool,
    /// The last message, and when it arrived.
    last: Option<(Opaque, Timestamp)>,
    watchers: Vec<Weak<Feed>>,
    end: Option<Error>,
}

#[async_trait]
impl Dial for SocketDial {
    async fn dial(&self, settings: Settings, runtime: &Handle) -> Result<Arc<dyn Resources>> {
        let target =
            Target::parse(&parse_settings::<ProviderSettings>(&settings)?.url, &[("ws", 80)])?;
        self.0.host.permit_target(&target).await.map_err(|error| error.at("url"))?;
        let (server, (report, health)) =
            (Server { cloud: self.0.clone(), target }, watch::channel(Health::default()));
        let probing = AbortOnDropHandle::new(runtime.spawn(server.clone().probe(report)));
        Ok(Arc::new(Sockets { server, open: Mutex::default(), health, probing }))
    }
}

impl Server {
    fn unavailable(&self, reason: impl ToString) -> Error {
        ErrorKind::Unavailable.because(reason.to_string()).at(&self.target)
    }

    async fn connect(&self) -> Result<TcpStream> {
        let addresses = self.cloud.host.resolve(&self.target).await?;
        let connected = timeout(CONNECT_WITHIN, TcpStream::connect(&addresses[..])).await;
        connected
            .map_err(|_| self.unavailable("it does not answer"))?
            .map_err(|fault| self.unavailable(fault))
    }

    /// Tests the port regularly to report health, since a path is connected only when it is used.
    async fn probe(self, health: watch::Sender<Health>) {
        let mut backoff = Backoff::default();
        loop {
            let now = self.connect().await.map_or_else(Health::down, |_| Health::connected());
            let is_up = now.error.is_none();
            health.send_replace(now);
            if is_up { tokio::time::sleep(CHECK_INTERVAL).await } else { backoff.pause().await }
        }
    }

    async fn run_connection(
        &self,
        (url, path): (String, Arc<Path>),
        mut outgoing: mpsc::Receiver<(Bytes, oneshot::Sender<()>)>,
        state: &watch::Sender<SocketState>,
    ) -> Result<std::convert::Infallible> {
        let max_size = Some(self.cloud.largest_body);
        let limits = WebSocketConfig::default().max_message_size(max_size).max_frame_size(max_size);
        let handshake =
            tokio_tungstenite::client_async_with_config(url, self.connect().await?, Some(limits));
        let (mut socket, _) = match timeout(self.cloud.request_timeout, handshake).await {
            Ok(Ok(connected)) => connected,
            Ok(Err(tungstenite::Error::Http(refusal))) => {
                let kind = ErrorKind::of_status(refusal.status().as_u16(), false);
                return Err(kind.because(format!("the device answered {}", refusal.status())));
            }
            Ok(Err(fault)) => return Err(self.unavailable(fault)),
            Err(_) => return Err(self.unavailable("it does not answer")),
        };
        state.send_modify(|state| state.is_connected = true);
        let mut checks = tokio::time::interval_at(Instant::now() + CHECK_INTERVAL, CHECK_INTERVAL);
        let mut is_silent = false;
        loop {
            let (message, done) = tokio::select! {
                received = socket.next() => {
                    is_silent = false;
                    let received = received.ok_or_else(|| self.unavailable("it hung up"))?;
                    let message = received.map_err(|fault| self.unavailable(fault))?;
                    if message.is_text() || message.is_binary() {
                        state.send_modify(|state| state.receive(&path, message.into_data()));
                    }
                    continue;
                }
                Some((bytes, done)) = outgoing.recv() => (Message::Binary(bytes), Some(done)),
                _ = checks.tick() => match std::mem::replace(&mut is_silent, true) {
                    true => return Err(self.unavailable("it has fallen silent")),
                    false => (Message::Ping(Bytes::new()), None),
                },
            };
            // The sender has already been told of a timeout, and a late command is dangerous.
            if done.as_ref().is_some_and(oneshot::Sender::is_closed) {
                continue;
            }
            let sent = timeout(self.cloud.request_timeout, socket.send(message)).await;
            sent.map_err(|_| self.unavailable("it takes nothing more"))?
                .map_err(|fault| self.unavailable(fault))?;
            done.map(|done| done.send(()));
        }
    }
}

fn reading((message, arrived): (Opaque, Timestamp)) -> Reading {
    Reading { server_time: Some(arrived), ..fields::reading(message) }
}

impl SocketState {
    fn receive(&mut self, path: &Arc<Path>, bytes: Bytes) {
        let last = self.last.insert((Opaque { bytes, media_type: None }, Timestamp::now()));
        let change = Change::value(path.clone(), reading(last.clone()));
        self.watchers
            .retain(|watcher| watcher.upgrade().map(|feed| feed.send(change.clone(), 0)).is_some());
    }

    fn is_watched(&self) -> bool {
        self.watchers.iter().any(|watcher| watcher.strong_count() > 0)
    }
}

impl Sockets {
    async fn socket(&self, request: &Request) -> Result<Arc<Socket>> {
        if request
            .path
            .segments()
            .iter()
            .any(|segment| segment.split(['/', '\\']).any(|part| part == ".."))
        {
            return Err(Error::invalid("the path could lead out of the provider's URL"));
        }
        let base = self.server.target.to_string();
        let url = match request.path.segments() {
            [] => format!("{base}{}", request.query),
            _ => format!("{}{}{}", base.trim_end_matches('/'), request.path, request.query),
        };
        let socket = {
            let mut open = self.open.lock();
            let is_full = open.len() >= MAX_PATHS;
            open.retain(|key, socket| {
                let is_needed = *key == url || Arc::strong_count(socket) > 1;
                let state = socket.state.borrow();
                state.end.is_none() && (!is_full || is_needed || state.is_watched())
            });
            if open.len() >= MAX_PATHS && !open.contains_key(&url) {
                return Err(ErrorKind::Overloaded.because(format!("{MAX_PATHS} paths are in use")));
            }
            open.entry(url.clone()).or_insert_with(|| self.start(url, request.path.clone())).clone()
        };
        let _ = socket
            .state
            .subscribe()
            .wait_for(|state| state.is_connected || state.end.is_some())
            .await;
        let end = socket.state.borrow().end.clone();
        end.map_or(Ok(socket), Err)
    }

    fn start(&self, url: String, path: Path) -> Arc<Socket> {
        let ((outgoing, queued), state) =
            (mpsc::channel(MAX_QUEUED_MESSAGES), watch::Sender::<SocketState>::default());
        let (server, shared_state) = (self.server.clone(), state.clone());
        let task = self.server.cloud.runtime.spawn(async move {
            let Err(reason) =
                server.run_connection((url, path.into()), queued, &shared_state).await;
            shared_state.send_modify(|state| {
                state
                    .watchers
                    .iter()
                    .filter_map(Weak::upgrade)
                    .for_each(|feed| feed.end(reason.clone()));
                state.end = Some(reason);
            });
        });
        Arc::new(Socket { outgoing, state, _task: AbortOnDropHandle::new(task) })
    }
}

#[async_trait]
impl Resources for Sockets {
    async fn read_with_time(&self, request: Request) -> Result<(Response, Option<Timestamp>)> {
        let socket = self.socket(&request).await?;
        let mut state = socket.state.subscribe();
        let first = state.wait_for(|state| state.last.is_some() || state.end.is_some());
        let _ = timeout(FIRST_MESSAGE_TIMEOUT, first).await;
        let state = socket.state.borrow();
        let nothing = || ErrorKind::NotFound.because("the device has sent nothing here yet");
        let (message, arrived) =
            state.last.clone().ok_or_else(|| state.end.clone().unwrap_or_else(nothing))?;
        Ok((Body::Opaque(message).into(), Some(arrived)))
    }

    fn streams_messages(&self) -> bool {
        true
    }
}

#[async_trait]
impl Provider for Sockets {
    async fn call(&self, request: Request) -> Result<Response> {
        match (request.operation, &request.payload) {
            (Operation::Read, _) => Ok(self.read_with_time(request).await?.0),
            (Operation::Update, Some(Payload::Opaque(message))) => {
                let (socket, (done, sent)) = (self.socket(&request).await?, oneshot::channel());
                let unsent =
                    |_| ErrorKind::Unavailable.because("the device takes no more messages");
                socket.outgoing.try_send((message.bytes.clone(), done)).map_err(unsent)?;
                let lost = "the connection broke; the message may or may not have been sent";
                sent.await.map_err(|_| ErrorKind::Unconfirmed.because(lost))?;
                // WebSocket has no way for the device to confirm a message.
                Ok(Outcome::Accepted.into())
            }
            _ => Err(ErrorKind::Unsupported.because("a WebSocket takes GET, and POST with a body")),
        }
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let (socket, (feed, changes)) = (self.socket(&request).await?, Changes::channel());
        let feed = Arc::new(feed);
        socket.state.send_modify(|state| {
            if let Some(last) = state.last.clone() {
                feed.send(Change::value(request.path, reading(last)), 0);
            }
            state.end.iter().for_each(|reason| feed.end(reason.clone()));
            state.watchers.retain(|watcher| watcher.strong_count() > 0);
            state.watchers.push(Arc::downgrade(&feed));
        });
        Ok(changes.holding(feed))
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.clone()
    }

    async fn close(&self, _: Ending) {
        self.probing.abort();
        self.open.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use spokewise_testkit::{observe, read, readings};

    use super::*;

    #[tokio::test]
    async fn the_last_message_keeps_its_time_of_arrival() {
        let cloud = crate::testing::cloud(serde_json::json!({})).await;
        let target = Target::parse("ws://127.0.0.1", &[("ws", 80)]).unwrap();
        let arrived = "2026-01-01T00:00:00Z".parse().unwrap();
        let last = Some((Opaque { bytes: "1".into(), media_type: None }, arrived));
        let idle = || AbortOnDropHandle::new(tokio::spawn(async {}));
        let state =
            watch::Sender::new(SocketState { is_connected: true, last, ..Default::default() });
        let socket = Socket { outgoing: mpsc::channel(1).0, state, _task: idle() };
        let sockets = Sockets {
            open: Mutex::new([(target.to_string(), socket.into())].into()),
            server: Server { cloud, target },
            health: Health::constant(),
            probing: idle(),
        };
        assert_eq!(sockets.read_with_time(read("/")).await.unwrap().1, Some(arrived));
        let mut changes = sockets.observe(observe("/")).await.unwrap();
        assert_eq!(readings(&mut changes)[0].1.server_time, Some(arrived));
    }
}
