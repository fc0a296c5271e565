//! Browsing on a consumer's behalf, within its session's rate limit and `allow` list.

use std::time::Duration;

use spokewise_core::{
    Body, Error, ErrorKind, Node, NodeClass, Operation, Path, Provider, Query, Reference, Request,
    Result, Secret, Span, VALUE_ATTRIBUTE, Value,
};
use tokio::time::Instant;

use super::session::Face;
use super::site::Site;

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// After this time, the remaining members go on the next page.
const PAGE_TIME_LIMIT: Duration = Duration::from_secs(15);
const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(60);
/// The segments that may follow a variable's path to name its value.
const VALUE_SEGMENTS: [&str; 2] = [VALUE_ATTRIBUTE, "$value"];
const MAX_ALIASES: usize = 8;

pub struct Crawler<'a> {
    provider: &'a dyn Provider,
    token: Option<Secret>,
    pub site: &'a Site,
    started: Instant,
}

/// A node, and the spelling of its path that the session allows.
pub struct Found {
    pub node: Node,
    pub path: Path,
}

impl Found {
    /// Gives a path under the node the same spelling as the node's path.
    pub fn respell(&self, path: &Path) -> Path {
        match path.segments().strip_prefix(self.node.path.segments()) {
            Some(rest) => Path::new(self.path.segments().iter().chain(rest)),
            None => path.clone(),
        }
    }

    /// Lists the children to describe. A variable's standard properties, such as its unit, are left out.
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
    pub fn new(provider: &'a dyn Provider, token: Option<Secret>, site: &'a Site) -> Self {
        Self { provider, token, site, started: Instant::now() }
    }

    pub fn is_time_up(&self) -> bool {
        self.started.elapsed() > PAGE_TIME_LIMIT
    }

    fn request(&self, path: &Path) -> Request {
        let request = Request::new(Operation::Read, path.clone());
        Request { token: self.token.clone(), as_declared: true, ..request }
    }

    /// Waits and tries again while the session's rate limit is reached.
    async fn retrying<T, F: Future<Output = Result<T>>>(&self, ask: impl Fn() -> F) -> Result<T> {
        while self.started.elapsed() < DESCRIBE_TIMEOUT {
            match ask().await {
                Err(error) if error.kind == ErrorKind::Overloaded => {
                    tokio::time::sleep(RETRY_PAUSE).await
                }
                answer => return answer,
            }
        }
        let detail = format!("the nodes could not be described within {}", Span(DESCRIBE_TIMEOUT));
        Err(ErrorKind::Timeout.because(detail))
    }

    pub async fn browse(&self, path: &Path) -> Result<Node> {
        self.retrying(|| self.provider.browse(self.request(path))).await
    }

    pub async fn value(&self, path: &Path) -> Result<Value> {
        Ok(match self.retrying(|| self.provider.call(self.request(path))).await?.body {
            Some(Body::Reading(reading)) => reading.value,
            _ => Value::Null,
        })
    }

    /// Browses page after page, until the node has more than `wanted` members or is complete.
    pub async fn top(&self, path: &Path, wanted: usize) -> Result<Found> {
        let node = self.browse(path).await?;
        let mut found = Found { path: self.spelling(path, &node).await, node };
        while found.members().count() <= wanted
            && let Some(next) = found.node.next.take()
        {
            let query = Query::split(&next)?.1;
            let ask =
                || self.provider.browse(Request { query: query.clone(), ..self.request(path) });
            let page = self.retrying(ask).await?;
            found.node.references.extend(page.references);
            found.node.next = page.next;
        }
        Ok(found)
    }

    /// Returns the node's canonical path, unless an allowed parent leads to it by another path.
    async fn spelling(&self, asked: &Path, node: &Node) -> Path {
        let mut path = asked.clone();
        while self.aliases().is_some()
            && path != node.path
            && let Some((above, _)) = path.split_last()
        {
            match self.browse(&above).await {
                // The path names an attribute of the node.
                Ok(same) if same.id == node.id => path = above,
                Ok(_) => return path,
                Err(_) => break,
            }
        }
        if asked.segments().is_empty() { path } else { node.path.clone() }
    }

    /// Returns the `allow` prefixes, unless the face is OPC UA, which knows only canonical paths.
    fn aliases(&self) -> Option<&[Path]> {
        self.site.allow.as_deref().filter(|_| !matches!(self.site.face, Face::OpcUa))
    }

    /// Browses a member. `allow` may cover only its browse path or its value, so those are tried too.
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
        let parents = std::iter::once(&parent.path).chain(named_alike.take(MAX_ALIASES));
        let by_name =
            parents.map(|above| above.join(&member.name)).map(|path| (path.clone(), path));
        let by_value = VALUE_SEGMENTS.map(|last| (path.join(last), path.clone()));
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
