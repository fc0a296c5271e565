//! The store as one JetStream stream. A scope is a log of edits on its own subject, restated and
//! cut when it has grown; a queue is a subject with a message for each entry. The owner reads the
//! stream once, and then keeps the texts and the entries' numbers in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_nats::Client;
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::Stream;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as NAMES;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use spokewise_core::{Error, Result, async_trait};

use super::{ANSWER_WITHIN, SUBJECTS, Term, away, require_connection, require_room, room};
use spokewise_store::codec;
use spokewise_store::{Backend, Edit, READ_BYTES, SESSIONS, Size, session_of};

type Texts = Vec<(String, Option<String>)>;

/// A renewal of the lease waits for no more than this many messages.
const AT_ONCE: usize = 128;
/// What a message costs beside its payload.
const OVERHEAD: usize = 200;
const SLACK: usize = 64 << 10;

pub struct Log {
    client: Client,
    stream: Stream<()>,
    open: Mutex<Option<(Arc<Term>, Index)>>,
}

#[derive(Default)]
struct Index {
    scopes: BTreeMap<String, Kept>,
    queues: BTreeMap<String, Entries>,
}

#[derive(Default)]
struct Kept {
    texts: BTreeMap<String, String>,
    live: usize,
    logged: usize,
}

#[derive(Default)]
struct Entries {
    sizes: BTreeMap<u64, usize>,
    bytes: usize,
}

fn subject(kind: &str, name: &str) -> String {
    format!("{SUBJECTS}.{kind}.{}", NAMES.encode(name))
}

impl Index {
    fn take_in(&mut self, subject: &str, number: u64, payload: &[u8]) -> Result<()> {
        let mut levels = subject.rsplit('.');
        let name = levels.next().and_then(|own| String::from_utf8(NAMES.decode(own).ok()?).ok());
        match (levels.next(), name) {
            (Some("kept"), Some(name)) => {
                let scope = self.scopes.entry(name).or_default();
                scope.logged += payload.len() + OVERHEAD;
                for (key, text) in codec::decode::<Texts>(&mut &*payload)? {
                    scope.live -= scope.texts.remove(&key).map_or(0, |old| key.len() + old.len());
                    scope.live += text.as_ref().map_or(0, |new| key.len() + new.len());
                    scope.texts.extend(text.map(|text| (key, text)));
                }
            }
            (Some("queue"), Some(name)) => {
                let queue = self.queues.entry(name).or_default();
                queue.sizes.insert(number, payload.len());
                queue.bytes += payload.len();
            }
            _ => {}
        }
        Ok(())
    }

    /// Drops what belongs to the sessions that are `gone`, and gives its subjects.
    fn forget(&mut self, from: &str, to: &str, is_gone: impl Fn(&str) -> bool) -> Vec<String> {
        let (names, is_gone) =
            (from.to_owned()..to.to_owned(), |name: &str| session_of(name).is_some_and(&is_gone));
        let scopes = self
            .scopes
            .extract_if(names.clone(), |name, _| is_gone(name))
            .map(|own| subject("kept", &own.0));
        let queues = self
            .queues
            .extract_if(names, |name, _| is_gone(name))
            .map(|own| subject("queue", &own.0));
        scopes.chain(queues).collect()
    }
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
        let consumer = self.stream.create_consumer(config).await.map_err(away)?;
        let mut messages =
            consumer.stream().max_messages_per_batch(32).messages().await.map_err(away)?;
        let mut index = Index::default();
        for expected in 1.. {
            let message = tokio::time::timeout(ANSWER_WITHIN, messages.next()).await.ok().flatten();
            let message = message.ok_or_else(|| away("the stream is not sent"))?.map_err(away)?;
            let info = message.info().map_err(away)?;
            if info.consumer_sequence != expected {
                return Err(away("a part of the stream was not sent"));
            }
            if info.stream_sequence >= first {
                break;
            }
            index.take_in(&message.subject, info.stream_sequence, &message.payload)?;
        }
        let _ = self.stream.delete_consumer(&consumer.cached_info().name).await;
        // An owner may have died between deleting a session and deleting its data.
        let sessions = index.scopes.remove(SESSIONS).unwrap_or_default();
        let orphans = index.forget("session/", "session0", |id| !sessions.texts.contains_key(id));
        index.scopes.insert(SESSIONS.to_owned(), sessions);
        self.purge(orphans, first).await?;
        *self.open.lock() = Some((term.clone(), index));
        Ok(())
    }

    /// Frees the memory of a term that has ended.
    pub fn close(&self) {
        self.open.lock().take();
    }

    fn index<T>(&self, work: impl FnOnce(&mut Index) -> T) -> Result<T> {
        self.open.lock().as_mut().map(|own| work(&mut own.1)).ok_or_else(Error::handover)
    }

    /// Only what is older than `before`, so that a request which arrives late harms no later owner.
    async fn purge(&self, subjects: Vec<String>, before: u64) -> Result<()> {
        for subject in subjects {
            self.stream.purge().filter(subject).sequence(before).await.map_err(away)?;
        }
        Ok(())
    }

    /// Gives the first message's number.
    async fn append(&self, term: &Term, all: Vec<(String, Bytes)>) -> Result<Option<u64>> {
        let mut first = None;
        for part in all.chunks(AT_ONCE) {
            let messages = part.iter().map(|(subject, bytes)| {
                (subject.clone(), PublishMessage::build().payload(bytes.clone()))
            });
            let numbers = term.append(messages.collect()).await?;
            first = first.or(numbers.first().copied());
            let mut stored = part.iter().zip(numbers);
            self.index(|index| {
                stored.try_for_each(|((subject, bytes), number)| {
                    index.take_in(subject, number, bytes)
                })
            })??;
        }
        Ok(first)
    }

    async fn carry_out(&self, term: &Term, edits: Vec<Edit>) -> Result<()> {
        let (mut messages, mut removed, mut scopes) = (Vec::new(), Vec::new(), BTreeSet::new());
        for edit in edits {
            let mut keep = |scope: String, texts: Texts| {
                messages.push((subject("kept", &scope), codec::encode(&texts).into()));
                scopes.insert(scope);
            };
            match edit {
                Edit::Set(scope, texts) => keep(scope, texts),
                Edit::Push(queue, entry) => messages.push((subject("queue", &queue), entry)),
                Edit::Remove(queue, numbers) => {
                    removed.extend(numbers.into_iter().map(|own| (queue.clone(), own)))
                }
                Edit::RemoveSession(id) => {
                    keep(SESSIONS.to_owned(), vec![(id.clone(), None)]);
                    self.append(term, std::mem::take(&mut messages)).await?;
                    let (from, to) = (format!("session/{id}"), format!("session/{id}0"));
                    let subjects = self.index(|index| index.forget(&from, &to, |own| own == id))?;
                    let next = *term.last.lock().await + 1;
                    self.purge(subjects, next).await?;
                }
            }
        }
        self.append(term, messages).await?;
        for part in removed.chunks(AT_ONCE) {
            let mut held = Vec::new();
            self.index(|index| {
                for (name, number) in part {
                    let Some(queue) = index.queues.get_mut(name) else { continue };
                    queue.bytes -=
                        queue.sizes.remove(number).inspect(|_| held.push(*number)).unwrap_or(0);
                }
            })?;
            try_join_all(held.into_iter().map(|own| self.stream.delete_message(own)))
                .await
                .map_err(away)?;
        }
        for scope in scopes {
            self.compact(term, &scope).await?;
        }
        Ok(())
    }

    /// A crash at any point leaves a log that says the same.
    async fn compact(&self, term: &Term, name: &str) -> Result<()> {
        let room = room(&self.client).min(READ_BYTES / 2);
        let parts = self.index(|index| {
            let scope = index
                .scopes
                .get_mut(name)
                .filter(|own| own.logged > 2 * own.live + 20 * own.texts.len() + SLACK)?;
            scope.logged = 0;
            Some(in_parts(scope.texts.clone(), room))
        })?;
        let Some(parts) = parts else { return Ok(()) };
        let messages = parts.iter().map(|own| (subject("kept", name), codec::encode(own).into()));
        let first = self.append(term, messages.collect()).await?;
        self.purge(vec![subject("kept", name)], first.unwrap_or(1)).await
    }
}

/// At least one part, and each of about `room` bytes at most unless it is a single text.
fn in_parts(texts: impl IntoIterator<Item = (String, String)>, room: usize) -> Vec<Texts> {
    let (mut parts, mut part, mut bytes) = (Vec::new(), Texts::new(), 0);
    for (key, text) in texts {
        let size = key.len() + text.len() + 20;
        if bytes + size > room && !part.is_empty() {
            parts.push(std::mem::take(&mut part));
            bytes = 0;
        }
        bytes += size;
        part.push((key, Some(text)));
    }
    parts.push(part);
    parts
}

#[async_trait]
impl Backend for Log {
    async fn commit(self: Arc<Self>, edits: Vec<Edit>) -> Result<()> {
        let term = self.open.lock().as_ref().map(|own| own.0.clone()).filter(|own| own.holds());
        let term = term.ok_or_else(Error::handover)?;
        require_connection(&self.client)?;
        self.carry_out(&term, edits).await.map_err(|error| {
            term.give_up(&error);
            Error { kind: spokewise_core::ErrorKind::Unconfirmed, ..error }
        })
    }

    fn load(&self, scope: &str) -> Result<Vec<(String, String)>> {
        self.index(|index| {
            index
                .scopes
                .get(scope)
                .map(|own| own.texts.clone().into_iter().collect())
                .unwrap_or_default()
        })
    }

    async fn read(&self, queue: &str, after: u64, most: usize) -> Result<Vec<(u64, Bytes)>> {
        let numbers: Vec<_> = self.index(|index| {
            let (mut bytes, entries) = (0, index.queues.get(queue).into_iter());
            let sizes =
                entries.flat_map(|own| own.sizes.range(after.saturating_add(1)..)).take(most);
            sizes
                .take_while(|own| {
                    bytes += own.1;
                    bytes - own.1 < READ_BYTES
                })
                .map(|own| *own.0)
                .collect()
        })?;
        let found = try_join_all(numbers.into_iter().map(|own| self.stream.get_raw_message(own)))
            .await
            .map_err(away)?;
        Ok(found.into_iter().map(|own| (own.sequence, own.payload)).collect())
    }

    fn size(&self, queue: &str) -> Size {
        let size = |own: &Entries| Size { count: own.sizes.len() as u64, bytes: own.bytes as u64 };
        self.index(|index| index.queues.get(queue).map(size)).ok().flatten().unwrap_or_default()
    }

    fn names(&self) -> Result<(Vec<String>, Vec<String>)> {
        self.index(|index| {
            (index.scopes.keys().cloned().collect(), index.queues.keys().cloned().collect())
        })
    }

    fn check(&self, edit: &Edit) -> Result<()> {
        match edit {
            Edit::Set(_, texts) => require_room(&self.client, codec::encode(texts).len()),
            // A dead letter has the room that is kept back from the write.
            Edit::Push(queue, _) if queue.ends_with("/dead") => Ok(()),
            Edit::Push(_, entry) => require_room(&self.client, entry.len()),
            Edit::RemoveSession(_) | Edit::Remove(..) => Ok(()),
        }
    }
}
