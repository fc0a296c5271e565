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
    Path, Payload, Provider, Request, Response, Result, Settings, Target, async_trait,
    parse_settings,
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

use crate::arrowhead::Cloud;

const MOST_PATHS: usize = 64;
const MOST_WAITING: usize = 256;
const CHECK_EVERY: Duration = Duration::from_secs(10);
const FIRST_MESSAGE_WITHIN: Duration = Duration::from_secs(2);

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
    heard: watch::Sender<Heard>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Heard {
    is_connected: bool,
    last: Option<Opaque>,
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
    fn away(&self, reason: impl ToString) -> Error {
        ErrorKind::Unavailable.because(reason.to_string()).at(&self.target)
    }

    async fn connect(&self) -> Result<TcpStream> {
        let addresses = self.cloud.host.resolve(&self.target).await?;
        let connected = timeout(CONNECT_WITHIN, TcpStream::connect(&addresses[..])).await;
        connected.map_err(|_| self.away("it does not answer"))?.map_err(|fault| self.away(fault))
    }

    /// No path is connected until it is asked for, so the port is tried now and then.
    async fn probe(self, health: watch::Sender<Health>) {
        let mut backoff = Backoff::default();
        loop {
            let now = self.connect().await.map_or_else(Health::down, |_| Health::connected());
            let is_up = now.error.is_none();
            health.send_replace(now);
            if is_up { tokio::time::sleep(CHECK_EVERY).await } else { backoff.pause().await }
        }
    }

    async fn converse(
        &self,
        (url, path): (String, Arc<Path>),
        mut outgoing: mpsc::Receiver<(Bytes, oneshot::Sender<()>)>,
        heard: &watch::Sender<Heard>,
    ) -> Result<std::convert::Infallible> {
        let largest = Some(self.cloud.largest_body);
        let limits = WebSocketConfig::default().max_message_size(largest).max_frame_size(largest);
        let greeting =
            tokio_tungstenite::client_async_with_config(url, self.connect().await?, Some(limits));
        let (mut socket, _) = match timeout(self.cloud.patience, greeting).await {
            Ok(Ok(greeted)) => greeted,
            Ok(Err(tungstenite::Error::Http(refusal))) => {
                let kind = ErrorKind::of_status(refusal.status().as_u16(), false);
                return Err(kind.because(format!("the device answered {}", refusal.status())));
            }
            Ok(Err(fault)) => return Err(self.away(fault)),
            Err(_) => return Err(self.away("it does not answer")),
        };
        heard.send_modify(|heard| heard.is_connected = true);
        let mut checks = tokio::time::interval_at(Instant::now() + CHECK_EVERY, CHECK_EVERY);
        let mut is_silent = false;
        loop {
            let (message, done) = tokio::select! {
                received = socket.next() => {
                    is_silent = false;
                    let received = received.ok_or_else(|| self.away("it hung up"))?;
                    let message = received.map_err(|fault| self.away(fault))?;
                    if message.is_text() || message.is_binary() {
                        heard.send_modify(|heard| heard.tell(&path, message.into_data()));
                    }
                    continue;
                }
                Some((bytes, done)) = outgoing.recv() => (Message::Binary(bytes), Some(done)),
                _ = checks.tick() => match std::mem::replace(&mut is_silent, true) {
                    true => return Err(self.away("it has fallen silent")),
                    false => (Message::Ping(Bytes::new()), None),
                },
            };
            // Its sender has been told that time ran out, and a late command is dangerous.
            if done.as_ref().is_some_and(oneshot::Sender::is_closed) {
                continue;
            }
            let sent = timeout(self.cloud.patience, socket.send(message)).await;
            sent.map_err(|_| self.away("it takes nothing more"))?
                .map_err(|fault| self.away(fault))?;
            done.map(|done| done.send(()));
        }
    }
}

impl Heard {
    fn tell(&mut self, path: &Arc<Path>, bytes: Bytes) {
        let message = self.last.insert(Opaque { bytes, media_type: None });
        let change = Change::value(path.clone(), fields::reading(message.clone()));
        self.watchers
            .retain(|own| own.upgrade().map(|feed| feed.send(change.clone(), 0)).is_some());
    }

    fn is_watched(&self) -> bool {
        self.watchers.iter().any(|own| own.strong_count() > 0)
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
            let is_full = open.len() >= MOST_PATHS;
            open.retain(|own, socket| {
                let is_needed = *own == url || Arc::strong_count(socket) > 1;
                let heard = socket.heard.borrow();
                heard.end.is_none() && (!is_full || is_needed || heard.is_watched())
            });
            if open.len() >= MOST_PATHS && !open.contains_key(&url) {
                return Err(ErrorKind::Overloaded.because(format!("{MOST_PATHS} paths are in use")));
            }
            open.entry(url.clone()).or_insert_with(|| self.start(url, request.path.clone())).clone()
        };
        let _ =
            socket.heard.subscribe().wait_for(|own| own.is_connected || own.end.is_some()).await;
        let end = socket.heard.borrow().end.clone();
        end.map_or(Ok(socket), Err)
    }

    fn start(&self, url: String, path: Path) -> Arc<Socket> {
        let ((outgoing, queued), heard) =
            (mpsc::channel(MOST_WAITING), watch::Sender::<Heard>::default());
        let (server, told) = (self.server.clone(), heard.clone());
        let task = self.server.cloud.runtime.spawn(async move {
            let Err(reason) = server.converse((url, path.into()), queued, &told).await;
            told.send_modify(|heard| {
                heard
                    .watchers
                    .iter()
                    .filter_map(Weak::upgrade)
                    .for_each(|feed| feed.end(reason.clone()));
                heard.end = Some(reason);
            });
        });
        Arc::new(Socket { outgoing, heard, _task: AbortOnDropHandle::new(task) })
    }
}

impl Resources for Sockets {}

#[async_trait]
impl Provider for Sockets {
    async fn call(&self, request: Request) -> Result<Response> {
        match (request.operation, &request.payload) {
            (Operation::Read, _) => {
                let socket = self.socket(&request).await?;
                let mut heard = socket.heard.subscribe();
                let first = heard.wait_for(|heard| heard.last.is_some() || heard.end.is_some());
                let _ = timeout(FIRST_MESSAGE_WITHIN, first).await;
                let heard = socket.heard.borrow();
                let nothing =
                    || ErrorKind::NotFound.because("the device has sent nothing here yet");
                let last =
                    heard.last.clone().ok_or_else(|| heard.end.clone().unwrap_or_else(nothing));
                Ok(Body::Opaque(last?).into())
            }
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
        socket.heard.send_modify(|heard| {
            if let Some(last) = heard.last.clone() {
                feed.send(Change::value(request.path, fields::reading(last)), 0);
            }
            heard.end.iter().for_each(|reason| feed.end(reason.clone()));
            heard.watchers.retain(|own| own.strong_count() > 0);
            heard.watchers.push(Arc::downgrade(&feed));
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
