//! The owner's lease. It is a message in the store's own stream, and JetStream decides who has it.
//!
//! Every message of an owner names the stream's last sequence number. So once another hub has
//! taken the lease, nothing that the old owner sends is stored. No two clocks are ever compared.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::LastRawMessageErrorKind;
use spokewise_core::{Error, ErrorKind, Result, async_trait};
use spokewise_store::{Fence, SESSIONS};
use tokio::time::{Instant, sleep, timeout_at};

use crate::claim::{Claim, Contender};
use crate::index::scope_subject;
use crate::integrity::{SESSIONS_AT, sessions_at};
use crate::validity::Validity;
use crate::{Cluster, SUBJECTS, require_connection, unavailable};

const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);
/// The first few polls fail while the connection and the stream are being made.
const FAILURES_BEFORE_WARNING: u64 = 4;
const FAILURES_BETWEEN_WARNINGS: u64 = 240;

/// One hub's time as the owner.
pub struct Term {
    pub(super) number: u64,
    pub(super) renewals: AtomicU64,
    hub: u64,
    jetstream: async_nats::jetstream::Context,
    /// The stream's last sequence number. An append holds the lock until it is acknowledged.
    pub(super) last_sequence: tokio::sync::Mutex<u64>,
    /// The sequence number of the last message about the sessions.
    pub(super) sessions_at: AtomicU64,
    validity: Validity,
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
    PublishMessage::build().payload(claim.encode().into()).header("Nats-Rollup", "sub")
}

impl Term {
    /// Once this is false, it is never true again.
    pub fn holds(&self) -> bool {
        self.validity.holds()
    }

    pub async fn lost(&self) {
        self.validity.lost().await;
    }

    pub(super) fn give_up(&self, reason: &Error) {
        if !self.validity.ended.is_cancelled() {
            tracing::warn!(%reason, "this hub gives up the lease");
        }
        self.validity.ended.cancel();
    }

    /// Returns each message's sequence number. If the outcome is in doubt, the term ends, and the
    /// next term reads the store again.
    pub(super) async fn append(&self, messages: Vec<(String, PublishMessage)>) -> Result<Vec<u64>> {
        let mut last = self.last_sequence.lock().await;
        self.holds().then_some(()).ok_or_else(Error::handover)?;
        require_connection(&self.jetstream.client())?;
        let (mut numbers, expiry) = (Vec::new(), self.validity.expiry());
        let (sessions, lease) = (scope_subject(SESSIONS), subject());
        let mut sessions_at = self.sessions_at.load(SeqCst);
        let send = async {
            let mut acknowledgements = Vec::new();
            for (expected, (subject, message)) in (*last..).zip(messages) {
                let mut message = message.expected_last_sequence(expected);
                if subject == sessions || subject == lease {
                    message = message.header(SESSIONS_AT, sessions_at.to_string());
                }
                if subject == sessions {
                    sessions_at = expected + 1;
                }
                acknowledgements.push(
                    self.jetstream.send_publish(subject, message).await.map_err(unavailable)?,
                );
            }
            for acknowledgement in acknowledgements {
                numbers.push(acknowledgement.await.map_err(unavailable)?.sequence);
            }
            Ok(())
        };
        if let Err(reason) = timeout_at(expiry, send)
            .await
            .unwrap_or_else(|_| Err(unavailable("it does not answer")))
        {
            self.give_up(&reason);
            return Err(ErrorKind::Unconfirmed
                .because(format!("{reason}; the change may or may not have been stored")));
        }
        *last = numbers.last().copied().unwrap_or(*last);
        self.sessions_at.store(sessions_at, SeqCst);
        Ok(numbers)
    }

    /// Sets what the next messages name. It waits for an append that is under way.
    pub(super) async fn set_sessions_at(&self, sequence: u64) {
        let _turn = self.last_sequence.lock().await;
        self.sessions_at.store(sequence, SeqCst);
    }

    async fn publish_claim(&self, hub: Option<u64>) -> Result<()> {
        let claim = Claim::new(hub, self.number, self.renewals.fetch_add(1, SeqCst) + 1);
        self.append(vec![(subject(), message(claim))]).await.map(drop)
    }

    async fn renew(self: Arc<Self>) {
        while self.validity.ended.run_until_cancelled(sleep(RENEWAL_INTERVAL)).await.is_some()
            && self.holds()
        {
            let sent = Instant::now();
            if self.publish_claim(Some(self.hub)).await.is_ok() {
                self.validity.extend(sent);
            }
        }
    }

    /// Lets another hub take over at once.
    pub async fn release(&self) {
        let _ = self.publish_claim(None).await;
        self.validity.ended.cancel();
    }
}

impl Cluster {
    /// Returns once this hub is the owner and has read the store.
    pub async fn acquire(&self) -> Arc<Term> {
        let (mut contender, mut failures) = (Contender::new(self.hub), 0_u64);
        loop {
            match self.try_acquire(&mut contender).await {
                Ok(Some(term)) => return term,
                Ok(None) => failures = 0,
                Err(error) => {
                    self.owner.send_replace(None);
                    failures += 1;
                    if failures % FAILURES_BETWEEN_WARNINGS == FAILURES_BEFORE_WARNING {
                        tracing::warn!(%error, "the hubs' store cannot be used");
                    }
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// For a command that needs the store to itself.
    pub(super) async fn acquire_alone(&self) -> Result<Arc<Term>> {
        tokio::time::timeout(COMMAND_TIMEOUT, self.acquire()).await.map_err(|_| {
            ErrorKind::Unavailable.because(
                "the lease cannot be had: stop the hubs on this NATS, and check that it is reachable",
            )
        })
    }

    /// Returns `None` while another hub holds the lease.
    async fn try_acquire(&self, contender: &mut Contender) -> Result<Option<Arc<Term>>> {
        require_connection(&self.client)?;
        let (sequence, claim, sessions_at) =
            match self.stream.get_last_raw_message_by_subject(&subject()).await {
                Ok(found) => (
                    found.sequence,
                    Some(serde_json::from_slice::<Claim>(&found.payload).map_err(unavailable)?),
                    sessions_at(Some(&found.headers)),
                ),
                Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => {
                    (0, None, 0)
                }
                Err(error) => return self.ensure_stream().await.and(Err(unavailable(error))),
            };
        let other = contender.blocked_by(sequence, claim)?;
        self.owner.send_replace(other);
        if other.is_some() {
            return Ok(None);
        }
        let (number, sent) = (rand::random(), Instant::now());
        let claim = message(Claim::new(Some(self.hub), number, 0));
        let claim = claim
            .expected_last_subject_sequence(sequence)
            .header(SESSIONS_AT, sessions_at.to_string());
        let first = self
            .jetstream
            .send_publish(subject(), claim)
            .await
            .map_err(unavailable)?
            .await
            .map_err(unavailable)?
            .sequence;
        let term = Arc::new(Term {
            number,
            renewals: AtomicU64::new(0),
            hub: self.hub,
            jetstream: self.jetstream.clone(),
            last_sequence: first.into(),
            sessions_at: sessions_at.into(),
            validity: Validity::new(sent),
        });
        tokio::spawn(term.clone().renew());
        let end_on_failure = term.validity.ended.clone().drop_guard();
        self.log.open(&term, first).await?;
        end_on_failure.disarm();
        Ok(Some(term))
    }
}
