//! The message layer of the server: what each datagram is, and how its answer travels.

mod backlog;
mod blocks;
mod conditions;
mod exchanges;
mod observe;
mod pace;
mod reply;
mod resource;

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub use blocks::Limits;
use blocks::{Downloads, Uploads};
use coap_lite::{MessageType, Packet};
use exchanges::{Exchanges, Seen};
use observe::Observers;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, register_int_counter_vec};
use reply::Reply;
pub use resource::Routes;
use spokewise_core::{Error, ErrorKind, Result};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::dtls::Context;
use crate::message::{self, Options};
use crate::udp::Udp;
use crate::wire::{Peer, SendOutcome, Wire};

/// This is well within the two seconds after which a sender retransmits.
const PIGGYBACK_TIMEOUT: Duration = Duration::from_millis(800);
const MAX_TASKS: usize = 100_000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

static UNSERVED: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "CoAP datagrams that were not acted on";
    register_int_counter_vec!("spokewise_coap_unserved_total", help, &["reason"])
        .expect("the metric is registered once")
});

struct Server {
    routes: Routes,
    wire: Wire,
    limits: Limits,
    exchanges: Mutex<Exchanges>,
    uploads: Mutex<Uploads>,
    downloads: Mutex<Downloads>,
    observers: Observers,
    tasks: TaskTracker,
    stop: CancellationToken,
}

/// Holding this keeps the port open.
pub struct Listener {
    pub address: SocketAddr,
    answering: TaskTracker,
    receiving: TaskTracker,
    stop: CancellationToken,
}

impl Listener {
    pub fn open(
        address: SocketAddr,
        dtls: Option<Context>,
        routes: Routes,
        limits: Limits,
    ) -> Result<Self> {
        let (udp, address) =
            Udp::listen(address).map_err(|fault| Error::cannot_listen(address, &fault))?;
        Ok(Self::over(Wire::new(udp, dtls), address, routes, limits))
    }

    pub fn over(wire: Wire, address: SocketAddr, routes: Routes, limits: Limits) -> Self {
        let (answering, receiving, stop) =
            (TaskTracker::new(), TaskTracker::new(), CancellationToken::new());
        let server = Arc::new(Server {
            routes,
            wire,
            limits,
            exchanges: Mutex::default(),
            uploads: Mutex::default(),
            downloads: Mutex::default(),
            observers: Observers::default(),
            tasks: answering.clone(),
            stop: stop.clone(),
        });
        receiving.spawn(stop.clone().run_until_cancelled_owned(server.run()));
        Self { address, answering, receiving, stop }
    }

    /// Gives the last answers a moment to leave, and returns once the port is free.
    pub async fn close(&self) {
        self.answering.close();
        self.receiving.close();
        let _ = tokio::time::timeout(Duration::from_millis(500), self.answering.wait()).await;
        self.stop.cancel();
        self.receiving.wait().await;
        self.answering.wait().await;
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

impl Server {
    async fn run(self: Arc<Self>) {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        let mut sweep = tokio::time::interval(SWEEP_INTERVAL);
        loop {
            tokio::select! {
                received = self.wire.receive(&mut buffer) => match received {
                    Ok((length, peer)) => {
                        if let Some(answer) = self.receive(&buffer[..length], peer) {
                            self.wire.send(&answer, peer).await;
                        }
                    }
                    Err(fault) => tracing::debug!(%fault, "a datagram could not be received"),
                },
                _ = sweep.tick() => {
                    self.exchanges.lock().expire();
                    self.uploads.lock().expire();
                    self.downloads.lock().expire();
                    self.wire.forget_idle_peers();
                }
            }
        }
    }

    /// Handles one datagram, and returns what is to be sent back at once.
    fn receive(self: &Arc<Self>, datagram: &[u8], peer: Peer) -> Option<Vec<u8>> {
        let unserved = |reason: &str, cause: &str| {
            UNSERVED.with_label_values(&[reason]).inc();
            tracing::debug!(?peer, cause, "a CoAP datagram was not acted on");
        };
        let Some(&[first, _, high, low]) =
            datagram.first_chunk::<4>().filter(|[first, ..]| first >> 6 == 1)
        else {
            unserved("malformed", "it is not CoAP version 1");
            return None;
        };
        let (id, is_confirmable) = (u16::from_be_bytes([high, low]), first >> 4 & 3 == 0);
        let reset = || message::empty(MessageType::Reset, id);
        let request = match message::parse(datagram) {
            Ok(packet) => packet,
            Err(cause) => {
                unserved("malformed", &cause);
                return is_confirmable.then(reset);
            }
        };
        match (request.header.get_type(), request.code()) {
            (MessageType::Acknowledgement, 0) => {
                self.wire.settle(peer, id, SendOutcome::Acknowledged)
            }
            (MessageType::Reset, 0) => self.wire.settle(peer, id, SendOutcome::Reset),
            (MessageType::Acknowledgement | MessageType::Reset, _) => {}
            // This is a ping, or a response to nothing that we asked.
            (_, 0 | 32..) => return is_confirmable.then(reset),
            _ if !is_confirmable && message::unusable_option(&request).is_some() => {
                return Some(reset());
            }
            _ => {
                let mut exchanges = self.exchanges.lock();
                match exchanges.begin(peer, id, request.get_token()) {
                    Seen::Before(reply) => {
                        unserved("duplicate", "it repeats an earlier one");
                        return reply.map(<[u8]>::to_vec);
                    }
                    Seen::NoRoom => return Some(busy(&request)),
                    Seen::New if self.tasks.len() >= MAX_TASKS => {
                        let refusal = busy(&request);
                        exchanges.replied(peer, id, request.get_token(), &refusal);
                        return Some(refusal);
                    }
                    Seen::New => drop(exchanges),
                }
                self.start(request, peer);
            }
        }
        None
    }

    // The first poll is made here, so that requests reach the provider in their order of arrival.
    fn start(self: &Arc<Self>, request: Packet, peer: Peer) {
        let mut exchange = Box::pin(self.clone().exchange(request, peer));
        if futures_util::FutureExt::now_or_never(exchange.as_mut()).is_none() {
            self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(exchange));
        }
    }

    async fn exchange(self: Arc<Self>, request: Packet, peer: Peer) {
        let (id, token) = (request.header.message_id, request.get_token().to_vec());
        let is_confirmable = request.header.get_type() == MessageType::Confirmable;
        let acknowledge = async |datagram: Vec<u8>| {
            self.exchanges.lock().replied(peer, id, &token, &datagram);
            self.wire.send(&datagram, peer).await;
        };
        let mut answering = std::pin::pin!(async {
            let (mut response, observation) = self.answer(request, peer).await;
            response.set_token(token.clone());
            (response, observation)
        });
        let observation = if !is_confirmable {
            let (response, observation) = answering.await;
            self.wire.send_unconfirmed(response, peer).await;
            observation
        } else if let Ok((mut response, observation)) =
            tokio::time::timeout(PIGGYBACK_TIMEOUT, &mut answering).await
        {
            response.header.set_type(MessageType::Acknowledgement);
            response.header.message_id = id;
            acknowledge(message::encode(&response)).await;
            observation
        } else {
            acknowledge(message::empty(MessageType::Acknowledgement, id)).await;
            let (response, observation) = answering.await;
            let outcome = Box::pin(self.wire.send_confirmed(response, peer, || None)).await;
            observation.filter(|_| outcome == SendOutcome::Acknowledged)
        };
        if let Some(observation) = observation {
            Box::pin(observation.run(&self)).await;
        }
    }
}

fn busy(request: &Packet) -> Vec<u8> {
    UNSERVED.with_label_values(&["overloaded"]).inc();
    let mut response =
        Reply::from(ErrorKind::Overloaded.because("too many requests are under way")).whole();
    let is_confirmable = request.header.get_type() == MessageType::Confirmable;
    response.header.set_type(if is_confirmable {
        MessageType::Acknowledgement
    } else {
        MessageType::NonConfirmable
    });
    response.header.message_id =
        if is_confirmable { request.header.message_id } else { rand::random() };
    response.set_token(request.get_token().to_vec());
    message::encode(&response)
}
