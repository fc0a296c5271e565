//! Several providers as one: a request goes to the first of them that is connected.

use std::sync::Arc;

use futures_util::future::{join_all, select_all};
use spokewise_core::{
    Candidate, Change, Changes, Ending, Error, ErrorKind, Feed, Health, Node, Path, Provider,
    Reading, Reference, Request, Response, Result, State, Status, async_trait,
};
use spokewise_net::Backoff;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::allow;
use super::member::Member;

pub struct Fallback {
    members: Arc<[Member]>,
    health: watch::Receiver<Health>,
    _reporting: AbortOnDropHandle<()>,
}

/// One whose first attempt is under way is waited for, so that a start does not favour the quickest.
fn active(members: &[Member]) -> usize {
    members.iter().position(|own| own.provider.health().borrow().state != State::Down).unwrap_or(0)
}

fn health_of(members: &[Member]) -> Health {
    let index = active(members);
    let mut health = members[index].provider.health().borrow().clone();
    let is_all_down = health.state == State::Down;
    for (number, own) in members.iter().enumerate().filter(|own| own.0 != index) {
        let name = if number == 0 {
            "the provider".to_owned()
        } else {
            format!("fallbacks[{}]", number - 1)
        };
        let Some(error) = own.provider.health().borrow().error.clone() else { continue };
        match &mut health.error {
            Some(all) if is_all_down => *all += &format!("; {name}: {error}"),
            _ => health.warnings.push(format!("{name} is down: {error}")),
        }
    }
    health.warnings.extend(index.checked_sub(1).map(|own| format!("fallbacks[{own}] is in use")));
    health
}

impl Fallback {
    pub fn new(members: Vec<Member>) -> Self {
        let members: Arc<[Member]> = members.into();
        let mut each: Vec<_> = members.iter().map(|own| own.provider.health()).collect();
        let ((report, health), all) = (watch::channel(health_of(&members)), members.clone());
        let reporting = tokio::spawn(async move {
            while !each.is_empty() {
                let (changed, index, _) =
                    select_all(each.iter_mut().map(|own| Box::pin(own.changed()))).await;
                if changed.is_err() {
                    each.remove(index);
                }
                let new = health_of(&all);
                report.send_if_modified(|held| std::mem::replace(held, new) != *held);
            }
            std::future::pending().await
        });
        Self { members, health, _reporting: AbortOnDropHandle::new(reporting) }
    }

    /// Only what a provider is known not to have carried out goes on to the next.
    async fn first<'a, T, F>(&'a self, work: impl Fn(&'a Member) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut refusal = Error::shutdown();
        for member in &self.members[active(&self.members)..] {
            match work(member).await {
                Err(error) if error.kind == ErrorKind::Unavailable => refusal = error,
                outcome => return outcome,
            }
        }
        Err(refusal)
    }
}

/// Passes on the changes of whichever provider is in use.
async fn follow(
    members: Arc<[Member]>,
    mut health: watch::Receiver<Health>,
    request: Request,
    first: (usize, Changes),
    feed: Feed,
) {
    let (mut index, mut started, mut backoff) = (first.0, Ok(first.1), Backoff::default());
    loop {
        let pour = async {
            let mut changes = started?;
            loop {
                let delivery = changes.next().await?;
                let path = members[index]
                    .outward(&delivery.change.path)
                    .map_or_else(|| delivery.change.path.clone(), Arc::new);
                feed.send(
                    Arc::new(Change { path, what: delivery.change.what.clone() }),
                    delivery.missed,
                );
                tokio::task::consume_budget().await;
            }
        };
        let ended: Result<()> = tokio::select! { ended = pour => ended, _ = health.wait_for(|_| active(&members) != index) => Ok(()) };
        if let Err(error) = ended {
            feed.send(Change::value(request.path.clone(), Reading::empty(Status::of(&error))), 0);
            backoff.pause().await;
        }
        index = active(&members);
        started = members[index].observe(&request).await;
    }
}

#[async_trait]
impl Provider for Fallback {
    async fn call(&self, request: Request) -> Result<Response> {
        self.first(|own| own.call(&request)).await
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let index = active(&self.members);
        let first = self.members[index].observe(&request).await?;
        let (feed, changes) = Changes::channel();
        let following =
            follow(self.members.clone(), self.health.clone(), request, (index, first), feed);
        Ok(changes.holding(AbortOnDropHandle::new(tokio::spawn(following))))
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.first(|own| own.browse(&request)).await
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        let member = &self.members[active(&self.members)];
        if member.base.segments().is_empty() {
            member.provider.subtypes(standard).await
        } else {
            Ok(Vec::new())
        }
    }

    /// Those of `provider`, whose settings are the ones that they go into.
    fn candidates(&self) -> Vec<Candidate> {
        self.members[0].provider.candidates()
    }

    /// Whichever provider may get the request, since bodies speak of its own paths.
    fn reach(&self, request: &Request) -> Result<Vec<Path>> {
        let mut all = Vec::new();
        for member in self.members.iter() {
            for path in member.provider.reach(&member.request(request)?)? {
                all.push(member.outward(&path).ok_or_else(|| allow::outside(&path))?);
            }
        }
        Ok(all)
    }

    async fn canonical(&self, path: &Path) -> Result<Path> {
        self.first(|own| own.canonical(path)).await
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.clone()
    }

    async fn close(&self, ending: Ending) {
        join_all(self.members.iter().map(|own| own.provider.close(ending))).await;
    }
}
