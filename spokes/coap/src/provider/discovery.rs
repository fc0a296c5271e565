//! What a device lists at `/.well-known/core`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_adapt::Listed;
use spokewise_core::{Body, Feed, Operation, Path, Query, Request, Reshaped, Result};
use spokewise_payload::link;
use tokio::time::Instant;

use super::mapping;
use crate::client::Client;
use crate::registry::DISCOVERY;

/// A listing is kept for this long, so that a client that walks the tree causes only one request.
const LIFETIME: Duration = Duration::from_secs(2);

pub struct Discovery {
    client: Arc<Client>,
    base: Path,
    /// The last listing, and until when it counts as current.
    last: Mutex<(Arc<[Listed]>, Instant)>,
    fetching: tokio::sync::Mutex<()>,
}

impl Discovery {
    pub fn new(client: Arc<Client>, base: Path) -> Self {
        Self {
            client,
            base,
            last: Mutex::new((Arc::default(), Instant::now())),
            fetching: Default::default(),
        }
    }

    pub async fn resources(&self) -> Result<Arc<[Listed]>> {
        let _fetching = self.fetching.lock().await;
        let (last, until) = self.last.lock().clone();
        if Instant::now() < until {
            return Ok(last);
        }
        let found: Arc<[Listed]> = self.fetch().await?.into();
        *self.last.lock() = (found.clone(), Instant::now() + LIFETIME);
        Ok(found)
    }

    pub fn has(&self, path: &Path) -> bool {
        self.last.lock().0.iter().any(|listed| listed.path == *path)
    }

    pub fn forget(&self) {
        self.last.lock().1 = Instant::now();
    }

    /// Lists the resources regularly, and reports the differences.
    pub async fn follow(self: Arc<Self>, feed: Feed) {
        let mut known = None::<BTreeSet<Path>>;
        loop {
            if let Ok(Ok(found)) =
                tokio::time::timeout(Duration::from_secs(8), self.resources()).await
            {
                let found: BTreeSet<_> = found.iter().map(|listed| listed.path.clone()).collect();
                let before = known.replace(found.clone()).unwrap_or_else(|| found.clone());
                found
                    .difference(&before)
                    .for_each(|path| feed.send(Reshaped::Added.at(path.clone()), 0));
                before
                    .difference(&found)
                    .for_each(|path| feed.send(Reshaped::Deleted.at(path.clone()), 0));
            }
            tokio::time::sleep(3 * self.client.keep_alive).await;
        }
    }

    async fn fetch(&self) -> Result<Vec<Listed>> {
        let (root, target) = (Path::default(), &self.client.target);
        let packet =
            mapping::request(target, &root, &Request::new(Operation::Read, Path::new(DISCOVERY)))?;
        let answer = self.client.socket().await?.transfer(packet).await?;
        let document =
            match mapping::response(answer, &root, Operation::Read).map(|response| response.body) {
                Ok(Some(Body::Opaque(document))) => document.bytes,
                Err(error) if error.kind.is_outage() => return Err(error),
                // Discovery is optional.
                _ => return Ok(Vec::new()),
            };
        let origin = format!("coap://{}", target.authority());
        let listed =
            link::decode(&String::from_utf8_lossy(&document)).into_iter().filter_map(|link| {
                let local = link.target.strip_prefix(&origin).unwrap_or(&link.target);
                let is_local = !local.contains("://") && !local.starts_with("//");
                let (path, _) = Query::split(local)
                    .ok()
                    .filter(|(path, _)| is_local && path.segments() != DISCOVERY)?;
                let title = link
                    .attributes
                    .into_iter()
                    .find(|(key, _)| key == "title")
                    .map(|(_, title)| title);
                Some(Listed {
                    path: Path::new(path.segments().strip_prefix(self.base.segments())?),
                    title,
                })
            });
        Ok(listed.collect())
    }
}
