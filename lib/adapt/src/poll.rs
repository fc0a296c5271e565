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

pub struct Poll<'a> {
    pub provider: &'a dyn Provider,
    pub request: &'a Request,
    pub fanout: &'a Fanout,
}

impl Poll<'_> {
    /// Reads the watched path until that fails, and returns the reason.
    pub async fn run(&self, interval: Duration, started: impl FnOnce()) -> Error {
        let (mut started, mut tag) = (Some(started), None);
        let (mut variables, mut scanned) = (BTreeMap::new(), None::<Instant>);
        let mut ticks = tokio::time::interval(interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            if scanned.is_none_or(|scanned| scanned.elapsed() > RESCAN_INTERVAL) {
                let node = match self.read(&self.request.path, &self.request.query, &mut tag).await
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
            join_all(variables.iter_mut().map(async |(path, tag)| {
                if let Err(error) = self.read(path, &Query::default(), tag).await {
                    self.fanout.send_if_new(path, Reading::empty(Status::of(&error)));
                }
            }))
            .await;
            started.take().into_iter().for_each(|started| started());
        }
    }

    /// Sends the value at `path` to the watchers. If the path is a node, returns that instead.
    async fn read(
        &self,
        path: &Path,
        query: &Query,
        tag: &mut Option<String>,
    ) -> Result<Option<Node>> {
        let request = Request {
            query: query.clone(),
            unless_tag: tag.take(),
            as_declared: self.request.as_declared,
            spelling: self.request.spelling.clone().filter(|_| *path == self.request.path),
            ..Request::new(Operation::Read, path.clone())
        };
        let held = request.unless_tag.clone();
        let response = with_timeout(self.provider.call(request)).await?;
        if response.outcome == Outcome::Unchanged {
            *tag = held;
            return Ok(None);
        }
        *tag = response.tag;
        match response.body {
            Some(Body::Node(node)) => return Ok(Some(*node)),
            body => {
                let reading = body
                    .and_then(reading::from_body)
                    .unwrap_or_else(|| Reading::empty(Status::GOOD));
                self.fanout.send_if_new(path, reading);
            }
        }
        Ok(None)
    }

    /// Replaces `variables` with those that are now at and under `top`.
    async fn scan(&self, top: Node, variables: &mut BTreeMap<Path, Option<String>>) -> Result<()> {
        let (mut found, mut seen) = (BTreeMap::new(), HashSet::from([top.path.clone()]));
        let mut nodes = vec![top];
        while let Some(node) = nodes.pop() {
            if let Some(variable) = node.variable {
                found.insert(variable.value_path, None);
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
        let gone = variables.keys().filter(|path| !found.contains_key(path));
        gone.for_each(|path| self.fanout.send_if_new(path, Reading::empty(Status::GONE)));
        *variables = found;
        Ok(())
    }
}

pub async fn with_timeout<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let silence = || Err(ErrorKind::Timeout.because("the provider does not answer"));
    tokio::time::timeout(READ_TIMEOUT, work).await.unwrap_or_else(|_| silence())
}
