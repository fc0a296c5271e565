//! The owner's lease. It is a message in the store's own stream, and JetStream decides who has it.
//!
//! Every message of an owner names the stream's last sequence number. So once another hub has
//! taken the lease, nothing that the old owner sends is stored. No two clocks are ever compared.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::LastRawMessageErrorKind;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spokewise_core::{Error, ErrorKind, Result, async_trait};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;

use super::{Cluster, SUBJECTS, away, require_connection};
use spokewise_store::{FORMAT, Fence};

const RENEW_EVERY: Duration = Duration::from_millis(500);
/// From the sending of the last renewal that was confirmed.
const HOLDS_FOR: Duration = Duration::from_secs(4);
/// From the first sight of the last renewal. The difference is the old owner's time to stop.
const TAKEN_AFTER: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// In looks. The first few fail while the connection and the stream are being made.
const FIRST_WARNING: u64 = 4;
const WARN_EVERY: u64 = 240;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    format: u64,
    /// Absent once it has been given back.
    hub: Option<u64>,
    pub term: u64,
    /// Counts the renewals.
    pub beat: u64,
}

/// One hub's time as the owner.
pub struct Term {
    pub(super) number: u64,
    pub(super) beat: AtomicU64,
    hub: u64,
    jetstream: async_nats::jetstream::Context,
    /// The stream's last sequence number.
    pub(super) last: tokio::sync::Mutex<u64>,
    ends: Mutex<Instant>,
    lost: CancellationToken,
}

#[async_trait]
impl Fence for Term {
    fn holds(&self) -> bool {
        self.holds()
    }

    async fn lost(&self) {
        self.lost().await;
    }
}

fn subject() -> String {
    format!("{SUBJECTS}.lease")
}

fn message(claim: Claim) -> PublishMessage {
    let json = serde_json::to_vec(&claim).unwrap_or_default();
    PublishMessage::build().payload(json.into()).header("Nats-Rollup", "sub")
}

impl Term {
    /// Once it does not, it never does again.
    pub fn holds(&self) -> bool {
        if Instant::now() >= *self.ends.lock() {
            self.lost.cancel();
        }
        !self.lost.is_cancelled()
    }

    pub async fn lost(&self) {
        while self.holds() {
            let ends = *self.ends.lock();
            self.lost.run_until_cancelled(sleep_until(ends)).await;
        }
    }

    pub(super) fn give_up(&self, reason: &Error) {
        if !self.lost.is_cancelled() {
            tracing::warn!(%reason, "this hub gives up the lease");
        }
        self.lost.cancel();
    }

    /// Gives each message's sequence number. Any doubt ends the term, and the next reads the store anew.
    pub(super) async fn append(&self, messages: Vec<(String, PublishMessage)>) -> Result<Vec<u64>> {
        let mut last = self.last.lock().await;
        self.holds().then_some(()).ok_or_else(Error::handover)?;
        require_connection(&self.jetstream.client())?;
        let (mut numbers, ends) = (Vec::new(), *self.ends.lock());
        let send = async {
            let mut acknowledgements = Vec::new();
            for (expected, (subject, message)) in (*last..).zip(messages) {
                let message = message.expected_last_sequence(expected);
                acknowledgements
                    .push(self.jetstream.send_publish(subject, message).await.map_err(away)?);
            }
            for acknowledgement in acknowledgements {
                numbers.push(acknowledgement.await.map_err(away)?.sequence);
            }
            Ok(())
        };
        if let Err(reason) =
            timeout_at(ends, send).await.unwrap_or_else(|_| Err(away("it does not answer")))
        {
            self.give_up(&reason);
            return Err(ErrorKind::Unconfirmed
                .because(format!("{reason}; the change may or may not have been stored")));
        }
        *last = numbers.last().copied().unwrap_or(*last);
        Ok(numbers)
    }

    async fn announce(&self, hub: Option<u64>) -> Result<()> {
        let claim = Claim {
            format: FORMAT,
            hub,
            term: self.number,
            beat: self.beat.fetch_add(1, SeqCst) + 1,
        };
        self.append(vec![(subject(), message(claim))]).await.map(drop)
    }

    async fn renew(self: Arc<Self>) {
        while self.lost.run_until_cancelled(sleep(RENEW_EVERY)).await.is_some() && self.holds() {
            let sent = Instant::now();
            if self.announce(Some(self.hub)).await.is_ok() && self.holds() {
                *self.ends.lock() = sent + HOLDS_FOR;
            }
        }
    }

    /// Lets another hub take over at once.
    pub async fn release(&self) {
        let _ = self.announce(None).await;
        self.lost.cancel();
    }
}

impl Cluster {
    /// Returns once this hub is the owner and has read the store.
    pub async fn acquire(&self) -> Arc<Term> {
        let (mut seen, mut failures) = (None, 0_u64);
        loop {
            match self.contend(&mut seen).await {
                Ok(Some(term)) => return term,
                Ok(None) => failures = 0,
                Err(error) => {
                    self.owner.send_replace(None);
                    failures += 1;
                    if failures % WARN_EVERY == FIRST_WARNING {
                        tracing::warn!(%error, "the hubs' store cannot be used");
                    }
                }
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// `seen` is the lease's sequence number, and since when it has been that.
    async fn contend(&self, seen: &mut Option<(u64, Instant)>) -> Result<Option<Arc<Term>>> {
        require_connection(&self.client)?;
        let (sequence, claim) = match self.stream.get_last_raw_message_by_subject(&subject()).await
        {
            Ok(found) => (
                found.sequence,
                Some(serde_json::from_slice::<Claim>(&found.payload).map_err(away)?),
            ),
            Err(fault) if fault.kind() == LastRawMessageErrorKind::NoMessageFound => (0, None),
            Err(fault) => return self.ensure_stream().await.and(Err(away(fault))),
        };
        if let Some(Claim { format, .. }) = claim.filter(|own| own.format != FORMAT) {
            return Err(Error::invalid(format!(
                "it has format {format}, and this version reads format {FORMAT}; use a newer version"
            )));
        }
        seen.take_if(|own| own.0 != sequence);
        let is_fresh = seen.get_or_insert((sequence, Instant::now())).1.elapsed() < TAKEN_AFTER;
        let other = claim.filter(|own| is_fresh && own.hub.is_some_and(|hub| hub != self.hub));
        self.owner.send_replace(other);
        if other.is_some() {
            return Ok(None);
        }
        let (number, sent) = (rand::random(), Instant::now());
        let claim = message(Claim { format: FORMAT, hub: Some(self.hub), term: number, beat: 0 });
        let claim = claim.expected_last_subject_sequence(sequence);
        let first = self
            .jetstream
            .send_publish(subject(), claim)
            .await
            .map_err(away)?
            .await
            .map_err(away)?
            .sequence;
        let term = Arc::new(Term {
            number,
            beat: AtomicU64::new(0),
            hub: self.hub,
            jetstream: self.jetstream.clone(),
            last: first.into(),
            ends: Mutex::new(sent + HOLDS_FOR),
            lost: CancellationToken::new(),
        });
        tokio::spawn(term.clone().renew());
        let abandon = term.lost.clone().drop_guard();
        self.log.open(&term, first).await?;
        abandon.disarm();
        Ok(Some(term))
    }
}
