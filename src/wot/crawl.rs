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
        let mut found = Found { node: self.browse(path).await?, path: path.clone() };
        if self.site.allow.is_none() || *path == Path::default() {
            found.path = if path.segments().is_empty() { path } else { &found.node.path }.clone();
        } else if path.segments().last().is_some_and(|last| VALUES.contains(&last.as_str())) {
            found.path = found.node.path.clone();
        }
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

    /// `allow` may let a node through by its browse path alone, or only its value.
    pub async fn member(&self, parent: &Found, member: &Reference) -> Result<Found> {
        let outside = || Error::invalid("it lies on another server");
        let path = member.path.as_ref().ok_or_else(outside)?;
        let refusal = match self.browse(path).await {
            Err(refusal) if refusal.kind == ErrorKind::Denied => refusal,
            answer => return answer.map(|node| Found { node, path: path.clone() }),
        };
        let allow = self.site.allow.iter().filter(|_| !matches!(self.site.face, Face::OpcUa));
        let named_alike = allow.clone().flatten().filter(|prefix| {
            prefix.segments().last() == Some(&parent.node.name) && **prefix != parent.path
        });
        let by_name = allow.clone().map(|_| &parent.path).chain(named_alike.take(8));
        let by_name = by_name.map(|above| above.join(&member.name)).map(|own| (own.clone(), own));
        let by_value = allow.flat_map(|_| VALUES).map(|last| (path.join(last), path.clone()));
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

/// What follows a variable's path in that of its value.
const VALUES: [&str; 2] = ["13", "$value"];
