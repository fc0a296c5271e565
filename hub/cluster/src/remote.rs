//! The provider of a session that the owner runs, as the other hubs reach it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use spokewise_core::{
    Change, Changed, Changes, Delivery, Error, ErrorKind, Feed, Health, Node, Provider, Reading,
    Reference, Request, Response, Result, Secret, Status, Turnstile, async_trait,
};
use spokewise_net::Backoff;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::wire::Answers;
use crate::{Cluster, OwnerRequest, RemoteCall, Reply};

/// The owner sends an empty batch this often, so that each end notices when the other has gone.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_BATCH: usize = 256;

pub struct RemoteProvider {
    cluster: Arc<Cluster>,
    session: String,
    /// The session's token. This hub has checked the consumer's, and the owner checks again.
    token: Option<Secret>,
    pub health: watch::Sender<Health>,
    /// Keeps changes in their order until they are sent.
    send_order: Turnstile<()>,
}

/// Turns `Unconfirmed` into an outage, for a request that changes nothing.
fn without_doubt(error: Error) -> Error {
    match error.kind {
        ErrorKind::Unconfirmed => {
            ErrorKind::Unavailable.because("the hub that owns the session did not answer")
        }
        _ => error,
    }
}

impl RemoteProvider {
    pub fn new(cluster: Arc<Cluster>, session: &str, token: Option<Secret>) -> Self {
        Self {
            cluster,
            session: session.to_owned(),
            token,
            health: watch::Sender::new(Health::down(Error::handover())),
            send_order: Turnstile::default(),
        }
    }

    fn owner_request(&self, call: fn(Request) -> RemoteCall, request: Request) -> OwnerRequest {
        OwnerRequest::Provider(
            self.session.clone(),
            call(Request { token: self.token.clone(), ..request }).into(),
        )
    }

    async fn read<T: DeserializeOwned>(&self, request: OwnerRequest) -> Result<T> {
        self.cluster.ask(&request).await.map_err(without_doubt)
    }
}

async fn subscribe(cluster: &Cluster, request: &OwnerRequest) -> Result<Answers> {
    let mut answers = cluster.send(request).await?;
    answers.next::<Vec<Delivery>>().await.map_err(without_doubt)?;
    Ok(answers)
}

/// A change of owner shows as bad quality, like any other outage.
async fn forward_changes(cluster: Arc<Cluster>, request: OwnerRequest, first: Answers, feed: Feed) {
    let (mut subscribed, mut paths, mut backoff) = (Ok(first), BTreeSet::new(), Backoff::default());
    let silent = |_| Err(ErrorKind::Timeout.because("the owner is silent"));
    loop {
        let forward = async {
            let mut answers = subscribed?;
            loop {
                for Delivery { change, missed } in
                    timeout(SILENCE_TIMEOUT, answers.next::<Vec<Delivery>>())
                        .await
                        .unwrap_or_else(silent)?
                {
                    if matches!(change.what, Changed::Value(_)) && paths.insert(change.path.clone())
                    {
                        feed.expect_sources(paths.len());
                    }
                    feed.send(change, missed);
                }
            }
        };
        let ended: Result<()> = forward.await;
        if let Some(reason) = ended.err().map(without_doubt).filter(|error| !error.kind.is_outage())
        {
            return feed.end(reason);
        }
        std::mem::take(&mut paths).into_iter().for_each(|path| {
            feed.send(Change::value(path, Reading::empty(Status::NO_COMMUNICATION)), 0)
        });
        backoff.pause().await;
        subscribed = timeout(SILENCE_TIMEOUT, subscribe(&cluster, &request))
            .await
            .unwrap_or_else(|_| Err(Error::handover()));
    }
}

/// These methods are not forwarded to the owner:
///
/// | Method | Reason |
/// |---|---|
/// | `may_be_type`, `reach`, `canonical` | They serve `allow`, which the owner applies |
/// | `checks_preconditions`, `takes_deadband` | The owner's layers see to both |
/// | `model_changes` | The faces that use it run on the owner only |
/// | `candidates` | The management API asks the owner with a command |
/// | `health` | It arrives with the list of sessions, which sets [`Self::health`] |
/// | `close` | The owner closes its own provider; this one holds nothing |
#[async_trait]
impl Provider for RemoteProvider {
    async fn call(&self, request: Request) -> Result<Response> {
        if !request.operation.changes_something() {
            return self.read(self.owner_request(RemoteCall::Call, request)).await;
        }
        let turn = self.send_order.enter([()]).wait().await;
        let mut answers = self.cluster.send(&self.owner_request(RemoteCall::Call, request)).await?;
        drop(turn);
        answers.next().await
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let request = self.owner_request(RemoteCall::Observe, request);
        let (feed, changes) = Changes::channel();
        let first = subscribe(&self.cluster, &request).await?;
        Ok(changes.holding(AbortOnDropHandle::new(tokio::spawn(forward_changes(
            self.cluster.clone(),
            request,
            first,
            feed,
        )))))
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.read(self.owner_request(RemoteCall::Browse, request)).await
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        self.read(OwnerRequest::Provider(
            self.session.clone(),
            RemoteCall::Subtypes(standard).into(),
        ))
        .await
    }

    fn checks_preconditions(&self) -> bool {
        true
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }
}

/// Answers, on the owner, a call from the [`RemoteProvider`] of another hub.
pub async fn serve_provider(provider: &dyn Provider, call: RemoteCall, mut reply: Reply) {
    match call {
        RemoteCall::Call(request) => reply.send(provider.call(request).await).await,
        RemoteCall::Browse(request) => reply.send(provider.browse(request).await).await,
        RemoteCall::Subtypes(standard) => reply.send(provider.subtypes(standard).await).await,
        RemoteCall::Observe(request) => {
            if let Err(reason) = serve_changes(provider, request, &mut reply).await {
                reply.send(Err::<(), _>(reason)).await;
            }
        }
    }
}

async fn serve_changes(provider: &dyn Provider, request: Request, reply: &mut Reply) -> Result<()> {
    let (mut changes, mut no_responders) =
        (provider.observe(request).await?, reply.watch_no_responders().await?);
    let mut batch = Vec::new();
    loop {
        reply.send(Ok(std::mem::take(&mut batch))).await;
        tokio::select! {
            biased;
            _ = no_responders.next() => return Ok(()),
            next = timeout(HEARTBEAT_INTERVAL, changes.next()) => batch.extend(next.ok().transpose()?),
        }
        batch.extend(std::iter::from_fn(|| changes.try_next()?.ok()).take(MAX_BATCH));
    }
}
