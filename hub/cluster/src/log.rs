//! The store as one JetStream stream. A scope is a log of edits on its own subject, which is
//! compacted when it has grown. A queue is a subject with a message for each entry. The owner reads
//! the stream once, and then keeps an [`Index`] of it in memory.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use async_nats::Client;
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::Stream;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use spokewise_core::{Error, ErrorKind, Result, Timestamp, async_trait};
use spokewise_store::{
    Backend, DAMAGED_ENTRY, DEAD_LETTERS, DOUBTED, Edit, READ_BYTES, SESSIONS, Size, codec,
    outbox_scope, session_of,
};

use crate::index::{Index, Place, Texts, place_of, queue_subject, scope_subject};
use crate::integrity::{CHECKSUM, Replay, checksum_of, is_whole};
use crate::{NATS_TIMEOUT, Term, payload_limit, require_connection, require_fit, unavailable};

/// A renewal of the lease waits for no more than this many messages.
const MAX_BATCH: usize = 128;

pub struct Log {
    client: Client,
    stream: Stream<()>,
    open: Mutex<Option<(Arc<Term>, Index)>>,
    /// Only a repair goes on without a change of the sessions.
    pub(super) accepts_loss: AtomicBool,
    /// At the last opening: the scopes that had lost a change, and how many messages did not arrive.
    pub(super) losses: Mutex<(BTreeSet<String>, u64)>,
}

impl Log {
    pub(super) fn new(client: Client, stream: Stream<()>) -> Self {
        Self {
            client,
            stream,
            open: Mutex::default(),
            accepts_loss: false.into(),
            losses: Mutex::default(),
        }
    }

    /// `first` is the message with which the term began.
    pub(super) async fn open(&self, term: &Arc<Term>, first: u64) -> Result<()> {
        let (mut index, mut replay) = self.replay(first).await?;
        replay.claimed_sessions_at = replay.claimed_sessions_at.max(term.sessions_at.load(SeqCst));
        let (scopes, missing) =
            (replay.losses(), self.count_others(term).await?.saturating_sub(replay.count));
        *self.losses.lock() = (scopes.clone(), missing);
        let is_repair = self.accepts_loss.load(SeqCst);
        if replay.may_have_weaker_guards() && !is_repair {
            return Err(ErrorKind::Internal.because(format!(
                "the store is damaged: NATS has lost a change of {SESSIONS}. With the hubs stopped, restore its stream, or keep what is whole with `spokewise check-store --repair`"
            )));
        }
        if missing > 0 {
            tracing::error!(
                missing,
                "the store is damaged: NATS cannot read some of its messages, so writes or changes are lost"
            );
        }
        term.set_sessions_at(replay.sessions_at).await;
        self.purge(index.forget_orphans(), first).await?;
        *self.open.lock() = Some((term.clone(), index));
        for scope in scopes {
            tracing::error!(
                scope,
                "the store is damaged: a change is lost, so this may be as it was earlier"
            );
            // The lost change may have been the note that a write was sent.
            if session_of(&scope).is_some_and(|id| scope == outbox_scope(id)) {
                let now = Timestamp::now().unix_nanos().to_string();
                let doubt = Edit::Set(scope.clone(), vec![(DOUBTED.to_owned(), Some(now))]);
                self.apply_edits(term, vec![doubt]).await?;
            }
            if is_repair {
                self.index(|index| index.spoil(&scope))?;
                self.compact(term, &scope).await?;
            }
        }
        Ok(())
    }

    /// How many messages NATS has besides this term's claim.
    async fn count_others(&self, term: &Term) -> Result<u64> {
        // A renewal that is under way would count twice.
        let _turn = term.last_sequence.lock().await;
        Ok(self.stream.get_info().await.map_err(unavailable)?.state.messages.saturating_sub(1))
    }

    /// Reads the stream up to the message `end`.
    async fn replay(&self, end: u64) -> Result<(Index, Replay)> {
        let config = pull::Config {
            ack_policy: AckPolicy::None,
            inactive_threshold: Duration::from_secs(30),
            num_replicas: 1,
            memory_storage: true,
            ..Default::default()
        };
        let consumer = self.stream.create_consumer(config).await.map_err(unavailable)?;
        let mut messages =
            consumer.stream().max_messages_per_batch(32).messages().await.map_err(unavailable)?;
        let (mut index, mut replay) = (Index::default(), Replay::default());
        for expected in 1.. {
            let message = tokio::time::timeout(NATS_TIMEOUT, messages.next()).await.ok().flatten();
            let message = message
                .ok_or_else(|| unavailable("the stream is not sent"))?
                .map_err(unavailable)?;
            let info = message.info().map_err(unavailable)?;
            if info.consumer_sequence != expected {
                return Err(unavailable("a part of the stream was not sent"));
            }
            if info.stream_sequence >= end {
                break;
            }
            let (subject, headers) = (message.subject.as_str(), message.headers.as_ref());
            replay.note(subject, info.stream_sequence, headers);
            let mut apply = || index.apply(subject, info.stream_sequence, &message.payload);
            match place_of(subject) {
                Some(Place::Scope(scope)) => {
                    if !is_whole(subject, &message.payload, headers) || apply().is_err() {
                        replay.damaged.insert(scope);
                    }
                }
                // A damaged entry keeps its place, and is found when it is read.
                _ => apply()?,
            }
        }
        let _ = self.stream.delete_consumer(&consumer.cached_info().name).await;
        Ok((index, replay))
    }

    /// Frees the memory of a term that has ended.
    pub fn close(&self) {
        self.open.lock().take();
    }

    fn index<T>(&self, work: impl FnOnce(&mut Index) -> T) -> Result<T> {
        self.open.lock().as_mut().map(|(_, index)| work(index)).ok_or_else(Error::handover)
    }

    /// Purges only messages older than `before`, so a late purge cannot delete a later owner's data.
    async fn purge(&self, subjects: Vec<String>, before: u64) -> Result<()> {
        for subject in subjects {
            self.stream.purge().filter(subject).sequence(before).await.map_err(unavailable)?;
        }
        Ok(())
    }

    /// Returns the first message's sequence number.
    async fn append(&self, term: &Term, all: Vec<(String, Bytes)>) -> Result<Option<u64>> {
        let mut first = None;
        for batch in all.chunks(MAX_BATCH) {
            let messages = batch.iter().map(|(subject, bytes)| {
                let message = PublishMessage::build().payload(bytes.clone());
                (subject.clone(), message.header(CHECKSUM, checksum_of(subject, bytes)))
            });
            let numbers = term.append(messages.collect()).await?;
            first = first.or(numbers.first().copied());
            let mut stored = batch.iter().zip(numbers);
            self.index(|index| {
                stored
                    .try_for_each(|((subject, bytes), number)| index.apply(subject, number, bytes))
            })??;
        }
        Ok(first)
    }

    async fn apply_edits(&self, term: &Term, edits: Vec<Edit>) -> Result<()> {
        let (mut messages, mut removed, mut scopes) = (Vec::new(), Vec::new(), BTreeSet::new());
        for edit in edits {
            let mut set = |scope: String, texts: Texts| {
                messages.push((scope_subject(&scope), codec::encode(&texts).into()));
                scopes.insert(scope);
            };
            match edit {
                Edit::Set(scope, texts) => set(scope, texts),
                Edit::Push(queue, entry) => messages.push((queue_subject(&queue), entry)),
                Edit::Remove(queue, numbers) => {
                    removed.extend(numbers.into_iter().map(|number| (queue.clone(), number)))
                }
                Edit::RemoveSession(id) => {
                    set(SESSIONS.to_owned(), vec![(id.clone(), None)]);
                    self.append(term, std::mem::take(&mut messages)).await?;
                    let subjects = self.index(|index| index.forget_session(&id))?;
                    let next = *term.last_sequence.lock().await + 1;
                    self.purge(subjects, next).await?;
                }
            }
        }
        self.append(term, messages).await?;
        for batch in removed.chunks(MAX_BATCH) {
            let deletions: Vec<_> = self.index(|index| {
                let known =
                    batch.iter().filter(|(queue, number)| index.remove_entry(queue, *number));
                known.map(|(_, number)| *number).collect()
            })?;
            try_join_all(deletions.into_iter().map(|number| self.stream.delete_message(number)))
                .await
                .map_err(unavailable)?;
        }
        for scope in scopes {
            self.compact(term, &scope).await?;
        }
        Ok(())
    }

    /// Appends the current texts before it purges the old messages, so a crash loses nothing.
    async fn compact(&self, term: &Term, scope: &str) -> Result<()> {
        let limit = payload_limit(&self.client).min(READ_BYTES / 2);
        let Some(parts) = self.index(|index| index.start_compaction(scope, limit))? else {
            return Ok(());
        };
        let messages = parts.iter().map(|part| (scope_subject(scope), codec::encode(part).into()));
        if scope == SESSIONS {
            // The first part needs no message before it.
            term.set_sessions_at(0).await;
        }
        let first = self.append(term, messages.collect()).await?;
        self.purge(vec![scope_subject(scope)], first.unwrap_or(1)).await
    }
}

#[async_trait]
impl Backend for Log {
    async fn commit(self: Arc<Self>, edits: Vec<Edit>) -> Result<()> {
        let term = self.open.lock().as_ref().map(|(term, _)| term.clone());
        let term = term.filter(|term| term.holds()).ok_or_else(Error::handover)?;
        require_connection(&self.client)?;
        self.apply_edits(&term, edits).await.map_err(|error| {
            term.give_up(&error);
            Error { kind: ErrorKind::Unconfirmed, ..error }
        })
    }

    fn load(&self, scope: &str) -> Result<Vec<(String, String)>> {
        self.index(|index| index.texts(scope))
    }

    async fn read(&self, queue: &str, after: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        let numbers = self.index(|index| index.entries_after(queue, after, limit))?;
        let reads = numbers.into_iter().map(|number| self.stream.get_raw_message(number));
        let messages = try_join_all(reads).await.map_err(unavailable)?;
        let subject = queue_subject(queue);
        let entries = messages.into_iter().map(|message| {
            if is_whole(&subject, &message.payload, Some(&message.headers)) {
                return (message.sequence, message.payload);
            }
            tracing::error!(
                queue,
                number = message.sequence,
                "the store is damaged: an entry fails its checksum"
            );
            (message.sequence, Bytes::from_static(DAMAGED_ENTRY))
        });
        Ok(entries.collect())
    }

    fn size(&self, queue: &str) -> Size {
        self.index(|index| index.size(queue)).unwrap_or_default()
    }

    fn names(&self) -> Result<(Vec<String>, Vec<String>)> {
        self.index(|index| index.names())
    }

    fn check(&self, edit: &Edit) -> Result<()> {
        match edit {
            Edit::Set(_, texts) => require_fit(&self.client, codec::encode(texts).len()),
            // A dead letter fits: the check of its write left space for the reason.
            Edit::Push(queue, _) if queue.ends_with(DEAD_LETTERS) => Ok(()),
            Edit::Push(_, entry) => require_fit(&self.client, entry.len()),
            Edit::RemoveSession(_) | Edit::Remove(..) => Ok(()),
        }
    }
}
