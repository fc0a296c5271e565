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

use super::wire::Answers;
use super::{Cluster, OwnerRequest, RemoteCall, Reply};

const HEARTBEAT: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_secs(15);
const AT_ONCE: usize = 256;

pub struct RemoteProvider {
    cluster: Arc<Cluster>,
    session: String,
    /// This hub has checked it, and the owner does so again.
    token: Option<Secret>,
    pub health: watch::Sender<Health>,
    departures: Turnstile<()>,
}

/// Only a change can be in doubt.
fn harmless(error: Error) -> Error {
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
            departures: Turnstile::default(),
        }
    }

    fn order(&self, call: fn(Request) -> RemoteCall, request: Request) -> OwnerRequest {
        OwnerRequest::Provider(
            self.session.clone(),
            call(Request { token: self.token.clone(), ..request }).into(),
        )
    }

    async fn read<T: DeserializeOwned>(&self, order: OwnerRequest) -> Result<T> {
        self.cluster.ask(&order).await.map_err(harmless)
    }
}

async fn start(cluster: &Cluster, order: &OwnerRequest) -> Result<Answers> {
    let mut answers = cluster.send(order).await?;
    answers.next::<Vec<Delivery>>().await.map_err(harmless)?;
    Ok(answers)
}

/// A change of owner shows as bad quality, like any other outage.
async fn follow(cluster: Arc<Cluster>, order: OwnerRequest, first: Answers, feed: Feed) {
    let (mut started, mut paths, mut backoff) = (Ok(first), BTreeSet::new(), Backoff::default());
    let silent = |_| Err(ErrorKind::Timeout.because("the owner is silent"));
    loop {
        let pour = async {
            let mut answers = started?;
            loop {
                for Delivery { change, missed } in timeout(SILENCE, answers.next::<Vec<Delivery>>())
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
        let ended: Result<()> = pour.await;
        if let Some(reason) = ended.err().map(harmless).filter(|own| !own.kind.is_outage()) {
            return feed.end(reason);
        }
        std::mem::take(&mut paths).into_iter().for_each(|path| {
            feed.send(Change::value(path, Reading::empty(Status::NO_COMMUNICATION)), 0)
        });
        backoff.pause().await;
        started = timeout(SILENCE, start(&cluster, &order))
            .await
            .unwrap_or_else(|_| Err(Error::handover()));
    }
}

#[async_trait]
impl Provider for RemoteProvider {
    async fn call(&self, request: Request) -> Result<Response> {
        if !request.operation.changes_something() {
            return self.read(self.order(RemoteCall::Call, request)).await;
        }
        let turn = self.departures.enter([()]).wait().await;
        let mut answers = self.cluster.send(&self.order(RemoteCall::Call, request)).await?;
        drop(turn);
        answers.next().await
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let (order, (feed, changes)) =
            (self.order(RemoteCall::Observe, request), Changes::channel());
        let first = start(&self.cluster, &order).await?;
        Ok(changes.holding(AbortOnDropHandle::new(tokio::spawn(follow(
            self.cluster.clone(),
            order,
            first,
            feed,
        )))))
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.read(self.order(RemoteCall::Browse, request)).await
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        self.read(OwnerRequest::Provider(
            self.session.clone(),
            RemoteCall::Subtypes(standard).into(),
        ))
        .await
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }
}

/// The owner's side.
pub async fn serve_provider(provider: &dyn Provider, call: RemoteCall, mut reply: Reply) {
    match call {
        RemoteCall::Call(request) => reply.send(provider.call(request).await).await,
        RemoteCall::Browse(request) => reply.send(provider.browse(request).await).await,
        RemoteCall::Subtypes(standard) => reply.send(provider.subtypes(standard).await).await,
        RemoteCall::Observe(request) => {
            if let Err(reason) = stream(provider, request, &mut reply).await {
                reply.send(Err::<(), _>(reason)).await;
            }
        }
    }
}

async fn stream(provider: &dyn Provider, request: Request, reply: &mut Reply) -> Result<()> {
    let (mut changes, mut bounces) =
        (provider.observe(request).await?, reply.mind_bounces().await?);
    let mut run = Vec::new();
    loop {
        reply.send(Ok(std::mem::take(&mut run))).await;
        tokio::select! {
            biased;
            _ = bounces.next() => return Ok(()),
            next = timeout(HEARTBEAT, changes.next()) => run.extend(next.ok().transpose()?),
        }
        run.extend(std::iter::from_fn(|| changes.try_next()?.ok()).take(AT_ONCE));
    }
}
