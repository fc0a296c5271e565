//! A session's methods and chosen variables, as operations that other systems can call.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use spokewise_core::{
    Error, ErrorKind, Node, NodeClass, Operation, Path, Query, Reference, Request, Result,
    StandardType, State, Target, excerpt,
};
use spokewise_sessions::{Session, Sessions};

use super::names;
use super::settings::Service;

const MAX_NODES: usize = 2000;
const SCAN_INTERVAL: Duration = Duration::from_secs(300);
/// The methods in OPC UA's own namespace manage the server, so they are not offered.
const STANDARD_NAMESPACE: &str = "0";

#[derive(Clone)]
pub struct Offer {
    pub name: String,
    /// The session's endpoint.
    pub endpoint: Target,
    pub operations: BTreeMap<String, Route>,
    /// The reason for each method that is not offered.
    pub left_out: Vec<String>,
}

#[derive(Clone, PartialEq)]
pub struct Route {
    pub method: &'static str,
    pub path: Path,
}

pub struct Offers {
    sessions: Arc<Sessions>,
    services: Vec<(Service, Option<Scan>)>,
}

struct Scan {
    session: Weak<Session>,
    taken_at: Instant,
    offer: Result<Offer>,
}

impl Offers {
    pub fn new(sessions: Arc<Sessions>, services: &[Service]) -> Self {
        Self {
            sessions,
            services: services.iter().map(|service| (service.clone(), None)).collect(),
        }
    }

    /// Returns what can be offered now, and why the rest cannot. A provider that is down offers
    /// nothing, so that the orchestrator chooses another.
    pub async fn current(&mut self) -> (Vec<Offer>, Vec<String>) {
        let (mut offers, mut problems) = (Vec::new(), Vec::new());
        for (service, cached) in &mut self.services {
            match refresh(&self.sessions, service, cached).await {
                Ok(offer) => {
                    problems.extend(
                        offer.left_out.iter().map(|reason| format!("{}: {reason}", offer.name)),
                    );
                    offers.push(offer);
                }
                Err(error) => problems.push(error.at(&service.name).to_string()),
            }
        }
        (offers, problems)
    }
}

async fn refresh(
    sessions: &Sessions,
    service: &Service,
    cached: &mut Option<Scan>,
) -> Result<Offer> {
    let earlier = cached.take();
    let session = sessions.get(&service.session)?;
    if session.health().state != State::Connected {
        return Err(
            ErrorKind::Unavailable.because(format!("the session {} is not connected", session.id))
        );
    }
    let is_fresh = |scan: &Scan| {
        scan.session.ptr_eq(&Arc::downgrade(&session))
            && scan.taken_at.elapsed() < SCAN_INTERVAL
            && !scan.offer.as_ref().is_err_and(|error| error.kind.is_outage())
    };
    let scan = match earlier.filter(is_fresh) {
        Some(fresh) => fresh,
        None => Scan {
            offer: scan(service, &session).await,
            session: Arc::downgrade(&session),
            taken_at: Instant::now(),
        },
    };
    cached.insert(scan).offer.clone()
}

async fn scan(service: &Service, session: &Session) -> Result<Offer> {
    let endpoint = Target::parse(&session.record.endpoint, names::SCHEMES)
        .ok()
        .filter(|_| {
            ["http", "coap"].iter().any(|protocol| {
                session.record.spec.consumer.protocol.eq_ignore_ascii_case(protocol)
            })
        })
        .ok_or_else(|| Error::invalid("its session must have an HTTP or CoAP consumer"))?;
    let mut walk = Walk { session, operations: BTreeMap::new(), left_out: Vec::new(), browsed: 0 };
    for chosen in &service.nodes {
        let node = walk.browse(chosen).await.map_err(|error| error.at(excerpt(chosen)))?;
        match &node.variable {
            Some(variable) => {
                let path = stable_path(&node, &variable.value_path);
                for (verb, method, is_permitted) in
                    [("get", "GET", variable.access.read), ("set", "POST", variable.access.write)]
                {
                    if is_permitted {
                        walk.add(&format!("{verb} {}", node.name), method, path.clone())?;
                    }
                }
            }
            None if session.record.spec.read_only => {}
            None => walk.add_methods(node).await?,
        }
    }
    let Walk { operations, left_out, .. } = walk;
    if operations.is_empty() {
        let usual = "its nodes have no variable or method that the session permits";
        return Err(Error::invalid(left_out.first().map_or(usual, String::as_str)));
    }
    Ok(Offer { name: service.name.clone(), endpoint, operations, left_out })
}

struct Walk<'a> {
    session: &'a Session,
    operations: BTreeMap<String, Route>,
    left_out: Vec<String>,
    browsed: usize,
}

impl Walk<'_> {
    /// Returns a node with the references from all its pages.
    async fn browse(&mut self, link: &str) -> Result<Node> {
        let mut node = self.page(link).await?;
        while let Some(next) = node.next.take() {
            let more = self.page(&next).await?;
            node.references.extend(more.references);
            node.next = more.next;
        }
        Ok(node)
    }

    async fn page(&mut self, link: &str) -> Result<Node> {
        self.browsed += 1;
        if self.browsed > MAX_NODES {
            let detail =
                format!("it takes more than {MAX_NODES} nodes to list; choose narrower ones");
            return Err(ErrorKind::TooLarge.because(detail));
        }
        let (path, query) = Query::split(link)?;
        let token = self.session.token();
        let request = Request { query, token, ..Request::new(Operation::Read, path) };
        self.session.provider()?.browse(request).await
    }

    /// Adds the methods under `top`. Each is named after its path from `top`, so that its name does
    /// not depend on which other methods exist.
    async fn add_methods(&mut self, top: Node) -> Result<()> {
        let mut seen = HashSet::from([top.path.clone()]);
        let words = if top.class == NodeClass::Method { top.name.clone() } else { String::new() };
        let mut waiting = VecDeque::from([(words, top)]);
        while let Some((words, node)) = waiting.pop_front() {
            if node.class == NodeClass::Method {
                // A route holds only the method's path, so it cannot choose between objects.
                let is_owner = |reference: &&Reference| {
                    !reference.forward && reference.kind.is(StandardType::HasComponent)
                };
                match node.references.iter().filter(is_owner).count() {
                    0 | 1 => self.add(&words, "POST", stable_path(&node, &node.path))?,
                    owners => self.left_out.push(format!(
                        "{} is left out, since it belongs to {owners} objects",
                        node.path
                    )),
                }
                continue;
            }
            for child in node.children() {
                let may_hold_methods = matches!(child.class, NodeClass::Object | NodeClass::Method);
                let Some(path) = child.path.as_ref().filter(|_| may_hold_methods) else { continue };
                if path.starts_with(&Path::new([STANDARD_NAMESPACE])) || !seen.insert(path.clone())
                {
                    continue;
                }
                match self.browse(&path.to_string()).await {
                    Ok(found) => waiting.push_back((format!("{words} {}", child.name), found)),
                    Err(error) if matches!(error.kind, ErrorKind::Denied | ErrorKind::NotFound) => {
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, words: &str, method: &'static str, path: Path) -> Result<()> {
        let (name, route) = (kebab_case(words), Route { method, path });
        if !names::is_kebab_case(&name) {
            let (path, name) = (route.path, excerpt(&name));
            return Err(Error::invalid(format!("{path} would be {name}, which is no valid name")));
        }
        match self.operations.insert(name.clone(), route.clone()) {
            Some(other) if other != route => Err(Error::invalid(format!(
                "{} and {} would both be {name}; put them in services of their own",
                other.path, route.path
            ))),
            _ => Ok(()),
        }
    }
}

/// Replaces a namespace's index with its URI. Consumers keep paths for a long time, and the index
/// may mean another namespace after the server restarts.
fn stable_path(node: &Node, path: &Path) -> Path {
    match (path.segments().split_first(), &node.namespace) {
        (Some((index, rest)), Some(uri)) if index.parse::<u16>().is_ok_and(|index| index > 0) => {
            Path::new(std::iter::once(uri).chain(rest))
        }
        _ => path.clone(),
    }
}

fn kebab_case(words: &str) -> String {
    let mut spaced = String::new();
    for letter in words.chars() {
        if letter.is_ascii_uppercase() && spaced.ends_with(|last: char| !last.is_ascii_uppercase())
        {
            spaced.push(' ');
        }
        spaced.push(if letter.is_ascii_alphanumeric() { letter } else { ' ' });
    }
    spaced.split_whitespace().collect::<Vec<_>>().join("-").to_ascii_lowercase()
}

#[cfg(test)]
mod tests {
    #[test]
    fn browse_names_become_operation_names() {
        assert_eq!(super::kebab_case(" Line1 \"DB1\".setRPM_max"), "line1-db1-set-rpm-max");
    }
}
