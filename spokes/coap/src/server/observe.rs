//! Observe (RFC 7641). Every notification is confirmable, so that a lost one is sent again and a
//! watcher that has gone is noticed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use coap_lite::{CoapOption, Packet};
use parking_lot::Mutex;
use spokewise_core::{
    Changed, Delivery, Error, ErrorKind, MediaType, Opaque, Operation, Path, Provider, Request,
    Result, Timestamp,
};
use spokewise_payload::{Format, outgoing};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::Server;
use super::backlog::Backlog;
use super::blocks::Transfer;
use super::pace::Pace;
use super::reply::Reply;
use crate::message::{Block, Options};
use crate::registry::CONTENT;
use crate::wire::{Peer, SendOutcome};

const MAX_OBSERVERS: usize = 20_000;
/// Larger steps could bring the numbers round so soon that a new one looks old.
const MAX_SKIPPED_NUMBERS: usize = 100;
/// A stream of events may open with nothing; the first response is then empty.
const FIRST_CHANGE_TIMEOUT: Duration = Duration::from_secs(3);
const BLOCK_FETCH_TIMEOUT: Duration = Duration::from_secs(2);

type Key = (Peer, Vec<u8>);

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
    backlog: Backlog,
    pace: Pace,
    /// This is `None` if the watcher asks for a format that only the device can give.
    format: Option<Format>,
    watched: Path,
    accepted: Option<MediaType>,
    /// The media type in which the device sends this resource, if it is passed on as sent.
    relayed: Option<Option<MediaType>>,
    transfer: Transfer,
    block: Option<Block>,
    last: Option<Delivery>,
}

impl Observers {
    pub fn remove(&self, peer: Peer, token: &[u8]) {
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
        pace: Pace,
        packet: &Packet,
        peer: Peer,
    ) -> Result<Option<(Reply, Box<Observation>)>> {
        if request.accept.0.iter().any(|wanted| Format::of(wanted) == Some(Format::Links)) {
            return Ok(None);
        }
        let format = outgoing::stream_format(&request.accept).ok();
        let Some(registration) = self.observers.register((peer, packet.get_token().to_vec()))
        else {
            return Ok(None);
        };
        let (watched, accepted) = (request.path.clone(), request.accept.0.first().cloned());
        let changes = match provider
            .observe(Request { operation: Operation::Observe, ..request })
            .await
        {
            Err(error) if matches!(error.kind, ErrorKind::Unsupported | ErrorKind::Overloaded) => {
                return Ok(None);
            }
            started => started?,
        };
        let mut backlog = Backlog::new(changes);
        let last = backlog.next(Instant::now() + FIRST_CHANGE_TIMEOUT).await?;
        let (transfer, block) = (Transfer::of(packet, peer), packet.block(CoapOption::Block2));
        let mut observation = Box::new(Observation {
            registration,
            backlog,
            pace,
            format,
            watched,
            accepted,
            relayed: None,
            transfer,
            block,
            last,
        });
        match observation.reply() {
            // A read may still get this format, since it can ask the device for it.
            Err(_) if format.is_none() => Ok(None),
            first => Ok(Some((first?, observation))),
        }
    }
}

impl Observation {
    pub fn stamp(&self, response: &mut Packet) {
        response.set_number(CoapOption::Observe, self.registration.entry.next_number());
    }

    pub async fn run(mut self: Box<Self>, server: &Server) {
        let (cancel, peer) = (self.registration.entry.cancel.clone(), self.registration.key.0);
        if let Some(Err(reason)) = cancel.run_until_cancelled(self.notify(server, peer)).await {
            let farewell = self.farewell(reason);
            drop(self);
            server.wire.send_confirmed(farewell, peer, || None).await;
        }
    }

    /// Sends notifications until the watcher resets one or stops answering, or the stream ends.
    async fn notify(&mut self, server: &Server, peer: Peer) -> Result<()> {
        let mut sent_at = Instant::now();
        loop {
            // The next notification would replace the blocks that are still being fetched.
            while server.downloads.lock().is_active(&self.transfer, BLOCK_FETCH_TIMEOUT) {
                sleep(Duration::from_millis(10)).await;
            }
            let next = self.backlog.next(sent_at + self.pace.max).await?;
            if next.as_ref().is_some_and(|next| self.would_be_mistaken(next)) {
                continue;
            }
            let is_paced = !self.pace.min.is_zero();
            if is_paced {
                sleep_until(sent_at + self.pace.min).await;
            }
            let _turn = server.wire.turn(peer).await;
            self.last = match next {
                Some(next) if is_paced || self.backlog.is_stale() => {
                    Some(self.backlog.thin(next, !is_paced))
                }
                Some(next) => Some(next),
                // An event is not a state, and is not repeated.
                None => self.last_value().map(|last| Delivery { missed: 0, ..last }),
            };
            let packet = self.packet(server, self.last.as_ref().map_or(0, |last| last.missed))?;
            sent_at = Instant::now();
            let newer = || self.superseding(server, &mut sent_at);
            if server.wire.send_confirmed(packet, peer, newer).await != SendOutcome::Acknowledged {
                return Ok(());
            }
        }
    }

    /// A bare payload names no path, so one from beneath the resource would pass for its own.
    fn would_be_mistaken(&self, delivery: &Delivery) -> bool {
        let Some(media_type) = &self.relayed else { return false };
        let format = media_type.as_ref().and_then(writable);
        *delivery.change.path != self.watched
            && !matches!(format, Some(Format::Json | Format::Cbor | Format::Xml))
    }

    fn last_value(&self) -> Option<Delivery> {
        self.last.clone().filter(|last| matches!(last.change.what, Changed::Value(_)))
    }

    /// A watcher on a bad link is better served by the newest value than by the backlog.
    fn superseding(&mut self, server: &Server, sent_at: &mut Instant) -> Option<Packet> {
        let stuck = self.last_value().filter(|_| sent_at.elapsed() >= self.pace.min)?;
        let newest = self.backlog.thin(stuck.clone(), self.pace.min.is_zero());
        // The one that is stuck has used its number already.
        let skipped = (newest.missed - stuck.missed).checked_sub(1)?;
        (self.last, *sent_at) = (Some(newest), Instant::now());
        Some(self.packet(server, skipped).unwrap_or_else(|reason| self.farewell(reason)))
    }

    /// An error, which ends the observation for the watcher.
    fn farewell(&self, reason: Error) -> Packet {
        let mut response = Reply::from(reason).whole();
        response.set_token(self.registration.key.1.clone());
        response
    }

    /// Each skipped change leaves a gap in the numbers, since a bare value has no other mark.
    fn packet(&mut self, server: &Server, skipped: usize) -> Result<Packet> {
        let reply = self.reply()?;
        let mut packet = server.downloads.lock().serve(|| self.transfer.clone(), reply, self.block);
        packet.set_token(self.registration.key.1.clone());
        self.registration
            .entry
            .sequence
            .fetch_add(skipped.min(MAX_SKIPPED_NUMBERS) as u32, Relaxed);
        self.stamp(&mut packet);
        Ok(packet)
    }

    fn reply(&mut self) -> Result<Reply> {
        let empty = |media_type| Opaque { bytes: Default::default(), media_type };
        let content = match (&self.last, self.format) {
            // A notification has the form that a GET of the same resource has.
            (Some(delivery), _)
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
            // RFC 7641 requires the content format to stay the same, even during an outage. The
            // status is shown only in a format that the hub can write.
            (Some(delivery), _) if let Some(media_type) = self.relayed.clone() => {
                match media_type.as_ref().map_or(Some(Format::Text), writable) {
                    Some(format) => Opaque { media_type, ..outgoing::change(delivery, format)? },
                    None => empty(media_type),
                }
            }
            (Some(delivery), Some(format)) => {
                outgoing::change_beneath(&self.watched, delivery, format)?
            }
            (None, Some(format)) => empty(Some(format.media_type())),
            (_, None) => return Err(ErrorKind::NotAcceptable.because("this is no such payload")),
        };
        let mut reply = Reply::content(CONTENT, content);
        reply.max_age = self.pace.max_age();
        Ok(reply)
    }
}

fn writable(media_type: &MediaType) -> Option<Format> {
    Format::of(media_type)
        .filter(|format| *format != Format::Links && media_type.is(format.essence()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_wrap_at_24_bits_and_go_on_rising_when_a_watcher_registers_again() {
        let (observers, key) = (Observers::default(), (Peer::Secure(1), vec![1]));
        let first = observers.register(key.clone()).unwrap();
        first.entry.sequence.store(0xff_fffe, Relaxed);
        assert_eq!([(); 3].map(|()| first.entry.next_number()), [0xff_fffe, 0xff_ffff, 0]);

        let second = observers.register(key).unwrap();
        assert!(first.entry.cancel.is_cancelled());
        drop(first);
        assert_eq!((second.entry.next_number(), observers.0.lock().len()), (2, 1));
    }
}
