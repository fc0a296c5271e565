//! Observe (RFC 7641). Every notification is confirmable, so that a lost one is sent again and a
//! watcher that has gone is noticed.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use coap_lite::{CoapOption, Packet};
use parking_lot::Mutex;
use spokewise_core::{
    Changed, Changes, Delivery, ErrorKind, MediaType, Opaque, Operation, Path, Provider, Request,
    Result, Timestamp,
};
use spokewise_payload::{Format, outgoing};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::Server;
use super::blocks::Transfer;
use super::reply::Reply;
use crate::message::{Block, Options};
use crate::registry::CONTENT;
use crate::wire::SendOutcome;

const MAX_OBSERVERS: usize = 20_000;
const MAX_AGE: u32 = 60;
/// An unchanged value is sent again before the watcher would think it stale.
const REFRESH: Duration = Duration::from_secs(50);
/// A stream of events may open with nothing; the first response is then empty.
const FIRST_CHANGE_TIMEOUT: Duration = Duration::from_secs(3);
const BLOCK_FETCH_TIMEOUT: Duration = Duration::from_secs(2);

type Key = (SocketAddr, Vec<u8>);

#[derive(Clone, Default)]
pub struct Observers(Arc<Mutex<HashMap<Key, Arc<Entry>>>>);

struct Entry {
    cancel: CancellationToken,
    sequence: AtomicU32,
}

/// One watcher's place on the list, which it leaves when this is dropped.
struct Registration {
    observers: Observers,
    key: Key,
    entry: Arc<Entry>,
}

pub struct Observation {
    registration: Registration,
    changes: Changes,
    format: Format,
    watched: Path,
    accepted: Option<MediaType>,
    /// The media type in which the device sends this resource, if it is passed on as sent.
    relayed: Option<Option<MediaType>>,
    transfer: Transfer,
    block: Option<Block>,
    last: Option<Delivery>,
}

impl Observers {
    pub fn remove(&self, peer: SocketAddr, token: &[u8]) {
        if let Some(entry) = self.0.lock().remove(&(peer, token.to_vec())) {
            entry.cancel.cancel();
        }
    }

    /// A second registration with the same token replaces the first, and its numbers go on rising.
    fn register(&self, key: Key) -> Option<Registration> {
        let mut all = self.0.lock();
        let earlier = all.remove(&key).inspect(|earlier| earlier.cancel.cancel());
        // Starting from the clock keeps the numbers rising across a restart, too.
        let from_clock = || (Timestamp::now().unix_nanos() / 1_000_000) as u32;
        let sequence = earlier
            .map_or_else(from_clock, |earlier| earlier.sequence.load(Relaxed).wrapping_add(1));
        (all.len() < MAX_OBSERVERS).then(|| {
            let entry =
                Arc::new(Entry { cancel: CancellationToken::new(), sequence: sequence.into() });
            all.insert(key.clone(), entry.clone());
            Registration { observers: self.clone(), key, entry }
        })
    }
}

impl Entry {
    fn next_number(&self) -> u32 {
        self.sequence.fetch_add(1, Relaxed) & 0xff_ffff
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut all = self.observers.0.lock();
        if all.get(&self.key).is_some_and(|listed| Arc::ptr_eq(listed, &self.entry)) {
            all.remove(&self.key);
        }
    }
}

impl Server {
    /// Returns `None` if the request is to be answered as a plain GET. The RFC asks for that when a
    /// server cannot take a watcher.
    pub(super) async fn observe(
        &self,
        provider: &dyn Provider,
        request: Request,
        packet: &Packet,
        peer: SocketAddr,
    ) -> Result<Option<(Reply, Box<Observation>)>> {
        let Ok(format) = outgoing::stream_format(&request.accept) else { return Ok(None) };
        let Some(registration) = self.observers.register((peer, packet.get_token().to_vec()))
        else {
            return Ok(None);
        };
        let (watched, accepted) = (request.path.clone(), request.accept.0.first().cloned());
        let mut changes = match provider
            .observe(Request { operation: Operation::Observe, ..request })
            .await
        {
            Err(error) if matches!(error.kind, ErrorKind::Unsupported | ErrorKind::Overloaded) => {
                return Ok(None);
            }
            started => started?,
        };
        let last = timeout(FIRST_CHANGE_TIMEOUT, changes.next()).await.ok().transpose()?;
        let (transfer, block) = (Transfer::of(packet, peer), packet.block(CoapOption::Block2));
        let mut observation = Box::new(Observation {
            registration,
            changes,
            format,
            watched,
            accepted,
            relayed: None,
            transfer,
            block,
            last,
        });
        Ok(Some((observation.reply()?, observation)))
    }
}

impl Observation {
    pub fn stamp(&self, response: &mut Packet) {
        response.set_number(CoapOption::Observe, self.registration.entry.next_number());
    }

    pub async fn run(mut self: Box<Self>, server: &Server) {
        let (cancel, (peer, token)) =
            (self.registration.entry.cancel.clone(), self.registration.key.clone());
        if let Some(Err(reason)) = cancel.run_until_cancelled(self.notify(server, peer)).await {
            drop(self);
            let mut last_response = Reply::from(reason).whole();
            last_response.set_token(token);
            server.wire.send_confirmed(last_response, peer, || None).await;
        }
    }

    /// Sends notifications until the watcher resets one or stops answering, or the stream ends.
    async fn notify(&mut self, server: &Server, peer: SocketAddr) -> Result<()> {
        loop {
            // The next notification would replace the blocks that are still being fetched.
            while server.downloads.lock().is_active(&self.transfer, BLOCK_FETCH_TIMEOUT) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            self.last = match timeout(REFRESH, self.changes.next()).await {
                Ok(delivery) => Some(delivery?),
                // An event is not a state, and is not repeated.
                Err(_) => self
                    .last
                    .take()
                    .filter(|last| matches!(last.change.what, Changed::Value(_)))
                    .map(|last| Delivery { missed: 0, ..last }),
            };
            let _turn = server.wire.turn(peer).await;
            let packet = self.packet(server)?;
            if server.wire.send_confirmed(packet, peer, || self.superseding(server)).await
                != SendOutcome::Acknowledged
            {
                return Ok(());
            }
        }
    }

    /// A watcher on a bad link is better served by the newest value than by the backlog.
    fn superseding(&mut self, server: &Server) -> Option<Packet> {
        let stuck =
            self.last.clone().filter(|last| matches!(last.change.what, Changed::Value(_)))?;
        let newest = self.changes.skip_to_newest(stuck.clone());
        let is_newer = !Arc::ptr_eq(&newest.change, &stuck.change);
        self.last = Some(newest);
        is_newer.then(|| self.packet(server).ok())?
    }

    fn packet(&mut self, server: &Server) -> Result<Packet> {
        let reply = self.reply()?;
        let mut packet = server.downloads.lock().serve(|| self.transfer.clone(), reply, self.block);
        packet.set_token(self.registration.key.1.clone());
        self.stamp(&mut packet);
        Ok(packet)
    }

    fn reply(&mut self) -> Result<Reply> {
        let content = match &self.last {
            // A notification has the form that a GET of the same resource has.
            Some(delivery)
                if *delivery.change.path == self.watched
                    && let Some(payload) = outgoing::original(delivery) =>
            {
                let payload = match &self.accepted {
                    Some(wanted) => outgoing::transcode(payload.clone(), wanted)?,
                    None => payload.clone(),
                };
                self.relayed = Some(payload.media_type.clone());
                payload
            }
            // RFC 7641 requires the content format to stay the same, even during an outage.
            Some(delivery) if let Some(media_type) = self.relayed.clone() => {
                let format = media_type.as_ref().and_then(Format::of).unwrap_or(Format::Text);
                Opaque { media_type, ..outgoing::change(delivery, format)? }
            }
            Some(delivery) => outgoing::change_beneath(&self.watched, delivery, self.format)?,
            None => {
                Opaque { bytes: Default::default(), media_type: Some(self.format.media_type()) }
            }
        };
        let mut reply = Reply::content(CONTENT, content);
        reply.max_age = MAX_AGE;
        Ok(reply)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_wrap_at_24_bits_and_go_on_rising_when_a_watcher_registers_again() {
        let (observers, key) = (Observers::default(), (([127, 0, 0, 1], 1).into(), vec![1]));
        let first = observers.register(key.clone()).unwrap();
        first.entry.sequence.store(0xff_fffe, Relaxed);
        assert_eq!([(); 3].map(|()| first.entry.next_number()), [0xff_fffe, 0xff_ffff, 0]);

        let second = observers.register(key).unwrap();
        assert!(first.entry.cancel.is_cancelled());
        drop(first);
        assert_eq!((second.entry.next_number(), observers.0.lock().len()), (2, 1));
    }
}
