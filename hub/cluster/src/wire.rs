//! Orders to the owner, and its answers. An order goes to one term's own subject, so that exactly
//! one hub can get it, and names the last renewal that its sender saw, so that a late one is refused.

use std::sync::atomic::Ordering::SeqCst;

use async_nats::{Client, Subject, Subscriber};
use futures_util::{Stream, StreamExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spokewise_core::{Error, ErrorKind, Request, Result};

use super::{Cluster, Term, away, require_connection, require_room, room};
use spokewise_store::codec;

const MOST_BEATS_LATE: u64 = 8;
const LARGEST_ANSWER: usize = 256 << 20;

#[derive(Serialize, Deserialize)]
pub enum OwnerRequest<Command = ()> {
    /// The sessions that have changed since this version of this term's list; else all.
    Sync(Option<(u64, u64)>),
    Manage {
        command: Box<Command>,
        actor: String,
    },
    Provider(String, Box<RemoteCall>),
    /// The texts in the scope of a session that runs on every hub, and changes to them.
    Load(String),
    Keep(String, Vec<(String, Option<String>)>),
}

/// The methods of a provider.
#[derive(Serialize, Deserialize)]
pub enum RemoteCall {
    Call(Request),
    Observe(Request),
    Browse(Request),
    Subtypes(u32),
}

/// The answers to one order. Each comes in numbered parts, since NATS limits a message's size.
pub struct Answers {
    inbox: Subscriber,
    parts: u32,
    term: u64,
    owner: tokio::sync::watch::Receiver<Option<super::lease::Claim>>,
}

/// The owner's end of [`Answers`].
pub struct Reply {
    client: Client,
    inbox: Subject,
    parts: u32,
    /// Where the server says that nobody listens any more.
    pub(super) bounces: Option<String>,
}

fn subject(term: u64) -> String {
    format!("spokewise.owner.{term}")
}

fn no_owner() -> Error {
    ErrorKind::Unavailable
        .because("no hub owns the sessions at present: NATS is away, or the lease is moving")
}

impl Cluster {
    pub(super) async fn send(&self, order: &OwnerRequest<impl Serialize>) -> Result<Answers> {
        require_connection(&self.client)?;
        let claim = self.owner.borrow().ok_or_else(no_owner)?;
        let (bytes, name) = (codec::encode(&(claim.beat, order)), self.client.new_inbox());
        require_room(&self.client, bytes.len())?;
        let inbox = self.client.subscribe(name.clone()).await.map_err(away)?;
        self.client
            .publish_with_reply(subject(claim.term), name, bytes.into())
            .await
            .map_err(away)?;
        Ok(Answers { inbox, parts: 0, term: claim.term, owner: self.owner.subscribe() })
    }

    pub async fn ask<T: DeserializeOwned>(
        &self,
        order: &OwnerRequest<impl Serialize>,
    ) -> Result<T> {
        self.send(order).await?.next().await
    }

    /// What other hubs send during this term, in their order.
    pub async fn requests<Command: DeserializeOwned>(
        &self,
        term: std::sync::Arc<Term>,
    ) -> Result<impl Stream<Item = (Result<OwnerRequest<Command>>, Reply)> + use<Command>> {
        let (client, messages) =
            (self.client.clone(), self.client.subscribe(subject(term.number)).await.map_err(away)?);
        Ok(messages.filter_map(move |message| {
            let order = codec::decode::<(u64, OwnerRequest<Command>)>(&mut &message.payload[..])
                .and_then(|(beat, order)| {
                    let is_current = term.holds()
                        && term.beat.load(SeqCst) <= beat.saturating_add(MOST_BEATS_LATE);
                    is_current.then_some(order).ok_or_else(no_owner)
                });
            std::future::ready(message.reply.map(|inbox| {
                (order, Reply { client: client.clone(), inbox, parts: 0, bounces: None })
            }))
        }))
    }
}

impl Answers {
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<T> {
        let lost = || {
            ErrorKind::Unconfirmed.because("the hub that owns the session did not answer; a change may or may not have happened")
        };
        let mut whole = Vec::new();
        loop {
            let message = tokio::select! {
                biased;
                message = self.inbox.next() => message.ok_or_else(lost)?,
                _ = self.owner.wait_for(|own| own.is_none_or(|own| own.term != self.term)) => return Err(lost()),
            };
            // The server itself says so when nobody has subscribed.
            if message.status.is_some() {
                return Err(no_owner());
            }
            let (&[a, b, c, d, more], part) =
                message.payload.split_first_chunk().ok_or_else(lost)?;
            if u32::from_be_bytes([a, b, c, d]) != self.parts || whole.len() > LARGEST_ANSWER {
                return Err(lost());
            }
            self.parts = self.parts.wrapping_add(1);
            whole.extend(part);
            if more == 0 {
                return codec::decode::<Result<T>>(&mut &whole[..])?;
            }
        }
    }
}

impl Reply {
    pub async fn send(&mut self, answer: Result<impl Serialize>) {
        let bytes = codec::encode(&answer);
        drop(answer);
        let mut parts = bytes.chunks(room(&self.client)).peekable();
        while let Some(part) = parts.next() {
            let message = [&self.parts.to_be_bytes()[..], &[parts.peek().is_some().into()], part]
                .concat()
                .into();
            self.parts = self.parts.wrapping_add(1);
            let _ = match self.bounces.clone() {
                Some(bounces) => {
                    self.client.publish_with_reply(self.inbox.clone(), bounces, message).await
                }
                None => self.client.publish(self.inbox.clone(), message).await,
            };
        }
    }

    /// Gives a stream that speaks once an answer has found nobody.
    pub(super) async fn mind_bounces(&mut self) -> Result<Subscriber> {
        let name = self.bounces.insert(self.client.new_inbox()).clone();
        self.client.subscribe(name).await.map_err(away)
    }
}
