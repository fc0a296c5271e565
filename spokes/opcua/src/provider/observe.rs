//! One watcher's stream, kept attached across outages, restarts and changes of the address space.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use opcua::types::{
    AttributeId, NodeClass, NodeId, ObjectTypeId, ReferenceTypeId, StatusCode, Variant,
};
use spokewise_core::join::{join_all, try_join_all};
use spokewise_core::{
    Change, Changed, Changes, Error, ErrorKind, Feed, Path, Query, Reading, Request, Result,
    Status, Unit,
};
use spokewise_payload::outgoing::shows_units;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::address::{Address, EVENTS, Place, VALUE};
use super::manage::find_type;
use crate::client::{Connection, Link};
use crate::ids::{self, Namespace};
use crate::model::{Direction, question};
use crate::monitor::{Deadband, EventChoice, ItemKey, Sampling, Share, Sink, Topic};
use crate::status;

const MOST_VARIABLES: usize = 100_000;
const DEEPEST: usize = 32;
/// How soon a node that could not be watched is tried again.
const RETRY: Duration = Duration::from_secs(3);
/// How often an object is searched for new variables.
const RESCAN: Duration = Duration::from_secs(60);

pub async fn start(connection: Arc<Connection>, request: Request) -> Result<Changes> {
    let (feed, changes) = Changes::channel();
    let watch = Watch {
        address: Address::parse(&request.path)?,
        sampling: sampling(&request.query)?,
        wants_units: shows_units(&request.accept),
        path: Arc::new(request.path),
        query: request.query,
        feed,
        shares: BTreeMap::new(),
        troubled: BTreeMap::new(),
        is_tree: false,
    };
    let (report, first_attempt) = oneshot::channel();
    let task =
        AbortOnDropHandle::new(connection.runtime.spawn(watch.run(connection.clone(), report)));
    first_attempt.await.unwrap_or(Ok(()))?;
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
    troubled: BTreeMap<Arc<Path>, Status>,
    is_tree: bool,
}

impl Watch {
    async fn run(mut self, connection: Arc<Connection>, report: oneshot::Sender<Result<()>>) {
        let mut report = Some(report);
        let mut restoring = connection.restoring.token();
        if connection.link().await.is_err() {
            self.mark(self.path.clone(), Status::NO_COMMUNICATION);
            report.take().map(|report| report.send(Ok(())));
        }
        loop {
            let link = connection.next_link().await;
            let attached = link.watches.token();
            let serve = async {
                let mut restoring = Some(restoring);
                loop {
                    match (self.attach(&link).await, report.take()) {
                        (Err(error), Some(report)) if error.kind != ErrorKind::Unavailable => {
                            return drop(report.send(Err(error)));
                        }
                        (attempt, report) => {
                            attempt.unwrap_or_else(|error| self.mark_all(&status_of(&error)));
                            report.map(|report| report.send(Ok(())));
                        }
                    }
                    drop(restoring.take());
                    self.until_due().await;
                }
            };
            tokio::select! {
                biased;
                _ = link.channel.ended() => {}
                () = serve => return,
            }
            self.mark_all(&Status::NO_COMMUNICATION);
            report.take().map(|report| report.send(Ok(())));
            restoring = connection.restoring.token();
            drop(attached);
        }
    }

    async fn until_due(&self) {
        let began = Instant::now();
        loop {
            // Searching a large tree again is not cheap, so it is given longer.
            tokio::time::sleep(RETRY * (1 + self.shares.len() as u32 / 1000)).await;
            // What a server will always refuse is not worth searching a whole tree for.
            let may_pass = |status: &Status| {
                let kind = status::error(status.code.into()).kind;
                !self.is_tree || !matches!(kind, ErrorKind::Invalid | ErrorKind::Denied)
            };
            let needs_repair =
                self.troubled.values().any(may_pass) || self.shares.values().any(Share::is_dead);
            if needs_repair || self.is_tree && began.elapsed() >= RESCAN {
                return;
            }
        }
    }

    /// Brings the monitored items into line with what the address means now.
    async fn attach(&mut self, link: &Arc<Link>) -> Result<()> {
        let wanted = self.wanted(link).await?;
        self.feed.expect_sources(wanted.len());
        let paths: HashSet<_> = wanted.iter().map(|(path, _)| path).collect();
        let gone: Vec<_> = self
            .shares
            .keys()
            .chain(self.troubled.keys())
            .filter(|path| !paths.contains(path))
            .cloned()
            .collect();
        for path in gone {
            // An object has no value, and only its earlier bad status is taken back.
            self.mark(path.clone(), if path == self.path { Status::GOOD } else { Status::GONE });
            self.troubled.remove(&path);
        }
        let is_served = |(path, key): &(Arc<Path>, ItemKey)| {
            self.shares.get(path).is_some_and(|share| share.serves(key))
        };
        let missing: Vec<_> = wanted.into_iter().filter(|one| !is_served(one)).collect();
        let units = try_join_all(missing.iter().map(|(_, key)| self.unit(link, key))).await?;
        let joins = missing.into_iter().zip(units).map(|((path, key), unit)| {
            let joining =
                link.join(key, Sink { feed: self.feed.clone(), path: path.clone(), unit });
            async { (path, joining.await) }
        });
        for (path, joined) in join_all(joins.collect::<Vec<_>>()).await {
            match joined {
                Ok(share) => {
                    self.troubled.remove(&path);
                    self.shares.insert(path, share);
                }
                Err(error) if self.is_tree => self.mark(path, status_of(&error)),
                Err(error) => return Err(error.at(path)),
            }
        }
        Ok(())
    }

    async fn wanted(&mut self, link: &Link) -> Result<Vec<(Arc<Path>, ItemKey)>> {
        let Place { node, attribute, range } = link.locate(&self.address).await?;
        // After a restart the index may belong to someone else, so the watch keeps to the URI.
        if let (Address::Id { namespace, .. }, Some(uri)) =
            (&mut self.address, link.namespaces().uri(node.namespace))
        {
            *namespace = Namespace::Uri(uri.to_owned());
        }
        if attribute == Some(EVENTS) {
            return Ok(vec![(
                self.path.clone(),
                ItemKey { node, topic: Topic::Events(self.event_choice(link).await?) },
            )]);
        }
        self.query.expect_only(&["interval", "samplingInterval", "deadband"])?;
        let sampling = self.sampling;
        let key = |node, attribute, range| ItemKey {
            node,
            topic: Topic::Values { attribute, range, sampling },
        };
        let variable = Variant::Int32(NodeClass::Variable as i32);
        self.is_tree =
            attribute.is_none() && link.attribute(&node, AttributeId::NodeClass).await? != variable;
        if !self.is_tree {
            return Ok(vec![(self.path.clone(), key(node, attribute.unwrap_or(VALUE), range))]);
        }
        let variables = self.variables_beneath(link, node).await?.into_iter();
        Ok(variables.map(|(path, node)| (Arc::new(path), key(node, VALUE, None))).collect())
    }

    /// Each variable with its path, spelt in the way that the watcher spelt the object's.
    async fn variables_beneath(&self, link: &Link, top: NodeId) -> Result<Vec<(Path, NodeId)>> {
        let spelt = self.path.segments().first();
        let by_names = matches!(self.address, Address::Names { .. }) && spelt.is_some();
        let by_uri = !by_names
            && spelt.is_some_and(|first| matches!(Namespace::parse(first), Ok(Namespace::Uri(_))));
        let namespaces = link.namespaces();
        let id_path = |id: &NodeId| match namespaces.uri(id.namespace).filter(|_| by_uri) {
            Some(uri) => Path::new([uri.to_owned(), ids::name(id)]),
            None => ids::path(id),
        };
        // The server's diagnostics are many and change all the time; they are followed only on request.
        let mut seen = HashSet::from([top.clone(), opcua::types::ObjectId::Server.into()]);
        let (mut level, mut found) =
            (vec![(top, by_names.then(|| Path::clone(&self.path)), false)], Vec::new());
        for depth in 0..DEEPEST {
            let questions = level.iter().map(|(node, ..)| {
                question(node, ReferenceTypeId::HierarchicalReferences, Direction::Forward)
            });
            let answers = link.browse_many(questions.collect()).await?;
            for ((parent, named, is_variable), answer) in
                std::mem::take(&mut level).into_iter().zip(answers)
            {
                let children = match answer {
                    // One branch that is closed to us, or has just gone, does not spoil the rest.
                    Err(error)
                        if depth > 0
                            && matches!(error.kind, ErrorKind::Denied | ErrorKind::NotFound) =>
                    {
                        continue;
                    }
                    answer => {
                        link.index_children(answer.map_err(|error| error.at(ids::path(&parent)))?)
                    }
                };
                // A variable's properties describe it, and are not values of the plant.
                for child in children.iter().filter(|child| !(is_variable && child.is_property)) {
                    let is_variable = child.class == NodeClass::Variable;
                    if !(is_variable || child.class == NodeClass::Object)
                        || !seen.insert(child.id.clone())
                    {
                        continue;
                    }
                    let name = child.name.name.as_ref();
                    let named = named
                        .as_ref()
                        .filter(|_| !name.is_empty() && children.find(name).is_ok())
                        .map(|path| path.join(name));
                    if is_variable {
                        let path = named.clone().unwrap_or_else(|| id_path(&child.id));
                        found.push((path.join(VALUE.to_string()), child.id.clone()));
                    }
                    if !child.is_property {
                        level.push((child.id.clone(), named, is_variable));
                    }
                }
            }
            if seen.len() > MOST_VARIABLES {
                break;
            }
            if level.is_empty() {
                return Ok(found);
            }
        }
        Err(ErrorKind::TooLarge.because(format!(
            "{} has more than {MOST_VARIABLES} nodes or {DEEPEST} levels beneath it; observe its parts",
            self.path
        )))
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
                .map(str::to_owned)
                .collect(),
        })
    }

    async fn unit(&self, link: &Link, key: &ItemKey) -> Result<Option<Box<Unit>>> {
        let is_shown =
            self.wants_units && matches!(key.topic, Topic::Values { attribute: VALUE, .. });
        Ok(if is_shown { link.unit(&key.node).await?.map(Box::new) } else { None })
    }

    fn mark_all(&mut self, status: &Status) {
        let mut paths: Vec<_> = self.shares.keys().chain(self.troubled.keys()).cloned().collect();
        if paths.is_empty() {
            paths.push(self.path.clone());
        }
        paths.into_iter().for_each(|path| self.mark(path, status.clone()));
    }

    /// Stops watching a path and tells the watcher why, once.
    fn mark(&mut self, path: Arc<Path>, status: Status) {
        self.shares.remove(&path);
        if self.troubled.insert(path.clone(), status.clone()).as_ref() != Some(&status) {
            self.feed
                .send(Arc::new(Change { path, what: Changed::Value(Reading::empty(status)) }), 0);
        }
    }
}

fn status_of(error: &Error) -> Status {
    match error.native.as_deref().and_then(status::named).filter(StatusCode::is_bad) {
        _ if matches!(error.kind, ErrorKind::Unavailable | ErrorKind::Timeout) => {
            Status::NO_COMMUNICATION
        }
        Some(code) => status::status(code),
        None if error.kind == ErrorKind::NotFound => Status::GONE,
        None => status::status(StatusCode::BadConfigurationError),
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
    let interval =
        span("interval")?.or(span("samplingInterval")?).unwrap_or(Duration::from_millis(100));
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
