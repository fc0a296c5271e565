//! Several providers as one: a request goes to the first of them that is connected.

use std::sync::Arc;

use futures_util::future::{join_all, select_all};
use spokewise_core::{
    Body, Change, Changes, Ending, Error, ErrorKind, Feed, Health, Node, Path, Provider, Query,
    Reading, Reference, Request, Response, Result, State, Status, async_trait,
};
use spokewise_net::Backoff;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

/// A provider, of which the session sees what lies beneath `base`.
pub struct Member {
    pub provider: Arc<dyn Provider>,
    pub base: Path,
}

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

impl Member {
    fn inward(&self, path: &Path) -> Result<Path> {
        if !self.base.segments().is_empty() && path.segments().iter().any(|own| own == "..") {
            return Err(Error::invalid("a path cannot climb out of the provider's"));
        }
        Ok(Path::new(self.base.segments().iter().chain(path.segments())))
    }

    fn outward(&self, path: &Path) -> Option<Path> {
        path.segments().strip_prefix(self.base.segments()).map(Path::new)
    }

    fn request(&self, request: &Request) -> Result<Request> {
        let spelling = request.spelling.clone().filter(|_| self.base.segments().is_empty());
        Ok(Request { path: self.inward(&request.path)?, spelling, ..request.clone() })
    }

    fn link(&self, link: Option<String>, asked: &Path) -> Option<String> {
        let (path, query) = Query::split(&link?).ok()?;
        Some(format!("{}{query}", self.outward(&path).as_ref().unwrap_or(asked)))
    }

    /// A reference that leads outside `base` loses its path.
    fn node(&self, mut node: Node, asked: &Path) -> Node {
        node.path = self.outward(&node.path).unwrap_or_else(|| asked.clone());
        node.next = self.link(node.next, asked);
        node.references
            .iter_mut()
            .for_each(|own| own.path = own.path.as_ref().and_then(|path| self.outward(path)));
        if let Some(own) = &mut node.variable {
            own.value_path = self.outward(&own.value_path).unwrap_or_else(|| asked.clone());
        }
        node
    }

    fn response(&self, mut response: Response, asked: &Path) -> Response {
        response.location = response.location.and_then(|own| self.outward(&own));
        response.body = response.body.map(|body| match body {
            Body::Node(node) => Body::Node(Box::new(self.node(*node, asked))),
            Body::History { readings, next } => {
                Body::History { readings, next: self.link(next, asked) }
            }
            other => other,
        });
        response
    }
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
    async fn first<'a, T, F>(&'a self, work: impl Fn(&'a Member) -> F) -> Result<(T, &'a Member)>
    where
        F: Future<Output = Result<T>>,
    {
        let mut refusal = Error::shutdown();
        for member in &self.members[active(&self.members)..] {
            match work(member).await {
                Err(error) if error.kind == ErrorKind::Unavailable => refusal = error,
                outcome => return outcome.map(|own| (own, member)),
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
        started =
            async { members[index].provider.observe(members[index].request(&request)?).await }
                .await;
    }
}

#[async_trait]
impl Provider for Fallback {
    async fn call(&self, request: Request) -> Result<Response> {
        let (response, member) =
            self.first(async |own| own.provider.call(own.request(&request)?).await).await?;
        Ok(member.response(response, &request.path))
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let index = active(&self.members);
        let first =
            self.members[index].provider.observe(self.members[index].request(&request)?).await?;
        let (feed, changes) = Changes::channel();
        let following =
            follow(self.members.clone(), self.health.clone(), request, (index, first), feed);
        Ok(changes.holding(AbortOnDropHandle::new(tokio::spawn(following))))
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        let (node, member) =
            self.first(async |own| own.provider.browse(own.request(&request)?).await).await?;
        Ok(member.node(node, &request.path))
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        let member = &self.members[active(&self.members)];
        if member.base.segments().is_empty() {
            member.provider.subtypes(standard).await
        } else {
            Ok(Vec::new())
        }
    }

    /// Whichever provider may get the request, since bodies speak of its own paths.
    fn reach(&self, request: &Request) -> Result<Vec<Path>> {
        let mut all = Vec::new();
        for member in self.members.iter() {
            for path in member.provider.reach(&member.request(request)?)? {
                let outside = || {
                    ErrorKind::Denied.because(format!("{path} is outside what this session allows"))
                };
                all.push(member.outward(&path).ok_or_else(outside)?);
            }
        }
        Ok(all)
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.clone()
    }

    async fn close(&self, ending: Ending) {
        join_all(self.members.iter().map(|own| own.provider.close(ending))).await;
    }
}
