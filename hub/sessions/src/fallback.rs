//! Several providers as one: a request goes to the first of them that is connected.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, select_all};
use spokewise_core::{
    Candidate, Change, Changed, Changes, Delivery, Ending, Error, ErrorKind, Feed, Health, Node,
    Path, Provider, Reading, Reference, Request, Response, Result, State, Status, async_trait,
};
use spokewise_net::{Backoff, report_health};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::spec::provider_name;

/// A value that the next provider has not replaced within this time turns bad.
const OPENING_TIME: Duration = Duration::from_secs(1);
const MAX_PATHS: usize = 1_000_000;

type Member = Arc<dyn Provider>;

pub struct Fallback {
    members: Arc<[Member]>,
    health: watch::Receiver<Health>,
    _reporting: AbortOnDropHandle<()>,
}

/// A provider that is still connecting is waited for, so that a start does not favour the quickest.
fn active(members: &[Member]) -> usize {
    members.iter().position(|member| member.health().borrow().state != State::Down).unwrap_or(0)
}

fn health_of(members: &[Member]) -> Health {
    let index = active(members);
    let mut health = members[index].health().borrow().clone();
    let is_all_down = health.state == State::Down;
    for (number, member) in members.iter().enumerate().filter(|(number, _)| *number != index) {
        let name = if number == 0 { "the provider".to_owned() } else { provider_name(number) };
        let Some(error) = member.health().borrow().error.clone() else { continue };
        match &mut health.error {
            Some(all) if is_all_down => *all += &format!("; {name}: {error}"),
            _ => health.warnings.push(format!("{name} is down: {error}")),
        }
    }
    health.warnings.extend(index.checked_sub(1).map(|rank| format!("fallbacks[{rank}] is in use")));
    health
}

impl Fallback {
    pub fn new(members: Vec<Member>) -> Self {
        let members: Arc<[Member]> = members.into();
        let mut each: Vec<_> = members.iter().map(|member| member.health()).collect();
        let ((report, health), all) = (watch::channel(health_of(&members)), members.clone());
        let reporting = tokio::spawn(async move {
            while !each.is_empty() {
                let (changed, index, _) =
                    select_all(each.iter_mut().map(|health| Box::pin(health.changed()))).await;
                if changed.is_err() {
                    each.remove(index);
                }
                report_health(&report, health_of(&all));
            }
            std::future::pending().await
        });
        Self { members, health, _reporting: AbortOnDropHandle::new(reporting) }
    }

    /// A request goes on to the next provider only if it is certain that nothing was done.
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
    // Each path that has a value, with whether that came from the provider now in use.
    let mut shown = BTreeMap::<Arc<Path>, bool>::new();
    let mark = |path: Arc<Path>, status| feed.send(Change::value(path, Reading::empty(status)), 0);
    loop {
        shown.values_mut().for_each(|is_current| *is_current = false);
        let forward = async {
            let (mut changes, mut opening) = (started?, Some(Instant::now() + OPENING_TIME));
            loop {
                let next = match opening {
                    Some(end) => timeout_at(end, changes.next()).await.ok(),
                    None => Some(changes.next().await),
                };
                if let Some(Delivery { change, missed }) = next.transpose()? {
                    if matches!(change.what, Changed::Value(_)) && shown.len() < MAX_PATHS {
                        shown.insert(change.path.clone(), true);
                        feed.expect_sources(shown.len());
                    }
                    feed.send(change, missed);
                }
                if opening.take_if(|end| *end <= Instant::now()).is_some() {
                    let stale = shown.extract_if(.., |_, is_current| !*is_current);
                    stale.for_each(|(path, _)| mark(path, Status::NO_COMMUNICATION));
                }
                tokio::task::consume_budget().await;
            }
        };
        let ended: Result<()> = tokio::select! {
            ended = forward => ended,
            _ = health.wait_for(|_| active(&members) != index) => Ok(()),
        };
        if let Err(error) = ended {
            if shown.is_empty() {
                mark(request.path.clone().into(), Status::of(&error));
            }
            std::mem::take(&mut shown).into_keys().for_each(|path| mark(path, Status::of(&error)));
            backoff.pause().await;
        }
        index = active(&members);
        started = members[index].observe(request.clone()).await;
    }
}

#[async_trait]
impl Provider for Fallback {
    async fn call(&self, request: Request) -> Result<Response> {
        self.first(|member| member.call(request.clone())).await
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let index = active(&self.members);
        let first = self.members[index].observe(request.clone()).await?;
        let (feed, changes) = Changes::channel();
        let following =
            follow(self.members.clone(), self.health.clone(), request, (index, first), feed);
        Ok(changes.holding(AbortOnDropHandle::new(tokio::spawn(following))))
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.first(|member| member.browse(request.clone())).await
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        self.members[active(&self.members)].subtypes(standard).await
    }

    /// A type of one provider may be an ordinary node of the next, so `allow` makes no exception.
    fn may_be_type(&self, _: &Path) -> bool {
        false
    }

    /// The model may change as a whole when another provider takes over, so none are reported.
    async fn model_changes(&self) -> Result<Changes> {
        Ok(Changes::channel().1)
    }

    /// Only the first provider's count, since a user exposes them in its settings.
    fn candidates(&self) -> Vec<Candidate> {
        self.members[0].candidates()
    }

    /// Any provider may get the request, and each may read other paths in its body.
    fn reach(&self, request: &Request) -> Result<Vec<Path>> {
        let each: Result<Vec<_>> =
            self.members.iter().map(|member| member.reach(request)).collect();
        Ok(each?.concat())
    }

    async fn canonical(&self, path: &Path) -> Result<Path> {
        self.first(|member| member.canonical(path)).await
    }

    async fn places(&self, request: &Request) -> Result<Vec<Path>> {
        self.first(|member| member.places(request)).await
    }

    /// This is the first provider's. An outbox asks each provider by itself.
    fn mapping(&self, request: &Request) -> Option<String> {
        self.members[0].mapping(request)
    }

    fn checks_preconditions(&self) -> bool {
        self.members.iter().all(|member| member.checks_preconditions())
    }

    fn takes_deadband(&self) -> bool {
        self.members.iter().all(|member| member.takes_deadband())
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.clone()
    }

    async fn close(&self, ending: Ending) {
        join_all(self.members.iter().map(|member| member.close(ending))).await;
    }
}
