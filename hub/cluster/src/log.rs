//! The store as one JetStream stream. A scope is a log of edits on its own subject, which is
//! compacted when it has grown. A queue is a subject with a message for each entry. The owner reads
//! the stream once, and then keeps an [`Index`] of it in memory.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_nats::Client;
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::Stream;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use spokewise_core::{Error, ErrorKind, Result, async_trait};
use spokewise_store::{Backend, Edit, READ_BYTES, SESSIONS, Size, codec};

use crate::index::{Index, Texts, queue_subject, scope_subject};
use crate::{NATS_TIMEOUT, Term, payload_limit, require_connection, require_fit, unavailable};

/// A renewal of the lease waits for no more than this many messages.
const MAX_BATCH: usize = 128;

pub struct Log {
    client: Client,
    stream: Stream<()>,
    open: Mutex<Option<(Arc<Term>, Index)>>,
}

impl Log {
    pub(super) fn new(client: Client, stream: Stream<()>) -> Self {
        Self { client, stream, open: Mutex::default() }
    }

    /// Reads the stream up to `first`, the message with which the term began.
    pub(super) async fn open(&self, term: &Arc<Term>, first: u64) -> Result<()> {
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
        let mut index = Index::default();
        for expected in 1.. {
            let message = tokio::time::timeout(NATS_TIMEOUT, messages.next()).await.ok().flatten();
            let message = message
                .ok_or_else(|| unavailable("the stream is not sent"))?
                .map_err(unavailable)?;
            let info = message.info().map_err(unavailable)?;
            if info.consumer_sequence != expected {
                return Err(unavailable("a part of the stream was not sent"));
            }
            if info.stream_sequence >= first {
                break;
            }
            index.apply(&message.subject, info.stream_sequence, &message.payload)?;
        }
        let _ = self.stream.delete_consumer(&consumer.cached_info().name).await;
        self.purge(index.forget_orphans(), first).await?;
        *self.open.lock() = Some((term.clone(), index));
        Ok(())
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
                (subject.clone(), PublishMessage::build().payload(bytes.clone()))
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
        Ok(messages.into_iter().map(|message| (message.sequence, message.payload)).collect())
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
            Edit::Push(queue, _) if queue.ends_with("/dead") => Ok(()),
            Edit::Push(_, entry) => require_fit(&self.client, entry.len()),
            Edit::RemoveSession(_) | Edit::Remove(..) => Ok(()),
        }
    }
}
