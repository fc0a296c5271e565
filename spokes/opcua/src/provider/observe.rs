//! One watcher's stream, kept attached across outages, restarts and changes of the address space.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use opcua::types::{AttributeId, NodeClass, ObjectTypeId, Variant};
use spokewise_core::join::try_join_all;
use spokewise_core::{
    Change, Changed, Changes, Error, ErrorKind, Feed, Path, Query, Reading, Request, Result,
    Status, Unit,
};
use spokewise_payload::outgoing::shows_units;
use tokio::sync::oneshot;
use tokio::task::coop::unconstrained;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::address::{Address, EVENTS, Location, VALUE};
use super::manage::find_type;
use super::numbering::Numbering;
use super::tree;
use crate::connection::MonitoredLink;
use crate::model::Link;
use crate::monitor::{Deadband, EventChoice, ItemKey, Sampling, Share, Sink, Topic};
use crate::status;

/// A watch that takes longer to set up begins anyway, with the values that it has so far.
const BEGIN_TIMEOUT: Duration = Duration::from_secs(1);
/// For this long, a refusal can still be the answer to the request, which is clearer than a status.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(5);
const UNIT_LIFETIME: Duration = Duration::from_secs(1);
/// How soon a node that could not be watched is tried again.
const RETRY: Duration = Duration::from_secs(3);
/// How often an object is searched for new variables.
const RESCAN: Duration = Duration::from_secs(60);

pub async fn start(numbering: Arc<Numbering>, request: Request) -> Result<Changes> {
    let (feed, changes) = Changes::channel();
    let (report, first_attempt) = oneshot::channel();
    let watch = Watch {
        address: Address::parse(&request.path)?,
        sampling: sampling(&request.query)?,
        wants_units: shows_units(&request.accept),
        path: Arc::new(request.path),
        query: request.query,
        feed,
        shares: BTreeMap::new(),
        bad_paths: BTreeMap::new(),
        is_tree: false,
        report: Some(report),
    };
    let runtime = numbering.connection.runtime.clone();
    let task = AbortOnDropHandle::new(runtime.spawn(watch.run(numbering)));
    if let Ok(Ok(Err(refusal))) = tokio::time::timeout(REFUSAL_TIMEOUT, first_attempt).await {
        return Err(refusal);
    }
    Ok(changes.holding(task))
}

struct Watch {
    address: Address,
    path: Arc<Path>,
    query: Query,
    sampling: Sampling,
    wants_units: bool,
    feed: Feed,
    shares: BTreeMap<Arc<Path>, Share>,
    /// The bad status that the watcher was last given for each path that is not being watched.
    bad_paths: BTreeMap<Arc<Path>, Status>,
    is_tree: bool,
    /// Receives the outcome of the first attempt.
    report: Option<oneshot::Sender<Result<()>>>,
}

impl Watch {
    async fn run(mut self, numbering: Arc<Numbering>) {
        let connection = &numbering.connection;
        let mut restoring = connection.restoring.token();
        if connection.link().await.is_err() {
            self.mark(self.path.clone(), Status::NO_COMMUNICATION);
            self.begin();
        }
        loop {
            let monitored = connection.next_link().await;
            let shared = &monitored.link;
            let attached = monitored.watches.token();
            let serve = async {
                let (mut restoring, mut table) =
                    (Some(restoring), shared.namespace_table.subscribe());
                loop {
                    if let Err(error) = self.attach(&numbering, &monitored).await {
                        if error.kind != ErrorKind::Unavailable
                            && let Some(report) = self.report.take()
                            && report.send(Err(error.clone())).is_ok()
                        {
                            return;
                        }
                        // The end of the link is handled below, and leaves the items in place.
                        if shared.channel.state.closed.is_cancelled() {
                            std::future::pending().await
                        }
                        self.mark_all(&status::of(&error));
                    }
                    self.begin();
                    drop(restoring.take());
                    // A PLC may open its port before it has loaded its program's namespaces.
                    tokio::select! {
                        () = self.until_due() => {}
                        _ = table.changed() => {}
                    }
                }
            };
            tokio::select! {
                biased;
                _ = shared.channel.ended() => {}
                () = serve => return,
            }
            self.note_outage();
            self.begin();
            restoring = connection.restoring.token();
            drop(attached);
        }
    }

    fn begin(&mut self) {
        self.report.take().map(|report| report.send(Ok(())));
    }

    /// The items report an outage themselves, in order with their values. This reports it for the
    /// other paths.
    fn note_outage(&mut self) {
        let cut = Status::NO_COMMUNICATION;
        self.shares.retain(|path, share| {
            let is_alive = !share.is_dead();
            self.bad_paths.insert(path.clone(), if is_alive { cut.clone() } else { Status::GONE });
            is_alive
        });
        let mut others: Vec<_> = self.bad_paths.keys().cloned().collect();
        if others.is_empty() {
            others.push(self.path.clone());
        }
        others.retain(|path| !self.shares.contains_key(path));
        others.into_iter().for_each(|path| self.mark(path, cut.clone()));
    }

    async fn until_due(&self) {
        let began = Instant::now();
        loop {
            // Searching a large tree again is not cheap, so it is done less often.
            tokio::time::sleep(RETRY * (1 + self.shares.len() as u32 / 1000)).await;
            // A node that the server will always refuse is no reason to search a whole tree again.
            let may_pass = |status: &Status| {
                let kind = status::error(status.code.into()).kind;
                !self.is_tree || !matches!(kind, ErrorKind::Invalid | ErrorKind::Denied)
            };
            let needs_repair =
                self.bad_paths.values().any(may_pass) || self.shares.values().any(Share::is_dead);
            if needs_repair || self.is_tree && began.elapsed() >= RESCAN {
                return;
            }
        }
    }

    /// Updates the monitored items to match what the address means now.
    async fn attach(&mut self, numbering: &Numbering, monitored: &MonitoredLink) -> Result<()> {
        let link = &numbering.view(monitored.link.clone()).await?;
        let (wanted, faults) = self.wanted(link).await?;
        self.feed.expect_sources(wanted.len());
        let paths: HashSet<&Path> = wanted
            .iter()
            .map(|(path, _)| &**path)
            .chain(faults.iter().map(|(path, _)| path))
            .collect();
        let known: BTreeSet<_> = self.shares.keys().chain(self.bad_paths.keys()).cloned().collect();
        for path in known.into_iter().filter(|path| !paths.contains(&**path)) {
            // An object has no value, and only its earlier bad status is taken back.
            let is_object = path == self.path || path.segments().last() != Some(&VALUE.to_string());
            self.mark(path.clone(), if is_object { Status::GOOD } else { Status::GONE });
            self.bad_paths.remove(&path);
        }
        faults.into_iter().for_each(|(path, error)| self.mark(path.into(), status::of(&error)));
        let (served, missing): (Vec<_>, Vec<_>) = wanted
            .into_iter()
            .partition(|(path, key)| self.shares.get(path).is_some_and(|share| share.serves(key)));
        served.iter().for_each(|(path, _)| drop(self.bad_paths.remove(path)));
        let units = try_join_all(missing.iter().map(|(_, key)| self.unit(link, key))).await?;
        let joins = missing.into_iter().zip(units).map(|((path, key), unit)| {
            let (feed, shows_unit, is_alone) =
                (self.feed.clone(), self.shows_unit(&key), !self.is_tree);
            let joining = monitored.monitor.join(
                link,
                key,
                Sink { feed, path: path.clone(), shows_unit, is_alone },
                unit,
            );
            async { (path, joining.await) }
        });
        // Each share is kept as it comes, so that an outage during a slow set-up keeps those that
        // are done.
        let mut joins: FuturesOrdered<_> = joins.collect();
        let mut begins = std::pin::pin!(tokio::time::sleep(BEGIN_TIMEOUT));
        loop {
            let (path, joined) = tokio::select! {
                biased;
                next = unconstrained(joins.next()) => match next {
                    Some(next) => next,
                    None => return Ok(()),
                },
                () = &mut begins, if self.is_tree && self.report.is_some() => {
                    self.begin();
                    continue;
                }
            };
            match joined {
                Ok(share) => {
                    self.bad_paths.remove(&path);
                    self.shares.insert(path, share);
                }
                Err(error) if self.is_tree => self.mark(path, status::of(&error)),
                Err(error) => return Err(error.at(path)),
            }
        }
    }

    async fn wanted(
        &mut self,
        link: &Link,
    ) -> Result<(Vec<(Arc<Path>, ItemKey)>, Vec<(Path, Error)>)> {
        let Location { node, attribute, range } = link.locate(&self.address).await?;
        let alone = |path: &Arc<Path>, key| Ok((vec![(path.clone(), key)], Vec::new()));
        if attribute == Some(EVENTS) {
            let topic = Topic::Events(self.event_choice(link).await?);
            return alone(&self.path, ItemKey::new(link, node, topic));
        }
        self.query.expect_only(&["interval", "samplingInterval", "deadband"])?;
        let sampling = self.sampling;
        let key = |node, attribute, range| {
            ItemKey::new(link, node, Topic::Values { attribute, range, sampling })
        };
        let variable = Variant::Int32(NodeClass::Variable as i32);
        self.is_tree =
            attribute.is_none() && link.attribute(&node, AttributeId::NodeClass).await? != variable;
        if !self.is_tree {
            return alone(&self.path, key(node, attribute.unwrap_or(VALUE), range));
        }
        let tree = tree::search(link, &self.address, &self.path, node).await?;
        let variables = tree.variables.into_iter();
        Ok((
            variables.map(|(path, node)| (Arc::new(path), key(node, VALUE, None))).collect(),
            tree.faults,
        ))
    }

    async fn event_choice(&self, link: &Link) -> Result<EventChoice> {
        self.query.expect_only(&["severity", "type", "fields"])?;
        let severity = self.query.get("severity").map_or(Ok(0), str::parse);
        let of_type = match self.query.get("type") {
            Some(name) => Some(find_type(link, name, ObjectTypeId::BaseEventType.into()).await?),
            None => None,
        };
        Ok(EventChoice {
            least_severity: severity
                .map_err(|_| Error::invalid("severity: must be a number from 1 to 1000"))?,
            of_type,
            fields: self
                .query
                .get("fields")
                .into_iter()
                .flat_map(|list| list.split(','))
                .map(|path| EventChoice::field(link, path))
                .collect::<Result<_>>()?,
        })
    }

    fn shows_unit(&self, key: &ItemKey) -> bool {
        self.wants_units && matches!(key.topic, Topic::Values { attribute: VALUE, .. })
    }

    async fn unit(&self, link: &Link, key: &ItemKey) -> Result<Option<Box<Unit>>> {
        if !self.shows_unit(key) {
            return Ok(None);
        }
        Ok(Box::pin(link.shown_unit(&key.node, UNIT_LIFETIME)).await?.map(Box::new))
    }

    fn mark_all(&mut self, status: &Status) {
        let mut paths: Vec<_> = self.shares.keys().chain(self.bad_paths.keys()).cloned().collect();
        if paths.is_empty() {
            paths.push(self.path.clone());
        }
        paths.into_iter().for_each(|path| self.mark(path, status.clone()));
    }

    /// Stops watching a path and tells the watcher why, once.
    fn mark(&mut self, path: Arc<Path>, status: Status) {
        self.shares.remove(&path);
        if self.bad_paths.insert(path.clone(), status.clone()).as_ref() != Some(&status) {
            self.feed
                .send(Arc::new(Change { path, what: Changed::Value(Reading::empty(status)) }), 0);
        }
    }
}

fn sampling(query: &Query) -> Result<Sampling> {
    query.expect_only(&[
        "interval",
        "samplingInterval",
        "deadband",
        "severity",
        "type",
        "fields",
    ])?;
    let span = |key| query.clone().take_span(key);
    let interval = match (span("interval")?, span("samplingInterval")?) {
        (Some(one), Some(other)) if one != other => {
            return Err(Error::invalid("interval and samplingInterval differ; give only one"));
        }
        (one, other) => one.or(other).unwrap_or(Duration::from_millis(100)),
    };
    let deadband = query.get("deadband").map(|text| {
        let (digits, is_percent) =
            text.strip_suffix('%').map_or((text, false), |digits| (digits, true));
        let size = digits
            .parse::<f64>()
            .ok()
            .filter(|size| (0.0..=if is_percent { 100.0 } else { f64::MAX }).contains(size));
        size.map(|size| Deadband::new(size, is_percent)).ok_or_else(|| {
            Error::invalid(
                "deadband: must be a number such as 0.5, or a share of the range such as 2%25",
            )
        })
    });
    Ok(Sampling { interval, deadband: deadband.transpose()? })
}
