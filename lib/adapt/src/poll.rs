//! Observes a provider that can only be read.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use spokewise_core::join::join_all;
use spokewise_core::{
    Body, Error, ErrorKind, Node, NodeClass, Operation, Outcome, Path, Provider, Query, Reading,
    Request, Result, Status,
};
use tokio::time::{Instant, MissedTickBehavior};

use crate::fanout::Fanout;
use crate::reading;

pub const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a container is searched for new variables.
const RESCAN_INTERVAL: Duration = Duration::from_secs(60);
const MAX_NODES: usize = 10_000;
/// The least and the most time for which an ETag spares a full read.
const MIN_TRUST: Duration = Duration::from_millis(900);
const MAX_TRUST: Duration = Duration::from_secs(10);

/// What the next read of one path depends on.
#[derive(Default)]
struct Polled {
    version: Option<Version>,
    /// The end of the pause that the provider asked for.
    resume_at: Option<Instant>,
}

/// A strong ETag. Servers make these from a file's time and size too, and then miss changes. So a
/// full read is repeated, less often while it finds nothing new.
struct Version {
    tag: String,
    first_read: Instant,
    last_read: Instant,
}

impl Version {
    fn is_trusted(&self) -> bool {
        let trust = ((self.last_read - self.first_read) / 2).clamp(MIN_TRUST, MAX_TRUST);
        self.last_read.elapsed() < trust
    }
}

pub struct Poll<'a> {
    pub provider: &'a dyn Provider,
    pub request: &'a Request,
    pub fanout: &'a Fanout,
}

impl Poll<'_> {
    /// Reads the watched path until that fails, and returns the reason.
    pub async fn run(&self, interval: Duration, started: impl FnOnce()) -> Error {
        let (mut started, mut top) = (Some(started), Polled::default());
        let (mut variables, mut scanned) = (BTreeMap::new(), None::<Instant>);
        let mut ticks = tokio::time::interval(interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            if scanned.is_none_or(|scanned| scanned.elapsed() > RESCAN_INTERVAL) {
                let node = match self.read(&self.request.path, &self.request.query, &mut top).await
                {
                    Ok(node) => node,
                    Err(error) => return error,
                };
                if let Some(node) = node
                    && let Err(error) = self
                        .scan(node, &mut variables)
                        .await
                        .map(|()| scanned = Some(Instant::now()))
                {
                    return error;
                }
            }
            join_all(variables.iter_mut().map(async |(path, polled): (_, &mut Polled)| {
                if polled.resume_at.is_none_or(|resume_at| resume_at <= Instant::now())
                    && let Err(error) = self.read(path, &Query::default(), polled).await
                {
                    polled.resume_at = error.retry_after().map(|pause| Instant::now() + pause);
                    self.fanout.send_if_new(path, Reading::empty(Status::of(&error)));
                }
            }))
            .await;
            started.take().into_iter().for_each(|started| started());
        }
    }

    /// Sends the value at `path` to the watchers. If the path is a node, returns that instead.
    async fn read(&self, path: &Path, query: &Query, polled: &mut Polled) -> Result<Option<Node>> {
        let (held, asked_at) = (polled.version.take(), Instant::now());
        let request = Request {
            query: query.clone(),
            unless_tag: held.as_ref().filter(|held| held.is_trusted()).map(|held| held.tag.clone()),
            as_declared: self.request.as_declared,
            spelling: self.request.spelling.clone().filter(|_| *path == self.request.path),
            ..Request::new(Operation::Read, path.clone())
        };
        let is_conditional = request.unless_tag.is_some();
        let response = with_timeout(self.provider.call(request)).await?;
        let reading = match (response.outcome, response.body) {
            (Outcome::Unchanged, _) if is_conditional => {
                polled.version = held;
                return Ok(None);
            }
            (Outcome::Unchanged, _) => {
                return Err(
                    ErrorKind::Failed.because("the device answers a full read with no value")
                );
            }
            (_, Some(Body::Node(node))) => return Ok(Some(*node)),
            (_, body) => body.and_then(reading::from_body),
        };
        let is_new =
            self.fanout.send_if_new(path, reading.unwrap_or_else(|| Reading::empty(Status::GOOD)));
        // A weak ETag or a date may stay the same through a change, so neither is used.
        polled.version = response.tag.filter(|tag| tag.starts_with('"')).map(|tag| {
            let confirmed = held.filter(|held| held.tag == tag && !is_new);
            let first_read = confirmed.map_or(asked_at, |held| held.first_read);
            Version { tag, first_read, last_read: asked_at }
        });
        Ok(None)
    }

    /// Replaces `variables` with those that are now at and under `top`.
    async fn scan(&self, top: Node, variables: &mut BTreeMap<Path, Polled>) -> Result<()> {
        let (mut found, mut seen) = (BTreeMap::new(), HashSet::from([top.path.clone()]));
        let mut nodes = vec![top];
        while let Some(node) = nodes.pop() {
            if let Some(variable) = node.variable {
                found.insert(variable.value_path, Polled::default());
                continue;
            }
            let holders = node
                .children()
                .filter(|child| matches!(child.class, NodeClass::Object | NodeClass::Variable));
            let unseen = holders
                .filter_map(|child| child.path.clone())
                .filter(|path| seen.insert(path.clone()));
            let mut links: Vec<_> = unseen.map(|path| (path, Query::default())).collect();
            links.extend(node.next.as_deref().map(Query::split).transpose()?);
            if seen.len() > MAX_NODES {
                return Err(ErrorKind::TooLarge
                    .because(format!("more than {MAX_NODES} nodes cannot be polled as one")));
            }
            for (path, query) in links {
                match with_timeout(
                    self.provider.browse(Request { query, ..Request::new(Operation::Read, path) }),
                )
                .await
                {
                    Err(error) if error.kind.is_outage() => return Err(error),
                    child => nodes.extend(child),
                }
            }
        }
        if !found.contains_key(&self.request.path) {
            self.fanout.clear_outage(&self.request.path, Status::GOOD);
        }
        for (path, polled) in std::mem::replace(variables, found) {
            if let Some(kept) = variables.get_mut(&path) {
                *kept = polled;
            } else {
                self.fanout.send_if_new(&path, Reading::empty(Status::GONE));
            }
        }
        Ok(())
    }
}

pub async fn with_timeout<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let silence = || Err(ErrorKind::Timeout.because("the provider does not answer"));
    tokio::time::timeout(READ_TIMEOUT, work).await.unwrap_or_else(|_| silence())
}
