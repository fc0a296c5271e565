//! Carries requests to the owner, and its answers back. Each term has its own subject, so only one
//! hub can get a request. A request names the last renewal its sender saw, so a late one is refused.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use async_nats::{Client, Subject, Subscriber};
use futures_util::{Stream, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use spokewise_core::Result;
use spokewise_store::codec;
use tokio::sync::watch;

use crate::claim::Claim;
use crate::message::{OwnerRequest, PartCounter, no_answer, no_owner};
use crate::{Cluster, Term, payload_limit, require_connection, require_fit, unavailable};

/// The answers to one request.
pub struct Answers {
    inbox: Subscriber,
    parts: PartCounter,
    term: u64,
    owner: watch::Receiver<Option<Claim>>,
}

/// The owner's end of [`Answers`].
pub struct Reply {
    client: Client,
    inbox: Subject,
    parts: PartCounter,
    /// The subject on which the server reports that an answer had no subscriber.
    no_responders: Option<String>,
}

fn subject(term: u64) -> String {
    format!("spokewise.owner.{term}")
}

impl Cluster {
    pub(super) async fn send(&self, request: &OwnerRequest<impl Serialize>) -> Result<Answers> {
        require_connection(&self.client)?;
        let Claim { term, renewals, .. } = self.owner.borrow().ok_or_else(no_owner)?;
        let (bytes, name) = (request.encode(renewals), self.client.new_inbox());
        require_fit(&self.client, bytes.len())?;
        let inbox = self.client.subscribe(name.clone()).await.map_err(unavailable)?;
        self.client
            .publish_with_reply(subject(term), name, bytes.into())
            .await
            .map_err(unavailable)?;
        Ok(Answers { inbox, parts: PartCounter::default(), term, owner: self.owner.subscribe() })
    }

    pub async fn ask<T: DeserializeOwned>(
        &self,
        request: &OwnerRequest<impl Serialize>,
    ) -> Result<T> {
        self.send(request).await?.next().await
    }

    /// The requests that other hubs send during this term, in the order in which they arrive.
    pub async fn requests<Command: DeserializeOwned>(
        &self,
        term: Arc<Term>,
    ) -> Result<impl Stream<Item = (Result<OwnerRequest<Command>>, Reply)> + use<Command>> {
        let client = self.client.clone();
        let messages = client.subscribe(subject(term.number)).await.map_err(unavailable)?;
        Ok(messages.filter_map(move |message| {
            let renewals = || term.holds().then(|| term.renewals.load(SeqCst));
            let request = OwnerRequest::decode(&message.payload, renewals);
            std::future::ready(message.reply.map(|inbox| {
                let (client, parts) = (client.clone(), PartCounter::default());
                (request, Reply { client, inbox, parts, no_responders: None })
            }))
        }))
    }
}

impl Answers {
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<T> {
        let has_moved = |owner: &Option<Claim>| owner.is_none_or(|claim| claim.term != self.term);
        let mut answer = Vec::new();
        loop {
            let message = tokio::select! {
                biased;
                message = self.inbox.next() => message.ok_or_else(no_answer)?,
                _ = self.owner.wait_for(has_moved) => return Err(no_answer()),
            };
            // A status comes from the server, and means that no hub has subscribed to the request.
            if message.status.is_some() {
                return Err(no_owner());
            }
            if self.parts.join(&mut answer, &message.payload)? {
                return codec::decode::<Result<T>>(&mut &answer[..])?;
            }
        }
    }
}

impl Reply {
    pub async fn send(&mut self, answer: Result<impl Serialize>) {
        let bytes = codec::encode(&answer);
        drop(answer);
        for part in self.parts.split(&bytes, payload_limit(&self.client)) {
            let (inbox, part) = (self.inbox.clone(), part.into());
            let _ = match self.no_responders.clone() {
                Some(subject) => self.client.publish_with_reply(inbox, subject, part).await,
                None => self.client.publish(inbox, part).await,
            };
        }
    }

    /// Returns a stream that gets a message when a later answer has no subscriber.
    pub(super) async fn watch_no_responders(&mut self) -> Result<Subscriber> {
        let subject = self.no_responders.insert(self.client.new_inbox()).clone();
        self.client.subscribe(subject).await.map_err(unavailable)
    }
}
