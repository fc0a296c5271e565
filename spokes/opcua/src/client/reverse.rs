//! Reverse connect (Part 6, 7.1.3): a server behind a firewall opens the socket, and the hub listens.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use opcua::core::comms::tcp_types::ReverseHelloMessage;
use parking_lot::Mutex;
use spokewise_core::{Error, ErrorKind, Result, Target, excerpt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use crate::wire;

const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_GREETING_BYTES: usize = 16 << 10;
const MAX_GREETINGS: usize = 64;
/// A server keeps one spare socket open. An older one from it has probably been cut.
const MAX_SPARE_SOCKETS: usize = 2;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reverse {
    pub listen: SocketAddr,
    /// If this is absent, a server is recognised by the port in its ReverseHello.
    pub server_uri: Option<String>,
}

/// The listeners by their addresses. Servers can share one.
#[derive(Default)]
pub struct Listeners(Mutex<HashMap<SocketAddr, Weak<Listener>>>);

struct Listener {
    acceptor: Arc<Acceptor>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Acceptor {
    expected: Mutex<Vec<Weak<ExpectedServer>>>,
    last_refusal: Mutex<Option<String>>,
}

/// A server that may connect, and its sockets that have not been used yet.
struct ExpectedServer {
    target: Target,
    server_uri: Option<String>,
    /// The server's addresses, which have passed the hub's allow-list.
    addresses: Mutex<Vec<IpAddr>>,
    spare: Mutex<VecDeque<(TcpStream, String)>>,
    arrived: Notify,
}

/// The hub listens for one server for as long as this is kept.
pub struct ReverseListener {
    listen: SocketAddr,
    listener: Arc<Listener>,
    server: Arc<ExpectedServer>,
}

impl Listeners {
    pub fn expect(&self, reverse: &Reverse, target: &Target) -> Result<ReverseListener> {
        let (mut listeners, listen) = (self.0.lock(), reverse.listen);
        listeners.retain(|_, listener| listener.strong_count() > 0);
        let listener = match listeners.get(&listen).and_then(Weak::upgrade) {
            Some(listener) => listener,
            None => {
                let (socket, _) =
                    wire::bind(listen).map_err(|fault| Error::cannot_listen(listen, &fault))?;
                let acceptor = Arc::<Acceptor>::default();
                let task = AbortOnDropHandle::new(tokio::spawn(acceptor.clone().serve(socket)));
                Arc::new(Listener { acceptor, _task: task })
            }
        };
        listeners.insert(listen, Arc::downgrade(&listener));
        let mut expected = listener.acceptor.expected.lock();
        expected.retain(|server| server.strong_count() > 0);
        // Connections with different users take turns at the sockets of one server.
        let known = expected.iter().filter_map(Weak::upgrade).find(|server| {
            server.target.authority() == target.authority()
                && server.server_uri == reverse.server_uri
        });
        let server = known.unwrap_or_else(|| {
            let server = Arc::new(ExpectedServer {
                target: target.clone(),
                server_uri: reverse.server_uri.clone(),
                addresses: Mutex::default(),
                spare: Mutex::default(),
                arrived: Notify::new(),
            });
            expected.push(Arc::downgrade(&server));
            server
        });
        drop(expected);
        Ok(ReverseListener { listen, listener, server })
    }
}

impl ReverseListener {
    pub fn admit(&self, addresses: &[SocketAddr]) {
        *self.server.addresses.lock() = addresses.iter().map(SocketAddr::ip).collect();
    }

    /// Waits until the server has connected.
    pub async fn ready(&self, within: Duration) -> Result<()> {
        let socket = self.socket(within).await?;
        self.server.spare.lock().push_back(socket);
        Ok(())
    }

    /// Returns the next socket that the server opens, and the URL that it wants in the Hello.
    pub async fn socket(&self, within: Duration) -> Result<(TcpStream, String)> {
        let next = async {
            loop {
                let arrived = self.server.arrived.notified();
                let newest = self.server.spare.lock().pop_back();
                match newest {
                    Some((stream, url)) if is_open(&stream) => return (stream, url),
                    Some(_) => {}
                    None => arrived.await,
                }
            }
        };
        tokio::time::timeout(within, next).await.map_err(|_| {
            let refusal = self.listener.acceptor.last_refusal.lock().clone();
            let refusal = refusal.map(|refusal| format!("; {refusal}")).unwrap_or_default();
            let detail = format!("the server has not connected to {}{refusal}", self.listen);
            ErrorKind::Unavailable.because(detail)
        })
    }
}

/// A server sends nothing more until it gets a Hello, so an open socket has nothing to read.
fn is_open(stream: &TcpStream) -> bool {
    stream.try_read(&mut [0]).is_err_and(|fault| fault.kind() == std::io::ErrorKind::WouldBlock)
}

impl ExpectedServer {
    fn has_sent(&self, greeting: &ReverseHelloMessage) -> bool {
        let port = || Target::parse(greeting.endpoint_url.as_ref(), &[("opc.tcp", 4840)]);
        match &self.server_uri {
            Some(uri) => uri == greeting.server_uri.as_ref(),
            None => port().is_ok_and(|stated| stated.port == self.target.port),
        }
    }
}

impl Acceptor {
    async fn serve(self: Arc<Self>, listener: TcpListener) {
        let mut greetings = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(greeted) = greetings.next() => {
                    if let Err(refusal) = greeted {
                        *self.last_refusal.lock() = Some(refusal);
                    }
                }
                accepted = listener.accept(), if greetings.len() < MAX_GREETINGS => match accepted {
                    Ok((stream, from)) => greetings.push(self.greet(stream, from.ip().to_canonical())),
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                },
            }
        }
    }

    async fn greet(&self, mut stream: TcpStream, from: IpAddr) -> Result<(), String> {
        let mut servers: Vec<_> = self.expected.lock().iter().filter_map(Weak::upgrade).collect();
        servers.retain(|server| server.addresses.lock().contains(&from));
        if servers.is_empty() {
            return Err(format!("a call from {from} was refused, since no url names that host"));
        }
        let mut frames = wire::frames(&mut stream, MAX_GREETING_BYTES);
        let frame = tokio::time::timeout(GREETING_TIMEOUT, wire::next_frame(&mut frames)).await;
        let greeting: ReverseHelloMessage = (frame.ok().and_then(Result::ok))
            .and_then(|frame| wire::handshake(&frame, b"RHE").ok())
            .ok_or_else(|| format!("a call from {from} did not start with a ReverseHello"))?;
        let server = servers.iter().find(|server| server.has_sent(&greeting)).ok_or_else(|| {
            format!(
                "a call from {} at {} was refused, since neither serverUri nor the url's port fits it",
                excerpt(greeting.server_uri.as_ref()),
                excerpt(greeting.endpoint_url.as_ref())
            )
        })?;
        let mut spare = server.spare.lock();
        if spare.len() >= MAX_SPARE_SOCKETS {
            spare.pop_front();
        }
        spare.push_back((stream, greeting.endpoint_url.as_ref().to_owned()));
        server.arrived.notify_waiters();
        Ok(())
    }
}
