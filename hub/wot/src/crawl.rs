//! Browsing on a consumer's behalf, within its session's rate and `allow`.

use std::time::Duration;

use spokewise_core::{
    Body, Error, ErrorKind, Node, NodeClass, Operation, Path, Provider, Query, Reference, Request,
    Result, Secret, Span, Value,
};
use tokio::time::Instant;

use super::site::{Face, Site};

const PAUSE: Duration = Duration::from_millis(100);
/// After this long, what is left goes on the next page.
const ENOUGH: Duration = Duration::from_secs(15);
const GIVE_UP: Duration = Duration::from_secs(60);
/// What follows a variable's path in that of its value.
const VALUES: [&str; 2] = ["13", "$value"];
const MOST_ALIASES: usize = 8;

pub struct Crawler<'a> {
    gate: &'a dyn Provider,
    token: Option<Secret>,
    pub site: &'a Site,
    began: Instant,
}

/// A node, and the spelling of its path that the session allows.
pub struct Found {
    pub node: Node,
    pub path: Path,
}

impl Found {
    /// The same spelling, for a path beneath the node's own.
    pub fn respell(&self, beneath: &Path) -> Path {
        match beneath.segments().strip_prefix(self.node.path.segments()) {
            Some(rest) => Path::new(self.path.segments().iter().chain(rest)),
            None => beneath.clone(),
        }
    }

    /// Of a variable, without the standard's own, such as its unit.
    pub fn members(&self) -> impl Iterator<Item = &Reference> {
        use NodeClass::{Method, Object, Variable, View};
        self.node.children().filter(|child| match self.node.class {
            Method => false,
            Variable if child.has_standard_name => false,
            _ => matches!(child.class, Object | Variable | Method | View),
        })
    }
}

impl<'a> Crawler<'a> {
    pub fn new(gate: &'a dyn Provider, token: Option<Secret>, site: &'a Site) -> Self {
        Self { gate, token, site, began: Instant::now() }
    }

    pub fn has_had_enough(&self) -> bool {
        self.began.elapsed() > ENOUGH
    }

    fn request(&self, path: &Path) -> Request {
        let request = Request::new(Operation::Read, path.clone());
        Request { token: self.token.clone(), as_declared: true, ..request }
    }

    /// Waits while the session's rate is used up.
    async fn patiently<T, F: Future<Output = Result<T>>>(&self, ask: impl Fn() -> F) -> Result<T> {
        while self.began.elapsed() < GIVE_UP {
            match ask().await {
                Err(error) if error.kind == ErrorKind::Overloaded => {
                    tokio::time::sleep(PAUSE).await
                }
                answer => return answer,
            }
        }
        let detail = format!("the nodes could not be described within {}", Span(GIVE_UP));
        Err(ErrorKind::Timeout.because(detail))
    }

    pub async fn browse(&self, path: &Path) -> Result<Node> {
        self.patiently(|| self.gate.browse(self.request(path))).await
    }

    pub async fn value(&self, path: &Path) -> Result<Value> {
        Ok(match self.patiently(|| self.gate.call(self.request(path))).await?.body {
            Some(Body::Reading(reading)) => reading.value,
            _ => Value::Null,
        })
    }

    /// Follows the node's pages until it has more than so many members, or all.
    pub async fn top(&self, path: &Path, wanted: usize) -> Result<Found> {
        let node = self.browse(path).await?;
        let mut found = Found { path: self.spelling(path, &node).await, node };
        while found.members().count() <= wanted
            && let Some(next) = found.node.next.take()
        {
            let query = Query::split(&next)?.1;
            let ask = || self.gate.browse(Request { query: query.clone(), ..self.request(path) });
            let page = self.patiently(ask).await?;
            found.node.references.extend(page.references);
            found.node.next = page.next;
        }
        Ok(found)
    }

    /// The node's own path, unless it was reached from an allowed parent by another.
    async fn spelling(&self, asked: &Path, node: &Node) -> Path {
        let mut path = asked.clone();
        while self.aliases().is_some()
            && path != node.path
            && let Some((above, _)) = path.split_last()
        {
            match self.browse(&above).await {
                // What was asked for is an attribute of the node.
                Ok(same) if same.id == node.id => path = above,
                Ok(_) => return path,
                Err(_) => break,
            }
        }
        if asked.segments().is_empty() { path } else { node.path.clone() }
    }

    /// The OPC UA face knows each node by its own path alone.
    fn aliases(&self) -> Option<&[Path]> {
        self.site.allow.as_deref().filter(|_| !matches!(self.site.face, Face::OpcUa))
    }

    /// `allow` may let a node through by its browse path alone, or only its value.
    pub async fn member(&self, parent: &Found, member: &Reference) -> Result<Found> {
        let outside =
            || Error::invalid("it lies on another server, or outside the provider's path");
        let path = member.path.as_ref().ok_or_else(outside)?;
        let refusal = match self.browse(path).await {
            Err(refusal) if refusal.kind == ErrorKind::Denied => refusal,
            answer => return answer.map(|node| Found { node, path: path.clone() }),
        };
        let Some(prefixes) = self.aliases() else { return Err(refusal) };
        let named_alike = prefixes.iter().filter(|prefix| {
            prefix.segments().last() == Some(&parent.node.name) && **prefix != parent.path
        });
        let parents = std::iter::once(&parent.path).chain(named_alike.take(MOST_ALIASES));
        let by_name = parents.map(|above| above.join(&member.name)).map(|own| (own.clone(), own));
        let by_value = VALUES.map(|last| (path.join(last), path.clone()));
        let attempts: Vec<_> = by_name.chain(by_value).collect();
        for (asked, path) in attempts {
            match self.browse(&asked).await {
                Ok(node) if node.id == member.id => return Ok(Found { node, path }),
                Err(error) if error.kind.is_outage() => return Err(error),
                _ => {}
            }
        }
        Err(refusal)
    }
}
